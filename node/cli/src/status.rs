//! `troth init` and `troth status`.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};
use troth_client::pb::{GroupStatus, Status};

use crate::args::{Init, Listing};
use crate::output::{self, print, print_json, table};

/// Nodes are often still starting when `init` is run.
const INIT_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn init(Init { replicas, split_at, mut cluster }: Init) -> Result<()> {
    cluster.timeout.get_or_insert(INIT_TIMEOUT);
    let client = cluster.connect().await?;
    let created = client.init(replicas, split_at).await?;
    let Status { cluster, nodes, shards, .. } = client.status().await?;
    let shape = format!("{} and {}", count(nodes.len(), "node"), count(shards.len(), "shard"));
    match created {
        true => print(format_args!("Formed cluster {cluster}, with {shape}.")),
        false => print(format_args!(
            "Cluster {cluster} exists already, with {shape}. Nothing was changed."
        )),
    }
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub async fn show(Listing { json, cluster }: Listing) -> Result<()> {
    let status = cluster.connect().await?.status().await?;
    ensure!(
        !status.cluster.is_empty(),
        "node {} is up, but the cluster has not been formed; run `troth init`",
        status.node
    );
    if json { print_json(&as_json(&status)) } else { print(as_text(&status)) }
}

fn as_json(status: &Status) -> Value {
    let group = |group: &Option<GroupStatus>| {
        let GroupStatus { leader, replicas } = group.clone().unwrap_or_default();
        Map::from_iter([("leader".into(), json!(leader)), ("replicas".into(), json!(replicas))])
    };
    let nodes = status
        .nodes
        .iter()
        .map(|node| json!({"id": node.id, "address": node.address, "live": node.live}));
    let shards = status.shards.iter().map(|shard| {
        let mut object = group(&shard.group);
        object.extend([("id".into(), json!(shard.id)), ("epoch".into(), json!(shard.epoch))]);
        shard.range.iter().for_each(|range| output::set_range(&mut object, range));
        object
    });
    json!({
        "cluster": status.cluster,
        "nodes": nodes.collect::<Vec<_>>(),
        "meta": group(&status.meta),
        "shards": shards.collect::<Vec<_>>(),
    })
}

fn as_text(status: &Status) -> String {
    let node = |id: &String| status.nodes.iter().find(|node| node.id == *id);
    let row = |name: String, keys: String, group: &Option<GroupStatus>| {
        let GroupStatus { leader, replicas } = group.clone().unwrap_or_default();
        let live = replicas.iter().filter_map(node).filter(|node| node.live).count();
        let leader = leader.as_ref().and_then(node).map_or("none", |leader| &leader.address);
        [name, keys, leader.to_owned(), format!("{live} of {} live", replicas.len())]
    };
    let shards = status.shards.iter().map(|shard| {
        row(
            shard.id.to_string(),
            shard.range.as_ref().map(output::range).unwrap_or_default(),
            &shard.group,
        )
    });
    let nodes = status.nodes.iter().map(|node| {
        [
            node.id.clone(),
            node.address.clone(),
            if node.live { "live" } else { "unreachable" }.into(),
        ]
    });
    let health = match status.nodes.iter().filter(|node| !node.live).count() {
        _ if !status.is_ready() => {
            "unavailable, at least in part: not every group has a leader".into()
        }
        0 => "healthy".into(),
        down => format!("serving, with {} unreachable", count(down, "node")),
    };
    format!(
        "Cluster {} is {health}.\n\n{}\n\n{}",
        status.cluster,
        table(["NODE", "ADDRESS", "STATE"], nodes),
        table(
            ["SHARD", "KEYS", "LEADER", "REPLICAS"],
            shards.chain([row("meta".into(), String::new(), &status.meta)])
        ),
    )
}
