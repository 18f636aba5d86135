//! How long commits stop when a leader is killed, and whether one is ever replaced needlessly.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use troth_load::{Keys, OnTroth, Subject, Workload, fill, measure};
use troth_testbed::Cluster;

use crate::{median, scaled, three_nodes};

const ITEMS: u64 = 100_000;

pub async fn kill_leaders(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let (client, mut pauses) = (cluster.client().await?, Vec::new());
    for round in 0..scaled(12, scale) {
        // Every other time, the timestamps are lost with the shard.
        let node = match round % 2 {
            0 => cluster.leader_of("a").await?,
            _ => cluster.meta_leader().await?,
        };
        let add_to_all = async || {
            futures::future::try_join_all(["a", "b", "c"].map(|key| client.add(key, 1))).await
        };
        add_to_all().await?;
        let began = Instant::now();
        cluster[node].kill();
        let sums = add_to_all().await?;
        pauses.push(began.elapsed().as_secs_f64());
        ensure!(sums == [2 * (round as i64 + 1); 3], "after {round} kills, the sums are {sums:?}");
        cluster[node].restart().await?;
        cluster.settle().await?;
    }
    let (kills, longest) = (pauses.len(), pauses.iter().copied().fold(0.0, f64::max));
    println!(
        "after each of {kills} kills, every shard commits again in {:.2} s at the median, and \
         {longest:.2} s at most",
        median(pauses)
    );
    Ok(())
}

pub async fn endure(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let mut clients = vec![OnTroth { client: cluster.client().await?, keys: Keys::default() }; 64];
    fill(&mut clients[0], ITEMS).await?;
    let (before, books) = (elections(&cluster).await?, clients[0].books().await?);
    let half = Duration::from_secs_f64(300.0 * scale);
    for workload in [Workload::Put, Workload::Transfer] {
        let measured = measure(&mut clients, workload, ITEMS, half).await?;
        clients[0].books().await?.check(books, workload, measured.count)?;
        println!("{workload} from 64 clients for {half:.0?}: {measured}");
    }
    let (elections, memory) =
        (elections(&cluster).await? - before, crate::peak_node_mib(&cluster)?);
    println!("  {elections} elections; peak memory {memory} MiB a node");
    Ok(())
}

async fn elections(cluster: &Cluster) -> Result<f64> {
    let each = cluster.nodes().iter().map(|node| node.metric("troth_elections_total"));
    Ok(futures::future::try_join_all(each).await?.into_iter().sum())
}
