//! The lock table of one shard's leader. It decides who waits; the waiting is done elsewhere.
//!
//! A claim is granted when it conflicts with no lock that another transaction holds and with no
//! claim ahead of it in the queue. The second rule is fairness: without it, overlapping readers
//! would keep a writer waiting for ever.
//!
//! There is one exception. If A holds `x` shared, B waits to write it, and then A wants to write
//! it too, queueing A behind B would be a deadlock that neither asked for. So a transaction that
//! already holds up a rival waiter does not queue: only holders can block it.

mod granted;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use self::granted::Granted;
use crate::deadlock::{Cycle, Wait};
use crate::{Span, Target, TxnId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    Shared,
    Exclusive,
    /// For a write that reads nothing and commits at once, so that many can share a key, and the
    /// log put them in order. It is on one key, and is the only lock of its transaction.
    Blind,
}

impl Mode {
    fn conflicts_with(self, other: Mode) -> bool {
        self != other || self == Mode::Exclusive
    }

    fn includes(self, other: Mode) -> bool {
        self == other || self == Mode::Exclusive
    }
}

/// A lock, held or wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub target: Target,
    pub mode: Mode,
}

impl Claim {
    /// The parts of `claims` that lie in `span`.
    pub fn all_within(claims: &[Claim], span: &Span) -> Vec<Claim> {
        let part = |claim: &Claim| Some(Claim { target: claim.target.within(span)?, ..*claim });
        claims.iter().filter_map(part).collect()
    }

    fn conflicts_with(&self, other: &Claim) -> bool {
        self.mode.conflicts_with(other.mode) && self.target.overlaps(&other.target)
    }

    /// Whether all that conflicts with `other` conflicts with this claim too.
    fn subsumes(&self, other: &Claim) -> bool {
        self.mode.includes(other.mode)
            && match &self.target {
                Target::Key(_) => self.target == other.target,
                Target::Range(span) => other.target.lies_in(span),
            }
    }
}

#[derive(Clone)]
struct Waiter {
    txn: TxnId,
    first_attempt: TxnId,
    claim: Claim,
    skips_queue: bool,
}

#[derive(Clone, Default)]
pub struct LockTable {
    granted: Granted,
    /// In order of arrival.
    queue: Vec<Waiter>,
}

impl LockTable {
    /// Grants `claim` and returns true, or queues it. `txn` must not be waiting already.
    pub fn acquire(&mut self, txn: TxnId, first_attempt: TxnId, claim: Claim) -> bool {
        if self.granted.holds(txn, &claim) {
            return true;
        }
        let mut rivals = self.queue.iter().filter(|waiter| waiter.claim.conflicts_with(&claim));
        let skips_queue = self.granted.has_any(txn)
            && rivals.any(|rival| self.granted.blockers(&rival.claim).any(|holder| holder == txn));
        let waiter = Waiter { txn, first_attempt, claim, skips_queue };
        let is_free = self.is_free(&waiter, self.queue.len());
        if is_free {
            self.grant(txn, waiter.claim)
        } else {
            self.queue.push(waiter)
        }
        is_free
    }

    /// Gives back the locks that the log says `txn` holds.
    pub fn restore(&mut self, txn: TxnId, claims: &[Claim]) {
        claims.iter().for_each(|claim| self.granted.insert(txn, claim));
    }

    /// Takes `txn` out of the queue. Returns those whose claims are granted as a result.
    pub fn stop_waiting(&mut self, txn: TxnId) -> Vec<TxnId> {
        self.queue.retain(|waiter| waiter.txn != txn);
        let mut granted = Vec::new();
        let mut position = 0;
        while let Some(waiter) = self.queue.get(position) {
            if self.is_free(waiter, position) {
                let Waiter { txn, claim, .. } = self.queue.remove(position);
                self.grant(txn, claim);
                granted.push(txn);
            } else {
                position += 1;
            }
        }
        granted
    }

    /// Drops all that `txn` holds or wants. Returns those whose claims are granted as a result.
    pub fn release(&mut self, txn: TxnId) -> Vec<TxnId> {
        self.granted.remove(txn);
        self.stop_waiting(txn)
    }

    pub fn held_by(&self, txn: TxnId) -> Vec<Claim> {
        self.granted.claims(txn)
    }

    /// Those who hold a lock for writing on any part of `target`.
    pub fn writers_of(&self, target: Target) -> BTreeSet<TxnId> {
        self.granted.blockers(&Claim { target, mode: Mode::Shared }).collect()
    }

    pub fn queue_len(&self) -> usize {
        self.queue.len()
    }

    /// The edges of the wait-for graph.
    pub fn waits(&self) -> Vec<Wait> {
        let is_key = |waiter: &&Waiter| matches!(waiter.claim.target, Target::Key(_));
        let keys_ahead = self.queue.iter().take_while(is_key).count();
        let waits = self.queue.iter().enumerate().map(|(position, waiter)| {
            // A writer subsumes all who wait for its key, so a long queue need not be searched.
            let has_no_rival = position < keys_ahead && waiter.claim.mode == Mode::Exclusive;
            self.wait_at(waiter, if has_no_rival { 0 } else { position })
        });
        waits.collect()
    }

    pub fn wait_of(&self, txn: TxnId) -> Option<Wait> {
        let position = self.queue.iter().position(|waiter| waiter.txn == txn)?;
        Some(self.wait_at(&self.queue[position], position))
    }

    /// A deadlock within this table that `txn`, the last to join the queue, is part of.
    pub fn deadlock(&self, txn: TxnId) -> Option<Cycle> {
        self.granted.has_any(txn).then(|| Cycle::through(txn, |txn| self.wait_of(txn)))?
    }

    fn is_free(&self, waiter: &Waiter, position: usize) -> bool {
        self.granted.blockers(&waiter.claim).all(|holder| holder == waiter.txn)
            && self.rivals_ahead(waiter, position).next().is_none()
    }

    fn rivals_ahead<'a>(
        &'a self,
        waiter: &'a Waiter,
        position: usize,
    ) -> impl Iterator<Item = &'a Waiter> {
        let ahead = if waiter.skips_queue { &[] } else { &self.queue[..position] };
        ahead.iter().filter(|rival| rival.claim.conflicts_with(&waiter.claim))
    }

    /// Leaves out a rival whose claim is subsumed. Whoever blocks that one blocks this waiter too,
    /// so no cycle is missed, and a long queue for one key does not make a dense graph.
    fn wait_at(&self, waiter: &Waiter, position: usize) -> Wait {
        let Waiter { txn, first_attempt, claim, .. } = waiter;
        let rivals =
            self.rivals_ahead(waiter, position).filter(|rival| !claim.subsumes(&rival.claim));
        let blockers = self.granted.blockers(claim).chain(rivals.map(|rival| rival.txn));
        let blockers = blockers.filter(|blocker| blocker != txn).collect::<BTreeSet<_>>();
        let blockers = blockers.into_iter().collect();
        Wait { txn: *txn, first_attempt: *first_attempt, claim: claim.clone(), blockers }
    }

    fn grant(&mut self, txn: TxnId, claim: Claim) {
        self.granted.insert(txn, &claim);
        let is_wanted =
            |gap: &Claim| self.queue.iter().any(|waiter| waiter.claim.conflicts_with(gap));
        self.granted.escalate_if_due(txn, is_wanted);
    }
}
