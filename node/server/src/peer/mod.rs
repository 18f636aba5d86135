//! Talking to other nodes.

mod answer;
mod links;
mod messages;

pub(crate) use answer::{Origin, answer, serve};
pub(crate) use links::{PeerLink, Peers, keep_linked};
pub(crate) use messages::{Fault, Identity, Notice, Outcome, Reply, Request};
pub use messages::{PeerRequest, PeerResponse};
