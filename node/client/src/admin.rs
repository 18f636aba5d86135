//! Forming a cluster, changing it and looking into it.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use troth_wire::pb::{self, request, response};
use troth_wire::{Error, Result};

use crate::Client;
use crate::gateways::unexpected_answer;

const READY_POLL_INTERVAL: Duration = Duration::from_millis(25);

impl Client {
    /// Forms the cluster from the `--join` list of the connected node, waiting for those nodes and
    /// then for a leader in every shard. Returns false, and changes nothing, if it exists.
    ///
    /// `replicas` defaults to three, or to the number of nodes if that is less.
    pub async fn init(&self, replicas: Option<u32>, split_at: Vec<Bytes>) -> Result<bool> {
        let init = request::Kind::Init(pb::Init { replicas: replicas.unwrap_or(0), split_at });
        let deadline = self.deadline();
        let response::Kind::Initialized(answer) = self.request(init, deadline).await? else {
            return Err(unexpected_answer());
        };
        while !self.status().await?.is_ready() {
            if Instant::now() >= deadline {
                return Err(Error::unavailable("the cluster exists, but some shard has no leader"));
            }
            sleep(READY_POLL_INTERVAL).await;
        }
        Ok(answer.created)
    }

    /// The nodes and shards, and who leads what. It works without a majority too.
    pub async fn status(&self) -> Result<pb::Status> {
        match self.request(request::Kind::Status(pb::Empty {}), self.deadline()).await? {
            response::Kind::Status(status) => Ok(status),
            _ => Err(unexpected_answer()),
        }
    }

    /// Starts to empty the node with this id or address, or stops doing so. [`Self::status`] shows
    /// how far that has got. What would cost a shard its copies or its majority is refused.
    pub async fn set_node_state(&self, node: &str, state: pb::NodeState) -> Result<()> {
        let change = pb::SetNodeState { node: node.to_owned(), state: state.into() };
        self.request(request::Kind::SetNodeState(change), self.deadline()).await.map(drop)
    }

    /// Sets how many copies each shard has. They are made or dropped in the background.
    pub async fn set_replicas(&self, replicas: u32) -> Result<()> {
        let change = request::Kind::SetReplicas(pb::SetReplicas { replicas });
        self.request(change, self.deadline()).await.map(drop)
    }

    /// Starts a shard at `key`, unless one starts there already, and waits until it serves.
    pub async fn split(&self, key: impl Into<Bytes>) -> Result<()> {
        let (key, deadline) = (key.into(), self.deadline());
        let split = request::Kind::SplitShard(pb::SplitShard { key: key.clone() });
        self.request(split, deadline).await?;
        let is_new = |shard: &pb::ShardStatus| {
            shard.range.as_ref().is_some_and(|range| range.start == key)
                && shard.group.as_ref().is_some_and(|group| group.leader.is_some())
        };
        while !self.status().await?.shards.iter().any(is_new) {
            if Instant::now() >= deadline {
                return Err(Error::unavailable("the split has begun, and will finish by itself"));
            }
            sleep(READY_POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// The transactions that hold or await a lock, oldest first.
    pub async fn transactions(&self) -> Result<Vec<pb::TransactionStatus>> {
        match self.request(request::Kind::ListTransactions(pb::Empty {}), self.deadline()).await? {
            response::Kind::Transactions(list) => Ok(list.transactions),
            _ => Err(unexpected_answer()),
        }
    }

    /// Rolls back the listed transaction `id`, unless it has committed or belongs to an xid.
    pub async fn abort_transaction(&self, id: &str) -> Result<()> {
        let abort = request::Kind::AbortTransaction(pb::AbortTransaction { id: id.to_owned() });
        self.request(abort, self.deadline()).await.map(drop)
    }
}
