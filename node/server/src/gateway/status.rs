//! The cluster as this node sees it. It asks nobody, so it answers without a majority too.

use troth_wire::pb;

use super::read::range_of;
use crate::Node;
use crate::cluster::{Condition, Group, NodeId, NodeState, Role};

impl From<NodeState> for pb::NodeState {
    fn from(state: NodeState) -> Self {
        match state {
            NodeState::Active => Self::Active,
            NodeState::Draining => Self::Draining,
            NodeState::Removing => Self::Removing,
            NodeState::Replaced => Self::Replaced,
        }
    }
}

impl Node {
    pub(crate) fn status(&self) -> pb::Status {
        let node = self.id().to_string();
        let Ok(map) = self.directory.map() else {
            return pb::Status { node, ..pb::Status::default() };
        };
        let nodes = self.directory.members().into_iter().filter_map(|(id, address)| {
            let info = map.nodes.get(&id)?;
            Some(pb::NodeStatus {
                id: id.to_string(),
                address,
                live: self.peers.reaches(id),
                zone: info.zone.clone(),
                version: info.software.release.clone(),
                protocol: info.software.protocols.newest,
                state: pb::NodeState::from(info.state).into(),
                disk_full: self.directory.is(id, Condition::DiskFull),
                stopping: self.directory.is(id, Condition::Stopping),
            })
        });
        let shards = map.shards().map(|shard| {
            let bytes =
                self.directory.news.read().get(&shard.id.group).map_or(0, |news| news.bytes);
            pb::ShardStatus {
                id: shard.id.group.0,
                epoch: shard.id.epoch.0,
                range: Some(range_of(shard.span.clone())),
                group: Some(self.group_status(shard)),
                bytes,
                splitting: shard.child.is_some(),
            }
        });
        pb::Status {
            cluster: map.cluster.to_string(),
            node,
            nodes: nodes.collect(),
            meta: map.serving().last().map(|meta| self.group_status(meta)),
            shards: shards.collect(),
            replicas: map.replicas as u32,
            protocol: map.protocol(),
        }
    }

    fn group_status(&self, Group { id, placement, .. }: &Group) -> pb::GroupStatus {
        let serves = |leader| match self.replica(id.group) {
            Ok(replica) if leader == self.id() => replica.term().is_ok() && replica.is_in_touch(),
            _ => self.peers.reaches(leader),
        };
        let leader = self.directory.leader(id.group).filter(|&leader| serves(leader));
        let news = self.directory.news.read();
        let behind = news.get(&id.group).map_or(&[][..], |news| &news.behind);
        pb::GroupStatus {
            leader: leader.map(|leader| leader.to_string()),
            replicas: names(placement.voters()),
            joining: names(placement.nodes_where(Role::is_joining)),
            leaving: names(placement.nodes_where(|role| role == Role::Leaving)),
            behind: names(placement.voters().filter(|voter| behind.contains(voter))),
        }
    }
}

fn names(nodes: impl Iterator<Item = NodeId>) -> Vec<String> {
    nodes.map(|node| node.to_string()).collect()
}
