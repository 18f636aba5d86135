//! What a leader knows of its followers, and handing over to one of them.

use std::time::Duration;

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;

use super::Replica;
use crate::cluster::{Condition, NodeId, ReplicaId};

/// A leader that no majority has answered for this long has probably been replaced.
const OUT_OF_TOUCH_AFTER: Duration = Duration::from_secs(1);
/// How far behind a follower may be and still be given a vote or the leadership.
const IN_STEP_ENTRIES: u64 = 500;

pub(crate) struct Follower {
    pub id: ReplicaId,
    pub node: NodeId,
    pub is_voter: bool,
    pub is_live: bool,
    /// The last index that it is known to have.
    pub matched: Option<u64>,
    /// How many of the entries that the leader has applied it lacks.
    pub lag: u64,
}

impl Follower {
    pub fn is_in_step(&self) -> bool {
        self.is_live && self.matched.is_some() && self.lag <= IN_STEP_ENTRIES
    }
}

impl Replica {
    /// Whether a majority has answered this replica, as leader, of late. A hint, never a proof.
    pub fn is_in_touch(&self) -> bool {
        self.was_answered_within(OUT_OF_TOUCH_AFTER) || self.raft.voter_ids().count() == 1
    }

    pub(super) fn was_answered_within(&self, time: Duration) -> bool {
        let acked = self.raft.data_metrics().borrow_watched().last_quorum_acked;
        acked.is_some_and(|at| at.elapsed() < time)
    }

    /// There are none unless this replica leads.
    pub fn followers(&self) -> Vec<Follower> {
        let metrics = self.raft.data_metrics().borrow_watched().clone();
        let members = self.raft.server_metrics().borrow_watched().membership_config.clone();
        let applied = metrics.last_applied.map_or(0, |id| id.index);
        let (heard, matched) = metrics.heartbeat.zip(metrics.replication).unwrap_or_default();
        let followers =
            matched.into_iter().filter(|(id, _)| *id != self.id).filter_map(|(id, last)| {
                let (heard, matched) =
                    (heard.get(&id).copied().flatten(), last.map(|last| last.index));
                Some(Follower {
                    id,
                    node: *members.get_node(&id)?,
                    is_voter: members.voter_ids().any(|voter| voter == id),
                    is_live: heard.is_some_and(|at| at.elapsed() < OUT_OF_TOUCH_AFTER),
                    matched,
                    lag: applied.saturating_sub(matched.unwrap_or(0)),
                })
            });
        followers.collect()
    }

    /// The index that every live follower has reached.
    pub fn slowest_follower(&self) -> Option<u64> {
        let live = self.followers().into_iter().filter(|follower| follower.is_live);
        live.map(|follower| follower.matched.unwrap_or(0)).min()
    }

    /// A transfer cannot be called off, so it goes only to a follower that can take over at once.
    /// Returns whether there was one that `is_heir`.
    pub async fn hand_over(&self, is_heir: impl Fn(&Follower) -> bool) -> bool {
        let ready = self.followers().into_iter().filter(|follower| {
            let is_stopping = self.directory.is(follower.node, Condition::Stopping);
            follower.is_voter && follower.is_in_step() && !is_stopping && is_heir(follower)
        });
        let Some(heir) = ready.min_by_key(|follower| follower.lag) else { return false };
        tracing::info!(to = %heir.node, "handing over the leadership of {}", self.group);
        self.raft.trigger().transfer_leader(heir.id).await.is_ok()
    }

    /// A hand-over ends the transactions that hold locks here, so it should wait for a large one.
    pub fn runs_large_transaction(&self) -> bool {
        !self.core.lock().shard.state().staging.is_empty()
    }
}
