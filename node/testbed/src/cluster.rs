//! A set of nodes that share one `--join` list.

use std::ops::Index;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytes::Bytes;
use tempfile::TempDir;
use troth_client::status::{GroupStatus, ShardStatus, Status};
use troth_client::{Client, Config};

use crate::{Node, PATIENCE, Port, wait_for};

/// Dropping a cluster kills its nodes and deletes their data. During a panic it first prints
/// their logs.
pub struct Cluster {
    nodes: Vec<Node>,
    binary: PathBuf,
    client_config: Config,
    folder: TempDir,
}

impl Cluster {
    /// Starts `nodes` processes of `binary`, forms them into a cluster with a shard starting at
    /// each of `split_at`, and waits until it has settled.
    pub async fn start(binary: &Path, nodes: usize, split_at: &[&str]) -> Result<Self> {
        let cluster = Self::new(binary, nodes)?;
        let started = async {
            cluster.restart_all().await?;
            cluster.init(split_at).await
        };
        started.await.with_context(|| format!("the cluster did not start\n{}", cluster.logs()))?;
        Ok(cluster)
    }

    /// Reserves folders and ports, and starts nothing.
    pub fn new(binary: &Path, nodes: usize) -> Result<Self> {
        let folder = TempDir::with_prefix("troth-")?;
        let ports = (0..nodes).map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
        let join = ports.iter().map(Port::address).collect::<Vec<_>>().join(",");
        let node = |(index, port)| {
            Node::new(binary, folder.path().join(format!("node{index}")), port, join.clone())
        };
        let nodes = ports.into_iter().enumerate().map(node).collect::<Result<_>>()?;
        Ok(Self { nodes, binary: binary.to_owned(), client_config: Config::default(), folder })
    }

    /// Sets up one more node, which will join through the first, and returns its index.
    pub fn add_node(&mut self) -> Result<usize> {
        let (index, join) = (self.nodes.len(), self[0].address().to_owned());
        let data = self.folder.path().join(format!("node{index}"));
        self.nodes.push(Node::new(&self.binary, data, Port::reserve()?, join)?);
        Ok(index)
    }

    /// Kills every node and gives it a new address. Each is told that of the first alone.
    pub fn move_all(&mut self) -> Result<()> {
        let ports = self.nodes.iter().map(|_| Port::reserve()).collect::<Result<Vec<_>, _>>()?;
        let first = ports[0].address().to_owned();
        self.nodes.iter_mut().zip(ports).for_each(|(node, port)| node.move_to(port, first.clone()));
        Ok(())
    }

    /// For a cluster that wants TLS or a token.
    pub fn set_client_config(&mut self, config: Config) {
        self.client_config = config;
    }

    /// Forms the running nodes into a cluster, and waits until it has settled.
    pub async fn init(&self, split_at: &[&str]) -> Result<()> {
        let split_at = split_at.iter().map(|key| Bytes::from(key.to_string())).collect();
        self.client().await?.with_timeout(PATIENCE).init(None, split_at).await?;
        self.settle().await.map(drop)
    }

    /// The nodes, in the order of the `--join` list.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// Names every node.
    pub fn url(&self) -> String {
        format!("troth://{}", self.nodes.iter().map(Node::address).collect::<Vec<_>>().join(","))
    }

    /// A new connection.
    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(&self.url(), self.client_config.clone()).await?)
    }

    /// Kills every node.
    pub fn kill_all(&self) {
        self.nodes.iter().for_each(Node::kill);
    }

    /// Kills any nodes that run, starts them all, and waits until they listen.
    pub async fn restart_all(&self) -> Result<()> {
        self.kill_all();
        self.nodes.iter().try_for_each(|node| node.spawn(&[]))?;
        for node in &self.nodes {
            node.wait_listening().await?;
        }
        Ok(())
    }

    /// The index of the node that leads the shard of `key`, once a live one does.
    pub async fn leader_of(&self, key: impl AsRef<[u8]>) -> Result<usize> {
        let client = self.client().await?;
        let leader = async || {
            let status = client.status().await.ok()?;
            let starts_by_key = |shard: &&ShardStatus| {
                shard.range.as_ref().is_some_and(|range| range.start <= key.as_ref())
            };
            self.leader(&status, status.shards.iter().rfind(starts_by_key)?.group.as_ref()?)
        };
        wait_for("the shard to have a leader", leader).await
    }

    /// The index of the node that leads the meta group, once a live one does.
    pub async fn meta_leader(&self) -> Result<usize> {
        let client = self.client().await?;
        let leader = async || {
            let status = client.status().await.ok()?;
            self.leader(&status, status.meta.as_ref()?)
        };
        wait_for("the meta group to have a leader", leader).await
    }

    /// Waits until every node is ready and the shards' leaders are spread evenly, after which
    /// none should move. Returns how many shards each node leads.
    pub async fn settle(&self) -> Result<Vec<usize>> {
        for node in &self.nodes {
            node.wait_ready().await?;
        }
        let client = self.client().await?;
        let even_spread = async || {
            let status = client.status().await.ok()?;
            let mut led = vec![0; self.nodes.len()];
            for shard in &status.shards {
                led[self.leader(&status, shard.group.as_ref()?)?] += 1;
            }
            let is_even = led.iter().max()? - led.iter().min()? <= 1;
            (is_even && status.nodes.iter().all(|node| node.live)).then_some(led)
        };
        wait_for("the leaders to spread evenly", even_spread).await
    }

    fn leader(&self, status: &Status, group: &GroupStatus) -> Option<usize> {
        let id = group.leader.as_ref()?;
        let leader = status.nodes.iter().find(|node| node.id == *id && node.live)?;
        let index = self.nodes.iter().position(|node| node.address() == leader.address)?;
        self[index].process().exit_status().is_none().then_some(index)
    }

    /// The last lines that each node logged.
    pub fn logs(&self) -> String {
        let section = |(index, node): (usize, &Node)| {
            format!("--- node {index} at {}\n{}\n", node.address(), node.log_tail())
        };
        self.nodes.iter().enumerate().map(section).collect()
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
        if std::thread::panicking() {
            eprintln!("{}", self.logs());
        }
    }
}
