//! A Troth node.
//!
//! ```text
//!  client --> gateway --router--> participant --> replica --> raft --> storage
//!                |                (a shard's leader)           |
//!                +--> timestamps --> meta leader               +--> peers
//! ```
//!
//! [`Server`] runs a node on a socket and [`Embedded`] runs one inside a program. Both are a
//! [`Node`], which reaches the outside only through its [`seams`].

mod cluster;
mod config;
mod failpoint;
mod gateway;
mod hosting;
mod life;
mod meta;
mod metrics;
mod node;
mod participant;
mod peer;
mod raft;
mod replica;
mod router;
pub mod seams;
mod settle;
mod storage;
mod timestamps;
mod xa;

pub use config::{Budget, Config};
pub use hosting::{Embedded, Server, ServerConfig};
pub use life::NodeError;
pub use node::Node;
pub use peer::{PeerRequest, PeerResponse};
