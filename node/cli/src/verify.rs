//! `troth verify`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use itertools::Itertools;
use troth_client::Comparison;
use troth_wire::pb;

use crate::args::Cluster;
use crate::output::{self, count};

pub async fn run(cluster: Cluster) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let (mut shards, mut differing, mut silent, mut keys) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), 0);
    let note = |stretch: Comparison| {
        shards.insert(stretch.shard);
        silent.extend(stretch.silent().map(str::to_owned));
        keys += stretch.replicas.iter().map(|replica| replica.keys as usize).max().unwrap_or(0);
        spinner.set_message(format!("{} compared", count(keys, "key")));
        if stretch.differs() {
            differing.insert(stretch.shard);
            spinner.suspend(|| eprintln!("{}", describe(stretch)));
        }
    };
    cluster.connect().await?.verify(note).await?;
    drop(spinner);
    ensure!(
        differing.is_empty(),
        "the replicas of shard {} differ; replace the node that stands alone",
        differing.iter().join(", ")
    );
    ensure!(
        silent.is_empty(),
        "not every replica was compared, since node {} gave no answer; no others differ",
        silent.iter().join(", ")
    );
    output::print(format_args!(
        "All replicas agree, on {} in {}.",
        count(keys, "key"),
        count(shards.len(), "shard")
    ))
}

fn describe(Comparison { shard, range, replicas, .. }: Comparison) -> String {
    let rows = replicas.into_iter().filter_map(|replica| {
        Some([replica.node, replica.keys.to_string(), output::hex(&replica.digest?)])
    });
    let range = output::range(&pb::Range { start: range.start, end: range.end });
    format!(
        "Shard {shard} differs from {range}:\n{}",
        output::table(["NODE", "KEYS", "CHECKSUM"], rows)
    )
}
