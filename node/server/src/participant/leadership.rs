//! The transactions that one leadership of a shard knows, and their locks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use itertools::Itertools;
use tokio::sync::oneshot;
use tokio::time::Instant;
use troth_engine::deadlock::{Cycle, Wait};
use troth_engine::lock_table::{Claim, LockTable};
use troth_engine::shard::{Decider, Standing, State, Work};
use troth_engine::{SpanSet, Target, Timestamp, TxnId, WriteSet};
use troth_wire::{Code, Error};

use super::load::Load;
use super::locking::deadlock_error;
use super::watch::Watchers;
use super::{Holder, Stint};
use crate::peer::{Origin, Outcome};
use crate::planted::Bug;
use crate::replica::{Outbox, Term};

/// How long a transaction is kept without a word from its gateway.
const LEASE: Duration = Duration::from_secs(4);
const LISTED_LOCKS: usize = 8;

pub(crate) struct Leadership {
    pub term: Term,
    pub began: Instant,
    pub gate: Gate,
    pub load: Load,
    pub outbox: Outbox,
    pub watchers: Watchers,
    pub(super) locks: LockTable,
    pub(super) txns: BTreeMap<TxnId, Txn>,
    /// Those whose staged writes are in the log or on their way, and that have no outcome there.
    pub(super) stagers: BTreeSet<TxnId>,
    pub(super) marks_made: u64,
    /// The leadership was confirmed after this timestamp had been issued.
    pub(super) confirmed: Timestamp,
}

/// Who is let in. It narrows before a split, and never widens.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gate {
    Open,
    OnlyMembers,
    /// The split may be in the log. Other replicas may apply it first and commit in the new half,
    /// so from now on this one cannot vouch for those keys.
    Shut,
}

pub(super) struct Txn {
    /// Zero for one that was restored from the log.
    stint: u64,
    origin: Origin,
    pub lease_ends: Instant,
    pub phase: Phase,
    pub writes: WriteSet,
    /// What an optimistic transaction read, or what one at repeatable read has read with a lock.
    pub reads: SpanSet,
    /// What an optimistic transaction will lock exclusively.
    pub intents: SpanSet,
    pub waiting: Option<(Claim, oneshot::Sender<troth_wire::Result<()>>)>,
}

pub(super) enum Phase {
    /// It can be rolled back at any moment.
    Active,
    /// Its entry may be in the log, so only the log can end it.
    Committing(Mark),
    /// The same, but readers need not wait: it awaits an XA decision, or is committed and draining.
    Holding,
}

/// Tells snapshot readers that a transaction's exclusive keys are about to change.
pub(super) struct Mark {
    serial: u64,
    /// It commits at this timestamp or later, if at all.
    pub not_before: Timestamp,
    /// Dropped, which wakes them, whenever the mark changes.
    readers: Vec<oneshot::Sender<()>>,
}

impl Txn {
    fn new(stint: u64, origin: Origin, lease_ends: Instant) -> Self {
        let (writes, reads, intents) = Default::default();
        Self {
            stint,
            origin,
            lease_ends,
            phase: Phase::Active,
            writes,
            reads,
            intents,
            waiting: None,
        }
    }

    pub fn renew(&mut self) {
        self.lease_ends = Instant::now() + LEASE;
    }

    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Active)
    }
}

fn lost_locks() -> Error {
    Error::lost("it lost its locks, to a change of leader, a long silence or an operator")
}

impl Leadership {
    /// Gives their locks back to the transactions that the log says still need them. Their leases
    /// have run out, so the janitor settles them at once.
    pub fn restore(term: Term, state: &State) -> Self {
        let (locks, txns) = Default::default();
        let mut leadership = Self {
            term,
            began: Instant::now(),
            gate: Gate::Open,
            load: Load::new(),
            outbox: Outbox::default(),
            watchers: Watchers::default(),
            locks,
            txns,
            stagers: state.staging.clone(),
            marks_made: 0,
            confirmed: Timestamp::ZERO,
        };
        let prepared = state.prepared.iter().map(|(&txn, p)| (txn, &p.work, p.at));
        let draining = state.draining.iter().map(|(&txn, d)| (txn, &d.work, None));
        for (id, Work { writes, locks, .. }, at) in prepared.chain(draining) {
            leadership.locks.restore(id, locks);
            let txn = Txn::new(0, Origin::ThisNode, Instant::now());
            leadership
                .txns
                .insert(id, Txn { phase: Phase::Holding, writes: writes.clone(), ..txn });
            at.inspect(|&at| leadership.mark(id, at));
        }
        leadership
    }

