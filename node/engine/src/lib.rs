//! Troth's storage engine.
//!
//! It is synchronous, and knows no network, clock or consensus. From the bottom up:
//!
//! - [`disk`] is the seam through which every byte passes.
//! - [`wal`] is the one log that all Raft groups of a node share.
//! - [`store`] holds their checkpoints.
//! - [`shard`] is a group's state machine: versions, prepared transactions and outcomes.
//! - [`lock_table`] decides which transaction waits for which, and [`deadlock`] which one loses.

#[cfg(test)]
mod arbitrary;
pub mod codec;
pub mod deadlock;
pub mod disk;
mod error;
mod ids;
pub mod lock_table;
pub mod shard;
mod span;
mod span_set;
pub mod store;
pub mod wal;
mod write_set;

pub use error::{Error, Result};
pub use ids::{Epoch, GroupId, LogId, Timestamp, TxnId};
pub use span::{Direction, Span, Target};
pub use span_set::SpanSet;
pub use write_set::{Points, Step, WriteSet};

pub type Key = bytes::Bytes;
/// What a key holds. `None` is absent, or deleted.
pub type Value = Option<bytes::Bytes>;
