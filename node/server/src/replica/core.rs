//! What one lock guards in a replica: its shard, and while it leads, its transactions.
//!
//! They share the lock so that a transaction's writes appear in the same instant as its locks go.

use bytes::Bytes;
use troth_engine::shard::{Command, Effect, Shard};
use troth_engine::{LogId, Result, Timestamp};

use super::Term;
use crate::participant::{Closed, Leadership};
use crate::peer::{Fault, Outcome};

pub(crate) struct Core {
    pub shard: Shard,
    pub leadership: Option<Leadership>,
    closed: Timestamp,
    /// A closed timestamp that holds once more of the log has been applied.
    closing: Option<Closed>,
}

impl Core {
    pub fn new(shard: Shard) -> Self {
        Self { shard, leadership: None, closed: Timestamp::ZERO, closing: None }
    }

    /// The shard and its leadership, provided that this is still that of `term`.
    pub fn led(&mut self, term: Term) -> Outcome<(&Shard, &mut Leadership)> {
        let leadership = self.leadership.as_mut().filter(|leadership| leadership.term == term);
        Ok((&self.shard, leadership.ok_or(Fault::Elsewhere(None))?))
    }

    pub fn apply(&mut self, id: LogId, command: Command) -> Result<Effect> {
        let effect = self.shard.apply(id, command)?;
        self.note_applied(id);
        if let (Some(leadership), Effect::Txn(txn, standing)) = (&mut self.leadership, &effect) {
            leadership.note_standing(*txn, standing, self.shard.state().holds_locks(*txn));
        }
        Ok(effect)
    }

    pub fn skip(&mut self, id: LogId, membership: Option<Bytes>) {
        self.shard.skip(id, membership);
        self.note_applied(id);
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
        self.leadership.take_if(|leadership| leadership.term != Term(id.term));
        if let Some(closed) = self.closing.take() {
            self.close(closed);
        }
    }
}
