//! Finding cycles of waiting transactions, in one shard or across many.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::TxnId;
use crate::lock_table::Claim;

/// A transaction that waits for a lock. It waits in one place at a time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wait {
    pub txn: TxnId,
    /// The id of its first attempt, which gives its age.
    pub first_attempt: TxnId,
    pub claim: Claim,
    pub blockers: Vec<TxnId>,
}

/// Each transaction waits for the next, and the last for the first, which is the youngest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cycle(Vec<Wait>);

impl Cycle {
    /// The shortest cycle that `start` is part of.
    pub fn through(start: TxnId, wait_of: impl Fn(TxnId) -> Option<Wait>) -> Option<Self> {
        let mut reached_from = BTreeMap::new();
        let mut waits = BTreeMap::new();
        let mut frontier = VecDeque::from([start]);
        while !reached_from.contains_key(&start) {
            let txn = frontier.pop_front()?;
            let Some(wait) = wait_of(txn) else { continue };
            for &blocker in &wait.blockers {
                reached_from.entry(blocker).or_insert_with(|| {
                    frontier.push_back(blocker);
                    txn
                });
            }
            waits.insert(txn, wait);
        }
        let backwards = std::iter::successors(Some(reached_from[&start]), |txn| {
            (*txn != start).then(|| reached_from[txn])
        });
        let mut cycle: Vec<Wait> = backwards.filter_map(|txn| waits.remove(&txn)).collect();
        cycle.reverse();
        let youngest = (0..cycle.len()).max_by_key(|&i| (cycle[i].first_attempt, cycle[i].txn))?;
        cycle.rotate_left(youngest);
        Some(Self(cycle))
    }

    pub fn victim(&self) -> &Wait {
        &self.0[0]
    }

    /// From the victim on.
    pub fn waits(&self) -> &[Wait] {
        &self.0
    }
}
