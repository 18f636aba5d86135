//! The write-ahead log. It is the Raft log of every group on the node, and their redo log.
//!
//! ```text
//!  wal/00000000000000000007.log                     wal/00000000000000000008.log
//! +--------+-------+--------+-------+--------+------+ +--------+-------+--------+-------+-------+
//! | header | batch | synced | batch | synced | seal | | header | batch | synced | batch | zeros |
//! +--------+-------+--------+-------+--------+------+ +--------+-------+--------+-------+-------+
//!                                                                               ^ may be torn
//! ```
//!
//! Appending only fills a buffer. One flusher at a time writes all that has gathered, from all
//! groups, with one fsync: group commit. It then writes a `synced` marker, so that recovery can
//! tell a torn tail, which no marker follows, from damage, which one does.
//!
//! An index in memory says where each group's entries are. The newest batches stay in memory too,
//! since replication and applying read an entry back moments after it was appended.

mod flush;
mod index;
mod reclaim;
mod record;
mod recovery;
mod segment;
mod tail;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use self::flush::{OnSynced, Writer};
use self::index::{Index, Place};
use self::record::Record;
use self::segment::Segment;
use self::tail::Tail;
use crate::disk::Disk;
use crate::{Error, GroupId, LogId, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: LogId,
    pub payload: Bytes,
}

/// What the log holds for a group, besides its entries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupState {
    pub vote: Option<Bytes>,
    pub committed: Option<LogId>,
    pub purged: Option<LogId>,
    /// The last entry, or else the purge point.
    pub last: Option<LogId>,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub segment_bytes: u32,
    /// A random number for the markers, so that no user's value can pass for one.
    pub salt: u64,
}

pub struct Wal {
    disk: Arc<dyn Disk>,
    options: Options,
    state: Mutex<State>,
    writer: Mutex<Writer>,
}

struct State {
    index: Index,
    tail: Tail,
    segments: BTreeMap<u64, Segment>,
    awaiting_sync: Vec<OnSynced>,
    flusher_is_due: bool,
}

impl State {
    fn log(&mut self, record: Record, payload: &[u8]) {
        let place = self.tail.append(&record, payload);
        self.index.note(record, payload, place);
    }

    /// Finds a frame in memory, or else the segment to read it from.
    fn locate(&self, place: Place) -> Located {
        match self.tail.frame(place) {
            Some(frame) => Located::Payload(Bytes::copy_from_slice(record::payload(frame))),
            None => Located::OnDisk(self.segments[&place.segment].clone(), place),
        }
    }
}

enum Located {
    Payload(Bytes),
    OnDisk(Segment, Place),
}

impl Located {
    fn payload(self) -> Result<Bytes> {
        match self {
            Self::Payload(payload) => Ok(payload),
            Self::OnDisk(segment, place) => segment.payload(place),
        }
    }
}

impl Wal {
    /// Starts an empty log, unless there is one already.
    pub fn create(disk: &dyn Disk, options: Options) -> Result<()> {
        if segment::list(disk)?.is_empty() {
            Segment::create(disk, 1, options)?;
        }
        Ok(())
    }

    /// Reads the log, and cuts off a torn tail.
    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let recovery::Recovered { index, segments, end } = recovery::recover(&*disk)?;
        let last = segments.values().next_back().expect("recovery finds a segment").clone();
        let tail = Tail::new(last.number, end, options.segment_bytes);
        let state =
            State { index, tail, segments, awaiting_sync: Vec::new(), flusher_is_due: false };
        Ok(Self {
            disk,
            options,
            state: Mutex::new(state),
            writer: Mutex::new(Writer::new(last, end)),
        })
    }

    /// The entries can be read at once. Like every change, they are durable after the next flush.
    pub fn append(&self, group: GroupId, entries: impl IntoIterator<Item = Entry>) {
        let mut state = self.state.lock();
        for Entry { id, payload } in entries {
            state.log(Record::Entry { group, id }, &payload);
        }
    }

    pub fn save_vote(&self, group: GroupId, vote: &[u8]) {
        self.state.lock().log(Record::Vote { group }, vote);
    }

    pub fn save_committed(&self, group: GroupId, id: LogId) {
        self.state.lock().log(Record::Committed { group, id }, &[]);
    }

    /// Drops the entries at `from` and after.
    pub fn truncate(&self, group: GroupId, from: u64) {
        self.state.lock().log(Record::Truncate { group, from }, &[]);
    }

    /// Drops the entries up to and including `through`, which may lie beyond the last.
    pub fn purge(&self, group: GroupId, through: LogId) {
        self.state.lock().log(Record::Purge { group, through }, &[]);
    }

    /// Drops all that the log holds for `group`, its vote too.
    pub fn forget(&self, group: GroupId) {
        self.state.lock().log(Record::Forget { group }, &[]);
    }

    pub fn groups(&self) -> Vec<GroupId> {
        self.state.lock().index.groups.keys().copied().collect()
    }

    pub fn group_state(&self, group: GroupId) -> GroupState {
        self.state.lock().index.groups.get(&group).map(|log| log.state()).unwrap_or_default()
    }

    /// The entries in `range`, from its start, until they come to `max_bytes`.
    pub fn entries(
        &self,
        group: GroupId,
        range: Range<u64>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>> {
        let state = self.state.lock();
        let Some(log) = state.index.groups.get(&group) else { return Ok(Vec::new()) };
        let mut bytes = 0;
        let mut located = Vec::new();
        for (id, place) in log.entries(range) {
            located.push((id, state.locate(place)));
            bytes += place.len as usize;
            if bytes >= max_bytes {
                break;
            }
        }
        drop(state);
        located.into_iter().map(|(id, frame)| Ok(Entry { id, payload: frame.payload()? })).collect()
    }

    /// How many bytes have been appended since the log was opened.
    pub fn appended_bytes(&self) -> u64 {
        self.state.lock().tail.appended_bytes
    }

    pub fn segment_count(&self) -> usize {
        self.state.lock().segments.len()
    }
}

fn damaged_log(disk: &dyn Disk, detail: impl ToString) -> Error {
    Error::damaged(disk.path(segment::FOLDER), detail)
}