    /// The leadership of the half with this `state`, after a split. Every transaction that is
    /// between two requests goes on in both halves.
    pub fn half(&self, term: Term, state: &State) -> Self {
        let (mut half, span) = (Self::restore(term, state), &state.span);
        for (&id, txn) in
            self.txns.iter().filter(|(_, txn)| txn.is_active() && txn.waiting.is_none())
        {
            half.locks.restore(id, &Claim::all_within(&self.locks.held_by(id), span));
            let (reads, intents) = (txn.reads.within(span), txn.intents.within(span));
            let fresh = Txn::new(txn.stint, txn.origin, Instant::now() + LEASE);
            half.txns.insert(id, Txn { writes: txn.writes.within(span), reads, intents, ..fresh });
        }
        half
    }

    /// Whether no transaction is running or committing.
    pub fn is_idle(&self) -> bool {
        self.txns.values().all(|txn| matches!(txn.phase, Phase::Holding))
    }

    pub(super) fn join(
        &mut self,
        Stint { txn, number }: Stint,
        origin: Origin,
        standing: &Standing,
    ) -> Outcome<()> {
        if !matches!(standing, Standing::Open | Standing::Aborted) {
            let message = "a transaction with this id has come to its commit before; resolve it";
            return Err(Error::new(Code::CommitUnknown, message).into());
        }
        if self.txns.get(&txn).is_some_and(|earlier| earlier.stint < number) {
            self.roll_back(txn);
        }
        if *standing == Standing::Aborted
            || self.txns.contains_key(&txn)
            || self.stagers.contains(&txn)
        {
            return Err(lost_locks().into());
        }
        self.txns.insert(txn, Txn::new(number, origin, Instant::now() + LEASE));
        Ok(())
    }

    pub(super) fn active(&mut self, stint: Stint) -> Outcome<&mut Txn> {
        let txn = self
            .txns
            .get_mut(&stint.txn)
            .filter(|txn| txn.stint == stint.number && txn.is_active());
        Ok(txn.ok_or_else(lost_locks)?)
    }

    pub fn renew(&mut self, txns: &[TxnId]) {
        txns.iter().for_each(|id| self.txns.get_mut(id).map_or((), Txn::renew));
    }

    /// Lets the leases run out of the transactions whose gateway has hung up.
    pub fn disown(&mut self, origin: Origin) {
        self.txns
            .values_mut()
            .filter(|txn| txn.origin == origin)
            .for_each(|txn| txn.lease_ends = Instant::now());
    }

    /// Ends `txn`, unless that is now up to the log.
    pub fn roll_back(&mut self, txn: TxnId) {
        if self.txns.get(&txn).is_some_and(Txn::is_active) {
            self.end(txn);
        }
    }

    /// Forgets `txn` and frees its locks.
    pub(super) fn end(&mut self, txn: TxnId) {
        if let Some(Txn { waiting: Some((_, waiter)), .. }) = self.txns.remove(&txn) {
            let _ = waiter.send(Err(lost_locks()));
        }
        let granted = self.locks.release(txn);
        self.wake(granted);
    }

    /// Frees the locks of `txn`, whose writes can be read already. Its mark stays until its decision
    /// is logged, to hold back the closed timestamp.
    pub(super) fn unlock_committed(&mut self, txn: TxnId) {
        if let Some(Txn { phase: Phase::Committing(mark), .. }) = self.txns.get_mut(&txn) {
            mark.readers.clear();
        }
        let granted = self.locks.release(txn);
        self.wake(granted);
    }

    pub(super) fn wake(&mut self, granted: Vec<TxnId>) {
        for id in granted {
            if let Some((_, waiter)) = self.txns.get_mut(&id).and_then(|txn| txn.waiting.take()) {
                let _ = waiter.send(Ok(()));
            }
        }
    }

