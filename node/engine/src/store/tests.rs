use bytes::Bytes;
use proptest::prelude::*;
use redb::ReadableTableMetadata;

use super::*;
use crate::arbitrary::{key, seeded};
use crate::disk::MemoryDisk;
use crate::shard::{Command, Decider, Prepared, Shard, Work};
use crate::{Key, LogId, Span, Step, Timestamp, TxnId, Value, WriteSet};

const GROUP: GroupId = GroupId(1);
const CACHE_BYTES: usize = 1 << 20;
const KEYS: u64 = 300;

impl Checkpoint {
    /// Of the newest versions, the history, the garbage, the outcomes, and each staged table.
    pub(crate) fn row_counts(&self) -> Vec<u64> {
        self.tables().map(|(_, table)| table.len().unwrap()).collect()
    }
}

struct Stored {
    disk: MemoryDisk,
    store: Arc<Store>,
    shard: Shard,
    now: Timestamp,
}

fn writes(prefix: u64, value: Value) -> WriteSet {
    let mut writes = WriteSet::default();
    (0..KEYS).for_each(|n| writes.write(Step(0), format!("{prefix}/{n}").into(), value.clone()));
    writes
}

fn kilobyte(byte: u64) -> Value {
    Some(Bytes::from(vec![byte as u8; 1_000]))
}

impl Stored {
    fn new() -> Self {
        let disk = MemoryDisk::default();
        Store::create(&disk).unwrap();
        let store = Arc::new(Store::open(&disk, CACHE_BYTES).unwrap());
        Self { shard: Shard::new(store.load(GROUP).unwrap()), disk, store, now: Timestamp(1) }
    }

    fn apply(&mut self, command: Command) {
        self.shard.apply(LogId { term: 1, index: self.now.0 }, command).unwrap();
        self.checkpoint();
    }

    fn begin(&mut self) -> TxnId {
        self.now = self.now.next();
        TxnId::new(self.now, 0)
    }

    fn commit(&mut self, writes: WriteSet) {
        let txn = self.begin();
        self.apply(Command::Commit { txn, at: self.now, work: Work { writes, ..Work::default() } });
    }

    fn checkpoint(&mut self) {
        let stored = self.store.checkpoint(&[self.shard.freeze()]).unwrap().remove(0);
        self.shard.thaw(stored);
    }

    fn purge_below(&mut self, floor: Timestamp) {
        self.shard.raise_purge_floor(floor);
        while self.shard.checkpoint().has_garbage(self.shard.state()).unwrap() {
            self.checkpoint();
        }
    }

    fn file(&self) -> Arc<dyn crate::disk::File> {
        self.disk.open(NAME).unwrap().unwrap()
    }

    fn table_count(&self) -> usize {
        self.store.db.begin_read().unwrap().list_tables().unwrap().count()
    }

    fn receive_own_snapshot(&self) -> Incoming {
        let (mut incoming, mut cursor) = (Incoming::new(self.store.clone()), Cursor::default());
        while let Some(chunk) = self.shard.checkpoint().next_chunk(&mut cursor).unwrap() {
            incoming.add(chunk).unwrap();
        }
        incoming
    }
}

/// Each round writes 300 kB that are garbage by its end.
fn assert_space_is_reused(round: impl Fn(&mut Stored, u64)) {
    let mut stored = Stored::new();
    for number in 0..20 {
        round(&mut stored, number);
        stored.purge_below(stored.now);
    }
    let bytes = stored.file().size().unwrap();
    assert!(bytes < 3 << 20, "the store has grown to {bytes} bytes");
}

#[test]
fn the_space_of_old_versions_is_reused() {
    assert_space_is_reused(|stored, round| stored.commit(writes(0, kilobyte(round))));
}

#[test]
fn the_space_of_deleted_keys_is_reused() {
    assert_space_is_reused(|stored, round| {
        stored.commit(writes(round, kilobyte(round)));
        stored.commit(writes(round, None));
    });
}

#[test]
fn the_space_of_a_deleted_range_is_reused() {
    assert_space_is_reused(|stored, round| {
        stored.commit(writes(round, kilobyte(round)));
        let mut deletion = WriteSet::default();
        deletion.delete_range(Step(1), &Span::default());
        stored.commit(deletion);
        assert_eq!(stored.shard.checkpoint().range_deletes().len(), 1);
    });
}

#[test]
fn the_space_of_staged_writes_is_reused_after_an_abort() {
    assert_space_is_reused(|stored, round| {
        let txn = stored.begin();
        stored.apply(Command::Stage { txn, points: writes(round, kilobyte(round)).points });
        assert_eq!(stored.shard.checkpoint().row_counts()[5..], [KEYS]);
        stored.apply(Command::Refuse { txn });
    });
}

#[test]
fn a_held_snapshot_stays_exact_and_costs_disk_but_no_memory() {
    let mut stored = Stored::new();
    stored.commit(writes(0, kilobyte(0)));
    let snapshot = stored.now;
    for round in 1..=10 {
        stored.commit(writes(0, kilobyte(round).filter(|_| round % 4 > 0)));
        stored.purge_below(snapshot);
        let reader = stored.shard.at(snapshot).unwrap();
        assert!(writes(0, None).points.keys().all(|key| reader.get(key).unwrap() == kilobyte(0)));
    }
    assert_eq!(stored.shard.active_bytes(), 0);
    assert_eq!(stored.shard.checkpoint().row_counts()[..2], [KEYS, 8 * KEYS]);
    stored.purge_below(stored.now);
    assert_eq!(stored.shard.checkpoint().row_counts()[..3], [KEYS, 0, 0]);
}

