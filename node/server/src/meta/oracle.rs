//! The source of all timestamps.
//!
//! A leader issues only below a ceiling that it has replicated, and starts above the ceiling of
//! the one before. It answers only once a majority has confirmed it, so a deposed leader cannot
//! hand out a timestamp lower than one that its successor has issued already.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};
use troth_engine::Timestamp;

use super::Records;
use super::overview::OUTCOMES_KEPT_FOR;
use crate::peer::{Fault, Outcome};

const CEILING_KEY: &str = "ceiling";
/// How far ahead the ceiling is set, and so how far timestamps may jump with a new leader.
const HEADROOM: Duration = Duration::from_secs(3);

pub(super) struct Oracle {
    first: Timestamp,
    since: Instant,
    range: Mutex<Unissued>,
}

struct Unissued {
    next: Timestamp,
    ceiling: Timestamp,
}

impl Oracle {
    pub fn resume(records: &Records) -> Outcome<Self> {
        // A new cluster starts high enough for the floors to trail it from the first.
        let ceiling = records.get(CEILING_KEY)?.unwrap_or(Timestamp::ZERO.plus(OUTCOMES_KEPT_FOR));
        Ok(Self {
            first: ceiling,
            since: Instant::now(),
            range: Mutex::new(Unissued { next: ceiling, ceiling }),
        })
    }

    /// Returns the first of `count`.
    pub async fn issue(
        &self,
        records: &Records,
        count: u64,
        patience: Duration,
    ) -> Outcome<Timestamp> {
        records.replica.confirm(records.term, patience).await?;
        let mut range =
            timeout(patience, self.range.lock()).await.map_err(|_| Fault::Elsewhere(None))?;
        let first = range.next.max(self.first.plus(self.since.elapsed()));
        let end = Timestamp(first.0 + count);
        if end > range.ceiling {
            let ceiling = end.plus(HEADROOM);
            records.put(CEILING_KEY, &ceiling, patience).await?;
            range.ceiling = ceiling;
        }
        range.next = end;
        Ok(first)
    }
}
