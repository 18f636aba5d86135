//! Counters that clients raise and read, each through one node and no other.
//!
//! Ordinary clients soon turn away from a node that is cut off. These stay, so they are there if it
//! answers with what is no longer true. Each raises a counter of its own, since a write that is
//! stuck on such a node keeps it from answering.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use tokio::time::{sleep, timeout};
use troth_client::Client;

use super::Workload;

const PATIENCE: Duration = Duration::from_millis(150);
const LONGEST_REST_MS: u64 = 300;

impl Workload {
    /// Runs the client number `own` out of `all`.
    pub async fn tick(
        self: Arc<Self>,
        client: Client,
        (own, all): (usize, usize),
        mut random: Rng,
    ) -> Result<()> {
        while !self.is_stopping.load(Relaxed) {
            let number = random.usize(..all);
            let key = format!("ticker/{number}");
            let known = self.highest_ticks.lock().get(&number).copied().unwrap_or(0);
            let call = async {
                if number == own && random.u8(..4) > 0 {
                    return Ok(client.add(key, 1).await?);
                }
                let value = client.get(key, None).await?;
                anyhow::Ok(str::from_utf8(value.as_deref().unwrap_or(b"0"))?.parse()?)
            };
            if let Ok(Ok(seen)) = timeout(PATIENCE, call).await {
                ensure!(seen >= known, "ticker {number} went back from {known} to {seen}");
                self.highest_ticks
                    .lock()
                    .entry(number)
                    .and_modify(|it| *it = seen.max(*it))
                    .or_insert(seen);
            }
            sleep(Duration::from_millis(random.u64(..LONGEST_REST_MS))).await;
        }
        Ok(())
    }
}
