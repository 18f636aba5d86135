//! redb's pages, in stripes: a block of checksums, then the blocks that it covers.
//!
//! A crash may part a block from its checksum. That is harmless, because redb writes only to
//! pages that no durable commit uses, and syncs them before the header that leads to them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use parking_lot::Mutex;

use super::{BLOCK_BYTES, Damage, checksum, read};
use crate::disk::File;

type Checksum = [u8; 4];

const BLOCK: u64 = BLOCK_BYTES as u64;
const STRIPE_BLOCKS: u64 = BLOCK / size_of::<Checksum>() as u64;
/// The file header and the anchor's two copies.
const LEADING_BLOCKS: u64 = 3;
const MOST_UNWRITTEN_CHECKSUMS: usize = if cfg!(test) { 64 } else { 1 << 16 };

/// The size of a file that holds `len` of redb's bytes.
pub(super) fn file_size(len: u64) -> u64 {
    (LEADING_BLOCKS + len.div_ceil(BLOCK * STRIPE_BLOCKS)) * BLOCK + len
}

fn stripe_offset(number: u64) -> u64 {
    file_size(number / STRIPE_BLOCKS * STRIPE_BLOCKS * BLOCK)
}

fn block_offset(number: u64) -> u64 {
    file_size((number + 1) * BLOCK) - BLOCK
}

fn checksum_offset(number: u64) -> u64 {
    stripe_offset(number) + number % STRIPE_BLOCKS * size_of::<Checksum>() as u64
}

/// Cuts `len` bytes at `offset` where stripes end. Gives each part's first block, and its bytes.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    assert!(offset.is_multiple_of(BLOCK) && len.is_multiple_of(BLOCK_BYTES), "not whole pages");
    let mut done = 0;
    std::iter::from_fn(move || {
        let (first, start) = ((offset + done as u64) / BLOCK, done);
        done = len.min(start + (STRIPE_BLOCKS - first % STRIPE_BLOCKS) as usize * BLOCK_BYTES);
        (start < done).then_some((first, start..done))
    })
}

/// Whether blocks of zeros are stored as holes.
#[derive(Clone, Debug, Default)]
pub struct Sparseness(Arc<AtomicBool>);

impl Sparseness {
    pub fn during<T>(&self, writes: impl FnOnce() -> T) -> T {
        self.0.store(true, Relaxed);
        let result = writes();
        self.0.store(false, Relaxed);
        result
    }

    fn write(&self, file: &dyn File, mut offset: u64, blocks: &[u8]) -> io::Result<()> {
        if !self.0.load(Relaxed) {
            return file.write_at(offset, blocks);
        }
        let is_zero = |block: &[u8]| *block == [0; BLOCK_BYTES];
        let runs = blocks.chunks(BLOCK_BYTES).dedup_by_with_count(|a, b| is_zero(a) && is_zero(b));
        for (count, block) in runs {
            let len = count as u64 * BLOCK;
            match is_zero(block) {
                true => file.punch_hole(offset, len)?,
                false => file.write_at(offset, block)?,
            }
            offset += len;
        }
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Blocks {
    file: Arc<dyn File>,
    sparseness: Sparseness,
    /// By block. They wait for the next sync, so that each stripe's take one write.
    unwritten: Mutex<BTreeMap<u64, Checksum>>,
}

impl Blocks {
    pub fn new(file: Arc<dyn File>, sparseness: Sparseness) -> Self {
        Self { file, sparseness, unwritten: Mutex::default() }
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        for (first, bytes) in parts(offset, out.len()) {
            let part = &mut out[bytes];
            read(&*self.file, block_offset(first), part)?;
            let sums = self.checksums(first, part.len() / BLOCK_BYTES)?;
            for (number, block, sum) in itertools::izip!(first.., part.chunks(BLOCK_BYTES), sums) {
                if checksum(number, block) != sum {
                    let (block, checksum) = (block_offset(number), checksum_offset(number));
                    return Err(Damage::Block { block, checksum }.into());
                }
            }
        }
        Ok(())
    }

    /// Of `count` blocks in one stripe.
    fn checksums(&self, first: u64, count: usize) -> io::Result<Vec<Checksum>> {
        // These are taken first, since they leave memory only once they are in the file.
        let numbers = first..first + count as u64;
        let newer = self.unwritten.lock().range(numbers).map(|(&n, &sum)| (n, sum)).collect_vec();
        let mut sums = vec![Checksum::default(); count];
        read(&*self.file, checksum_offset(first), sums.as_flattened_mut())?;
        newer.into_iter().for_each(|(number, sum)| sums[(number - first) as usize] = sum);
        Ok(sums)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        for (first, bytes) in parts(offset, data.len()) {
            self.sparseness.write(&*self.file, block_offset(first), &data[bytes])?;
        }
        for (number, block) in (offset / BLOCK..).zip(data.chunks(BLOCK_BYTES)) {
            let sum = checksum(number, block);
            self.unwritten.lock().insert(number, sum);
        }
        let is_full = self.unwritten.lock().len() >= MOST_UNWRITTEN_CHECKSUMS;
        if is_full { self.write_checksums() } else { Ok(()) }
    }

    pub fn write_checksums(&self) -> io::Result<()> {
        // The lock is let go between stripes, since readers need it.
        loop {
            let mut unwritten = self.unwritten.lock();
            let Some((&last, _)) = unwritten.last_key_value() else { return Ok(()) };
            let first = last - last % STRIPE_BLOCKS;
            let mut sums = [Checksum::default(); STRIPE_BLOCKS as usize];
            read(&*self.file, stripe_offset(first), sums.as_flattened_mut())?;
            unwritten.range(first..).for_each(|(n, &sum)| sums[(n - first) as usize] = sum);
            self.file.write_at(stripe_offset(first), sums.as_flattened())?;
            unwritten.split_off(&first);
        }
    }
}
