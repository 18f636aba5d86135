//! The transactions that one leadership of a shard knows, and their locks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;
use troth_engine::deadlock::{Cycle, Wait};
use troth_engine::lock_table::{Claim, LockTable};
use troth_engine::shard::{Standing, State, Work};
use troth_engine::{SpanSet, Timestamp, TxnId, WriteSet};
use troth_wire::{Code, Error};

use super::Stint;
use super::load::Load;
use super::locking::deadlock_error;
use super::marks::Mark;
use super::watch::Watchers;
use crate::peer::{Origin, Outcome};
use crate::replica::{Outbox, Term};

/// How long a transaction is kept without a word from its gateway.
const LEASE: Duration = Duration::from_secs(4);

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
    /// `None` for one that was restored from the log.
    stint: Option<Stint>,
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

impl Txn {
    fn new(stint: Option<Stint>, origin: Origin, lease_ends: Instant) -> Self {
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

/// The first may yet commit, so the second must not be told that nothing was applied.
pub(crate) fn sent_before(txn: TxnId) -> Error {
    let message = format!("transaction {txn} was sent before, and may end either way; resolve it");
    Error::new(Code::CommitUnknown, message).with_txn(txn.as_bytes().to_vec().into())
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
            let txn = Txn::new(None, Origin::ThisNode, Instant::now());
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
        stint: Stint,
        origin: Origin,
        standing: &Standing,
    ) -> Outcome<()> {
        let txn = stint.txn;
        match standing {
            Standing::Open | Standing::Aborted => {}
            // Its gateway was cut off for long, and took an old timestamp for a recent one.
            Standing::Forgotten => return Err(Error::lost("its id is too old").into()),
            _ => return Err(sent_before(txn).into()),
        }
        match self.txns.get(&txn).and_then(|earlier| earlier.stint) {
            Some(earlier) if earlier.session != stint.session => {
                return Err(sent_before(txn).into());
            }
            Some(earlier) if earlier.number < stint.number => self.roll_back(txn),
            _ => {}
        }
        if *standing == Standing::Aborted
            || self.txns.contains_key(&txn)
            || self.stagers.contains(&txn)
        {
            return Err(lost_locks().into());
        }
        self.txns.insert(txn, Txn::new(Some(stint), origin, Instant::now() + LEASE));
        Ok(())
    }

    pub(super) fn active(&mut self, stint: Stint) -> Outcome<&mut Txn> {
        let txn =
            self.txns.get_mut(&stint.txn).filter(|txn| txn.stint == Some(stint) && txn.is_active());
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

    /// Rolls back `stint`, but no other stay under the same id.
    pub fn release(&mut self, stint: Stint) {
        if self.active(stint).is_ok() {
            self.end(stint.txn);
        }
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
}
