//! What a snapshot costs while the keys under it are overwritten.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use troth_client::{KeyRange, Options, Scan};

use crate::load::{fill, store_mib};
use crate::{key, peak_node_mib, scaled, three_nodes};

const KEYS: u64 = 100_000;

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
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
