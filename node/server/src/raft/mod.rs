//! openraft, joined to Troth's log, shards and links.

mod encoding;
mod log_store;
mod messages;
mod network;
mod pace;
mod receive;
mod rest;
mod state_machine;
#[cfg(test)]
mod suite;

use std::sync::Arc;

use openraft::{Config, SnapshotPolicy, TokioRuntime};
use openraft_rt::deterministic_rng::DeterministicRng;
use troth_engine::shard::Effect;

pub(crate) use self::encoding::{Proposal, applied_membership};
pub(crate) use self::log_store::LogStore;
pub(crate) use self::messages::{RaftReply, RaftRequest};
pub(crate) use self::network::Network;
pub(crate) use self::receive::{Arrival, answer};
pub(crate) use self::state_machine::StateMachine;
use crate::cluster::{NodeId, ReplicaId};

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Proposal,
        // `None` for a proposal from before a split.
        R = Option<Vec<Effect>>,
        NodeId = ReplicaId,
        Node = NodeId,
        AsyncRuntime = Runtime,
        // One leader a term, so that a term names a leadership.
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, ReplicaId>,
);

/// tokio, with election timeouts drawn from a seed that `Runtime::scope` gives when a Raft starts.
pub(crate) type Runtime = DeterministicRng<TokioRuntime>;

pub(crate) type Raft = openraft::Raft<Types, StateMachine>;

/// A follower stands for election after 0.8 to 1 s without a leader.
pub(crate) fn config() -> Arc<Config> {
    let config = Config {
        // Only how long an answer may take. Heartbeats are sent by the node's pulse.
        heartbeat_interval: 200,
        election_timeout_min: 300,
        election_timeout_max: 500,
        // A node that returns from a partition must not unseat a healthy leader.
        enable_pre_vote: Some(true),
        // A restarted leader has lost its locks, so it must not go on in the same term.
        enable_leader_restore: Some(false),
        // Checkpoints and purges are decided for the whole node.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        install_snapshot_timeout: 24 * 3_600_000,
        ..Config::default()
    };
    Arc::new(config.validate().expect("the settings are constants"))
}

/// Sorts after every entry of an earlier term, and not after any of this one.
pub(crate) fn first_id_of(term: u64) -> openraft::type_config::alias::LogIdOf<Types> {
    encoding::their_id(troth_engine::LogId { term, index: 0 })
}
