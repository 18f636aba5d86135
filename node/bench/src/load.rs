//! Data far larger than a node's memory: loading it, restarting on it, and deleting it.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use troth_client::{Client, KeyRange};

use crate::large::count;
use crate::{key, mib, peak_node_mib, scaled, three_nodes};

const ROWS_A_CALL: u64 = 1_000;
const LOADERS: usize = 4;

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let client = cluster.client().await?;
    let rows = scaled(10_000_000, scale);

    let began = Instant::now();
    fill(&client, rows, b'x').await?;
    let node = &cluster.nodes()[0];
    println!(
        "{rows} values of 100 bytes: loaded in {:.1?}; peak memory {} MiB a node; store {} MiB",
        began.elapsed(),
        peak_node_mib(&cluster)?,
        store_mib(node.data())?,
    );

    let began = Instant::now();
    node.restart().await?;
    node.wait_ready().await?;
    println!("  a node killed right after is ready again in {:.2?}", began.elapsed());

    let began = Instant::now();
    ensure!(count(&client, KeyRange::default()).await? == rows, "rows are missing");
    println!("  one scan reads them all in {:.1?}", began.elapsed());

    let began = Instant::now();
    client.delete_range(KeyRange::default()).await?;
    let deleted = began.elapsed();
    ensure!(count(&client, KeyRange::default()).await? == 0, "rows are left");
    fill(&client, rows / 4, b'y').await?;
    println!(
        "  one delete_range takes {deleted:.2?}; after loading a quarter as many again, peak memory {} MiB a node; store {} MiB",
        peak_node_mib(&cluster)?,
        store_mib(node.data())?,
    );
    Ok(())
}

/// Sets the first `rows` keys to 100 times `byte`.
pub async fn fill(client: &Client, rows: u64, byte: u8) -> Result<()> {
    let value = Bytes::from(vec![byte; 100]);
    let calls = stream::iter((0..rows).step_by(ROWS_A_CALL as usize)).map(|first| {
        client.put_many((first..rows.min(first + ROWS_A_CALL)).map(|row| (key(row), value.clone())))
    });
    Ok(calls.buffer_unordered(LOADERS).try_collect().await?)
}

/// The disk that the store takes. Its file has holes, so that is less than its length.
pub fn store_mib(data: &Path) -> Result<u64> {
    use std::os::unix::fs::MetadataExt;
    Ok(mib(std::fs::metadata(data.join("store"))?.blocks() * 512))
}
