//! `troth init` and `troth status`.

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use serde_json::{Map, Value, json};
use troth_wire::pb::{GroupStatus, NodeState, NodeStatus, Status};

use crate::args::{Init, Listing};
use crate::output::{self, count, print, print_json, table};

/// Nodes are often still starting when `init` is run.
const INIT_TIMEOUT: Duration = Duration::from_secs(60);
const LISTED_SHARDS: usize = 20;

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
        let GroupStatus { leader, replicas, joining, leaving, behind } =
            group.clone().unwrap_or_default();
        let lists = [
            ("replicas", replicas),
            ("joining", joining),
            ("leaving", leaving),
            ("behind", behind),
        ];
        let lists = lists.map(|(name, nodes)| (name.to_owned(), json!(nodes)));
        Map::from_iter(lists.into_iter().chain([("leader".into(), json!(leader))]))
    };
    let nodes = status.nodes.iter().map(|node| {
        json!({
            "id": node.id,
            "address": node.address,
            "live": node.live,
            "zone": node.zone,
            "version": node.version,
            "protocol": node.protocol,
            "state": node.state().name(),
            "disk_full": node.disk_full,
            "stopping": node.stopping,
            "can_stop": status.can_spare(&node.id),
        })
    });
    let shards = status.shards.iter().map(|shard| {
        let mut object = group(&shard.group);
        let numbers = [("id", shard.id), ("epoch", shard.epoch), ("bytes", shard.bytes)];
        object.extend(numbers.map(|(name, number)| (name.into(), json!(number))));
        object.insert("splitting".into(), shard.splitting.into());
        shard.range.iter().for_each(|range| output::set_range(&mut object, range));
        object
    });
    json!({
        "cluster": status.cluster,
        "replicas": status.replicas,
        "protocol": status.protocol,
        "problems": status.problems(),
        "nodes": nodes.collect::<Vec<_>>(),
        "meta": group(&status.meta),
        "shards": shards.collect::<Vec<_>>(),
    })
}

fn as_text(status: &Status) -> String {
    let problems = status.problems();
    let health = match problems.len() {
        _ if !status.is_ready() => "unavailable, at least in part".into(),
        0 if status.is_settled() => "healthy".into(),
        0 => "healthy, and is moving replicas".into(),
        problems => format!("serving, with {}", count(problems, "problem")),
    };
    let problems: String = problems.iter().map(|problem| format!("\n- {problem}")).collect();
    let nodes = status.nodes.iter().map(|node| node_row(status, node));
    let columns = ["NODE", "ADDRESS", "STATE", "ZONE", "VERSION", "REPLICAS", "LEADS", "CAN STOP"];
    let nodes = table(columns, nodes);
    format!(
        "Cluster {} is {health}.{problems}\n\n{nodes}\n\n{}",
        status.cluster,
        shard_table(status)
    )
}

fn node_row(status: &Status, node: &NodeStatus) -> [String; 8] {
    let mut state = vec![if node.live { "live" } else { "unreachable" }.to_owned()];
    state.extend((node.state() != NodeState::Active).then(|| node.state().name()));
    state.extend(node.stopping.then(|| "stopping".into()));
    state.extend(node.disk_full.then(|| "disk full".into()));
    let leads = status.groups().filter(|group| group.leader.as_ref() == Some(&node.id)).count();
    [
        node.id.clone(),
        node.address.clone(),
        state.join(", "),
        if node.zone.is_empty() { "-".into() } else { node.zone.clone() },
        node.version.clone(),
        status.held_by(&node.id).to_string(),
        leads.to_string(),
        if status.can_spare(&node.id) { "yes" } else { "no" }.into(),
    ]
}

/// Of many shards, only those are listed that are in trouble or changing.
fn shard_table(status: &Status) -> String {
    let row = |name: String, keys: String, size: String, group: &GroupStatus| {
        let leader = group.leader.as_ref().and_then(|id| status.node(id));
        let live = group.replicas.iter().filter_map(|id| status.node(id)).filter(|node| node.live);
        let mut replicas = format!("{} of {} live", live.count(), group.replicas.len());
        for (nodes, state) in [(&group.joining, "joining"), (&group.leaving, "leaving")] {
            replicas.extend((!nodes.is_empty()).then(|| format!(", {} {state}", nodes.len())));
        }
        [name, keys, size, leader.map_or("none", |leader| &leader.address).to_owned(), replicas]
    };
    let is_plain = |group: &GroupStatus| {
        group.leader.is_some()
            && !status.is_under_replicated(group)
            && group.holders().count() == group.replicas.len()
    };
    let shards = status.shards.iter().filter_map(|shard| {
        let group = shard
            .group
            .as_ref()
            .filter(|group| status.shards.len() <= LISTED_SHARDS || !is_plain(group))?;
        let keys = shard.range.as_ref().map(output::range).unwrap_or_default();
        Some(row(shard.id.to_string(), keys, HumanBytes(shard.bytes).to_string(), group))
    });
    let shards: Vec<_> = shards.take(LISTED_SHARDS).collect();
    let rest = match status.shards.len() - shards.len() {
        0 => String::new(),
        left_out => format!("\n--json lists {} more.", count(left_out, "shard")),
    };
    let meta =
        status.meta.iter().map(|meta| row("meta".into(), String::new(), String::new(), meta));
    table(["SHARD", "KEYS", "SIZE", "LEADER", "REPLICAS"], shards.into_iter().chain(meta)) + &rest
}
