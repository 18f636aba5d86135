//! Measures Troth, mostly on three local nodes with fsync on. Each benchmark checks its own results.

mod compare;
mod cost;
mod failover;
mod growth;
mod idle;
mod large;
mod load;
mod overwrite;
mod snapshot;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use itertools::Itertools;
use troth_testbed::Cluster;

#[derive(Parser)]
struct Args {
    /// What to run [default: each in turn]
    benchmarks: Vec<Benchmark>,
    /// The `troth` program to measure
    #[arg(long)]
    troth: PathBuf,
    /// Multiplies every size and duration
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    #[command(flatten)]
    compare: compare::Options,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// Six workloads beside PostgreSQL and etcd, from Rust and from Python
    Compare,
    /// Embedded commits beside sqlite3, from Python
    Embedded,
    /// Sagas, and XA over PostgreSQL and MariaDB, from Python
    Global,
    /// The pause after a leader is killed
    Failover,
    /// Elections in ten minutes of full load
    Endure,
    /// A million keys against ten million
    Growth,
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

/// One thread drives the load, which leaves the most of a small machine to the stores.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Args { benchmarks, troth, scale, compare } = Args::parse();
    let is_wanted = |one: &&Benchmark| benchmarks.is_empty() || benchmarks.contains(one);
    for benchmark in Benchmark::value_variants().iter().filter(is_wanted) {
        match benchmark {
            Benchmark::Compare => compare::run(&troth, scale, &compare).await?,
            Benchmark::Embedded => {
                let seconds = (3.0 * scale).to_string();
                print!("{}", compare::python(&compare.python, "embedded", &seconds)?);
            }
            Benchmark::Global => {
                let cluster = three_nodes(&troth).await?;
                let flags = format!("{} {}", cluster.url(), 2.0 * scale);
                print!("{}", compare::python(&compare.python, "coordinated", &flags)?);
            }
            Benchmark::Failover => failover::kill_leaders(&troth, scale).await?,
            Benchmark::Endure => failover::endure(&troth, scale).await?,
            Benchmark::Growth => growth::run(&troth, scale).await?,
            Benchmark::Large => large::run(&troth, scale).await?,
            Benchmark::Load => load::run(&troth, scale).await?,
            Benchmark::Snapshot => snapshot::run(&troth, scale).await?,
            Benchmark::Overwrite => overwrite::run(scale)?,
            Benchmark::Idle => idle::run(&troth, scale).await?,
        }
    }
    Ok(())
}

/// Three nodes, and three shards that hold the keys under `a`, `b` and `c`, and do not split.
async fn three_nodes(troth: &Path) -> Result<Cluster> {
    let cluster = Cluster::new(troth, 3)?;
    cluster.nodes().iter().for_each(|node| node.set_flags(&["--split-size=0", "--split-load=0"]));
    cluster.restart_all().await?;
    cluster.init(&["b", "c"]).await.map(|()| cluster)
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

/// NaN if there are no `figures`.
fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let figures = figures.into_iter().sorted_by(f64::total_cmp).collect_vec();
    figures.get(figures.len() / 2).copied().unwrap_or(f64::NAN)
}

fn name_of(choice: impl ValueEnum) -> String {
    choice.to_possible_value().expect("none is hidden").get_name().to_owned()
}
