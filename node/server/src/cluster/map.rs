//! The cluster map: the nodes, the shards, and where their replicas are.
//!
//! The meta group keeps it, and each node has a copy. Every change to the cluster is first written
//! here as an intention, then carried out by the groups, and then written here as done.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use troth_engine::{Epoch, GroupId, Key, Span};
use troth_wire::{Error, Result, limits};

use super::{ClusterId, NodeId, Placement, ShardId, Software};

const DEFAULT_REPLICAS: usize = 3;
const MAX_REPLICAS: usize = 9;
const MAX_SHARDS: usize = 1_024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    pub version: u64,
    /// The copies that each group should have.
    pub replicas: usize,
    /// What `replicas` rises to as nodes join.
    pub replicas_goal: usize,
    pub nodes: BTreeMap<NodeId, NodeInfo>,
    /// These may never come back.
    pub removed: BTreeSet<NodeId>,
    /// The meta group, the shards, and the halves that are being split off.
    pub groups: BTreeMap<GroupId, Group>,
    /// The shards by their first keys. They cover every key.
    starts: BTreeMap<Key, GroupId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    /// What it ran when it last reported.
    pub software: Software,
    /// Where it was last known to be.
    pub address: String,
    pub zone: String,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    #[default]
    Active,
    Draining,
    /// It is dropped once it is empty.
    Removing,
    /// A new node has its address. It is emptied and dropped, unless it is heard from again.
    Replaced,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub id: ShardId,
    pub span: Span,
    pub placement: Placement,
    /// What it was split from.
    pub parent: Option<ShardId>,
    /// The half that is being split off.
    pub child: Option<GroupId>,
}

impl Group {
    /// Whether it is being split or moved.
    pub fn is_changing(&self) -> bool {
        self.child.is_some() || !self.placement.is_settled()
    }
}

impl ClusterMap {
    /// The map of a new cluster, with replicas and first leaders dealt round the nodes.
    pub fn plan(
        cluster: ClusterId,
        nodes: BTreeMap<NodeId, NodeInfo>,
        replicas: Option<usize>,
        split_at: &[Key],
    ) -> Result<Self> {
        let replicas_goal = replicas.unwrap_or(DEFAULT_REPLICAS);
        let replicas = replicas.unwrap_or(DEFAULT_REPLICAS.min(nodes.len()));
        Self::check_replicas(replicas)?;
        if replicas > nodes.len() {
            return Err(Error::invalid(format!(
                "{replicas} replicas need as many nodes, and there are {}; ask for fewer, or start \
                 all the nodes with one --join list",
                nodes.len()
            )));
        }
        let place_in_zone =
            |id: &NodeId| nodes.range(..id).filter(|n| n.1.zone == nodes[id].zone).count();
        let ring = nodes.keys().copied().sorted_by_key(|id| (place_in_zone(id), &nodes[id].zone));
        let spans = Self::spans(split_at)?;
        let starts = spans.iter().map(|span| span.start.clone()).zip((1..).map(GroupId)).collect();
        let shards = (1..).map(GroupId).zip(spans);
        let groups = shards.chain([(GroupId::META, Span::default())]).enumerate();
        let groups = groups.map(|(index, (group, span))| {
            let placement = Placement::of(ring.clone().cycle().skip(index).take(replicas));
            let id = ShardId { group, epoch: Epoch::default() };
            (group, Group { id, span, placement, parent: None, child: None })
        });
        let (groups, removed) = (groups.collect(), BTreeSet::new());
        Ok(Self { cluster, version: 1, replicas, replicas_goal, nodes, removed, groups, starts })
    }

    pub fn check_replicas(replicas: usize) -> Result<()> {
        match replicas {
            0 => Err(Error::invalid("a shard needs one replica at least")),
            1..=MAX_REPLICAS => Ok(()),
            _ => Err(limits::exceeded(format_args!("{replicas} replicas"), MAX_REPLICAS)),
        }
    }

    /// The spans that `split_at` cuts the key space into.
    pub fn spans(split_at: &[Key]) -> Result<Vec<Span>> {
        split_at.iter().try_for_each(|key| check_cut(key))?;
        let cuts = split_at.iter().cloned().sorted().dedup().collect_vec();
        check_shard_count(cuts.len() + 1)?;
        let starts = [Key::new()].into_iter().chain(cuts.clone());
        let ends = cuts.into_iter().map(Some).chain([None]);
        Ok(starts.zip(ends).map(|(start, end)| Span { start, end }).collect())
    }

    /// In key order.
    pub fn shards(&self) -> impl Iterator<Item = &Group> {
        self.starts.values().map(|group| &self.groups[group])
    }

    /// The shards, then the meta group.
    pub fn serving(&self) -> impl Iterator<Item = &Group> {
        self.shards().chain([&self.groups[&GroupId::META]])
    }

    pub fn shard_of(&self, key: &[u8]) -> &Group {
        let mut up_to_key = self.starts.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        &self.groups[up_to_key.next_back().expect("the first shard starts at the first key").1]
    }

