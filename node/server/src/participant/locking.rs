//! Waiting for locks.

use std::fmt;
use std::time::Duration;

use itertools::Itertools;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use troth_engine::deadlock::Cycle;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::{Span, Target};
use troth_wire::{Code, Error, Quoted, Result};

use super::operate::Guest;
use super::{Leader, Leadership};
use crate::peer::{Fault, Outcome};
use crate::planted::Bug;
use crate::router::no_majority;

/// How often a waiter checks that its leader has not been cut off.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const SHORTEST_WAIT: Duration = Duration::from_millis(5);
/// A commit is acknowledged a moment before its locks go. They are waited for this long whatever
/// the lock timeout, so that nobody is refused over a transaction that they know to be finished.
const COMMIT_GRACE: Duration = Duration::from_secs(1);
/// A long run of locks lets other work in after this many.
const CLAIMS_PER_TURN: usize = 512;

/// Each release goes through a shard's queue, so that must not grow without end.
const WAITERS_PER_SHARD: usize = 2_048;

/// A place in the lock queue.
pub(super) type Queued = oneshot::Receiver<Result<()>>;

impl Guest<'_> {
    /// Takes the `claims` one after another, within one lock timeout.
    pub async fn lock(&self, claims: impl IntoIterator<Item = Claim>) -> Outcome<()> {
        let mut waited = Duration::ZERO;
        for (count, claim) in (1..).zip(claims) {
            if let Some(queued) =
                self.leader.with(|_, leadership| self.claim(leadership, &claim))?
            {
                waited += self
                    .wait(queued, &claim, self.member.lock_timeout.saturating_sub(waited))
                    .await?;
            }
            if count % CLAIMS_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// Returns `None` if the lock is granted at once.
    pub fn claim(&self, leadership: &mut Leadership, claim: &Claim) -> Outcome<Option<Queued>> {
        let stint = self.member.stint;
        leadership.active(stint)?;
        if Bug::ReleaseReadLocksEarly.is_planted() && claim.mode == Mode::Shared {
            return Ok(None);
        }
        if leadership.locks.acquire(stint.txn, self.member.first_attempt, claim.clone()) {
            return Ok(None);
        }
        if self.member.lock_timeout.is_zero() && !leadership.awaits_only_commits(stint.txn) {
            return Err(self.give_up(leadership, claim).into());
        }
        if leadership.locks.queue_len() > WAITERS_PER_SHARD {
            leadership.end(stint.txn);
            self.leader.node.metrics.requests_shed.inc();
            let group = self.leader.replica.group;
            return Err(Error::lost(format_args!(
                "{WAITERS_PER_SHARD} others wait for locks in {group}"
            ))
            .into());
        }
        let (waiter, queued) = oneshot::channel();
        leadership.active(stint)?.waiting = Some((claim.clone(), waiter));
        while let Some(cycle) = leadership.locks.deadlock(stint.txn) {
            leadership.break_up(&cycle);
        }
        self.leader.node.lock_wait_began.notify_one();
        Ok(Some(queued))
    }

    /// Returns how long it waited.
    pub async fn wait(
        &self,
        mut queued: Queued,
        claim: &Claim,
        limit: Duration,
    ) -> Outcome<Duration> {
        let _timer = self.leader.node.metrics.lock_wait_duration.start_timer();
        let began = Instant::now();
        loop {
            let slice = limit.saturating_sub(began.elapsed()).clamp(SHORTEST_WAIT, CHECK_INTERVAL);
            if let Ok(woken) = timeout(slice, &mut queued).await {
                woken.map_err(|_| Fault::Elsewhere(None))??;
                return Ok(began.elapsed());
            }
            self.leader.with(|_, leadership| {
                self.keep_waiting(leadership, claim, began.elapsed(), limit)
            })?;
        }
    }

    fn keep_waiting(
        &self,
        leadership: &mut Leadership,
        claim: &Claim,
        waited: Duration,
        limit: Duration,
    ) -> Outcome<()> {
        let (stint, Leader { replica, patience, .. }) = (self.member.stint, &self.leader);
        if !leadership.active(stint).is_ok_and(|txn| txn.waiting.is_some()) {
            // It has just been woken.
            return Ok(());
        }
        if waited >= limit.min(*patience) && !replica.is_in_touch() {
            leadership.end(stint.txn);
            return Err(if waited < *patience {
                Fault::Elsewhere(None)
            } else {
                no_majority(replica.group).into()
            });
        }
        if waited < limit || (waited < COMMIT_GRACE && leadership.awaits_only_commits(stint.txn)) {
            return Ok(());
        }
        leadership.active(stint)?.waiting = None;
        Err(self.give_up(leadership, claim).into())
    }

    fn give_up(&self, leadership: &mut Leadership, claim: &Claim) -> Error {
        let txn = self.member.stint.txn;
        let blockers = leadership.locks.wait_of(txn).map(|wait| wait.blockers).unwrap_or_default();
        let granted = leadership.locks.stop_waiting(txn);
        leadership.wake(granted);
        let message = format!(
            "{} is locked by transaction {}, and was not free within {} s; try again, or raise \
             lock_timeout (`troth txn list` shows who holds what)",
            Named(&claim.target),
            blockers.iter().take(3).join(", "),
            self.member.lock_timeout.as_secs_f64(),
        );
        Error::new(Code::LockTimeout, message).with_key(claim.target.start())
    }
}

pub(super) fn deadlock_error(cycle: &Cycle) -> Error {
    let steps = cycle.waits().iter().circular_tuple_windows().map(|(wait, next)| {
        format!("transaction {} waits for {} on {}", wait.txn, next.txn, Named(&wait.claim.target))
    });
    let steps = steps.format("; ");
    let message = format!("deadlock: {steps}. The first, this one, was rolled back; run it again");
    Error::new(Code::Deadlock, message).with_key(cycle.victim().claim.target.start())
}

struct Named<'a>(&'a Target);

impl fmt::Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Target::Key(key) => write!(f, "key {}", Quoted(key)),
            Target::Range(Span { start, end: None }) => {
                write!(f, "the range from {} on", Quoted(start))
            }
            Target::Range(Span { start, end: Some(end) }) => {
                write!(f, "the range from {} to {}", Quoted(start), Quoted(end))
            }
        }
    }
}
