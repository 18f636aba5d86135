//! What old versions cost.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use troth_client::{Client, KeyRange, Options, Scan};
use troth_testbed::Cluster;

use crate::load::{fill, store_mib};
use crate::{key, peak_node_mib, scaled, three_nodes};

const KEYS: u64 = 100_000;
const READS: usize = 5_000;

pub async fn held_snapshot(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let client = cluster.client().await?;
    let (duration, data) = (Duration::from_secs(scaled(120, scale)), cluster.nodes()[0].data());
    fill(&client, KEYS, b'0').await?;
    let mut snapshot = client.transaction(Options::snapshot())?;
    snapshot.get(key(0), None).await?;

    let (began, mut rounds) = (Instant::now(), 0);
    while began.elapsed() < duration {
        fill(&client, KEYS, b'1').await?;
        rounds += 1;
    }
    let rows = snapshot.scan(Scan::new(KeyRange::default())).await?;
    ensure!(
        rows.len() as u64 == KEYS && rows.iter().all(|(_, value)| value[0] == b'0'),
        "the snapshot changed"
    );
    drop(snapshot);
    println!(
        "a snapshot held for {:.0?} under {} overwrites stays exact; peak memory {} MiB a node; store {} MiB",
        began.elapsed(),
        rounds * KEYS,
        peak_node_mib(&cluster)?,
        store_mib(data)?,
    );

    for _ in 0..rounds {
        fill(&client, KEYS, b'2').await?;
    }
    println!("  after it ends and as many overwrites again, store {} MiB", store_mib(data)?);
    Ok(())
}

pub async fn overwritten_key(troth: &Path, scale: f64) -> Result<()> {
    let cluster = Cluster::start(troth, 1, &[]).await?;
    let client = cluster.client().await?;
    let times = scaled(1_000_000, scale);
    client.put("fresh", "0").await?;
    // A snapshot keeps every version alive, which is the hard case.
    let mut snapshot = client.transaction(Options::snapshot())?;
    snapshot.get("worn", None).await?;
    let puts = stream::iter(0..times).map(|count| client.put("worn", count.to_string()));
    puts.buffer_unordered(4).try_collect::<()>().await?;

    let (mut fresh, mut worn) = (Vec::new(), Vec::new());
    for _ in 0..READS {
        fresh.push(time_read(&client, "fresh").await?);
        worn.push(time_read(&client, "worn").await?);
    }
    ensure!(snapshot.get("worn", None).await?.is_none(), "the snapshot changed");
    let [fresh, worn] =
        [fresh, worn].map(|mut latencies| *latencies.select_nth_unstable(READS / 2).1);
    println!(
        "a key overwritten {times} times reads in {:.2} times the median of a fresh one ({worn:.0?} and {fresh:.0?})",
        worn.as_secs_f64() / fresh.as_secs_f64(),
    );
    Ok(())
}

async fn time_read(client: &Client, key: &'static str) -> Result<Duration> {
    let began = Instant::now();
    ensure!(client.get(key, None).await?.is_some(), "{key} is missing");
    Ok(began.elapsed())
}
