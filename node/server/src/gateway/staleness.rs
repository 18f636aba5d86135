//! How old the data on this node's own replicas is.
//!
//! A timestamp that was asked for at some instant is higher than that of every commit acknowledged
//! before then. So a snapshot at or above it is no older than the time since that instant. Only
//! this node's monotonic clock is involved.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use troth_engine::Timestamp;

use crate::Node;

/// Ten minutes' worth. A replica that is further behind than that serves no stale reads.
const SAMPLES: usize = 2_400;
const FURTHEST_BEHIND: Duration = Duration::from_secs(600);
/// How much slower than real time the clock may run.
const CLOCK_DRIFT: f64 = 0.001;

#[derive(Default)]
pub(crate) struct Staleness(Mutex<VecDeque<(Instant, Timestamp)>>);

impl Staleness {
    pub fn note(&self, asked: Instant, timestamp: Timestamp) {
        let mut samples = self.0.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back((asked, timestamp));
    }

    fn age_of(&self, snapshot: Timestamp) -> Option<Duration> {
        let samples = self.0.lock();
        let last_below =
            samples.partition_point(|(_, timestamp)| *timestamp <= snapshot).checked_sub(1)?;
        Some(samples[last_below].0.elapsed().mul_f64(1.0 + CLOCK_DRIFT))
    }
}

impl Node {
    /// The newest snapshot that all of this node's replicas can serve, if it is fresh enough.
    pub(super) fn stale_snapshot(&self, max_age: Duration) -> Option<Timestamp> {
        let closed = self.shards().map(|replica| replica.core.lock().closed()).min()?;
        let is_pinned = closed >= self.timestamps.latest().minus(FURTHEST_BEHIND);
        (is_pinned && self.staleness.age_of(closed)? <= max_age).then_some(closed)
    }

    /// No snapshot that this node takes from now on, stale or not, is older than this.
    pub(crate) fn oldest_future_snapshot(&self) -> Timestamp {
        let latest = self.timestamps.latest();
        let closed = self.shards().map(|replica| replica.core.lock().closed());
        closed.fold(latest, Timestamp::min).max(latest.minus(FURTHEST_BEHIND))
    }
}
