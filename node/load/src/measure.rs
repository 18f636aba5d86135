//! Running a workload: each client makes one call after another, with no pause.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};

use crate::{ACCOUNTS, HOT_ACCOUNTS, SCANNED_ROWS, Subject, VALUE_BYTES, Workload};

const ITEMS_A_CALL: u64 = 1_000;
/// A store may spread consecutive items over three tables, so a scan starts this far from the end.
const SCAN_MARGIN: u64 = 3 * SCANNED_ROWS as u64;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Measured {
    pub count: u64,
    pub per_second: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
}

impl Measured {
    pub fn of(mut latencies: Vec<Duration>, elapsed: Duration) -> Self {
        latencies.sort();
        let count = latencies.len();
        let at = |percent| latencies.get(count * percent / 100).map_or(0.0, Duration::as_secs_f64);
        Self {
            count: count as u64,
            per_second: count as f64 / elapsed.as_secs_f64(),
            median_ms: 1e3 * at(50),
            p99_ms: 1e3 * at(99),
        }
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { per_second, median_ms, p99_ms, .. } = self;
        write!(f, "{per_second:.0} a second, median {median_ms:.2} ms, p99 {p99_ms:.2} ms")
    }
}

/// Writes the first `items`, and opens the accounts.
pub async fn fill(client: &mut impl Subject, items: u64) -> Result<()> {
    ensure!(items > SCAN_MARGIN, "there must be more than {SCAN_MARGIN} items");
    let value = random_value();
    for first in (0..items).step_by(ITEMS_A_CALL as usize) {
        client.put_items(first..items.min(first + ITEMS_A_CALL), &value).await?;
    }
    client.open_accounts().await
}

/// Has all the `clients` run `workload` over that many `items`.
pub async fn measure(
    clients: &mut [impl Subject],
    workload: Workload,
    items: u64,
    duration: Duration,
) -> Result<Measured> {
    let (value, began) = (&random_value(), Instant::now());
    let runs = clients.iter_mut().map(async |client| {
        let (mut latencies, mut now, mut item) = (Vec::new(), Instant::now(), 0);
        while latencies.is_empty() || now < began + duration {
            item = fastrand::u64(..items - SCAN_MARGIN);
            call(client, workload, item, value).await?;
            let before = std::mem::replace(&mut now, Instant::now());
            latencies.push(now - before);
        }
        let is_lost = workload == Workload::Put && client.get(item).await?.as_ref() != Some(value);
        ensure!(!is_lost, "a write to item {item} was lost");
        Ok(latencies)
    });
    let latencies = FuturesUnordered::from_iter(runs).try_concat().await?;
    Ok(Measured::of(latencies, began.elapsed()))
}

async fn call(client: &mut impl Subject, workload: Workload, item: u64, new: &Bytes) -> Result<()> {
    match workload {
        Workload::Get => {
            let found = client.get(item).await?;
            ensure!(found.is_some_and(|value| value.len() == VALUE_BYTES), "item {item} is gone");
        }
        Workload::Put => client.put(item, new).await?,
        Workload::Transfer | Workload::HotTransfer => {
            let among = if workload == Workload::Transfer { ACCOUNTS } else { HOT_ACCOUNTS };
            let from = fastrand::u64(..among);
            client.transfer(from, (from + fastrand::u64(1..among)) % among).await?;
        }
        Workload::Add => client.add().await?,
        Workload::Scan => {
            ensure!(client.scan(item).await? == SCANNED_ROWS, "items after {item} are gone");
        }
    }
    Ok(())
}

fn random_value() -> Bytes {
    std::iter::repeat_with(|| fastrand::u8(..)).take(VALUE_BYTES).collect()
}
