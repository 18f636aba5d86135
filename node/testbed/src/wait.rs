//! Waiting for a condition, rather than for a time.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// How long to wait for something that has no stated deadline. Only a hang should exceed it.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Repeats `probe` until it finds something. `what` completes "waiting for".
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return Ok(found);
        }
        ensure!(started.elapsed() < PATIENCE, "gave up after {PATIENCE:?} of waiting for {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Repeats `condition` until it holds. `what` completes "waiting for".
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> Result<()> {
    wait_for(what, async || condition().await.then_some(())).await
}
