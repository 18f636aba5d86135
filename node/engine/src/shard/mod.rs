//! The state machine of one replica: a multi-version map, and the fate of transactions.
//!
//! A commit never overwrites. It adds a version to each key it wrote, under its timestamp, and a
//! read at a timestamp finds the last version at or before it. Deleting a key or a range is a
//! version too. Versions pass through three layers, which a read searches in this order:
//!
//! ```text
//!   apply --> active memtable --freeze--> frozen memtable --checkpoint--> store
//! ```
//!
//! Only the log is forced to disk at commit. After a crash the store is as of its last checkpoint,
//! and the entries since are applied again.
//!
//! A large transaction stages its writes in the same layers before its outcome is known, apart
//! from the versions. An abort drops them. A commit makes them visible at once and then drains
//! them into versions, a part at a time, while it keeps its locks.

mod apply;
mod blind;
mod command;
mod feed;
mod memtable;
mod read;
mod split;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::blind::BlindOrder;
pub use self::blind::{Blind, counter};
pub use self::command::{Command, Decider, Effect, Floors, Prepared, Standing, Work};
pub use self::feed::{Changes, Position, Watched};
pub(crate) use self::memtable::{Memtable, RangeDelete};
pub use self::read::{Budget, Change, Page, Reader, SnapshotTooOld};
pub use self::split::Split;
use crate::store::Checkpoint;
use crate::write_set::write_bytes;
use crate::{Epoch, LogId, Result, Span, Timestamp, TxnId};

pub struct Shard {
    state: State,
    active: Memtable,
    frozen: Option<Arc<Memtable>>,
    stored: Checkpoint,
}

/// The part of a shard that is small enough to be kept in memory and checkpointed whole.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct State {
    pub applied: Option<LogId>,
    pub epoch: Epoch,
    /// The entry that began this epoch, if it is in this group's log.
    pub last_split: Option<LogId>,
    /// The keys that splits have left to this shard. Others may share the tables that hold them.
    pub span: Span,
    /// The members of the Raft group, as the server encodes them.
    pub membership: Bytes,
    /// Reads below this are refused, since the versions that they need may be gone.
    pub purge_floor: Timestamp,
    pub floors: Floors,
    /// Transactions that have staged writes, and have neither prepared nor ended.
    pub staging: BTreeSet<TxnId>,
    pub prepared: BTreeMap<TxnId, Prepared>,
    pub draining: BTreeMap<TxnId, Draining>,
    pub watched: BTreeMap<Span, Watched>,
    /// That of the latest commit.
    latest: Timestamp,
    /// This replica has given up the changes from before this.
    feed_cut: Timestamp,
    blind_order: BlindOrder,
}

/// A committed transaction whose staged writes are not all versions yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Draining {
    pub at: Timestamp,
    pub work: Work,
    rest: Span,
}

impl State {
    /// Whether `txn` has prepared or committed, and still needs its locks.
    pub fn holds_locks(&self, txn: TxnId) -> bool {
        self.prepared.contains_key(&txn) || self.draining.contains_key(&txn)
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &TxnId> {
        self.staging.iter().chain(self.prepared.keys()).chain(self.draining.keys())
    }

    pub(crate) fn is_unfinished(&self, txn: TxnId) -> bool {
        self.staging.contains(&txn) || self.holds_locks(txn)
    }

    /// This shard will never again ask another about a transaction older than this.
    pub fn settled_below(&self) -> Timestamp {
        let mut asking = self.prepared.iter().filter(|(_, p)| !matches!(p.decider, Decider::Xa(_)));
        asking.next().map_or(self.floors.admit, |(txn, _)| txn.began().min(self.floors.admit))
    }
}

/// A shard as it was at one log index, on its way to the store.
pub struct Frozen {
    pub(crate) state: State,
    pub(crate) memtable: Arc<Memtable>,
    pub(crate) base: Checkpoint,
}

impl Frozen {
    /// About how much its checkpoint would write for the sake of older snapshots and watches alone.
    pub fn history_bytes(&self) -> Result<u64> {
        let (floor, changes) = (self.state.purge_floor, &self.memtable.changes);
        let mut bytes = changes.iter().map(|(at, value)| write_bytes(&at.0, value)).sum::<usize>();
        for (key, chain) in &self.memtable.versions {
            if chain.first().is_some_and(|(at, _)| *at > floor) {
                bytes += 2 * key.len() + self.base.newest_bytes(key)?;
            }
            let replaced = chain.windows(2).filter(|pair| pair[1].0 > floor);
            bytes += replaced.map(|pair| write_bytes(key, &pair[0].1)).sum::<usize>();
        }
        Ok(bytes as u64)
    }

    /// Has its checkpoint keep the newest versions only. Older snapshots and positions in the feed
    /// become too old.
    pub fn give_up_history(&mut self) {
        self.state.purge_floor = self.state.purge_floor.max(self.memtable.latest);
        self.state.feed_cut = self.state.purge_floor;
    }
}

impl Shard {
    pub fn new(stored: Checkpoint) -> Self {
        Self { state: stored.state().clone(), active: Memtable::default(), frozen: None, stored }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The shard as of its last checkpoint.
    pub fn checkpoint(&self) -> &Checkpoint {
        &self.stored
    }

    /// About how much memory the writes since the last freeze take.
    pub fn active_bytes(&self) -> usize {
        self.active.bytes
    }

    /// Whether a checkpoint now may have to copy what was overwritten or deleted to the history.
    pub fn would_keep_history(&self) -> bool {
        self.active.latest > self.state.purge_floor
    }

    /// Notes an entry that holds no command.
    pub fn skip(&mut self, id: LogId, membership: Option<Bytes>) {
        self.state.applied = Some(id);
        if let Some(membership) = membership {
            self.state.membership = membership;
        }
    }

    /// Lets checkpoints drop the versions that no read at or after `floor` needs.
    pub fn raise_purge_floor(&mut self, floor: Timestamp) {
        self.state.purge_floor = self.state.purge_floor.max(floor);
    }

    /// Starts a checkpoint. Applying and reading go on while it is written.
    pub fn freeze(&mut self) -> Frozen {
        assert!(self.frozen.is_none(), "checkpoints of one shard overlap");
        let memtable = self.frozen.insert(Arc::new(std::mem::take(&mut self.active))).clone();
        Frozen { state: self.state.clone(), memtable, base: self.stored.clone() }
    }

    /// Ends a checkpoint: `stored` now holds what was frozen.
    pub fn thaw(&mut self, stored: Checkpoint) {
        self.raise_purge_floor(stored.state().purge_floor);
        self.state.feed_cut = self.state.feed_cut.max(stored.state().feed_cut);
        (self.frozen, self.stored) = (None, stored);
    }

    pub fn standing(&self, txn: TxnId) -> Result<Standing> {
        if let Some(Prepared { at, decider, .. }) = self.state.prepared.get(&txn) {
            return Ok(Standing::Prepared { at: *at, decider: decider.clone() });
        }
        // Replicas drop old outcomes at different times. The floor hides that.
        if txn.began() < self.state.floors.forget {
            return Ok(Standing::Forgotten);
        }
        let recent = self.memtables().find_map(|memtable| memtable.outcomes.get(&txn));
        let outcome = recent.map_or_else(|| self.stored.outcome(txn), |o| Ok(Some(o.clone())))?;
        let is_barred = txn.began() < self.state.floors.admit;
        Ok(outcome.unwrap_or(if is_barred { Standing::Aborted } else { Standing::Open }))
    }

    /// Newest first.
    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        [&self.active].into_iter().chain(self.frozen.as_deref())
    }
}