    /// Each shard that holds a part of `span`, with that part, in key order.
    pub fn parts_of(&self, span: &Span) -> impl Iterator<Item = (ShardId, Span)> {
        let from_first = self.starts.range(self.shard_of(&span.start).span.start.clone()..);
        let shards = from_first.map(|(_, group)| &self.groups[group]);
        shards.map_while(|shard| Some((shard.id, shard.span.intersection(span)?)))
    }

    /// What `group` was split from, what that was split from, and so on.
    pub fn ancestors(&self, group: &Group) -> impl Iterator<Item = ShardId> {
        std::iter::successors(group.parent, |parent| self.groups[&parent.group].parent)
    }

    /// The newest version of the protocol between nodes that every member speaks.
    pub fn protocol(&self) -> u32 {
        self.nodes.values().map(|node| node.software.protocols.newest).min().unwrap_or_default()
    }

    pub fn holds_replicas(&self, node: NodeId) -> bool {
        self.groups.values().any(|group| group.placement.seat_of(node).is_some())
    }

    /// Orders a split at `key`, unless it has been made or ordered already. This cannot be undone.
    pub fn begin_split(&mut self, key: &Key) -> Result<()> {
        check_cut(key)?;
        if self.groups.values().any(|group| group.span.start == key) {
            return Ok(());
        }
        check_shard_count(self.groups.len())?;
        let parent = self.shard_of(key);
        if parent.is_changing() {
            let group = parent.id.group;
            return Err(Error::unavailable(format!("{group} is being split or moved; try again")));
        }
        let id =
            ShardId { group: GroupId(self.groups.len() as u64), epoch: parent.id.epoch.next() };
        let (span, placement) = (parent.span.halves(key).1, parent.placement.inherited());
        let parent = parent.id;
        self.groups
            .insert(id.group, Group { id, span, placement, parent: Some(parent), child: None });
        self.group_mut(parent.group).child = Some(id.group);
        Ok(())
    }

    /// Sends the keys of the new half of `group` there from now on.
    pub fn finish_split(&mut self, group: GroupId) {
        let Some(child) = self.group_mut(group).child.take() else { return };
        let cut = self.groups[&child].span.start.clone();
        self.starts.insert(cut.clone(), child);
        let parent = self.group_mut(group);
        (parent.span.end, parent.id.epoch) = (Some(cut), parent.id.epoch.next());
    }

    pub fn group_mut(&mut self, group: GroupId) -> &mut Group {
        self.groups.get_mut(&group).expect("a group never leaves the map")
    }
}

fn check_cut(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(Error::invalid("a shard cannot be split at the empty key, which is the first"));
    }
    limits::check_key(key)
}

fn check_shard_count(shards: usize) -> Result<()> {
    if shards > MAX_SHARDS {
        return Err(limits::exceeded(format_args!("a cluster of {shards} shards"), MAX_SHARDS));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(zones: &str, replicas: Option<usize>, split_at: &[&'static str]) -> Result<ClusterMap> {
        let node = |zone: char| NodeInfo { zone: zone.into(), ..NodeInfo::default() };
        let nodes = (1..).map(NodeId).zip(zones.chars().map(node)).collect();
        let split_at = split_at.iter().map(|&key| Key::from(key)).collect_vec();
        ClusterMap::plan(ClusterId(1), nodes, replicas, &split_at)
    }

    #[test]
    fn split_keys_are_sorted_and_each_starts_a_shard() {
        let map = plan("a", None, &["t", "g", "t"]).unwrap();
        let group = |key: &str| map.shard_of(key.as_bytes()).id.group.0;
        assert_eq!(["", "f", "g", "s", "t", "\u{ff}"].map(group), [1, 1, 2, 2, 3, 3]);
    }

    #[test]
    fn replicas_and_first_leaders_are_spread_evenly_over_nodes_and_zones() {
        let map = plan("aabbcc", None, &["b", "c", "d", "e", "f"]).unwrap();
        let voters = || map.shards().map(|shard| shard.placement.voters().collect_vec());
        assert!(voters().map(|voters| voters[0]).all_unique());
        assert!(voters().flatten().counts().values().all(|&count| count == 3));
        assert!(voters().all(|voters| voters.iter().map(|id| &map.nodes[id].zone).all_unique()));
    }

    #[test]
    fn a_split_takes_effect_only_when_it_is_finished() {
        let mut map = plan("a", None, &["m"]).unwrap();
        let parts = |map: &ClusterMap| {
            let span = Span::new("a", "z");
            map.parts_of(&span).map(|(id, _)| (id.group.0, id.epoch.0)).collect_vec()
        };
        map.begin_split(&"f".into()).and_then(|()| map.begin_split(&"f".into())).unwrap();
        assert!(map.begin_split(&"c".into()).unwrap_err().message.contains("being split"));
        assert_eq!(parts(&map), [(1, 0), (2, 0)]);
        map.finish_split(GroupId(1));
        assert_eq!(parts(&map), [(1, 1), (3, 1), (2, 0)]);
        assert_eq!(map.shard_of(b"f").span, Span::new("f", "m"));
    }

    #[test]
    fn an_impossible_plan_is_refused() {
        assert!(plan("aa", Some(3), &[]).unwrap_err().message.contains("3 replicas need"));
        assert!(plan("a", None, &[""]).unwrap_err().message.contains("empty key"));
    }
}
