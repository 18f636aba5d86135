//! `troth node`, `troth shard` and `troth replicas`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish};
use troth_client::Client;
use troth_wire::Quoted;
use troth_wire::pb::NodeState;

use crate::args::Cluster;
use crate::output::{count, print};
use crate::values::bytes;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How far behind the node that gives the status may be.
const STATUS_LAG: Duration = Duration::from_secs(10);
/// A split first waits for the shard's replicas to stop moving, and measures one half.
const SPLIT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Subcommand)]
pub enum Node {
    /// Move all replicas off a node, which stays on as a gateway
    Drain(Emptying),
    /// Let a drained node hold replicas again
    Undrain(OneNode),
    /// Drain a node, live or dead, and then drop it from the cluster for good
    Remove(Emptying),
}

#[derive(Args)]
pub struct OneNode {
    /// The node's id, the start of that, or its address
    id: String,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Args)]
pub struct Emptying {
    #[command(flatten)]
    node: OneNode,
    /// Return as soon as the work has begun
    #[arg(long)]
    no_wait: bool,
}

#[derive(Subcommand)]
pub enum Shard {
    /// Start a new shard at a key; a repeat changes nothing
    Split {
        /// The first key of the new shard
        #[arg(value_parser = bytes())]
        key: Bytes,
        #[command(flatten)]
        cluster: Cluster,
    },
}

#[derive(Args)]
pub struct Replicas {
    /// From 1 to 9; three survive the loss of one node, and five of two
    copies: u32,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn node(command: Node) -> Result<()> {
    let (Emptying { node: OneNode { id, cluster }, no_wait }, state) = match command {
        Node::Drain(emptying) => (emptying, NodeState::Draining),
        Node::Remove(emptying) => (emptying, NodeState::Removing),
        Node::Undrain(node) => (Emptying { node, no_wait: true }, NodeState::Active),
    };
    let client = cluster.connect().await?;
    let id = client.status().await?.node_named(id.trim()).map_or(id, |node| node.id.clone());
    client.set_node_state(&id, state).await?;
    if state == NodeState::Active {
        return print(format_args!("Node {id} takes replicas."));
    }
    if no_wait {
        return print(format_args!("Node {id} is being emptied; `troth status` shows how far."));
    }
    wait_until_empty(&client, &id, state).await?;
    print(format_args!(
        "Node {id} {}.",
        if state == NodeState::Draining { "is drained" } else { "is removed" }
    ))
}

async fn wait_until_empty(client: &Client, id: &str, state: NodeState) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let mut last_seen_emptying = Instant::now();
    loop {
        let status = client.status().await?;
        let (Some(node), held) = (status.node(id), status.held_by(id)) else { return Ok(()) };
        match node.state() {
            NodeState::Draining if state == NodeState::Draining && held == 0 => return Ok(()),
            NodeState::Active => {
                ensure!(last_seen_emptying.elapsed() < STATUS_LAG, "node {id} has been undrained")
            }
            _ => last_seen_emptying = Instant::now(),
        }
        spinner.set_message(format!("{} left to move", count(held, "replica")));
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

pub async fn shard(Shard::Split { key, cluster }: Shard) -> Result<()> {
    let client = cluster.connect().await?;
    client.with_timeout(cluster.timeout.unwrap_or(SPLIT_TIMEOUT)).split(key.clone()).await?;
    print(format_args!("A shard starts at {}.", Quoted(&key)))
}

pub async fn replicas(Replicas { copies, cluster }: Replicas) -> Result<()> {
    cluster.connect().await?.set_replicas(copies).await?;
    let copies = count(copies as usize, "replica");
    print(format_args!("Each shard is being brought to {copies}; `troth status` shows how far."))
}
