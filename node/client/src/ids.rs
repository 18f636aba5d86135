//! Transaction ids, and the client's only source of randomness.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use troth_wire::Mutex;

pub(crate) struct Ids {
    timestamp: AtomicU64,
    random: Mutex<fastrand::Rng>,
}

impl Ids {
    pub fn new(seed: u64) -> Self {
        Self { timestamp: AtomicU64::new(0), random: Mutex::new(fastrand::Rng::with_seed(seed)) }
    }

    /// Notes the cluster timestamp that came with a response.
    pub fn observe(&self, timestamp: u64) {
        self.timestamp.fetch_max(timestamp, Relaxed);
    }

    /// A new id. The client chooses it, so that it can ask about a commit that was never answered.
    pub fn next(&self) -> Bytes {
        let nonce = self.random.lock().u64(..);
        [self.timestamp.load(Relaxed).to_be_bytes(), nonce.to_be_bytes()].concat().into()
    }

    pub fn index_below(&self, len: usize) -> usize {
        self.random.lock().usize(..len)
    }

    /// Somewhere from half of `pause` to all of it.
    pub fn jitter(&self, pause: Duration) -> Duration {
        pause.mul_f64(0.5 + self.random.lock().f64() / 2.0)
    }
}
