//! Freeing old segments.

use std::collections::BTreeMap;

use super::record::Record;
use super::{Wal, segment};
use crate::{GroupId, Result};

impl Wal {
    /// For each group, the last index that it must purge so that only `keep` segments are needed.
    pub fn purge_targets(&self, keep: usize) -> BTreeMap<GroupId, u64> {
        let state = self.state.lock();
        let Some(&first_kept) = state.segments.keys().nth_back(keep.max(1) - 1) else {
            return BTreeMap::new();
        };
        let targets = state.index.groups.iter().filter_map(|(&group, log)| {
            let (id, _) =
                log.entries(0..u64::MAX).rfind(|(_, place)| place.segment < first_kept)?;
            Some((group, id.index))
        });
        targets.collect()
    }

    /// How many segments must be kept for the sake of an entry.
    pub fn segments_needed_by(&self, group: GroupId, index: u64) -> Option<usize> {
        let state = self.state.lock();
        let (_, place) = state.index.groups.get(&group)?.entries(index..index + 1).next()?;
        Some(state.segments.range(place.segment..).count())
    }

    /// Frees the oldest segment, if it is not the last and each entry in it has been purged or
    /// passes `may_carry`. Those entries are first written again at the end of the log, with
    /// every group's vote and purge point.
    pub fn free_oldest(&self, may_carry: impl Fn(GroupId, u64) -> bool) -> Result<bool> {
        let mut state = self.state.lock();
        let Some(&next) = state.segments.keys().nth(1) else { return Ok(false) };
        let mut carried = Vec::new();
        for (&group, log) in &state.index.groups {
            for (id, place) in log.entries(0..u64::MAX).filter(|(_, place)| place.segment < next) {
                if !may_carry(group, id.index) {
                    return Ok(false);
                }
                carried.push((Record::Entry { group, id }, state.locate(place).payload()?));
            }
            let kept = log.state();
            let bare = [
                kept.committed.map(|id| Record::Committed { group, id }),
                kept.purged.map(|through| Record::Purge { group, through }),
            ];
            carried.extend(bare.into_iter().flatten().map(|record| (record, Default::default())));
            carried.extend(kept.vote.map(|vote| (Record::Vote { group }, vote)));
        }
        carried.into_iter().for_each(|(record, payload)| state.log(record, &payload));
        state.log(Record::Start { segment: next }, &[]);
        drop(state);

        self.sync()?;
        let (oldest, _) = self.state.lock().segments.pop_first().expect("there were two");
        segment::remove(&*self.disk, oldest).map(|()| true)
    }
}
