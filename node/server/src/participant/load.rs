//! Measuring how busy a shard is, and where a split would halve that.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;
use troth_engine::Key;

const WINDOW: Duration = Duration::from_secs(10);
const SAMPLED_EVERY: u64 = 8;
const SAMPLES: usize = 256;

pub(crate) struct Load {
    since: Instant,
    requests: u64,
    samples: VecDeque<Key>,
    /// The middle key of the last window, if that was a busy one.
    candidate: Option<Key>,
}

impl Load {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), requests: 0, samples: VecDeque::new(), candidate: None }
    }

    pub(super) fn note(&mut self, key: &[u8]) {
        self.requests += 1;
        if self.requests.is_multiple_of(SAMPLED_EVERY) {
            self.samples.truncate(SAMPLES - 1);
            self.samples.push_front(Key::copy_from_slice(key));
        }
    }

    /// After two windows above `limit` requests a second: a key from the first that also parts the
    /// second. One hot key, or a load that moves along the keys, has none, and no split would help.
    pub fn hot_middle(&mut self, limit: Option<u32>) -> Option<Key> {
        if self.since.elapsed() < WINDOW {
            return None;
        }
        let Self { since, requests, samples, candidate } = std::mem::replace(self, Self::new());
        if (requests as f64) < f64::from(limit?) * since.elapsed().as_secs_f64() {
            return None;
        }
        let mut samples = Vec::from(samples);
        samples.sort();
        self.candidate = samples.get(samples.len() / 2).cloned();
        candidate.filter(|cut| {
            let before = samples.partition_point(|key| key < cut);
            before.min(samples.len() - before) > samples.len() / 5
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs three windows of 1,000 requests, and returns the cuts that they suggest.
    async fn cuts(limit: u32, key: impl Fn(u32) -> u32) -> Vec<Option<u32>> {
        let (mut load, mut cuts) = (Load::new(), Vec::new());
        for window in 0..3 {
            (0..1_000).for_each(|n| load.note(&key(window * 1_000 + n).to_be_bytes()));
            tokio::time::advance(WINDOW).await;
            let cut = load.hot_middle(Some(limit));
            cuts.push(cut.map(|cut| u32::from_be_bytes(cut[..].try_into().unwrap())));
        }
        cuts
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_sustained_load_that_a_split_would_halve_gives_a_cut() {
        assert_eq!(cuts(100, |n| n % 5).await, [None, Some(2), Some(2)]);
        assert_eq!(cuts(101, |n| n % 5).await, [None; 3]);
        assert_eq!(cuts(100, |_| 7).await, [None; 3]);
        assert_eq!(cuts(100, |n| n).await, [None; 3]);
    }
}
