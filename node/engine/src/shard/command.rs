//! What a shard's log holds, and what applying it says.

use serde::{Deserialize, Serialize};

use super::Blind;
use crate::lock_table::Claim;
use crate::{Key, Points, Span, Timestamp, TxnId, Value, WriteSet};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// The whole commit of a transaction with one participant.
    Commit {
        txn: TxnId,
        at: Timestamp,
        work: Work,
    },
    /// The same, for one that is a single write and read nothing.
    CommitBlind {
        txn: TxnId,
        at: Timestamp,
        key: Key,
        write: Blind,
    },
    /// This participant's vote to commit.
    Prepare {
        txn: TxnId,
        prepared: Prepared,
    },
    /// Gives a timestamp to a transaction that was prepared without one. The first counts.
    Stamp {
        txn: TxnId,
        at: Timestamp,
    },
    /// The outcome of a prepared transaction: its commit timestamp, or `None` for an abort.
    Decide {
        txn: TxnId,
        at: Option<Timestamp>,
    },
    /// Aborts a transaction that has not prepared or committed here, and bars it from doing so.
    Refuse {
        txn: TxnId,
    },
    /// Part of a large transaction, ahead of its outcome.
    Stage {
        txn: TxnId,
        points: Points,
    },
    /// Turns the next part of a committed large transaction into versions.
    Drain {
        txn: TxnId,
    },
    RaiseFloors(Floors),
    /// Has the changes to `span` kept from here on, or for longer. It was asked for `at`.
    Watch {
        span: Span,
        at: Timestamp,
    },
    /// Writes outside any transaction, if `expected` holds. Only the meta group uses it.
    Update {
        expected: Vec<(Key, Value)>,
        writes: Vec<(Key, Value)>,
    },
}

/// A transaction's part in one shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    pub writes: WriteSet,
    /// For a new leader to restore. Empty if the work is done with one entry.
    pub locks: Vec<Claim>,
    /// Kept with the outcome, for a client that lost the answer to an `add`.
    pub sum: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepared {
    /// The transaction commits here or later. `None` while it awaits an XA decision.
    pub at: Option<Timestamp>,
    pub decider: Decider,
    pub work: Work,
}

/// Who knows the outcome of a prepared transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decider {
    /// It is committed once the shards that hold these spans have all prepared.
    Participants(Vec<Span>),
    /// The record under this xid.
    Xa(String),
}

/// How far back, by the timestamps in their ids, transactions are known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Floors {
    /// Older transactions can no longer commit or prepare.
    pub admit: Timestamp,
    /// The outcomes of older ones have been dropped. No shard has one of those prepared.
    pub forget: Timestamp,
}

/// Where a transaction stands in one shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It may yet commit or prepare.
    Open,
    Prepared {
        at: Option<Timestamp>,
        decider: Decider,
    },
    Committed {
        at: Timestamp,
        sum: Option<i64>,
    },
    /// It has not committed, and never will.
    Aborted,
    /// It is too old to tell.
    Forgotten,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Where the command left its transaction.
    Txn(TxnId, Standing),
    Done,
    /// An update found other values than it expected, and did nothing.
    Mismatch,
}
