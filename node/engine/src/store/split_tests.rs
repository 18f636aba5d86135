//! Halves that share their tables.

use bytes::Bytes;

use super::*;
use crate::disk::MemoryDisk;
use crate::shard::{Budget, Command, Floors, Shard, Split, Standing, Work};
use crate::{Direction, Key, LogId, Step, Timestamp, TxnId, WriteSet};

const LEFT: GroupId = GroupId(1);
const RIGHT: GroupId = GroupId(2);

fn key(number: u64) -> Key {
    format!("{number:02}").into()
}

fn txn(at: u64) -> TxnId {
    TxnId::new(Timestamp(at), 0)
}

/// Sets each of the `keys` to the number `at`.
fn commit(shard: &mut Shard, keys: std::ops::Range<u64>, at: u64) {
    let mut writes = WriteSet::default();
    keys.for_each(|number| writes.write(Step(0), key(number), Some(key(at))));
    let command = Command::Commit {
        txn: txn(at),
        at: Timestamp(at),
        work: Work { writes, ..Work::default() },
    };
    shard.apply(LogId { term: 1, index: at }, command).unwrap();
}

fn checkpoint(store: &Store, shards: &mut [&mut Shard]) {
    for round in 0.. {
        let frozen: Vec<_> = shards.iter_mut().map(|shard| shard.freeze()).collect();
        shards
            .iter_mut()
            .zip(store.checkpoint(&frozen).unwrap())
            .for_each(|(shard, new)| shard.thaw(new));
        assert!(round < 100, "purging gets nowhere");
        if !store.has_backlog() {
            break;
        }
    }
}

fn values(shard: &Shard, at: u64) -> Vec<Bytes> {
    let all = Budget { rows: usize::MAX, bytes: usize::MAX, keys_visited: usize::MAX };
    let page = shard.at(Timestamp(at)).unwrap().scan(&shard.state().span, Direction::Forward, all);
    page.unwrap().rows.into_iter().map(|(_, value)| value).collect()
}

/// Twenty keys, each written at 1 and at 2, and split in the middle.
fn halves() -> (Arc<Store>, Shard, Shard) {
    let disk = MemoryDisk::default();
    Store::create(&disk).unwrap();
    let store = Arc::new(Store::open(&disk, 1 << 20).unwrap());
    let mut whole = Shard::new(store.load(LEFT).unwrap());
    (1..=2).for_each(|at| commit(&mut whole, 0..20, at));
    checkpoint(&store, &mut [&mut whole]);
    let at = whole.checkpoint().middle().unwrap().unwrap();
    assert_eq!(at, key(10));
    let split =
        Split { bytes_before: whole.checkpoint().bytes_before(&at).unwrap(), at, child: RIGHT };
    let left =
        store.split(whole.checkpoint(), LogId { term: 1, index: 3 }, &split, Some(Bytes::new()));
    let (left, right) = (Shard::new(left.unwrap()), Shard::new(store.load(RIGHT).unwrap()));
    assert_eq!(left.checkpoint().bytes(), right.checkpoint().bytes());
    (store, left, right)
}

#[test]
fn one_half_purges_no_history_that_the_other_still_needs() {
    let (store, mut left, mut right) = halves();
    left.raise_purge_floor(Timestamp(2));
    checkpoint(&store, &mut [&mut left, &mut right]);
    assert_eq!(values(&right, 1), vec![key(1); 10]);
    right.raise_purge_floor(Timestamp(2));
    checkpoint(&store, &mut [&mut left, &mut right]);
    assert_eq!(right.checkpoint().row_counts()[..3], [20, 0, 0]);
}

#[test]
fn the_halves_share_the_old_outcomes_until_both_forget_them_and_none_of_the_new() {
    let (store, mut left, mut right) = halves();
    commit(&mut left, 0..1, 4);
    let floors = Command::RaiseFloors(Floors { admit: Timestamp(3), forget: Timestamp(3) });
    left.apply(LogId { term: 1, index: 5 }, floors).unwrap();
    checkpoint(&store, &mut [&mut left, &mut right]);
    assert_eq!(
        right.standing(txn(2)).unwrap(),
        Standing::Committed { at: Timestamp(2), sum: None }
    );
    assert_eq!(right.standing(txn(4)).unwrap(), Standing::Open);
    assert_eq!(left.checkpoint().row_counts()[4..], [1]);
}

#[test]
fn a_snapshot_of_a_half_holds_only_that_and_what_it_leaves_behind_is_swept_out() {
    let (store, mut left, right) = halves();
    let (mut incoming, mut cursor) = (Incoming::new(store.clone()), Cursor::default());
    while let Some(chunk) = right.checkpoint().next_chunk(&mut cursor).unwrap() {
        incoming.add(chunk).unwrap();
    }
    let mut copy = Shard::new(incoming.install(RIGHT).unwrap());
    checkpoint(&store, &mut [&mut left, &mut copy]);
    assert_eq!(copy.checkpoint().row_counts(), [10, 10, 10, 0, 2]);
    assert_eq!(left.checkpoint().row_counts()[..2], [10, 10]);
    for half in [&left, &copy] {
        assert_eq!([values(half, 1), values(half, 2)], [vec![key(1); 10], vec![key(2); 10]]);
    }
    [LEFT, RIGHT].into_iter().for_each(|group| store.remove(group).unwrap());
    assert_eq!(store.db.begin_read().unwrap().list_tables().unwrap().count(), 1);
}
