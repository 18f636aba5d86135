//! Keys and values in a stream of bytes, as a backup's parts and an import's spool hold them.
//!
//! A row is the length of its key and that of its value, each a little-endian `u32`, and then the
//! key and the value.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use troth_client::limits::{KEY_BYTES, VALUE_BYTES};

pub type Row = (Bytes, Bytes);

const LENGTHS_BYTES: usize = 8;
pub const LARGEST_ROW_BYTES: usize = LENGTHS_BYTES + KEY_BYTES + VALUE_BYTES;

/// A batch is small enough that a shard neither stages its writes nor escalates its locks.
const BATCH_BYTES: u64 = 512 << 10;
const BATCH_KEYS: u64 = 2_000;

/// An amount of data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// How many keys.
    pub keys: u64,
    /// The size of the keys and their values.
    pub bytes: u64,
}

impl Totals {
    pub(crate) fn of(rows: &[Row]) -> Self {
        let mut totals = Self::default();
        rows.iter().for_each(|(key, value)| totals.count(key, value));
        totals
    }

    pub(crate) fn count(&mut self, key: &[u8], value: &[u8]) {
        self.keys += 1;
        self.bytes += (key.len() + value.len()) as u64;
    }

    pub(crate) fn encoded_bytes(self) -> u64 {
        self.keys.saturating_mul(LENGTHS_BYTES as u64).saturating_add(self.bytes)
    }
}

pub fn write(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    let [key_length, value_length] = [key, value].map(|field| (field.len() as u32).to_le_bytes());
    [&key_length, &value_length, key, value].iter().try_for_each(|piece| out.write_all(piece))
}

/// The rows of `input`, in batches that each suit one call.
pub fn batches(mut input: impl BufRead) -> impl Iterator<Item = io::Result<Vec<Row>>> {
    let mut read_batch = move || {
        let (mut batch, mut size) = (Vec::new(), Totals::default());
        while size.bytes < BATCH_BYTES && size.keys < BATCH_KEYS && !input.fill_buf()?.is_empty() {
            let (key, value) = read(&mut input)?;
            size.count(&key, &value);
            batch.push((key, value));
        }
        Ok((!batch.is_empty()).then_some(batch))
    };
    std::iter::from_fn(move || read_batch().transpose())
}

fn read(input: &mut impl Read) -> io::Result<Row> {
    let mut lengths = [[0; 4]; 2];
    input.read_exact(lengths.as_flattened_mut())?;
    let [key_length, value_length] = lengths.map(|length| u32::from_le_bytes(length) as usize);
    if key_length > KEY_BYTES || value_length > VALUE_BYTES {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a row is too long"));
    }
    // A transaction remembers keys, and one that shared a buffer would keep its value alive too.
    let (mut key, mut value) = (vec![0; key_length], vec![0; value_length]);
    input.read_exact(&mut key)?;
    input.read_exact(&mut value)?;
    Ok((key.into(), value.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch_sizes(rows: usize, value_bytes: usize) -> Vec<usize> {
        let mut encoded = Vec::new();
        (0..rows).for_each(|_| write(&mut encoded, b"", &vec![7; value_bytes]).unwrap());
        batches(&encoded[..]).map(|batch| batch.unwrap().len()).collect()
    }

    #[test]
    fn a_batch_is_bounded_in_keys_and_in_bytes() {
        assert_eq!(batch_sizes(4_001, 0), [2_000, 2_000, 1]);
        assert_eq!(batch_sizes(3, 300 << 10), [2, 1]);
        assert_eq!(batch_sizes(2, VALUE_BYTES), [1, 1]);
    }

    #[test]
    fn a_key_does_not_keep_its_value_in_memory() {
        let (key, _value) = read(&mut &b"\x01\0\0\0\x01\0\0\0kv"[..]).unwrap();
        assert!(key.is_unique());
    }

    #[test]
    fn a_row_that_is_cut_short_or_too_long_is_an_error() {
        let error = |encoded: &[u8]| batches(encoded).next().unwrap().unwrap_err().kind();
        assert_eq!(error(b"\x01\0\0\0\x01\0\0\0k"), io::ErrorKind::UnexpectedEof);
        assert_eq!(error(&[0xff; 8]), io::ErrorKind::InvalidData);
    }
}
