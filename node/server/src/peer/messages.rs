//! What nodes say to each other. The order of fields and variants is part of the protocol.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use troth_engine::deadlock::Cycle;
use troth_engine::shard::{Changes, SnapshotTooOld, Standing};
use troth_engine::{GroupId, Timestamp, TxnId};
use troth_wire::link::CallError;
use troth_wire::{Code, Error};

use crate::cluster::{
    ClusterId, ClusterMap, Condition, NodeId, NodeInfo, Protocols, ReplicaId, ShardId,
};
use crate::meta::{MetaRequest, Orders};
use crate::participant::{Checksum, Closed, Found, Holder, Output, ShardRequest, Stint, Vote};
use crate::raft::{RaftReply, RaftRequest};

/// A message from one node to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerRequest(pub(super) Request);

/// The answer to a [`PeerRequest`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerResponse(pub(super) Outcome<Reply>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Opens every link. All but `Found` are refused unless it named the receiver's cluster.
    /// It is the same in every version, and so is its refusal.
    Hello {
        protocols: Protocols,
        node: NodeId,
        address: String,
        cluster: Option<ClusterId>,
    },
    /// Offers a first map to a node that may have none.
    Found(ClusterMap),
    Raft {
        group: GroupId,
        to: ReplicaId,
        request: RaftRequest,
    },
    /// `patience` bounds each wait for a majority or a timestamp.
    Shard {
        shard: ShardId,
        patience: Duration,
        request: ShardRequest,
    },
    Meta {
        patience: Duration,
        request: MetaRequest,
    },
    Notice(Notice),
}

/// Messages that may be lost, because something slower does the same job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// The gateway is still running these transactions.
    Renew(Vec<TxnId>),
    /// The transaction has ended without a commit.
    Release(GroupId, Stint),
    /// All its participants have prepared, and this is the highest of their timestamps.
    Committed(GroupId, TxnId, Timestamp),
    /// The first transaction of this cycle waits in this shard, and must lose.
    Deadlock(GroupId, Cycle),
    Closed(Vec<(GroupId, Closed)>),
    /// If this node is the transaction's gateway, it is to end it.
    Abort(TxnId),
    Map(Box<ClusterMap>),
    Condition(NodeId, Condition),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// It starts with the versions that the node speaks, which say how to read the rest.
    pub info: NodeInfo,
    pub node: NodeId,
    pub map: Option<ClusterMap>,
    /// Where it has reached other members. The map cannot say so while the meta group is apart.
    pub reaches: Vec<(NodeId, String)>,
}

/// Defines [`Reply`], and the conversions that let a caller name the type that it expects.
macro_rules! replies {
    ($($variant:ident($type:ty),)*) => {
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub(crate) enum Reply { $($variant($type),)* }
        $(
            impl From<$type> for Reply {
                fn from(value: $type) -> Self {
                    Self::$variant(value)
                }
            }

            impl TryFrom<Reply> for $type {
                type Error = Fault;

                fn try_from(reply: Reply) -> Outcome<Self> {
                    if let Reply::$variant(value) = reply { Ok(value) } else { Err(Fault::InDoubt) }
                }
            }
        )*
    };
}

replies! {
    Done(()),
    Identity(Identity),
    Flag(bool),
    Raft(RaftReply),
    Timestamp(Timestamp),
    Orders(Orders),
    Found(Found),
    Output(Output),
    Vote(Vote),
    Standing(Standing),
    Holders(Vec<Holder>),
    Map(ClusterMap),
    Checksum(Checksum),
    Changes(Changes),
}

impl Reply {
    /// About how much memory the keys and values in it take.
    pub fn data_bytes(&self) -> usize {
        match self {
            Self::Found(found) | Self::Output(Output::Found(found)) => found.bytes(),
            Self::Changes(changes) => changes.bytes(),
            _ => 0,
        }
    }
}

pub(crate) type Outcome<T> = Result<T, Fault>;

/// Why a request to a node has no reply. All but `InDoubt` mean that it logged nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Fault {
    /// This node cannot serve it: it is out of reach, or is not the leader. It may know who can.
    Elsewhere(Option<NodeId>),
    /// It may or may not have taken effect, and may still.
    InDoubt,
    /// The client is to be told.
    Failed(Error),
    /// The disk has failed, and the node must stop. This never leaves the node.
    Storage(String),
}

impl Fault {
    /// The sender is to wait for a newer map, and try again.
    pub fn moved() -> Self {
        Error::new(Code::ShardMoved, "the shard has been split").into()
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<troth_engine::Error> for Fault {
    fn from(error: troth_engine::Error) -> Self {
        Self::Storage(error.to_string())
    }
}

impl From<SnapshotTooOld> for Fault {
    fn from(SnapshotTooOld: SnapshotTooOld) -> Self {
        let message = "the snapshot's versions have been purged, since its node was out of touch \
                       for too long or a disk had no room for them; start a new transaction";
        Error::new(Code::SnapshotTooOld, message).into()
    }
}

impl From<CallError> for Fault {
    fn from(error: CallError) -> Self {
        match error {
            CallError::NotSent => Self::Elsewhere(None),
            CallError::Unanswered => Self::InDoubt,
        }
    }
}
