//! The changes that nodes and operators ask for.

use serde::{Deserialize, Serialize};
use troth_engine::Key;
use troth_wire::{Error, Result};

use super::{Survey, is_active};
use crate::cluster::{ClusterMap, NodeId, NodeInfo, NodeState};

const MAX_NODES: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    NodeState(NodeId, NodeState),
    Split(Key),
    Replicas(usize),
}

impl Change {
    pub(in crate::meta) fn make(&self, map: &mut ClusterMap, survey: &Survey) -> Result<()> {
        match *self {
            Self::NodeState(node, state) => set_state(map, survey, node, state),
            Self::Split(ref key) => map.begin_split(key),
            Self::Replicas(replicas) => set_replicas(map, replicas),
        }
    }
}

/// Takes in a node that has reported, whether it is new, has moved or has been upgraded.
pub(in crate::meta) fn admit(map: &mut ClusterMap, id: NodeId, info: &NodeInfo) {
    let address = &*info.address;
    let state = match map.nodes.get(&id).map(|node| node.state) {
        Some(NodeState::Replaced) => NodeState::Active,
        Some(state) => state,
        None if map.removed.contains(&id) || map.nodes.len() >= MAX_NODES => return,
        None => {
            tracing::info!(node = %id, address, "a node has joined");
            let former = map.nodes.values_mut().filter(|node| node.address == address);
            let former = former.filter(|node| node.state != NodeState::Removing);
            former.for_each(|node| node.state = NodeState::Replaced);
            NodeState::Active
        }
    };
    map.nodes.insert(id, NodeInfo { state, ..info.clone() });
    map.replicas = map.replicas.max(map.replicas_goal.min(active_nodes(map)));
}

fn active_nodes(map: &ClusterMap) -> usize {
    map.nodes.keys().filter(|&&node| is_active(map, node)).count()
}

fn set_state(map: &mut ClusterMap, survey: &Survey, node: NodeId, state: NodeState) -> Result<()> {
    let Some(NodeInfo { state: old, .. }) = map.nodes.get(&node) else {
        let is_done = state == NodeState::Removing && map.removed.contains(&node);
        return if is_done {
            Ok(())
        } else {
            Err(Error::invalid(format!("node {node} is not a member")))
        };
    };
    if state != NodeState::Active && state != *old && map.holds_replicas(node) {
        check_may_empty(map, survey, node, state)?;
    }
    map.nodes.entry(node).and_modify(|node| node.state = state);
    Ok(())
}

fn check_may_empty(
    map: &ClusterMap,
    survey: &Survey,
    node: NodeId,
    state: NodeState,
) -> Result<()> {
    let mut held = map.serving().filter(|group| group.placement.seat_of(node).is_some());
    if let Some(group) = held.find(|group| !survey.has_live_majority(group.placement.voters())) {
        return Err(Error::invalid(format!(
            "{} has no live majority, so no replica of it can be moved; bring its nodes back first",
            group.id.group
        )));
    }
    let stays = |&&other: &&NodeId| other != node && is_active(map, other) && survey.is_live(other);
    let (staying, replicas) = (map.nodes.keys().filter(stays).count(), map.replicas);
    // Dropping a dead node loses no copy, so that needs no new place for one.
    let is_writing_off = state == NodeState::Removing && !survey.is_live(node);
    if staying < replicas && !is_writing_off {
        let cost = if 2 * staying > replicas { "one of its copies" } else { "its majority" };
        return Err(Error::invalid(format!(
            "emptying node {node} would cost a shard {cost}: it needs {replicas} live nodes, and \
             {staying} would be left; add a node first, or lower the copies with `troth replicas`"
        )));
    }
    Ok(())
}

fn set_replicas(map: &mut ClusterMap, replicas: usize) -> Result<()> {
    ClusterMap::check_replicas(replicas)?;
    let nodes = active_nodes(map);
    if replicas > nodes {
        return Err(Error::invalid(format!(
            "{replicas} replicas need as many nodes, and there are {nodes}; add nodes first"
        )));
    }
    (map.replicas, map.replicas_goal) = (replicas, replicas);
    Ok(())
}
