//! Measures Troth, mostly on three local nodes with fsync on. Each benchmark checks its own results.

mod idle;
mod large;
mod load;
mod overwrite;
mod snapshot;
mod transfers;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use troth_testbed::Cluster;

#[derive(Parser)]
struct Args {
    benchmark: Benchmark,
    /// The `troth` program to measure
    #[arg(long)]
    troth: PathBuf,
    /// Multiplies every size and duration
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    All,
    /// Cross-shard transfers from 64 clients, and from one
    Transfers,
    /// One transaction of 1 GiB, beside small ones
    Large,
    /// Ten million keys: loading, restarting and deleting
    Load,
    /// A snapshot held under heavy writes
    Snapshot,
    /// Reading a key that was overwritten a million times
    Overwrite,
    /// The cost of 200 idle shards
    Idle,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Args { benchmark, troth, scale } = Args::parse();
    let wants = |one| benchmark == one || benchmark == Benchmark::All;
    if wants(Benchmark::Transfers) {
        transfers::run(&troth, scale).await?;
    }
    if wants(Benchmark::Large) {
        large::run(&troth, scale).await?;
    }
    if wants(Benchmark::Load) {
        load::run(&troth, scale).await?;
    }
    if wants(Benchmark::Snapshot) {
        snapshot::run(&troth, scale).await?;
    }
    if wants(Benchmark::Overwrite) {
        overwrite::run(scale)?;
    }
    if wants(Benchmark::Idle) {
        idle::run(&troth, scale).await?;
    }
    Ok(())
}

/// Three nodes, and three shards that hold the keys under `a`, `b` and `c`.
async fn three_nodes(troth: &Path) -> Result<Cluster> {
    Cluster::start(troth, 3, &["b", "c"]).await
}

/// Spreads consecutive numbers over the shards.
fn key(number: u64) -> String {
    format!("{}/{number:09}", ["a", "b", "c"][(number % 3) as usize])
}

fn scaled(amount: u64, scale: f64) -> u64 {
    ((amount as f64 * scale) as u64).max(1)
}

fn mib(bytes: u64) -> u64 {
    bytes >> 20
}

/// The most that any node has had resident since it started.
fn peak_node_mib(cluster: &Cluster) -> Result<u64> {
    let peaks = cluster.nodes().iter().map(|node| node.peak_memory_bytes());
    peaks.collect::<Result<Vec<_>>>()?.into_iter().max().map(mib).context("there are no nodes")
}

/// The median and the 99th percentile of some latencies.
fn percentiles(latencies: &mut [std::time::Duration]) -> String {
    latencies.sort();
    let at = |percent: usize| {
        latencies.get(latencies.len() * percent / 100).copied().unwrap_or_default()
    };
    format!("median {:.2?}, p99 {:.2?}", at(50), at(99))
}
