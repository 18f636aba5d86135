//! Whatever happens to the file, the store gives its last checkpoint or says that it is damaged.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;

use super::*;
use crate::disk::MemoryDisk;
use crate::shard::{Command, Shard, Work};
use crate::{Direction, Key, LogId, Span, Step, Timestamp, TxnId, Value, WriteSet};

const GROUP: GroupId = GroupId(1);
const BLOCK: usize = 4096;
const ANCHORS: Range<usize> = BLOCK..3 * BLOCK;
/// So small that reads reach the file.
const CACHE_BYTES: usize = 16 * BLOCK;

type Rows = BTreeMap<Key, Value>;

fn rows(round: u64, count: u64, value_bytes: usize) -> Rows {
    let value = |n| Bytes::from(vec![(round + n) as u8; value_bytes]);
    (0..count).map(|n| (format!("{n:04}").into(), Some(value(n)))).collect()
}

fn checkpoint(store: &Store, round: u64, rows: &Rows) -> Result<()> {
    let (mut shard, mut writes) = (Shard::new(store.load(GROUP)?), WriteSet::default());
    rows.iter().for_each(|(key, value)| writes.write(Step(0), key.clone(), value.clone()));
    let (at, work) = (Timestamp(round), Work { writes, ..Work::default() });
    let commit = Command::Commit { txn: TxnId::new(at, 0), at, work };
    shard.apply(LogId { term: 1, index: round }, commit)?;
    shard.raise_purge_floor(at);
    store.checkpoint(&[shard.freeze()]).map(drop)
}

fn read(store: &Store) -> Result<Rows> {
    let checkpoint = store.load(GROUP)?;
    let rows = checkpoint.walk(&Span::default(), Direction::Forward)?;
    rows.map(|row| row.map(|(key, (_, value))| (key, value))).collect()
}

fn new_store() -> (MemoryDisk, Store) {
    let disk = MemoryDisk::default();
    Store::create(&disk).unwrap();
    let store = Store::open(&disk, CACHE_BYTES).unwrap();
    (disk, store)
}

fn bytes_of(disk: &MemoryDisk) -> Vec<u8> {
    disk.open(NAME).unwrap().unwrap().read_all().unwrap()
}

/// The file of a store with three checkpoints, and what it was before the last.
struct Sample {
    file: Vec<u8>,
    earlier_file: Vec<u8>,
    rows: Rows,
}

impl Sample {
    fn new(is_closed: bool) -> Self {
        let ((disk, store), mut earlier_file) = (new_store(), Vec::new());
        for round in 1..=3 {
            earlier_file = bytes_of(&disk);
            checkpoint(&store, round, &rows(round, 60, 500)).unwrap();
        }
        let _running = (!is_closed).then_some(store);
        Self { file: bytes_of(&disk), earlier_file, rows: rows(3, 60, 500) }
    }

    /// Opens, reads and writes the store after `harm`. Returns the damage, if it met any.
    fn verdict(&self, harm: impl FnOnce(&mut Vec<u8>)) -> Option<String> {
        let (disk, mut file) = (MemoryDisk::default(), self.file.clone());
        harm(&mut file);
        disk.create(NAME).unwrap().write_at(0, &file).unwrap();
        let used = Store::open(&disk, CACHE_BYTES).and_then(|store| {
            assert!(read(&store)? == self.rows, "the store gave a wrong answer");
            checkpoint(&store, 4, &rows(4, 60, 500))
        });
        match used {
            Ok(()) => None,
            Err(Error::Damaged { path, detail }) if path == Path::new(NAME) => Some(detail),
            Err(error) => panic!("not reported as damage: {error}"),
        }
    }

    /// Harms each block that was ever written, one at a time, and counts the refusals.
    fn refusals(&self, mut harm: impl FnMut(&mut [u8], usize)) -> usize {
        let blocks = self.file.chunks(BLOCK).zip((0..).step_by(BLOCK)).skip(1);
        let written = blocks.filter(|(block, _)| block.iter().any(|&byte| byte != 0));
        let verdicts = written.filter_map(|(_, offset)| {
            let detail = self.verdict(|file| harm(&mut file[offset..][..BLOCK], offset))?;
            let mut named = detail.split([' ', ',']).filter_map(|word| word.parse::<usize>().ok());
            assert!(named.any(|at| at / BLOCK == offset / BLOCK), "{offset}: {detail}");
            Some(())
        });
        verdicts.count()
    }
}

/// The rows alone fill this many blocks.
const BLOCKS_OF_ROWS: usize = 60 * 500 / BLOCK;

#[test]
fn a_flipped_bit_in_any_block_is_harmless_or_reported_with_its_offset() {
    let mut random = Rng::with_seed(1);
    for sample in [false, true].map(Sample::new) {
        // The start of a page says how to read the rest.
        for within in [8, 256, BLOCK] {
            let flip = |block: &mut [u8], _| block[random.usize(..within)] ^= 1 << random.u8(..8);
            assert!(sample.refusals(flip) > BLOCKS_OF_ROWS);
        }
    }
}

