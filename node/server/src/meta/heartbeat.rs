//! A node's regular report to the meta leader, and what it does about the answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use troth_engine::shard::{Command, Floors};
use troth_engine::{GroupId, Timestamp};

use super::MetaRequest;
use crate::Node;
use crate::cluster::{ClusterMap, NodeId};
use crate::life::every;
use crate::replica::Replica;

const INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(1);
/// Raising a shard's floors takes a log entry, so it is done only this often.
const FLOOR_INTERVAL: Duration = Duration::from_secs(30);
/// When an old transaction ends, the floor that it held back must not leap over its outcome. At
/// twice the speed of time, the ten minutes below it last five.
const FLOOR_STEP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub node: NodeId,
    pub address: String,
    pub map_version: u64,
    /// No snapshot that this node has or will have is older.
    pub oldest_snapshot: Timestamp,
    /// When the oldest transaction that this node runs, and that may yet commit, began.
    pub oldest_writer: Option<Timestamp>,
    /// The groups that it leads, with their terms.
    pub leads: Vec<(GroupId, u64)>,
    /// For each shard that it holds, what that will never again ask another about.
    pub settled_below: Vec<(GroupId, Timestamp)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Orders {
    /// Only if it is newer than the node's.
    pub map: Option<ClusterMap>,
    pub leaders: BTreeMap<GroupId, NodeId>,
    pub purge_floor: Timestamp,
    pub floors: Floors,
    pub hand_over: Option<(GroupId, NodeId)>,
}

pub(crate) async fn send_heartbeats(node: Arc<Node>) {
    let (mut ticks, mut floors_raised) = (every(INTERVAL), Instant::now());
    loop {
        ticks.tick().await;
        let report = report(&node);
        let oldest_snapshot = report.oldest_snapshot;
        if let Ok(orders) =
            node.ask_meta::<Orders>(Instant::now() + PATIENCE, MetaRequest::Heartbeat(report)).await
        {
            if floors_raised.elapsed() >= FLOOR_INTERVAL {
                floors_raised = Instant::now();
                node.shards().for_each(|replica| raise_floors(&node, replica, orders.floors));
            }
            obey(&node, orders, oldest_snapshot).await;
        }
    }
}

fn report(node: &Node) -> Report {
    // Read in this order, so that a session that begins in between is covered by the first.
    let future_snapshots = node.oldest_future_snapshot();
    let (oldest_snapshot, oldest_writer) = node.sessions.oldest();
    let leads = node
        .replicas()
        .into_iter()
        .filter_map(|replica| Some((replica.group, replica.term().ok()?.0)));
    let settled =
        |replica: Arc<Replica>| (replica.group, replica.core.lock().shard.state().settled_below());
    Report {
        node: node.id(),
        address: node.directory.address.clone(),
        map_version: node.directory.map().map_or(0, |map| map.version),
        oldest_snapshot: oldest_snapshot
            .map_or(future_snapshots, |oldest| oldest.min(future_snapshots)),
        oldest_writer,
        leads: leads.collect(),
        settled_below: node.shards().map(settled).collect(),
    }
}

async fn obey(node: &Arc<Node>, orders: Orders, oldest_snapshot: Timestamp) {
    if let Some(map) = orders.map {
        node.adopt(map).await;
    }
    for (group, leader) in
        orders.leaders.into_iter().filter(|(group, _)| node.replica(*group).is_err())
    {
        node.directory.note_leader(group, Some(leader));
    }
    for replica in node.shards() {
        replica.core.lock().shard.raise_purge_floor(orders.purge_floor.min(oldest_snapshot));
    }
    if let Some((group, to)) = orders.hand_over
        && let Ok(replica) = node.replica(group)
    {
        replica.hand_over(to).await;
    }
}

fn raise_floors(node: &Node, replica: Arc<Replica>, ordered: Floors) {
    let floors = replica.core.lock().shard.state().floors;
    let raised = Floors { admit: ordered.admit.min(floors.admit.plus(FLOOR_STEP)), ..ordered };
    let is_higher = raised.admit > floors.admit || raised.forget > floors.forget;
    if let Some(term) = replica.term().ok().filter(|_| is_higher && replica.is_in_touch()) {
        let raise = Command::RaiseFloors(raised);
        node.life.spawn(async move { drop(replica.propose(term, raise, PATIENCE).await) });
    }
}
