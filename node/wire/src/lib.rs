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

/// The types and services generated from the `.proto` files.
#[allow(clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("troth.v1");
}

/// Opens links from a client to nodes.
pub type ClientDialer = dyn link::Dialer<pb::Request, pb::Response>;

/// The port that a node listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 7654;
