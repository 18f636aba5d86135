//! The names of clusters, nodes, replicas and shards.

use std::fmt;

use serde::{Deserialize, Serialize};
use troth_engine::{Epoch, GroupId};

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

impl NodeId {
    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self).filter(|id| id.to_string() == text)
    }
}

impl From<u64> for ReplicaId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

/// A group between two splits, during which its keys are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardId {
    pub group: GroupId,
    pub epoch: Epoch,
}

impl ShardId {
    pub const META: Self = Self { group: GroupId::META, epoch: Epoch(0) };
}
