//! The cluster map: the nodes, the shards, and where their replicas are.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use troth_engine::{GroupId, Key, Span};
use troth_wire::{Error, Result, limits};

const DEFAULT_REPLICAS: usize = 3;
const MAX_SHARDS: usize = 256;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

id!(
    /// Random, and chosen once by `troth init`.
    ClusterId, "{:016x}"
);
id!(
    /// Random, and kept in the data folder. A wiped disk is a new node.
    NodeId, "{:016x}"
);
id!(
    /// A member of one Raft group. It is never used twice in that group.
    ReplicaId, "{}"
);
id!(
    /// Rises whenever a shard's span changes.
    Epoch, "{}"
);

impl From<u64> for ReplicaId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

/// The replicas of a group. The one with the lowest id starts the group and leads it first.
pub type Placement = BTreeMap<ReplicaId, NodeId>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    pub version: u64,
    /// The address at which each node was last known to be.
    pub nodes: BTreeMap<NodeId, String>,
    pub meta: Placement,
    /// In key order, covering every key.
    pub shards: Vec<ShardInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardInfo {
    pub group: GroupId,
    pub epoch: Epoch,
    pub span: Span,
    pub placement: Placement,
}

impl ClusterMap {
    /// The map of a new cluster, with replicas and first leaders dealt round the nodes.
    pub fn plan(
        cluster: ClusterId,
        nodes: BTreeMap<NodeId, String>,
        replicas: Option<usize>,
        split_at: &[Key],
    ) -> Result<Self> {
        let replicas = replicas.unwrap_or(DEFAULT_REPLICAS.min(nodes.len()));
        if replicas > nodes.len() {
            return Err(Error::invalid(format!(
                "{replicas} replicas need as many nodes, and there are {}; ask for fewer, or start \
                 all the nodes with one --join list",
                nodes.len()
            )));
        }
        let place = |first: usize| -> Placement {
            let chosen = nodes.keys().copied().cycle().skip(first).take(replicas);
            (1..).map(ReplicaId).zip(chosen).collect()
        };
        let shards = (0..).zip(Self::spans(split_at)?).map(|(index, span)| ShardInfo {
            group: GroupId(index as u64 + 1),
            epoch: Epoch(1),
            span,
            placement: place(index),
        });
        let shards = shards.collect_vec();
        Ok(Self { cluster, version: 1, meta: place(shards.len()), shards, nodes })
    }

    /// The spans that `split_at` cuts the key space into.
    pub fn spans(split_at: &[Key]) -> Result<Vec<Span>> {
        split_at.iter().try_for_each(|key| limits::check_key(key))?;
        if split_at.iter().any(|key| key.is_empty()) {
            return Err(Error::invalid(
                "a shard cannot be split at the empty key, which is the first",
            ));
        }
        let cuts = split_at.iter().cloned().sorted().dedup().collect_vec();
        if cuts.len() >= MAX_SHARDS {
            return Err(limits::exceeded(
                format_args!("a cluster of {} shards", cuts.len() + 1),
                MAX_SHARDS,
            ));
        }
        let starts = [Key::new()].into_iter().chain(cuts.clone());
        let ends = cuts.into_iter().map(Some).chain([None]);
        Ok(starts.zip(ends).map(|(start, end)| Span { start, end }).collect())
    }

    pub fn shard_of(&self, key: &[u8]) -> &ShardInfo {
        &self.shards[self.shards.partition_point(|shard| shard.span.start <= key) - 1]
    }

    /// Each shard that holds a part of `span`, with that part, in key order.
    pub fn parts_of(&self, span: &Span) -> impl DoubleEndedIterator<Item = (GroupId, Span)> {
        self.shards.iter().filter_map(|shard| Some((shard.group, shard.span.intersection(span)?)))
    }

    pub fn shard(&self, group: GroupId) -> Option<&ShardInfo> {
        self.shards.iter().find(|shard| shard.group == group)
    }

    pub fn epoch(&self, group: GroupId) -> Epoch {
        self.shard(group).map_or_else(Epoch::default, |shard| shard.epoch)
    }

    /// The meta group, then the shards.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Placement)> {
        let shards = self.shards.iter().map(|shard| (shard.group, &shard.placement));
        [(GroupId::META, &self.meta)].into_iter().chain(shards)
    }

    pub fn placement(&self, group: GroupId) -> &Placement {
        self.shard(group).map_or(&self.meta, |shard| &shard.placement)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(nodes: u64, replicas: Option<usize>, split_at: &[&'static str]) -> Result<ClusterMap> {
        let nodes = (1..=nodes).map(|id| (NodeId(id), String::new())).collect();
        let split_at = split_at.iter().map(|&key| Key::from(key)).collect_vec();
        ClusterMap::plan(ClusterId(1), nodes, replicas, &split_at)
    }

    #[test]
    fn split_keys_are_sorted_and_each_starts_a_shard() {
        let map = plan(1, None, &["t", "g", "t"]).unwrap();
        let group = |key: &str| map.shard_of(key.as_bytes()).group.0;
        assert_eq!(["", "f", "g", "s", "t", "\u{ff}"].map(group), [1, 1, 2, 2, 3, 3]);
    }

    #[test]
    fn replicas_and_first_leaders_are_spread_evenly() {
        let map = plan(5, None, &["b", "c", "d", "e"]).unwrap();
        let placements = || map.shards.iter().map(|shard| &shard.placement);
        assert!(placements().map(|placement| placement[&ReplicaId(1)]).all_unique());
        assert!(placements().flat_map(|p| p.values()).counts().values().all(|&count| count == 3));
    }

    #[test]
    fn an_impossible_plan_is_refused() {
        assert!(plan(2, Some(3), &[]).unwrap_err().message.contains("3 replicas need"));
        assert!(plan(1, None, &[""]).unwrap_err().message.contains("empty key"));
    }
}
