use bytes::Bytes;

use super::*;
use crate::disk::{MemoryDisk, OsDisk};
use crate::shard::{Command, Shard, Work};
use crate::{LogId, Step, Timestamp, TxnId, Value, WriteSet};

const GROUP: GroupId = GroupId(1);
const CACHE_BYTES: usize = 256 << 10;
const VALUE_BYTES: usize = 16_000;
const KEPT: u64 = 4;

fn value(number: u64) -> Value {
    Some(Bytes::from(vec![number as u8 | 1; VALUE_BYTES]))
}

fn commit(store: &Store, shard: &mut Shard, rows: impl Iterator<Item = (u64, Value)>) {
    let index = shard.state().applied.map_or(1, |id| id.index + 1);
    let (at, mut writes) = (Timestamp(index), WriteSet::default());
    rows.for_each(|(key, value)| writes.write(Step(0), key.to_be_bytes().to_vec().into(), value));
    let work = Work { writes, ..Work::default() };
    let command = Command::Commit { txn: TxnId::new(at, 0), at, work };
    shard.apply(LogId { term: 1, index }, command).unwrap();
    shard.raise_purge_floor(at);
    let stored = store.checkpoint(&[shard.freeze()]).unwrap().remove(0);
    shard.thaw(stored);
}

/// Only the last few of `keys` are left, and they keep the file from being cut short.
fn nearly_emptied(disk: &dyn Disk, keys: u64) -> (Store, Shard) {
    Store::create(disk).unwrap();
    let store = Store::open(disk, CACHE_BYTES).unwrap();
    let mut shard = Shard::new(store.load(GROUP).unwrap());
    commit(&store, &mut shard, (0..keys).map(|key| (key, value(key))));
    commit(&store, &mut shard, (0..keys - KEPT).map(|key| (key, None)));
    (store, shard)
}

fn rows(checkpoint: &Checkpoint) -> Vec<u8> {
    let (mut cursor, mut rows) = (Cursor::default(), Vec::new());
    while let Some(chunk) = checkpoint.next_chunk(&mut cursor).unwrap() {
        rows.extend(codec::encode(&chunk));
    }
    assert!(rows.len() > KEPT as usize * VALUE_BYTES);
    rows
}

#[test]
fn trimming_gives_the_room_of_deleted_values_back_and_it_can_be_used_again() {
    let folder = tempfile::tempdir().unwrap();
    let disk = OsDisk::lock(folder.path(), ()).unwrap();
    let (store, mut shard) = nearly_emptied(&disk, 1_500);
    let (before, kept) = (disk.used_bytes(NAME).unwrap(), rows(shard.checkpoint()));

    store.trim(|| true).unwrap();
    let after = disk.used_bytes(NAME).unwrap();
    assert!(after < before / 3, "it took {before} bytes, and now {after}");
    assert!(rows(shard.checkpoint()) == kept);

    commit(&store, &mut shard, (0..1_500).map(|key| (key, value(key))));
    let written = rows(shard.checkpoint());
    drop((store, shard));
    assert!(rows(&Store::open(&disk, CACHE_BYTES).unwrap().load(GROUP).unwrap()) == written);
}

#[test]
fn trimming_takes_no_more_room_than_it_is_allowed() {
    let folder = tempfile::tempdir().unwrap();
    let disk = OsDisk::lock(folder.path(), ()).unwrap();
    let (store, mut shard) = nearly_emptied(&disk, KEPT);
    commit(&store, &mut shard, (0..1_100).map(|key| (key, value(key))));
    let used = || disk.used_bytes(NAME).unwrap();
    let (allowed, slack) = (used() + (100 << 10), 100 << 10);

    store.trim(|| used() < allowed).unwrap();
    assert!(used() < allowed + slack);
    store.trim(|| true).unwrap();
    assert!(used() > allowed + slack, "the file's last hole was too small to show anything");
}

#[test]
fn trimming_spares_a_checkpoint_that_is_still_being_read() {
    let (store, mut shard) = nearly_emptied(&MemoryDisk::default(), 100);
    commit(&store, &mut shard, (0..100).map(|key| (key, value(key))));
    let (held, all) = (shard.checkpoint().clone(), rows(shard.checkpoint()));
    commit(&store, &mut shard, (0..100).map(|key| (key, None)));
    store.trim(|| true).unwrap();
    assert!(rows(&held) == all);
}

#[test]
fn a_power_cut_at_any_step_of_trimming_loses_nothing() {
    let mut random = fastrand::Rng::with_seed(1);
    for changes in 0.. {
        let disk = MemoryDisk::default();
        let (store, shard) = nearly_emptied(&disk, 30);
        let kept = rows(shard.checkpoint());
        disk.fail_after(changes);
        let is_done = store.trim(|| true).is_ok();
        let reopened = Store::open(&disk.crash(|| random.bool()), CACHE_BYTES).unwrap();
        assert!(rows(&reopened.load(GROUP).unwrap()) == kept, "after {changes} changes");
        if is_done {
            break;
        }
    }
}
