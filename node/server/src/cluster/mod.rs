//! Who is in the cluster, what each node holds, and how that comes to be.

mod directory;
pub(crate) mod founding;
mod ids;
mod map;
mod placement;
mod software;

pub(crate) use directory::{Condition, Directory, News};
pub(crate) use ids::{ClusterId, NodeId, ReplicaId, ShardId};
pub(crate) use map::{ClusterMap, Group, NodeInfo, NodeState};
pub(crate) use placement::{Membership, Placement, Role, majority_of};
pub(crate) use software::{Protocols, Software};