#[test]
fn a_zeroed_misplaced_or_outdated_block_is_harmless_or_reported_with_its_offset() {
    for sample in [false, true].map(Sample::new) {
        let Sample { file, earlier_file, .. } = &sample;
        assert!(sample.refusals(|block, _| block.fill(0)) > BLOCKS_OF_ROWS);
        let misplace = |block: &mut [u8], at| block.copy_from_slice(&file[at - BLOCK..at]);
        assert!(sample.refusals(misplace) > BLOCKS_OF_ROWS);
        let lose_write = |block: &mut [u8], at| {
            block.copy_from_slice(earlier_file.get(at..at + BLOCK).unwrap_or(&[0; BLOCK]));
        };
        assert!(sample.refusals(lose_write) > BLOCKS_OF_ROWS);
    }
}

#[test]
fn either_copy_of_the_anchor_gives_the_last_checkpoint_and_the_loss_of_both_is_reported() {
    let sample = Sample::new(false);
    for offset in ANCHORS.step_by(BLOCK) {
        for byte in (offset..offset + 340).step_by(3) {
            assert_eq!(sample.verdict(|file| file[byte] ^= 1), None);
        }
    }
    assert!(sample.verdict(|file| file[ANCHORS].fill(0)).unwrap().contains("both copies"));
}

#[test]
fn a_store_that_is_cut_short_anywhere_is_reported() {
    for sample in [false, true].map(Sample::new) {
        let len = sample.file.len();
        for size in (0..len).step_by(BLOCK).chain([5, 5_000, len - 1]) {
            let expected = format!("it has been cut short at offset {size}");
            assert_eq!(sample.verdict(|file| file.truncate(size)), Some(expected));
        }
    }
}

#[test]
fn damage_after_the_store_was_opened_is_caught_by_the_read_in_any_stripe() {
    let (disk, store) = new_store();
    // Each of these takes pages in two stripes, or more.
    let rows = rows(7, 2, 5 << 20);
    checkpoint(&store, 1, &rows).unwrap();
    assert!(read(&store).unwrap() == rows);

    let offset = bytes_of(&disk).windows(64).rposition(|bytes| bytes == [8; 64]).unwrap();
    disk.open(NAME).unwrap().unwrap().write_at(offset as u64, &[0]).unwrap();
    let expected = format!("bad bytes in the block at offset {},", offset / BLOCK * BLOCK);
    let error = read(&store).map(drop).unwrap_err().to_string();
    assert!(error.starts_with(&format!("store is damaged: {expected}")), "{error}");
}

#[test]
fn no_power_cut_passes_for_damage_while_the_file_grows_and_shrinks() {
    let mut random = Rng::with_seed(1);
    let (mut disk, mut kept, mut sizes) = (new_store().0, Rows::new(), Vec::new());
    for round in 1..300 {
        let next = rows(round, 8, if round % 40 < 10 { 60_000 } else { 10 });
        disk.fail_after(random.u32(..120));
        let stored = Store::open(&disk, CACHE_BYTES).and_then(|s| checkpoint(&s, round, &next));
        assert!(matches!(stored, Ok(()) | Err(Error::Io { .. })), "{stored:?}");
        disk = disk.crash(|| random.bool());

        // Opening repairs the file, so a copy is opened, and the next round meets the wreck.
        let found = read(&Store::open(&disk.crash(|| true), CACHE_BYTES).unwrap()).unwrap();
        assert!(found == next || (found == kept && stored.is_err()));
        kept = found;
        sizes.push(bytes_of(&disk).len());
    }
    assert!(sizes.windows(2).any(|pair| pair[0] < pair[1]));
    assert!(sizes.windows(2).any(|pair| pair[0] > pair[1]));
}

#[test]
fn a_checkpoint_that_a_restart_found_in_the_page_cache_survives_a_later_power_cut() {
    let mut random = Rng::with_seed(1);
    for (failed_at, cut_at) in (0..40).flat_map(|first| (2..12).map(move |second| (first, second)))
    {
        let (disk, store) = new_store();
        checkpoint(&store, 1, &rows(1, 8, 10)).unwrap();
        disk.fail_after(failed_at);
        let _ = checkpoint(&store, 2, &rows(2, 8, 10));
        let found = read(&Store::open(&disk.crash(|| true), CACHE_BYTES).unwrap()).unwrap();

        let disk = disk.reopen(|| false);
        disk.fail_after(cut_at);
        let _ = Store::open(&disk, CACHE_BYTES);
        let store = Store::open(&disk.crash(|| random.bool()), CACHE_BYTES).unwrap();
        assert_eq!(read(&store).unwrap(), found, "{failed_at} {cut_at}");
    }
}
