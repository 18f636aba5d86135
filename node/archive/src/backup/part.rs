//! A part of a backup: a run of rows in one zstd frame.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use bytes::Bytes;
use ring::digest::{self, SHA256};
use serde::{Deserialize, Serialize};

use crate::{Totals, hex, rows};

/// A part ends with the row that takes it past this, before compression.
const FULL_BYTES: usize = 8 << 20;
/// Compressed or not. It allows for data that compression makes a little larger.
pub const LARGEST_BYTES: u64 = (FULL_BYTES + rows::LARGEST_ROW_BYTES + (1 << 20)) as u64;

/// What the manifest says of one part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// Its name, beside the manifest.
    pub file: String,
    /// The size of the file.
    pub size: u64,
    /// The checksum of the file.
    pub sha256: String,
    /// Its rows.
    #[serde(flatten)]
    pub totals: Totals,
}

impl Part {
    pub(super) fn unpack(&self, stored: &[u8]) -> Result<Vec<u8>> {
        let size = stored.len() as u64;
        ensure!(size == self.size, "it has {size} bytes instead of {}", self.size);
        ensure!(sha256(stored) == self.sha256, "its checksum is wrong");
        let capacity = self.totals.encoded_bytes().min(LARGEST_BYTES);
        Ok(zstd::bulk::decompress(stored, capacity as usize)?)
    }
}

/// A part that is being filled.
#[derive(Default)]
pub struct Draft {
    encoded: Vec<u8>,
    totals: Totals,
}

impl Draft {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        rows::write(&mut self.encoded, key, value).expect("a vector takes any write");
        self.totals.count(key, value);
    }

    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.encoded.len() >= FULL_BYTES
    }

    pub fn pack(self, file: String) -> io::Result<(Part, Bytes)> {
        let stored = zstd::bulk::compress(&self.encoded, zstd::DEFAULT_COMPRESSION_LEVEL)?;
        let (size, sha256) = (stored.len() as u64, sha256(&stored));
        Ok((Part { file, size, sha256, totals: self.totals }, stored.into()))
    }
}

pub fn file_name(backup: &str, number: usize) -> String {
    format!("part-{backup}-{number:06}.zst")
}

/// The id of the backup that `file` is a part of, if it is a part.
pub fn backup_of(file: &str) -> Option<&str> {
    let (backup, number) = file.strip_prefix("part-")?.strip_suffix(".zst")?.split_once('-')?;
    let is_id = hex::decode(backup).is_some_and(|id| id.len() == super::manifest::ID_BYTES);
    (is_id && number.parse::<u64>().is_ok()).then_some(backup)
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&SHA256, bytes).as_ref())
}

/// The totals and the checksum of a sequence of rows, however it is cut into parts or pages.
pub struct Fingerprint {
    totals: Totals,
    hasher: Hasher,
}

impl Fingerprint {
    pub fn new() -> Self {
        Self { totals: Totals::default(), hasher: Hasher(digest::Context::new(&SHA256)) }
    }

    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        rows::write(&mut self.hasher, key, value).expect("a hasher takes any write");
        self.totals.count(key, value);
    }

    pub fn finish(self) -> (Totals, String) {
        (self.totals, hex::encode(self.hasher.0.finish().as_ref()))
    }
}

struct Hasher(digest::Context);

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
