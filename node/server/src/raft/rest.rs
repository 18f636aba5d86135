//! Sparing a follower that no commit is waiting for.
//!
//! A commit needs a majority, and no more. So a follower whose answer came when the others had made
//! one already is left alone for a moment, and then gets many entries for one message and one sync.
//! If the others stall meanwhile it is called on at once, and it is their turn to come last.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

const LONGEST_REST: Duration = Duration::from_millis(20);
const SHORTEST_CHECK_INTERVAL: Duration = Duration::from_millis(2);
/// A follower that lacks more than this has to catch up.
const ENTRIES_BEHIND: u64 = 8;

/// How far a leader's log has got, by index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Progress {
    pub last: u64,
    pub committed: u64,
}

/// A follower's answer to an append.
#[derive(Clone, Copy)]
pub(super) struct Answered {
    round_trip: Duration,
    at: Instant,
}

impl Answered {
    /// `None` unless the follower, which was sent entries at `sent` and now has them up to
    /// `matched`, has earned a rest.
    pub fn in_vain(sent: Instant, matched: u64, log: Progress) -> Option<Self> {
        let at = Instant::now();
        let is_spare = matched <= log.committed && log.last <= matched + ENTRIES_BEHIND;
        is_spare.then(|| Self { round_trip: at - sent, at })
    }

    /// It ends early if an entry goes uncommitted for twice as long as this follower would take.
    pub async fn rest(self, log: impl Fn() -> Progress) {
        let interval = (2 * self.round_trip).max(SHORTEST_CHECK_INTERVAL);
        let end = self.at + LONGEST_REST;
        while Instant::now() < end {
            let before = log();
            sleep_until(end.min(Instant::now() + interval)).await;
            if log().committed < before.last {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn rest_after(matched: u64, log: impl Fn(Duration) -> Progress) -> Duration {
        let began = Instant::now();
        if let Some(answer) = Answered::in_vain(began, matched, log(Duration::ZERO)) {
            answer.rest(|| log(began.elapsed())).await;
        }
        began.elapsed()
    }

    /// One entry is committed each millisecond from 100 on, until `stall_ms`.
    fn stalling_at(stall_ms: u64) -> impl Fn(Duration) -> Progress {
        move |time| {
            let committed = 100 + (time.as_millis() as u64).min(stall_ms);
            Progress { last: committed + 1, committed }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_follower_that_came_last_and_is_not_behind_rests() {
        assert_eq!(rest_after(100, stalling_at(u64::MAX)).await, LONGEST_REST);
        assert_eq!(rest_after(101, stalling_at(u64::MAX)).await, Duration::ZERO);
        assert_eq!(rest_after(50, stalling_at(u64::MAX)).await, Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn a_rest_ends_when_the_others_stall() {
        assert_eq!(rest_after(100, stalling_at(6)).await, Duration::from_millis(8));
    }
}
