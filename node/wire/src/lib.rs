//! Troth's protocol: messages, errors, limits, and the links that carry them.

mod codec;
mod error;
pub mod grpc;
pub mod limits;
pub mod link;
mod mutex;
mod quoted;
mod status;
pub mod tls;

pub use codec::check_elements;
pub use error::{Error, Result};
pub use mutex::Mutex;
pub use pb::Code;
pub use quoted::Quoted;

/// The client protocol, generated from `troth.proto`.
#[allow(clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("troth.v1");
}

/// The service that carries the messages between nodes.
pub mod peer {
    tonic::include_proto!("troth.peer");
}

/// Opens links from a client to nodes.
pub type ClientDialer = dyn link::Dialer<pb::Request, pb::Response>;

/// The port that a node listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 7654;
