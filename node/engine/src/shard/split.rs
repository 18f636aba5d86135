//! What each half of a shard keeps when it is split.

use serde::{Deserialize, Serialize};

use super::{Draining, Prepared, State, Work};
use crate::lock_table::Claim;
use crate::{GroupId, Key, Span};

/// The log entry that hands the keys from `at` on to the new group `child`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Split {
    pub at: Key,
    pub child: GroupId,
    /// About how much the keys and values before `at` come to.
    pub bytes_before: u64,
}

impl State {
    /// Each half keeps every prepared transaction, even one that has no key there. Its
    /// participants are named by span, so both halves will be asked about it.
    pub(crate) fn half(&self, span: Span) -> Self {
        let prepared = self.prepared.iter().map(|(&txn, Prepared { at, decider, work })| {
            (txn, Prepared { at: *at, decider: decider.clone(), work: work.within(&span) })
        });
        let draining = self.draining.iter().filter_map(|(&txn, Draining { at, work, rest })| {
            let rest = rest.intersection(&span)?;
            Some((txn, Draining { at: *at, work: work.within(&span), rest }))
        });
        Self {
            applied: self.applied,
            epoch: self.epoch.next(),
            last_split: None,
            membership: self.membership.clone(),
            purge_floor: self.purge_floor,
            floors: self.floors,
            staging: self.staging.clone(),
            prepared: prepared.collect(),
            draining: draining.collect(),
            watched: self.watched_within(&span),
            latest: self.latest,
            feed_cut: self.feed_cut,
            blind_order: self.blind_order,
            span,
        }
    }
}

impl Work {
    fn within(&self, span: &Span) -> Self {
        let (writes, locks) = (self.writes.within(span), Claim::all_within(&self.locks, span));
        Self { writes, locks, sum: self.sum }
    }
}
