//! The same workloads on a million keys and on ten million.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use troth_load::{Keys, OnTroth, Workload, fill, measure};

use crate::{peak_node_mib, scaled, three_nodes};

/// Each run of writes is long enough for several checkpoints.
const RUNS: [(Workload, f64); 2] = [(Workload::Get, 10.0), (Workload::Put, 40.0)];

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
    for items in [1_000_000, 10_000_000].map(|items| scaled(items, scale)) {
        let cluster = three_nodes(troth).await?;
        let client = cluster.client().await?;
        let mut clients = vec![OnTroth { client, keys: Keys::default() }; 64];
        fill(&mut clients[0], items).await?;
        for (workload, seconds) in RUNS {
            let duration = Duration::from_secs_f64(seconds * scale);
            let measured = measure(&mut clients, workload, items, duration).await?;
            println!("{workload} from 64 clients over {items} keys: {measured}");
        }
        println!("  peak memory {} MiB a node", peak_node_mib(&cluster)?);
    }
    Ok(())
}