#[test]
fn a_snapshot_leaves_no_table_behind_whether_installed_dropped_or_cut_short() {
    let mut stored = Stored::new();
    stored.commit(writes(0, Some("value".into())));
    let tables = stored.table_count();

    stored.shard = Shard::new(stored.receive_own_snapshot().install(GROUP).unwrap());
    assert_eq!(stored.table_count(), tables);

    stored.checkpoint();
    drop(stored.receive_own_snapshot());
    assert!(stored.store.has_backlog());
    stored.checkpoint();
    assert_eq!(stored.table_count(), tables);

    let _arriving = stored.receive_own_snapshot();
    stored.checkpoint();
    assert!(stored.table_count() > tables);
    stored.store = Arc::new(Store::open(&stored.disk.crash(|| false), CACHE_BYTES).unwrap());
    assert_eq!(stored.table_count(), tables);
    assert_eq!(stored.store.load(GROUP).unwrap().row_counts()[0], KEYS);
}

#[test]
fn a_crash_while_the_store_is_created_leaves_nothing_in_the_way() {
    let mut random = fastrand::Rng::with_seed(1);
    for changes in 0.. {
        let disk = MemoryDisk::default();
        disk.fail_after(changes);
        let is_created = Store::create(&disk).is_ok();
        let disk = disk.crash(|| random.bool());
        Store::create(&disk).and_then(|()| Store::open(&disk, CACHE_BYTES)?.load(GROUP)).unwrap();
        if is_created {
            break;
        }
    }
}

#[test]
fn a_store_that_is_missing_damaged_or_of_an_unknown_version_is_refused_and_left_alone() {
    let refusal = |harm: &dyn Fn(&dyn crate::disk::File) -> std::io::Result<()>| {
        let mut stored = Stored::new();
        stored.commit(writes(0, kilobyte(0)));
        stored.disk = stored.disk.crash(|| true);
        harm(&*stored.file()).unwrap();
        let before = stored.file().read_all().unwrap();
        let error = Store::open(&stored.disk, CACHE_BYTES).err().expect("the store was opened");
        assert!(stored.file().read_all().unwrap() == before);
        error.to_string()
    };
    assert!(refusal(&|file| file.write_at(8, &[9])).starts_with("store has format version 9"));
    assert!(refusal(&|file| file.write_at(0, b"x")).starts_with("store is damaged"));
    assert!(refusal(&|file| file.write_at(4096, &[0; 8192])).contains("store"));
    for size in [0, 4096, 10_000] {
        assert!(refusal(&|file| file.resize(size)).contains("store"));
    }
    let missing = Store::open(&MemoryDisk::default(), CACHE_BYTES).err().unwrap();
    assert_eq!(missing.to_string(), "store is damaged: it is missing");
}

proptest! {
    #![proptest_config(seeded(1_000))]

    #[test]
    fn numbered_keys_sort_by_key_and_then_by_number(a in (key(), any::<u64>()), b in (key(), any::<u64>())) {
        let join = |(key, number): &(Key, u64)| tables::numbered(key, *number);
        assert_eq!(join(&a).cmp(&join(&b)), a.cmp(&b));
        assert_eq!(tables::unnumbered(&join(&a)).ok(), Some(a));
    }
}

#[test]
fn a_checkpoint_that_gives_up_the_history_copies_nothing_and_refuses_older_reads() {
    let mut stored = Stored::new();
    stored.commit(writes(0, kilobyte(1)));
    let (before, txn) = (stored.now, stored.begin());
    let work = Work { writes: writes(0, None), ..Work::default() };
    let delete = Command::Commit { txn, at: stored.now, work };
    stored.shard.apply(LogId { term: 1, index: stored.now.0 }, delete).unwrap();

    let mut frozen = stored.shard.freeze();
    assert!((KEYS * 1_000..KEYS * 1_100).contains(&frozen.history_bytes().unwrap()));
    frozen.give_up_history();
    assert_eq!(frozen.history_bytes().unwrap(), 0);
    stored.shard.thaw(stored.store.checkpoint(&[frozen]).unwrap().remove(0));

    assert_eq!(stored.shard.checkpoint().row_counts()[..3], [0, 0, 0]);
    assert!(stored.shard.at(before).is_err());
    assert_eq!(stored.shard.at(stored.now).unwrap().get(b"0/0").unwrap(), None);
}

#[test]
fn a_commit_that_is_applied_ahead_of_its_decision_is_applied_once() {
    let mut stored = Stored::new();
    let (txn, at) = (stored.begin(), stored.now);
    let work = Work { writes: writes(0, kilobyte(1)), ..Work::default() };
    let prepared = Prepared { at: Some(at), decider: Decider::Participants(Vec::new()), work };
    stored.apply(Command::Prepare { txn, prepared });
    assert!(stored.shard.commit_ahead(txn, at));

    stored.checkpoint();
    stored.shard = Shard::new(stored.store.load(GROUP).unwrap());
    assert!(stored.shard.state().holds_locks(txn), "a new leader must still log the decision");
    assert_eq!(stored.shard.newest().get(b"0/0").unwrap(), kilobyte(1));
    assert_eq!(stored.shard.at(at.previous()).unwrap().get(b"0/0").unwrap(), None);

    stored.apply(Command::Decide { txn, at: Some(at) });
    assert_eq!(stored.shard.checkpoint().row_counts(), [KEYS, 0, 0, 0, 1]);
}
