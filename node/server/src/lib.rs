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
//!
//! The functions that start and stop one return boxed futures. The body of an `async fn` is
//! compiled in each crate that awaits it, and here that would be the whole node, Raft included.

mod cluster;
mod config;
mod departure;
mod failpoint;
mod gateway;
mod hosting;
#[cfg(feature = "simulation")]
mod inspect;
mod life;
mod meta;
mod metrics;
mod node;
mod overload;
mod participant;
mod peer;
mod planted;
mod raft;
mod replica;
mod router;
pub mod seams;
mod settle;
mod storage;
mod timestamps;
mod xa;

pub use config::{Budget, Config, Policy};
pub use hosting::{Embedded, Server, ServerConfig};
pub use life::NodeError;
pub use node::Node;
pub use peer::{PeerRequest, PeerResponse};
#[cfg(feature = "simulation")]
pub use {inspect::Contents, planted::Bug};
