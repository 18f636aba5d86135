//! What one lock guards in a replica: its shard, and while it leads, its transactions.
//!
//! They share the lock so that a transaction's writes appear in the same instant as its locks go.

use bytes::Bytes;
use troth_engine::shard::{Command, Effect, Shard, Split};
use troth_engine::{LogId, Result, Timestamp};

use super::Term;
use crate::participant::{Closed, Leadership};
use crate::peer::{Fault, Outcome};

pub(crate) struct Core {
    pub shard: Shard,
    pub leadership: Option<Leadership>,
    /// The transactions of a new half, from the leader that split it off.
    pub inheritance: Option<Leadership>,
    closed: Timestamp,
    /// A closed timestamp that holds once more of the log has been applied.
    closing: Option<Closed>,
}

impl Core {
    pub fn new(shard: Shard) -> Self {
        Self { shard, leadership: None, inheritance: None, closed: Timestamp::ZERO, closing: None }
    }

    /// The shard and its leadership, provided that this is still that of `term`.
    pub fn led(&mut self, term: Term) -> Outcome<(&Shard, &mut Leadership)> {
        let leadership = self.leadership.as_mut().filter(|leadership| leadership.term == term);
        Ok((&self.shard, leadership.ok_or(Fault::Elsewhere(None))?))
    }

    /// The index of the last entry that has been applied.
    pub fn applied(&self) -> u64 {
        self.shard.state().applied.map_or(0, |id| id.index)
    }

    /// Starts to serve in the term `number`, which must be that of the last entry applied.
    pub fn take_office(&mut self, number: u64) {
        let state = self.shard.state();
        let term = Term { number, epoch: state.epoch };
        self.leadership = Some(match self.inheritance.take() {
            Some(inherited) => inherited.half(term, state),
            None => Leadership::restore(term, state),
        });
    }

    pub fn apply(&mut self, id: LogId, command: Command) -> Result<Effect> {
        let effect = self.shard.apply(id, command)?;
        self.note_applied(id);
        if let (Some(leadership), Effect::Txn(txn, standing)) = (&mut self.leadership, &effect) {
            leadership.note_standing(*txn, standing, self.shard.state().holds_locks(*txn));
        }
        Ok(effect)
    }

    pub fn wake_watchers(&mut self) {
        self.leadership.iter_mut().for_each(|it| it.watchers.wake(self.shard.state()));
    }

    pub fn skip(&mut self, id: LogId, membership: Option<Bytes>) {
        self.shard.skip(id, membership);
        self.note_applied(id);
    }

    /// Becomes the `left` half as of entry `id`, and returns the core of the `right` one.
    pub fn split(&mut self, id: LogId, left: Shard, right: Option<Shard>) -> Option<Self> {
        let closed = self.closed;
        self.shard = left;
        self.note_applied(id);
        let whole = self.leadership.take();
        let half = |shard: &Shard| {
            let (whole, state) = (whole.as_ref()?, shard.state());
            Some(whole.half(Term { epoch: state.epoch, ..whole.term }, state))
        };
        self.leadership = half(&self.shard);
        right.map(|shard| Self { inheritance: half(&shard), closed, ..Self::new(shard) })
    }

    /// Every commit at or before this has been applied here. Zero if that is not known of any.
    pub fn closed(&self) -> Timestamp {
        self.closed
    }

    /// A replica that lags keeps the older promise, or it would never catch up with one.
    pub fn close(&mut self, closed: Closed) {
        if self.shard.state().applied.is_some_and(|id| id.index >= closed.index) {
            self.closed = self.closed.max(closed.at);
        } else {
            self.closing.get_or_insert(closed);
        }
    }

    fn note_applied(&mut self, id: LogId) {
        self.leadership.take_if(|leadership| leadership.term.number != id.term);
        // A leader serves only after an entry of its own. Beyond the first entry, then, some other
        // leader may have granted the same locks.
        self.inheritance.take_if(|_| id.index > Split::ORIGIN.index + 1);
        if let Some(closed) = self.closing.take() {
            self.close(closed);
        }
    }
}
