//! Who is in the cluster, and how it comes to exist.

mod directory;
pub(crate) mod founding;
mod map;

pub(crate) use directory::Directory;
pub(crate) use map::{ClusterId, ClusterMap, Epoch, NodeId, Placement, ReplicaId};
