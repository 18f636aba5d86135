//! Running a transaction again after a conflict.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use troth_wire::{Error, Result};

use crate::{Client, Options, Transaction};

const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What one attempt hands on to the next, so that hot keys neither starve it nor make it thrash.
#[derive(Default)]
pub(crate) struct Lessons {
    /// A retry keeps the age of the first attempt, and the oldest survives a deadlock.
    pub first_attempt: Bytes,
    /// Keys that were read and then written. A retry locks them exclusively at once.
    pub upgraded: BTreeSet<Bytes>,
}

/// The loop behind [`Client::run`], for callers that must drive it themselves.
pub struct Retry {
    client: Client,
    options: Options,
    attempts_allowed: Option<u32>,
    attempts: u32,
    started: Instant,
    lessons: Lessons,
}

impl Retry {
    /// Allows `attempts` in all, or as many as fit in a minute.
    pub fn new(client: Client, options: Options, attempts: Option<u32>) -> Self {
        let (started, lessons) = (Instant::now(), Lessons::default());
        Self { client, options, attempts_allowed: attempts, attempts: 0, started, lessons }
    }

    /// Starts the next attempt.
    pub fn begin(&mut self) -> Result<Transaction> {
        self.attempts += 1;
        let mut tx = self.client.transaction(self.options.clone())?;
        tx.learn(std::mem::take(&mut self.lessons));
        Ok(tx)
    }

    /// Rolls back the attempt that `failed` with a retryable error, and says how long to pause
    /// before the next. `None` means give up.
    pub fn pause_after(&mut self, failed: &mut Transaction) -> Option<Duration> {
        failed.rollback();
        self.lessons = failed.take_lessons();
        self.pause()
    }

    /// Like [`Self::pause_after`], when the failed attempt is not at hand to learn from.
    pub fn pause(&self) -> Option<Duration> {
        let allowed = match self.attempts_allowed {
            Some(allowed) => self.attempts < allowed,
            None => self.started.elapsed() < GIVE_UP_AFTER,
        };
        let pause = (FIRST_PAUSE * (1 << (self.attempts - 1).min(16))).min(LONGEST_PAUSE);
        allowed.then(|| self.client.gateways.ids.jitter(pause))
    }

    /// Pauses before the next attempt, or returns `error` if there is to be none.
    pub(crate) async fn back_off(&mut self, mut failed: Transaction, error: Error) -> Result<()> {
        let pause = error.is_retryable().then(|| self.pause_after(&mut failed)).flatten();
        let Some(pause) = pause else { return Err(error) };
        tracing::debug!(attempt = self.attempts, %error, "retrying a transaction");
        sleep(pause).await;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    /// Its transactions send nothing, so the address is never dialled.
    fn retry(attempts: Option<u32>) -> Retry {
        let client = Client::lazy("unused.invalid".parse().unwrap(), Config::default()).unwrap();
        Retry::new(client, Options::default(), attempts)
    }

    fn fail_once(retry: &mut Retry) -> Option<Duration> {
        let mut tx = retry.begin().unwrap();
        retry.pause_after(&mut tx)
    }

    #[tokio::test]
    async fn pauses_double_up_to_a_limit_with_jitter() {
        let mut retry = retry(None);
        for ms in [1, 2, 4, 8, 16, 32, 64, 128].into_iter().chain([250; 40]) {
            let most = Duration::from_millis(ms);
            assert!((most / 2..=most).contains(&fail_once(&mut retry).unwrap()));
        }
        assert_ne!(fail_once(&mut retry), fail_once(&mut retry));
    }

    #[tokio::test]
    async fn it_gives_up_after_a_minute_unless_attempts_are_counted() {
        for (attempts, seconds, goes_on) in
            [(None, 50, true), (None, 60, false), (Some(2), 60, true)]
        {
            let mut retry = retry(attempts);
            retry.started -= Duration::from_secs(seconds);
            assert_eq!(fail_once(&mut retry).is_some(), goes_on);
        }
    }
}
