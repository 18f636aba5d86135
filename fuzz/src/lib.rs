//! A sound log for the targets to spoil, and what the reader must do with the result.

use std::sync::{Arc, LazyLock};

use troth_engine::disk::{Disk, MemoryDisk};
use troth_engine::wal::{Entry, GroupState, Options, Wal};
use troth_engine::{Error, GroupId, LogId};

const OPTIONS: Options = Options { segment_bytes: 256, salt: 7 };

/// The contents of three segments, with two groups' records in them.
pub static SEGMENTS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let disk = Arc::new(MemoryDisk::default());
    Wal::create(&*disk, OPTIONS).unwrap();
    let wal = Wal::open(disk.clone(), OPTIONS).unwrap();
    for index in 0.. {
        let (group, id) = (GroupId(index % 2), LogId { term: 1, index: index / 2 });
        wal.append(group, [Entry { id, payload: "payload".into() }]);
        wal.save_vote(group, b"vote");
        wal.save_committed(group, id);
        wal.sync().unwrap();
        if wal.segment_count() == 3 {
            break;
        }
    }
    files(&disk)
});

fn files(disk: &MemoryDisk) -> Vec<Vec<u8>> {
    let read = |name| disk.open(&format!("wal/{name}")).unwrap().unwrap().read_all().unwrap();
    disk.list("wal").unwrap().into_iter().map(read).collect()
}

/// Without what the log is free to forget: entries behind a purge point, and empty groups.
fn contents(wal: &Wal) -> Vec<(GroupId, GroupState, Vec<Entry>)> {
    let groups = wal.groups().into_iter().map(|group| {
        let state = GroupState { last: None, ..wal.group_state(group) };
        let mut entries = wal.entries(group, 0..u64::MAX, usize::MAX).unwrap();
        entries.retain(|entry| state.purged.is_none_or(|purged| entry.id.index > purged.index));
        (group, state, entries)
    });
    groups
        .filter(|(_, state, entries)| *state != GroupState::default() || !entries.is_empty())
        .collect()
}

/// The reader must refuse `segments` and leave them alone, or else give a log that works.
pub fn check_log(segments: &[Vec<u8>]) {
    let disk = Arc::new(MemoryDisk::default());
    for (number, bytes) in (1..).zip(segments) {
        disk.create(&format!("wal/{number:020}.log")).unwrap().write_at(0, bytes).unwrap();
    }
    let wal = match Wal::open(disk.clone(), OPTIONS) {
        Ok(wal) => wal,
        Err(Error::Damaged { .. } | Error::UnknownFormat { .. }) => {
            return assert!(files(&disk) == segments, "a log that was refused was changed");
        }
        Err(error) => panic!("not reported as damage: {error}"),
    };
    wal.append(GroupId(0), [Entry { id: LogId { term: 2, index: 9 }, payload: "more".into() }]);
    wal.sync().unwrap();
    let reopened = Wal::open(disk.clone(), OPTIONS).unwrap();
    assert_eq!(contents(&wal), contents(&reopened));

    reopened.free_oldest(|_, _| true).unwrap();
    assert_eq!(contents(&reopened), contents(&Wal::open(disk, OPTIONS).unwrap()));
}
