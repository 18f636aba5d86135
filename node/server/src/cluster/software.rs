//! What a node runs, and which other releases it can be in a cluster with.
//!
//! Each node names the versions that it speaks when it opens a link, and in its heartbeats. So the
//! map has those of every member, live or not, and a release that brings a new message or a new kind
//! of log entry can hold that back until all of them know it.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Software {
    pub protocols: Protocols,
    /// For people only.
    pub release: String,
}

/// A run of versions of the protocol between nodes, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protocols {
    pub oldest: u32,
    pub newest: u32,
}

impl Default for Software {
    /// This release.
    fn default() -> Self {
        Self { protocols: Protocols::OWN, release: env!("CARGO_PKG_VERSION").into() }
    }
}

impl Protocols {
    pub const OWN: Self = Self { oldest: 1, newest: 1 };

    /// A link speaks the newest version that both of its ends do, so there must be one.
    pub fn overlaps(self, other: Self) -> bool {
        self.oldest.max(other.oldest) <= self.newest.min(other.newest)
    }
}

impl fmt::Display for Protocols {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self { oldest, newest } if oldest == newest => write!(f, "version {oldest}"),
            Self { oldest, newest } => write!(f, "versions {oldest} to {newest}"),
        }
    }
}
