//! Troth's protocol: messages, errors, limits, and the links that carry them.

mod error;
pub mod grpc;
pub mod limits;
pub mod link;
mod mutex;
mod quoted;

pub use error::{Error, Result};
pub use mutex::Mutex;
pub use pb::Code;
pub use quoted::Quoted;

/// The types and services generated from the `.proto` files.
#[allow(clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("troth.v1");

    impl Status {
        /// Whether the cluster exists, and the meta group and every shard have a leader.
        pub fn is_ready(&self) -> bool {
            let is_led =
                |group: &Option<GroupStatus>| group.as_ref().is_some_and(|g| g.leader.is_some());
            is_led(&self.meta) && self.shards.iter().all(|shard| is_led(&shard.group))
        }
    }
}

/// Opens links from a client to nodes.
pub type ClientDialer = dyn link::Dialer<pb::Request, pb::Response>;

/// The port that a node listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 7654;
