mod crashes;
mod damage;

use std::sync::mpsc;

use super::*;
use crate::disk::MemoryDisk;

const GROUP: GroupId = GroupId(1);
/// A segment holds a few entries, and spans a few sectors.
const OPTIONS: Options = Options { segment_bytes: 1_500, salt: 7 };

fn new_log() -> (Arc<MemoryDisk>, Wal) {
    let disk = Arc::new(MemoryDisk::default());
    Wal::create(&*disk, OPTIONS).unwrap();
    (disk.clone(), Wal::open(disk, OPTIONS).unwrap())
}

fn entry(index: u64) -> Entry {
    Entry { id: LogId { term: 1, index }, payload: vec![index as u8 + 1; 300].into() }
}

fn append_synced(wal: &Wal, indexes: Range<u64>) {
    for index in indexes {
        wal.append(GROUP, [entry(index)]);
        wal.sync().unwrap();
    }
}

#[track_caller]
fn assert_holds(wal: &Wal, indexes: Range<u64>) {
    let entries = wal.entries(GROUP, 0..u64::MAX, usize::MAX).unwrap();
    assert_eq!(entries, indexes.map(entry).collect::<Vec<_>>());
}

#[test]
fn one_flush_serves_all_who_wait() {
    let (disk, wal) = new_log();
    let (tell, told) = mpsc::channel();
    let must_flush = [1, 2, 3].map(|group| {
        wal.append(GroupId(group), [entry(0)]);
        let tell = tell.clone();
        wal.when_synced(move |result| tell.send(result.is_ok()).unwrap())
    });
    assert_eq!(must_flush, [true, false, false]);
    assert_eq!(told.try_iter().count(), 0);

    // The batch, its sync and its marker.
    disk.fail_after(3);
    assert!(!wal.flush());
    assert_eq!(told.try_iter().collect::<Vec<_>>(), [true; 3]);
    assert!(wal.when_synced(drop));
}

#[test]
fn after_a_failed_sync_nothing_more_is_acknowledged() {
    let (disk, wal) = new_log();
    wal.append(GROUP, [entry(0)]);
    disk.fail_after(1);
    let failure = wal.sync().unwrap_err().to_string();
    assert!(failure.contains("00001.log") && failure.contains("at offset 61"), "{failure}");

    disk.fail_after(u32::MAX);
    wal.append(GROUP, [entry(1)]);
    let (tell, told) = mpsc::channel();
    assert!(wal.when_synced(move |result| tell.send(result).unwrap()));
    wal.flush();
    assert_eq!(told.recv().unwrap().unwrap_err().to_string(), failure);
}

#[test]
fn a_read_stops_at_its_size_but_gives_one_entry_at_least() {
    let (_, wal) = new_log();
    append_synced(&wal, 0..10);
    assert_eq!(wal.entries(GROUP, 2..9, 0).unwrap(), [entry(2)]);
    assert_eq!(wal.entries(GROUP, 2..9, 500).unwrap(), [entry(2), entry(3)]);
}

#[test]
fn purging_to_the_targets_frees_all_but_the_kept_segments() {
    let (disk, wal) = new_log();
    append_synced(&wal, 0..30);
    assert!(!wal.free_oldest(|_, _| false).unwrap());

    let target = wal.purge_targets(2)[&GROUP];
    wal.purge(GROUP, entry(target).id);
    let kept = segment::list(&*disk).unwrap().split_off(wal.segment_count() - 2);
    while wal.free_oldest(|_, _| false).unwrap() {}
    assert_eq!(segment::list(&*disk).unwrap()[..2], kept);
    assert_holds(&Wal::open(disk, OPTIONS).unwrap(), target + 1..30);
}
