//! What the replicas of one group say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use troth_engine::LogId;
use troth_engine::store::Chunk;

use super::encoding::Ballot;
use crate::cluster::ReplicaId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftRequest {
    Append {
        vote: Ballot,
        previous: Option<LogId>,
        entries: Vec<(LogId, Bytes)>,
        committed: Option<LogId>,
    },
    Vote {
        vote: Ballot,
        last: Option<LogId>,
        is_transfer: bool,
        is_trial: bool,
    },
    TakeOver {
        vote: Ballot,
        to: ReplicaId,
        last: Option<LogId>,
    },
    SnapshotChunk(Chunk),
    InstallSnapshot {
        vote: Ballot,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftReply {
    Done,
    Appended(Option<LogId>),
    Conflict(LogId),
    /// The receiver's vote. In answer to an append, it is higher than the sender's.
    Vote {
        vote: Ballot,
        is_granted: bool,
        last: Option<LogId>,
    },
}
