//! One transaction of 1 GiB in one shard, while small ones go on in the same shard.

use std::cell::Cell;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use troth_client::{Client, KeyRange, Options, Scan, limits};
use troth_load::Measured;
use troth_testbed::peak_memory_bytes;

use crate::{mib, peak_node_mib, scaled, three_nodes};

/// With its key, 1 KiB.
const VALUE_BYTES: usize = 1_024 - 16;
const ROWS_A_CALL: u64 = 1_024;

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let client = cluster.client().await?;
    let rows = scaled(limits::TRANSACTION_BYTES / 1_024 / ROWS_A_CALL, scale) * ROWS_A_CALL;
    let is_done = Cell::new(false);

    let large = async {
        let (value, began) = (Bytes::from(vec![b'x'; VALUE_BYTES]), Instant::now());
        let mut tx = client.transaction(Options::default())?;
        for first in (0..rows).step_by(ROWS_A_CALL as usize) {
            tx.put_many(
                (first..first + ROWS_A_CALL).map(|row| (format!("a/big/{row:010}"), value.clone())),
            )
            .await?;
        }
        let written = began.elapsed();
        tx.commit().await?;
        is_done.set(true);
        anyhow::Ok((written, began.elapsed() - written))
    };
    let small = async {
        let mut latencies = Vec::new();
        while !is_done.get() {
            let began = Instant::now();
            client.add("a/small", 1).await?;
            latencies.push(began.elapsed());
        }
        Ok(latencies)
    };
    let ((written, committed), latencies) = tokio::try_join!(large, small)?;

    ensure!(count(&client, KeyRange::prefix("a/big/")).await? == rows, "rows are missing");
    println!(
        "one transaction of {} MiB: written in {written:.1?}, committed in {committed:.1?}; \
         peak memory {} MiB a node, {} MiB in the client",
        rows / 1_024,
        peak_node_mib(&cluster)?,
        mib(peak_memory_bytes(std::process::id())?),
    );
    let longest = *latencies.iter().max().context("none ran")?;
    let beside = Measured::of(latencies, written + committed);
    println!("  small ones beside it: {beside}, longest {longest:.2?}");
    Ok(())
}

pub async fn count(client: &Client, range: KeyRange) -> Result<u64> {
    let (mut snapshot, mut scan, mut rows) =
        (client.transaction(Options::snapshot())?, Scan::new(range), 0);
    while !scan.is_finished() {
        rows += snapshot.next_page(&mut scan).await?.len() as u64;
    }
    Ok(rows)
}
