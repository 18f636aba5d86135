//! What a cluster's status means.

use crate::pb::{GroupStatus, NodeState, NodeStatus, Status, TransactionState};

/// Fewer characters would too easily name a node by accident.
const SHORTEST_ID: usize = 4;

fn word(constant: &str, prefix: &str) -> String {
    constant.trim_start_matches(prefix).to_ascii_lowercase()
}

impl NodeState {
    /// Such as `draining`.
    pub fn name(self) -> String {
        word(self.as_str_name(), "NODE_STATE_")
    }
}

impl TransactionState {
    /// Such as `committing`.
    pub fn name(self) -> String {
        word(self.as_str_name(), "TRANSACTION_STATE_")
    }
}

impl GroupStatus {
    /// Every node that has a copy, or a part of one.
    pub fn holders(&self) -> impl Iterator<Item = &String> {
        self.replicas.iter().chain(&self.joining).chain(&self.leaving)
    }
}

impl Status {
    /// The shards in key order, then the meta group.
    pub fn groups(&self) -> impl Iterator<Item = &GroupStatus> {
        self.shards.iter().flat_map(|shard| &shard.group).chain(&self.meta)
    }

    pub fn node(&self, id: &str) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The one node that has `name` as its address, its id or the start of its id.
    pub fn node_named(&self, name: &str) -> crate::Result<&NodeStatus> {
        let is_named = |node: &&NodeStatus| {
            node.address == name || (name.len() >= SHORTEST_ID && node.id.starts_with(name))
        };
        match self.nodes.iter().filter(is_named).collect::<Vec<_>>()[..] {
            [node] => Ok(node),
            [_, _, ..] => {
                Err(crate::Error::invalid(format!("{name:?} names several nodes; give a whole id")))
            }
            _ => Err(crate::Error::invalid(format!(
                "there is no node {name:?}; `troth status` lists them"
            ))),
        }
    }

    /// Whether the cluster exists, and the meta group and every shard have a leader.
    pub fn is_ready(&self) -> bool {
        self.meta.is_some() && self.groups().all(|group| group.leader.is_some())
    }

    /// The voters of `group` that are live and keeping up.
    pub fn sound_replicas<'a>(
        &'a self,
        group: &'a GroupStatus,
    ) -> impl Iterator<Item = &'a String> {
        let is_live = |id: &str| self.node(id).is_some_and(|node| node.live && !node.stopping);
        group.replicas.iter().filter(move |id| is_live(id) && !group.behind.contains(id))
    }

    pub fn is_under_replicated(&self, group: &GroupStatus) -> bool {
        self.sound_replicas(group).count() < self.replicas as usize
    }

    /// Whether no replica is moving and no shard is being split.
    pub fn is_settled(&self) -> bool {
        self.groups().all(|group| group.joining.is_empty() && group.leaving.is_empty())
            && self.shards.iter().all(|shard| !shard.splitting)
    }

    /// How many groups have a copy on the node `id`.
    pub fn held_by(&self, id: &str) -> usize {
        self.groups().filter(|group| group.holders().any(|holder| holder == id)).count()
    }

    /// Whether every group would keep a sound majority without the node `id`.
    pub fn can_spare(&self, id: &str) -> bool {
        let keeps_majority = |group: &GroupStatus| {
            let others = self.sound_replicas(group).filter(|other| *other != id).count();
            group.holders().all(|holder| holder != id)
                || 2 * others > group.replicas.len() + group.leaving.len()
        };
        self.is_ready() && self.groups().all(keeps_majority)
    }

    /// What is wrong, worst first, each with what to do about it.
    pub fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        if let Some(groups) = self.name_groups(|group| group.leader.is_none()) {
            problems.push(format!(
                "No leader for {groups}. If this lasts, bring back a majority of the replicas."
            ));
        }
        for node @ NodeStatus { id, address, .. } in &self.nodes {
            let trouble = match node.state() {
                _ if node.disk_full => "has a full disk, so its shards refuse writes. Make room.",
                _ if node.live => continue,
                NodeState::Replaced | NodeState::Removing => "is gone, and is being removed.",
                _ => "is unreachable. Start it again, or replace it.",
            };
            problems.push(format!("Node {id} at {address} {trouble}"));
        }
        if let Some(groups) = self.name_groups(|group| self.is_under_replicated(group)) {
            let is_in_use = |node: &&NodeStatus| node.live && node.state() == NodeState::Active;
            let (replicas, nodes) = (self.replicas, self.nodes.iter().filter(is_in_use).count());
            let outlook = match nodes < replicas as usize {
                true => "There are too few live nodes to make them.",
                false => "They will catch up, or be rebuilt.",
            };
            problems.push(format!("Fewer than {replicas} sound copies of {groups}. {outlook}"));
        }
        problems
    }

    fn name_groups(&self, is_named: impl Fn(&GroupStatus) -> bool) -> Option<String> {
        let shards = self.shards.iter().filter(|shard| shard.group.as_ref().is_some_and(&is_named));
        let ids: Vec<_> = shards.map(|shard| shard.id.to_string()).collect();
        let shards = match ids.len() {
            0 => None,
            1 => Some(format!("shard {}", ids[0])),
            2..=8 => Some(format!("shards {}", ids.join(", "))),
            many => Some(format!("{many} shards")),
        };
        let meta = self.meta.as_ref().is_some_and(is_named).then(|| "the meta group".to_owned());
        shards.into_iter().chain(meta).reduce(|shards, meta| format!("{shards} and {meta}"))
    }
}