    /// Rolls back the victim of `cycle`, if it is still waiting for the same lock.
    pub fn break_up(&mut self, cycle: &Cycle) {
        let Wait { txn, claim, .. } = cycle.victim();
        let waiting = self
            .txns
            .get_mut(txn)
            .and_then(|txn| txn.waiting.take_if(|(wanted, _)| wanted == claim));
        if let Some((_, waiter)) = waiting {
            let _ = waiter.send(Err(deadlock_error(cycle)));
            self.end(*txn);
        }
    }

    /// Whether all that `txn` waits for is the end of commits that are under way.
    pub(super) fn awaits_only_commits(&self, txn: TxnId) -> bool {
        let is_committing =
            |id: &TxnId| matches!(self.txns.get(id), Some(Txn { phase: Phase::Committing(_), .. }));
        self.locks.wait_of(txn).is_some_and(|wait| wait.blockers.iter().all(is_committing))
    }

    pub fn waits(&self) -> Vec<Wait> {
        self.locks.waits()
    }

    /// Marks `txn` as committing no earlier than `not_before`, or raises the mark that it has.
    pub(super) fn mark(&mut self, txn: TxnId, not_before: Timestamp) {
        let Some(txn) = self.txns.get_mut(&txn) else { return };
        match &mut txn.phase {
            Phase::Committing(mark) if mark.not_before >= not_before => {}
            Phase::Committing(mark) => (mark.not_before, mark.readers) = (not_before, Vec::new()),
            phase => {
                *phase = Phase::Committing(Mark {
                    serial: self.marks_made,
                    not_before,
                    readers: Vec::new(),
                });
                self.marks_made += 1;
            }
        }
    }

    /// If a commit to `targets` may fall at or before `at`, says when to look again. Only the first
    /// `marks` can: a later one fetches its timestamp after the reader had `at`.
    pub(super) fn commit_ahead(
        &mut self,
        targets: &[Target],
        at: Timestamp,
        marks: u64,
    ) -> Option<oneshot::Receiver<()>> {
        for writer in targets.iter().flat_map(|target| self.locks.writers_of(target.clone())) {
            if let Some(Txn { phase: Phase::Committing(mark), .. }) = self.txns.get_mut(&writer)
                && mark.serial < marks
                && mark.not_before <= at
                && !Bug::SnapshotPassesCommit.is_planted()
            {
                let (reader, changed) = oneshot::channel();
                mark.readers.retain(|reader| !reader.is_closed());
                mark.readers.push(reader);
                return Some(changed);
            }
        }
        None
    }

    /// Follows an entry about `txn` that has just been applied.
    pub fn note_standing(&mut self, txn: TxnId, standing: &Standing, holds_locks: bool) {
        if *standing != Standing::Open {
            self.stagers.remove(&txn);
        }
        match standing {
            Standing::Open | Standing::Prepared { at: None, .. } => {}
            Standing::Prepared { at: Some(at), .. } => self.mark(txn, *at),
            _ if holds_locks => {
                self.txns.get_mut(&txn).map_or((), |txn| txn.phase = Phase::Holding)
            }
            _ => self.end(txn),
        }
    }

    pub(super) fn holders(&self, state: &State) -> Vec<Holder> {
        let mut waits: BTreeMap<_, _> =
            self.waits().into_iter().map(|wait| (wait.txn, wait)).collect();
        let holders = self.txns.iter().map(|(&txn, entry)| {
            let locks = self.locks.held_by(txn);
            let xid = state.prepared.get(&txn).and_then(|prepared| match &prepared.decider {
                Decider::Xa(xid) => Some(xid.clone()),
                Decider::Participants(_) => None,
            });
            let (lock_count, first_locks) =
                (locks.len(), locks.into_iter().take(LISTED_LOCKS).collect_vec());
            Holder {
                txn,
                is_active: entry.is_active(),
                xid,
                first_locks,
                lock_count,
                wait: waits.remove(&txn),
            }
        });
        holders.filter(|holder| holder.lock_count > 0 || holder.wait.is_some()).collect()
    }
}
