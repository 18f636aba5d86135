//! What shards cost while nobody uses them.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use troth_testbed::Cluster;

use crate::peak_node_mib;

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
    for shards in [3, 200] {
        let cuts: Vec<_> = (1..shards).map(|cut| format!("{cut:03}")).collect();
        let cluster =
            Cluster::start(troth, 3, &cuts.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        // Long enough for the work that is done once a minute.
        let duration = Duration::from_secs_f64(65.0 * scale);
        let before = used(&cluster).await?;
        tokio::time::sleep(duration).await;
        let after = used(&cluster).await?;
        let each = before.iter().zip(&after).map(|(before, after)| after.0 - before.0);
        let share = each.max().unwrap_or_default().div_duration_f64(duration);
        ensure!(
            before.iter().zip(&after).all(|(before, after)| before.1 == after.1),
            "a leader changed"
        );
        println!(
            "{shards} idle shards: {:.1}% of a core and {} MiB on the busiest node",
            100.0 * share,
            peak_node_mib(&cluster)?
        );
    }
    Ok(())
}

/// Each node's processor time, and the elections that it has won.
async fn used(cluster: &Cluster) -> Result<Vec<(Duration, f64)>> {
    let mut used = Vec::new();
    for node in cluster.nodes() {
        used.push((node.process().processor_time()?, node.metric("troth_elections_total").await?));
    }
    Ok(used)
}
