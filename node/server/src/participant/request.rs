//! What can be asked of a shard, and what it answers.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use troth_engine::deadlock::Wait;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::shard::{Blind, Decider, Position, Standing};
use troth_engine::{Direction, Key, Span, Step, Target, Timestamp, TxnId, Value};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum ShardRequest {
    /// A read that takes no lock. It sees the writes of `own` too.
    Read {
        query: Query,
        sight: Sight,
        own: Option<Stint>,
    },
    /// A read from any replica, if it has closed `at`.
    ReadClosed {
        query: Query,
        at: Timestamp,
    },
    /// The same, but summed up, and waiting until it has.
    Checksum {
        span: Span,
        at: Timestamp,
    },
    Operate {
        member: Member,
        operation: Operation,
    },
    Finish {
        member: Member,
        last_writes: Vec<(Key, Value)>,
        finish: Finish,
        /// Kept with the outcome, for a client that loses the answer to an `add`.
        sum: Option<i64>,
    },
    /// Ends a transaction that logs nothing, and confirms that its locks held.
    Confirm(Stint),
    /// Where the transaction stands. If it has not prepared or committed, it now never will.
    Ask(TxnId),
    /// Gives an XA transaction its timestamp here, now that it is to commit.
    Stamp(TxnId),
    Decide {
        txn: TxnId,
        at: Option<Timestamp>,
    },
    /// Drains a part of a committed large transaction, and says whether it is finished.
    Drain(TxnId),
    /// For the meta group's records. Says whether `expected` held.
    Update {
        expected: Vec<(Key, Value)>,
        writes: Vec<(Key, Value)>,
    },
    ListHolders,
    /// Has the changes to `span` kept.
    Watch {
        span: Span,
        now: Timestamp,
    },
    /// A page of those, up to `now` at most.
    Changes {
        span: Span,
        after: Position,
        now: Timestamp,
    },
    AwaitNews {
        span: Span,
        after: Position,
    },
}

impl ShardRequest {
    /// Whether it may wait for locks or work through much data, and so outlast its patience.
    pub fn may_take_long(&self) -> bool {
        matches!(self, Self::Operate { .. } | Self::Checksum { .. })
    }

    pub fn suits_any_replica(&self) -> bool {
        matches!(self, Self::ReadClosed { .. } | Self::Checksum { .. })
    }

    /// The request that reads the same again, once this one has been served.
    pub fn repeated_read(&self) -> Option<Self> {
        match self {
            Self::Read { .. } | Self::Changes { .. } => Some(self.clone()),
            Self::Operate { member, operation: read @ Operation::Read(..) } => {
                let member = Member { is_new: false, ..member.clone() };
                Some(Self::Operate { member, operation: read.clone() })
            }
            _ => None,
        }
    }

    /// Where a read or a transaction that is new to the shard starts.
    pub(super) fn first_key(&self) -> Option<&Key> {
        match self {
            Self::Read { query, own: None, .. } => query.first_key(),
            Self::Operate { member: Member { is_new: true, .. }, operation } => match operation {
                Operation::Read(query, _) => query.first_key(),
                Operation::Write(writes) | Operation::Validate(writes) => Some(&writes.first()?.0),
                Operation::DeleteRange(Span { start: key, .. })
                | Operation::Update(key, _)
                | Operation::LockBlind(key, _) => Some(key),
                Operation::Undo(_) => None,
            },
            _ => None,
        }
    }
}

/// One stay of a transaction in a leader's memory. A repeated first request starts another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stint {
    pub txn: TxnId,
    /// Random. It tells apart transactions that a client or a proxy has sent under one id.
    pub session: u64,
    pub number: u32,
}

/// A transaction, as its gateway presents it with each request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Member {
    pub stint: Stint,
    pub is_new: bool,
    pub first_attempt: TxnId,
    pub discipline: Discipline,
    pub lock_timeout: Duration,
    pub step: Step,
}

/// How a transaction keeps others from spoiling its writes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Discipline {
    Locking,
    /// It locks, and may not write blindly over what changed after this snapshot.
    FirstWriterWins(Timestamp),
    /// It reads this snapshot and only notes what it would lock, until it is validated.
    Optimistic(Timestamp),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Sight {
    At(Timestamp),
    Uncommitted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Query {
    /// Stops once the values come to `bytes`.
    Keys {
        keys: Vec<Key>,
        bytes: usize,
    },
    Range {
        span: Span,
        direction: Direction,
        rows: usize,
        bytes: usize,
    },
}

impl Query {
    pub fn key(key: Key) -> Self {
        Self::Keys { keys: vec![key], bytes: usize::MAX }
    }

    fn first_key(&self) -> Option<&Key> {
        match self {
            Self::Keys { keys, .. } => keys.first(),
            Self::Range { span, .. } => Some(&span.start),
        }
    }

    pub fn targets(&self) -> Vec<Target> {
        match self {
            Self::Keys { keys, .. } => keys.iter().cloned().map(Target::Key).collect(),
            Self::Range { span, .. } => vec![span.clone().into()],
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Found {
    /// For the first keys of a query for keys.
    pub values: Vec<Value>,
    /// For a query for a range.
    pub rows: Vec<(Key, Bytes)>,
    pub rest: Option<Span>,
}

impl Found {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let parts = self
            .values
            .iter()
            .flatten()
            .chain(self.rows.iter().flat_map(|(key, value)| [key, value]));
        parts.map(Bytes::len).sum::<usize>() + size_of_val(&*self.values) + size_of_val(&*self.rows)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Read(Query, Mode),
    Write(Vec<(Key, Value)>),
    DeleteRange(Span),
    Update(Key, Update),
    /// Locks the key for a blind write. If that is to add this much, it checks that it could now.
    LockBlind(Key, Option<i64>),
    /// Undoes the writes from this step on.
    Undo(Step),
    /// Makes these last writes, takes the locks of an optimistic transaction, and checks its reads.
    Validate(Vec<(Key, Value)>),
}

/// A read under an exclusive lock, and a write that depends on it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Update {
    Insert(Bytes),
    Add(i64),
    Swap { expected: Value, value: Value },
    Expect(Value),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Output {
    Nothing,
    Found(Found),
    Sum(i64),
    Swapped(bool),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Finish {
    /// This is the only participant.
    Commit,
    /// The same, with the one write that it has a blind lock for.
    CommitBlind(Key, Blind),
    Prepare(Decider),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub standing: Standing,
    /// Whether a commit leaves staged writes to drain.
    pub is_large: bool,
}

/// A transaction in a leader's memory, for `troth txn list`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub txn: TxnId,
    pub is_active: bool,
    pub xid: Option<String>,
    pub first_locks: Vec<Claim>,
    pub lock_count: usize,
    pub wait: Option<Wait>,
}
