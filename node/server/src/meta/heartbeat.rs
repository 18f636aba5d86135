//! A node's regular report to the meta leader, and what it does about the answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use troth_engine::shard::Floors;
use troth_engine::{GroupId, Timestamp};

use super::{MetaRequest, floors};
use crate::cluster::{ClusterMap, Group, Membership, News, NodeId, NodeInfo, ShardId};
use crate::life::every;
use crate::replica::Replica;
use crate::{Node, raft};

const INTERVAL: Duration = Duration::from_millis(500);
/// News is reported at once, but no more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub node: NodeId,
    pub info: NodeInfo,
    pub map_version: u64,
    /// No snapshot that this node has or will have is older.
    pub oldest_snapshot: Timestamp,
    /// When the oldest transaction that this node runs, and that may yet commit, began.
    pub oldest_writer: Option<Timestamp>,
    pub leads: Vec<Led>,
    /// For each shard that it holds, what that will never again ask another about.
    pub settled_below: Vec<(ShardId, Timestamp)>,
}

/// A group, as its leader finds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Led {
    pub group: GroupId,
    pub term: u64,
    pub bytes: u64,
    /// The members that are silent or far behind.
    pub behind: Vec<NodeId>,
    /// Only while the map has the group moving.
    pub membership: Option<Membership>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Orders {
    /// Only if it is newer than the node's.
    pub map: Option<ClusterMap>,
    pub news: BTreeMap<GroupId, News>,
    pub purge_floor: Timestamp,
    pub floors: Floors,
    pub hand_overs: Vec<(GroupId, NodeId)>,
}

pub(crate) async fn send_heartbeats(node: Arc<Node>) {
    let (mut ticks, mut floors_raised) = (every(INTERVAL), Instant::now());
    loop {
        tokio::select! {
            biased;
            _ = ticks.tick() => {}
            () = node.report_is_due.notified() => {}
        }
        let report = report(&node, &*node.directory.map_after(0).await);
        let oldest_snapshot = report.oldest_snapshot;
        if let Ok(orders) =
            node.ask_meta::<Orders>(Instant::now() + PATIENCE, MetaRequest::Heartbeat(report)).await
        {
            if floors_raised.elapsed() >= floors::INTERVAL {
                floors_raised = Instant::now();
                node.shards().for_each(|replica| floors::raise(&node, replica, orders.floors));
            }
            obey(&node, orders, oldest_snapshot).await;
        }
        sleep(SHORTEST_INTERVAL).await;
    }
}

fn report(node: &Node, map: &ClusterMap) -> Report {
    // Read in this order, so that a session that begins in between is covered by the first.
    let future_snapshots = node.oldest_future_snapshot();
    let (oldest_snapshot, oldest_writer) = node.sessions.oldest();
    let settled = |replica: Arc<Replica>| {
        let core = replica.core.lock();
        let state = core.shard.state();
        (ShardId { group: replica.group, epoch: state.epoch }, state.settled_below())
    };
    Report {
        node: node.id(),
        info: node.info(),
        map_version: map.version,
        oldest_snapshot: oldest_snapshot
            .map_or(future_snapshots, |oldest| oldest.min(future_snapshots)),
        oldest_writer,
        leads: node.replicas().iter().filter_map(|replica| led(replica, map)).collect(),
        settled_below: node.shards().map(settled).collect(),
    }
}

fn led(replica: &Replica, map: &ClusterMap) -> Option<Led> {
    let (group, term) = (replica.group, replica.term().ok()?.number);
    let behind = replica.followers().into_iter().filter(|follower| !follower.is_in_step());
    let behind = behind.map(|follower| follower.node).collect();
    let moving =
        map.groups.get(&group).map(|group| &group.placement).filter(|seats| !seats.is_settled());
    let shard = &replica.core.lock().shard;
    let membership =
        moving.and_then(|placement| raft::applied_membership(shard.state(), placement));
    Some(Led { group, term, bytes: shard.checkpoint().bytes(), behind, membership })
}

async fn obey(node: &Arc<Node>, orders: Orders, oldest_snapshot: Timestamp) {
    if let Some(map) = orders.map {
        node.adopt(map).await;
    }
    let map = node.directory.map_after(0).await;
    for (&group, news) in &orders.news {
        // A voter knows better, and so does a node that the news is about. Any other replica may
        // not be hearing from the leader.
        let is_voter = |group: &Group| group.placement.voters().any(|voter| voter == node.id());
        if news.leader != node.id() && !map.groups.get(&group).is_some_and(is_voter) {
            node.directory.note_leader(group, Some(news.leader));
        }
    }
    *node.directory.news.write() = orders.news;
    for replica in node.shards() {
        replica.core.lock().shard.raise_purge_floor(orders.purge_floor.min(oldest_snapshot));
    }
    for (group, to) in orders.hand_overs {
        if let Some(replica) = node.replica(group).ok().filter(|r| !r.runs_large_transaction()) {
            replica.hand_over(|follower| follower.node == to).await;
        }
    }
}
