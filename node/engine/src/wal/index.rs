//! What the records add up to: each group's vote, purge point, and the places of its entries.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::GroupState;
use super::record::Record;
use crate::{GroupId, LogId};

/// Where a frame is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub segment: u64,
    pub offset: u32,
    pub len: u32,
}

pub(super) struct Index {
    pub groups: BTreeMap<GroupId, GroupLog>,
    pub first_segment: u64,
}

#[derive(Default)]
pub(super) struct GroupLog {
    vote: Option<Bytes>,
    committed: Option<LogId>,
    purged: Option<LogId>,
    /// By index, the term and the place.
    entries: BTreeMap<u64, (u64, Place)>,
}

impl Index {
    pub fn new() -> Self {
        Self { groups: BTreeMap::new(), first_segment: 1 }
    }

    /// Takes in one record. Appending and recovery both come through here, so they cannot differ.
    pub fn note(&mut self, record: Record, payload: &[u8], place: Place) {
        match record {
            Record::Synced { .. } | Record::Seal => {}
            Record::Start { segment } => self.first_segment = segment,
            Record::Entry { group, id } => {
                self.group(group).entries.insert(id.index, (id.term, place));
            }
            Record::Vote { group } => {
                self.group(group).vote = Some(Bytes::copy_from_slice(payload))
            }
            Record::Committed { group, id } => self.group(group).committed = Some(id),
            Record::Truncate { group, from } => drop(self.group(group).entries.split_off(&from)),
            Record::Forget { group } => drop(self.groups.remove(&group)),
            Record::Purge { group, through } => {
                let log = self.group(group);
                log.entries = log.entries.split_off(&through.index.saturating_add(1));
                log.purged = Some(through);
            }
        }
    }

    fn group(&mut self, group: GroupId) -> &mut GroupLog {
        self.groups.entry(group).or_default()
    }
}

impl GroupLog {
    pub fn state(&self) -> GroupState {
        let last = self.entries(0..u64::MAX).next_back().map(|(id, _)| id).or(self.purged);
        GroupState { vote: self.vote.clone(), committed: self.committed, purged: self.purged, last }
    }

    pub fn entries(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = (LogId, Place)> {
        let entries = self.entries.range(range.start..range.end.max(range.start));
        entries.map(|(&index, &(term, place))| (LogId { term, index }, place))
    }
}
