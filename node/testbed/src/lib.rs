//! Clusters of real `troth serve` processes on loopback, for tests and benchmarks.
//!
//! A [`Cluster`] is indexed by node, as in `cluster[0].kill()`. A [`Bank`] puts it under a load
//! that can be audited afterwards. Linux only.

#![warn(missing_docs)]

mod bank;
mod cluster;
mod node;
mod port;
mod process;
mod wait;

pub use bank::{Audit, Bank, Traffic};
pub use cluster::Cluster;
pub use node::Node;
pub use port::Port;
pub use process::{Process, peak_memory_bytes};
pub use wait::{PATIENCE, wait_for, wait_until};
