//! One replica of one group: its Raft, and the ways of using it safely.

mod core;
mod role;

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::type_config::alias::LeaderIdOf;
use openraft::vote::RaftLeaderId;
use openraft::{Instant as _, LinearizerOption};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use troth_engine::GroupId;
use troth_engine::shard::{Command, Effect};

pub(crate) use self::core::Core;
pub(crate) use self::role::start;
use crate::cluster::{Directory, Epoch, NodeId, ReplicaId};
use crate::peer::{Fault, Outcome};
use crate::raft::{Proposal, Raft, Types};
use crate::storage::Storage;

/// A leader that no majority has answered for this long has probably been replaced.
const OUT_OF_TOUCH_AFTER: Duration = Duration::from_secs(1);
/// How far behind a follower may be and still be handed the leadership.
const TRANSFER_LAG_ENTRIES: u64 = 500;
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(10);

/// Names one leadership of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Term(pub u64);

pub(crate) struct Replica {
    pub group: GroupId,
    pub id: ReplicaId,
    pub epoch: Epoch,
    pub raft: Raft,
    pub core: Arc<Mutex<Core>>,
    pub storage: Arc<Storage>,
    directory: Arc<Directory>,
}

impl Replica {
    /// The term in which this replica serves as leader.
    pub fn term(&self) -> Outcome<Term> {
        let term = self.core.lock().leadership.as_ref().map(|leadership| leadership.term);
        term.ok_or_else(|| self.elsewhere())
    }

    fn elsewhere(&self) -> Fault {
        Fault::Elsewhere(self.directory.leader(self.group))
    }

    /// Logs `command` under the leadership of `term` and no other, and waits until it is applied.
    pub async fn propose(
        &self,
        term: Term,
        command: Command,
        patience: Duration,
    ) -> Outcome<Effect> {
        let deadline = Instant::now() + patience;
        let proposal = Proposal::of(&command);
        drop(command);
        loop {
            let (responder, result) = ProgressResponder::complete_only();
            let leader = LeaderIdOf::<Types>::new(term.0, self.id).to_committed();
            let write = self.raft.write(proposal.clone()).with_leader(leader).responder(responder);
            write.await.map_err(|_| self.elsewhere())?;
            match timeout_at(deadline, result).await {
                Ok(Ok(Ok(response))) => return Ok(response.data),
                // It was not appended. A majority that was only slow may be back in a moment.
                Ok(Ok(Err(ClientWriteError::ForwardToLeader(_)))) => {
                    self.pause_if_leading(term, deadline).await?
                }
                _ => return Err(Fault::InDoubt),
            }
        }
    }

    /// Confirms, with a majority that answers after this call began, that `term` has not ended.
    pub async fn confirm(&self, term: Term, patience: Duration) -> Outcome<()> {
        let deadline = Instant::now() + patience;
        loop {
            let fresh_round = LinearizerOption::new(Some(Duration::ZERO), true);
            match timeout_at(deadline, self.raft.get_read_linearizer(fresh_round)).await {
                Ok(Ok(read)) if read.read_log_id().log_id().leader_id.term == term.0 => {
                    return Ok(());
                }
                _ => self.pause_if_leading(term, deadline).await?,
            }
        }
    }

    async fn pause_if_leading(&self, term: Term, deadline: Instant) -> Outcome<()> {
        if self.term()? != term || Instant::now() >= deadline || !self.is_in_touch() {
            return Err(self.elsewhere());
        }
        sleep(PAUSE_AFTER_REFUSAL).await;
        Ok(())
    }

    /// Whether a majority has answered this replica, as leader, of late. A hint, never a proof.
    pub fn is_in_touch(&self) -> bool {
        let acked = self.raft.data_metrics().borrow_watched().last_quorum_acked;
        acked.is_some_and(|at| at.elapsed() < OUT_OF_TOUCH_AFTER)
            || self.raft.voter_ids().count() == 1
    }

    /// If this replica leads, the index that each live follower has reached.
    fn live_followers(&self) -> Vec<(ReplicaId, u64)> {
        let metrics = self.raft.data_metrics().borrow_watched().clone();
        let (heard, matched) = metrics.heartbeat.zip(metrics.replication).unwrap_or_default();
        let is_live = |id: &ReplicaId| {
            heard.get(id).copied().flatten().is_some_and(|at| at.elapsed() < OUT_OF_TOUCH_AFTER)
        };
        let followers = matched.into_iter().filter(|(id, _)| *id != self.id && is_live(id));
        followers.map(|(id, matched)| (id, matched.map_or(0, |last| last.index))).collect()
    }

    pub fn slowest_follower(&self) -> Option<u64> {
        self.live_followers().into_iter().map(|(_, index)| index).min()
    }

    /// Drops the entries up to `index`, or as many of them as the last checkpoint holds.
    pub async fn purge_log(&self, index: u64) {
        let _ = self.raft.trigger().snapshot().await;
        let _ = self.raft.trigger().purge_log(index).await;
    }

    /// A transfer cannot be called off, so it goes only to a follower that can take over at once.
    /// It ends the transactions that hold locks here, so it also waits for any large one.
    pub async fn hand_over(&self, to: NodeId) {
        let state = self.core.lock().shard.state().clone();
        let applied = state.applied.map_or(0, |id| id.index);
        let ready = self.live_followers().into_iter().find(|&(id, index)| {
            self.node_of(id) == Some(to) && index + TRANSFER_LAG_ENTRIES >= applied
        });
        if let Some((id, _)) = ready.filter(|_| state.staging.is_empty()) {
            tracing::info!(%to, "handing over the leadership of {}", self.group);
            let _ = self.raft.trigger().transfer_leader(id).await;
        }
    }

    fn node_of(&self, replica: ReplicaId) -> Option<NodeId> {
        self.raft.server_metrics().borrow_watched().membership_config.get_node(&replica).copied()
    }
}
