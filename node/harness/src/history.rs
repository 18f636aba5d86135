//! What clients did and saw.
//!
//! Every key holds a list, and every write appends an element that is used nowhere else. So the
//! final lists give the order of all writes, and each read shows exactly which of them it saw.

use std::collections::BTreeMap;

pub type ListKey = u32;
pub type Element = u64;
/// Real time, in any unit in which no two events tie.
pub type Time = u64;

#[derive(Clone, Debug, Default, Hash)]
pub struct History {
    pub txns: Vec<Txn>,
    /// Read after everything has ended. A key that is absent holds the empty list.
    pub lists: BTreeMap<ListKey, Vec<Element>>,
}

#[derive(Clone, Debug, Hash)]
pub struct Txn {
    /// What kind it is, for reports.
    pub label: String,
    /// It must see all that was acknowledged before this.
    pub began: Time,
    pub outcome: Outcome,
    pub reads: Vec<Read>,
    /// Those that were not undone by a savepoint.
    pub appends: Vec<(ListKey, Element)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// Acknowledged at this time.
    Committed(Time),
    Aborted,
    Unknown,
}

/// A read of a key that the transaction had not written. A scan reads the absent keys too.
#[derive(Clone, Debug, Hash)]
pub struct Read {
    pub key: ListKey,
    pub list: Vec<Element>,
    pub moment: Moment,
}

/// When, by its isolation level, a read must have been true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Moment {
    /// At the transaction's snapshot of this number, whether or not it went on to commit.
    Snapshot(usize),
    /// At its commit, if it committed.
    Commit,
    /// Never. It may show what was not committed, but nothing that was never written.
    Dirty,
}
