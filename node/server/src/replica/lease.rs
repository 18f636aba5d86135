//! Leases, which spare a leader a round of messages for each read.
//!
//! ```text
//!   leader     asks --+------------- lease ----------->|
//!                      \
//!   follower            +-- answers, and takes part in no election -->|
//! ```
//!
//! Any new leader needs a vote from the majority that answered. So until the first of their
//! promises runs out, this one knows that it still leads. The lease is a tenth shorter than a
//! promise, for clocks that run at different rates. Both go by a clock that counts suspension.
//!
//! Two votes are not held back: the leader's own, and one in a hand-over. The leader gives up its
//! lease before either.

use std::time::Duration;

use parking_lot::Mutex;

use crate::planted::Bug;
use crate::seams::SteadyClock;

const PROMISE: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_millis(450);

/// One replica's side of it, in either role. Terms are given by their numbers.
pub(crate) struct Lease {
    clock: SteadyClock,
    /// Promises are kept either way, since other nodes may rely on them.
    is_relied_on: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    promised_until: Duration,
    /// The term in which it holds a lease, and until when.
    held: (u64, Duration),
    given_up_through: u64,
}

impl Lease {
    /// A replica that `has_run` before may have made a promise just before it stopped.
    pub fn new(clock: SteadyClock, is_relied_on: bool, has_run: bool) -> Self {
        let lease = Self { clock, is_relied_on, state: Mutex::default() };
        if has_run {
            lease.promise();
        }
        lease
    }

    /// To be called before a leader is answered.
    pub fn promise(&self) {
        let mut state = self.state.lock();
        state.promised_until = (self.clock)() + PROMISE;
    }

    pub fn is_promised(&self) -> bool {
        (self.clock)() < self.state.lock().promised_until
    }

    /// Takes a lease if `round` finds a majority for `term`. It runs from before they were asked.
    pub async fn renew<E>(
        &self,
        term: u64,
        round: impl Future<Output = Result<(), E>>,
    ) -> Result<(), E> {
        let length = if Bug::LeaseOutlastsPromise.is_planted() { 20 * LEASE } else { LEASE };
        let until = (self.clock)() + length;
        round.await?;
        let mut state = self.state.lock();
        state.held = state.held.max((term, until));
        Ok(())
    }

    pub fn give_up_through(&self, term: u64) {
        let mut state = self.state.lock();
        state.given_up_through = state.given_up_through.max(term);
    }

    pub fn holds(&self, term: u64) -> bool {
        let State { held: (held_in, until), given_up_through, .. } = *self.state.lock();
        self.is_relied_on && held_in == term && given_up_through < term && (self.clock)() < until
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures::FutureExt;

    use super::*;

    /// With a way to let milliseconds pass.
    fn lease(is_relied_on: bool, has_run: bool) -> (Lease, impl Fn(u64)) {
        let now = Arc::new(Mutex::new(Duration::ZERO));
        let clock = now.clone();
        let lease = Lease::new(Arc::new(move || *clock.lock()), is_relied_on, has_run);
        (lease, move |ms| *now.lock() += Duration::from_millis(ms))
    }

    fn renew(lease: &Lease, term: u64, round: impl FnOnce() -> Result<(), ()>) {
        let _ = lease.renew(term, async { round() }).now_or_never().unwrap();
    }

    #[test]
    fn a_lease_runs_from_the_question_and_ends_before_the_promise() {
        let (lease, pass) = lease(true, false);
        renew(&lease, 1, || Err(()));
        assert!(!lease.holds(1));
        renew(&lease, 1, || {
            lease.promise();
            pass(449);
            Ok(())
        });
        assert!(lease.holds(1) && !lease.holds(2));
        pass(50);
        assert!(!lease.holds(1) && lease.is_promised());
        pass(1);
        assert!(!lease.is_promised());
    }

    #[test]
    fn a_lease_that_was_given_up_does_not_come_back_in_that_term() {
        let (lease, _) = lease(true, false);
        lease.give_up_through(1);
        renew(&lease, 1, || Ok(()));
        assert!(!lease.holds(1));
        renew(&lease, 2, || Ok(()));
        assert!(lease.holds(2));
    }

    #[test]
    fn a_restart_keeps_a_promise_even_with_leases_turned_off() {
        let (lease, _) = lease(false, true);
        renew(&lease, 1, || Ok(()));
        assert!(lease.is_promised() && !lease.holds(1));
    }
}
