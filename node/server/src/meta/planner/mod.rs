//! What should change in the cluster. These are pure functions of the map and a survey.

mod changes;
mod leaders;
mod replicas;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use troth_engine::GroupId;

pub(crate) use self::changes::Change;
pub(super) use self::changes::admit;
pub(super) use self::leaders::hand_overs;
use super::Led;
use crate::cluster::{ClusterMap, NodeId, NodeState, majority_of};

/// The cluster as the meta leader finds it.
pub(crate) struct Survey {
    pub(super) nodes: BTreeMap<NodeId, Health>,
    /// The groups that have a leader.
    pub(super) groups: BTreeMap<GroupId, (NodeId, Led)>,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Health {
    /// Fit to be given more.
    Steady,
    /// Its disk was full of late, so it gets no new replica.
    Crowded,
    /// Just started, or stopping.
    Live,
    Full,
    /// Silent for a few seconds.
    Absent,
    Down,
    /// Silent for so long that its replicas are given up.
    Lost,
}

impl Survey {
    fn health(&self, node: NodeId) -> Health {
        self.nodes.get(&node).copied().unwrap_or(Health::Lost)
    }

    fn is_live(&self, node: NodeId) -> bool {
        self.health(node) <= Health::Full
    }

    fn has_live_majority(&self, voters: impl Iterator<Item = NodeId>) -> bool {
        majority_of(voters, |node| self.is_live(node))
    }

    fn is_dependable(&self, map: &ClusterMap, node: NodeId) -> bool {
        self.health(node) <= Health::Crowded && is_active(map, node)
    }
}

fn is_active(map: &ClusterMap, node: NodeId) -> bool {
    map.nodes.get(&node).is_some_and(|node| node.state == NodeState::Active)
}

/// Records the progress that leaders have reported, and starts what is to be done next.
pub(super) fn revise(map: &mut ClusterMap, survey: &Survey) {
    for (&group, (_, led)) in &survey.groups {
        let Some(entry) = map.groups.get_mut(&group) else { continue };
        led.membership.iter().for_each(|membership| entry.placement.follow(membership));
        // The new half can have a leader only if the split is in the log.
        if entry.child.is_some_and(|child| survey.groups.contains_key(&child)) {
            map.finish_split(group);
            tracing::info!("{group} has been split");
        }
    }
    replicas::place(map, survey);
    for (id, node) in map.nodes.clone() {
        if matches!(node.state, NodeState::Removing | NodeState::Replaced)
            && !map.holds_replicas(id)
        {
            tracing::info!(node = %id, "removed a node");
            map.nodes.remove(&id);
            // Only an operator bars a node. One whose address was taken may just have moved.
            map.removed.extend((node.state == NodeState::Removing).then_some(id));
        }
    }
}
