//! All that the choice of a step may depend on.

use std::collections::BTreeMap;

use troth_wire::pb::{self, NodeState, NodeStatus};

/// With fewer copies a shard can never spare a node, so restarts have to interrupt it.
const FEWEST_FOR_A_SPARE: u32 = 3;

/// Pods, claims and members are keyed by their ordinals.
#[derive(Clone, Debug, Default)]
pub struct World {
    pub wanted_nodes: u32,
    pub wanted_replicas: u32,
    pub wants_restore: bool,
    /// Whether it is on record that a backup is yet to be loaded.
    pub owes_restore: bool,
    pub identity: Option<Identity>,
    /// The StatefulSet's number of pods.
    pub size: u32,
    /// Whether the StatefulSet's controller has yet to see its latest change.
    pub is_set_behind: bool,
    pub pods: BTreeMap<u32, Pod>,
    /// The claims that are marked for deletion, each with the id of the node that used it.
    pub retired: BTreeMap<u32, String>,
    /// The ordinals that the members' addresses give.
    pub ordinals: BTreeMap<String, u32>,
    pub restore_job: Option<JobState>,
    /// Why the StatefulSet is not as the spec says.
    pub rejection: Option<String>,
}

/// The record that a cluster was formed. It lasts as long as the volumes are meant to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: String,
    pub awaits_restore: bool,
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub phase: Phase,
    /// Whether it was made from the StatefulSet's present template.
    pub is_current: bool,
    /// What its node says, or why it does not.
    pub view: Result<pb::Status, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Its container is not running.
    Down,
    Running,
    /// The Service leads clients to it.
    Ready,
    Terminating,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JobState {
    Running,
    Succeeded,
    Failed,
}

impl World {
    pub fn views(&self) -> impl Iterator<Item = (u32, &pb::Status)> {
        self.pods.iter().filter_map(|(&ordinal, pod)| Some((ordinal, pod.view.as_ref().ok()?)))
    }

    /// Those of the nodes that are in the recorded cluster.
    fn members_views(&self) -> impl Iterator<Item = (u32, &pb::Status)> {
        let cluster = self.identity.as_ref().map(|identity| &identity.cluster);
        self.views().filter(move |(_, view)| Some(&view.cluster) == cluster)
    }

    /// The view of the meta group's leader, which is the one whose map is current.
    pub fn leading_view(&self) -> Option<(u32, &pb::Status)> {
        self.members_views().find(|(_, view)| {
            view.meta.as_ref().is_some_and(|meta| meta.leader.as_ref() == Some(&view.node))
        })
    }

    pub fn best_view(&self) -> Option<&pb::Status> {
        self.leading_view().or_else(|| self.members_views().next()).map(|(_, view)| view)
    }

    /// Whether the cluster has been formed, and any backup loaded.
    pub fn is_filled(&self) -> bool {
        self.identity.as_ref().is_some_and(|identity| !identity.awaits_restore)
    }

    /// Whether every shard has a leader, and the Service leads to a node.
    pub fn is_serving(&self) -> bool {
        self.leading_view().is_some_and(|(_, view)| view.is_ready())
            && self.pods.values().any(|pod| pod.phase == Phase::Ready && pod.view.is_ok())
    }

    /// The members that have a pod's address, in the order of their ordinals.
    pub fn members<'a>(&self, view: &'a pb::Status) -> Vec<(u32, &'a NodeStatus)> {
        let nodes = view.nodes.iter().filter(|node| node.state() != NodeState::Replaced);
        let mut members: Vec<_> =
            nodes.filter_map(|node| Some((*self.ordinals.get(&node.address)?, node))).collect();
        members.sort_by_key(|(ordinal, _)| *ordinal);
        members
    }

    /// Whether the leader, and every other member that answers, can do without the node `id`.
    pub fn can_spare(&self, id: &str) -> bool {
        let agrees = |view: &pb::Status| match view.replicas < FEWEST_FOR_A_SPARE {
            true => view.problems().is_empty(),
            false => view.can_spare(id),
        };
        let mut others = self.members_views().filter(|(_, view)| view.node != id);
        self.leading_view().is_some_and(|(_, view)| agrees(view))
            && others.all(|(_, it)| agrees(it))
    }

    pub fn can_spare_any(&self) -> bool {
        let live = |view: &'_ pb::Status| {
            view.nodes.iter().filter(|node| node.live).all(|node| self.can_spare(&node.id))
        };
        self.best_view().is_some_and(live)
    }

    /// Why the pod `ordinal` does not answer, if it does not.
    pub fn silence(&self, ordinal: u32) -> Option<&str> {
        match self.pods.get(&ordinal) {
            None => Some("it has yet to be made; the StatefulSet's events tell of any refusal"),
            Some(pod) => pod.view.as_ref().err().map(String::as_str),
        }
    }
}
