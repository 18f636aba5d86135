//! The Rust client of Troth.
//!
//! ```no_run
//! # async fn example() -> troth_client::Result<()> {
//! use troth_client::{Client, Config, Options};
//!
//! let client = Client::connect("troth://127.0.0.1:7654", Config::default()).await?;
//! client
//!     .run(Options::default(), async |tx| {
//!         tx.add("alice", -30).await?;
//!         tx.add("bob", 30).await
//!     })
//!     .await?;
//! # Ok(())
//! # }
//! ```
//!
//! Every future may be dropped at any moment. Dropping one that belongs to a [`Transaction`]
//! rolls that back, unless its commit is already under way; then it is all or nothing.
//!
//! What these pages show keeps working in later releases. Structs may gain fields, so build
//! [`Config`] and [`Options`] with `..Default::default()`, and take any apart with `..`.

#![warn(missing_docs)]

mod admin;
mod autocommit;
mod batch;
mod client;
mod gateways;
mod ids;
mod operation;
mod options;
mod outcome;
mod retry;
mod scan;
mod session;
mod transaction;
mod url;
mod verify;
mod watch;
mod xa;

pub use batch::Batch;
pub use bytes::Bytes;
pub use client::{Client, Config};
pub use options::{Isolation, Lock, Options};
#[doc(hidden)]
pub use retry::Retry;
pub use scan::{KeyRange, Scan};
pub use transaction::{Savepoint, Transaction};
pub use troth_wire::{Code, Error, Result};
pub use url::Url;
pub use verify::Comparison;
pub use watch::{Change, Watch, Write};
pub use xa::Prepared;

/// The sizes beyond which a call fails with [`Code::LimitExceeded`].
pub mod limits {
    pub use troth_wire::limits::{
        CALL_BYTES, CALL_KEYS, KEY_BYTES, TRANSACTION_BYTES, VALUE_BYTES, XID_BYTES,
    };
}

/// What a cluster says of itself, to [`Client::status`], [`Client::transactions`] and
/// [`Client::verify`].
pub mod status {
    pub use troth_wire::pb::lock_status::Target;
    pub use troth_wire::pb::{
        GroupStatus, Lock, LockStatus, NodeState, NodeStatus, Range, ReplicaChecksum, ShardStatus,
        Status, TransactionState, TransactionStatus,
    };
}
