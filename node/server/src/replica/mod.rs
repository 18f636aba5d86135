//! One replica of one group: its Raft, and the ways of using it safely.

mod chores;
mod core;
mod followers;
mod lease;
mod membership;
mod outbox;
mod pulse;
mod role;
mod roster;
mod splitting;

use std::sync::Arc;
use std::time::Duration;

use openraft::LinearizerOption;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::type_config::alias::{CommittedLeaderIdOf, LeaderIdOf, LogIdOf};
use openraft::vote::RaftLeaderId;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use troth_engine::shard::Effect;
use troth_engine::{Epoch, GroupId};

pub(crate) use self::chores::run_chores;
pub(crate) use self::core::Core;
pub(crate) use self::lease::Lease;
pub(crate) use self::outbox::Outbox;
use self::pulse::Pulse;
pub(crate) use self::pulse::keep_pulse;
pub(crate) use self::roster::{follow_map, match_map};
use crate::cluster::{Directory, ReplicaId};
use crate::peer::{Fault, Outcome};
use crate::raft::{Proposal, Raft, Types};
use crate::storage::Storage;

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(10);
const PURGE_PATIENCE: Duration = Duration::from_millis(100);

/// Names one leadership of a group. A split ends it, as an election does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Term {
    pub number: u64,
    pub epoch: Epoch,
}

pub(crate) struct Replica {
    pub group: GroupId,
    pub id: ReplicaId,
    pub raft: Raft,
    pub core: Arc<Mutex<Core>>,
    pub storage: Arc<Storage>,
    pub pulse: Pulse,
    pub lease: Arc<Lease>,
    pub outbox_filled: Notify,
    directory: Arc<Directory>,
    /// Cancelled when the replica is taken off this node.
    retired: CancellationToken,
    /// Held through each of a leader's chores. It guards the size at which the shard was last found
    /// to have no middle.
    chore: Arc<tokio::sync::Mutex<u64>>,
}

impl Replica {
    /// The term in which this replica serves as leader.
    pub fn term(&self) -> Outcome<Term> {
        let term = self.core.lock().leadership.as_ref().map(|leadership| leadership.term);
        term.ok_or_else(|| self.elsewhere())
    }

    pub fn elsewhere(&self) -> Fault {
        Fault::Elsewhere(self.directory.leader(self.group))
    }

    fn leader_id(&self, term: Term) -> CommittedLeaderIdOf<Types> {
        LeaderIdOf::<Types>::new(term.number, self.id).to_committed()
    }

    /// Logs an entry under the leadership of `term` and no other, and waits until it is applied.
    async fn submit(
        &self,
        term: Term,
        proposal: Proposal,
        patience: Duration,
    ) -> Outcome<Vec<Effect>> {
        let deadline = Instant::now() + patience;
        loop {
            let (responder, result) = ProgressResponder::complete_only();
            let write = self.raft.write(proposal.clone()).with_leader(self.leader_id(term));
            write.responder(responder).await.map_err(|_| self.elsewhere())?;
            match timeout_at(deadline, result).await {
                // It has no effect if a split came before it in the log.
                Ok(Ok(Ok(response))) => return response.data.ok_or_else(|| self.elsewhere()),
                // It was not appended. A majority that was only slow may be back in a moment.
                Ok(Ok(Err(ClientWriteError::ForwardToLeader(_)))) => {
                    self.pause_if_leading(term, deadline).await?
                }
                _ => return Err(Fault::InDoubt),
            }
        }
    }

    /// Confirms that `term` had not ended when this call began.
    pub async fn confirm(&self, term: Term, patience: Duration) -> Outcome<()> {
        if self.lease.holds(term.number) {
            return Ok(());
        }
        Box::pin(self.renew_lease(term, patience)).await
    }

    /// The same, but always with a majority that answers after this call began.
    pub async fn renew_lease(&self, term: Term, patience: Duration) -> Outcome<()> {
        self.lease.renew(term.number, self.ask_majority(term, patience)).await
    }

    async fn ask_majority(&self, term: Term, patience: Duration) -> Outcome<()> {
        let deadline = Instant::now() + patience;
        loop {
            let fresh_round = LinearizerOption::new(Some(Duration::ZERO), !self.pulse.is_hushed());
            match timeout_at(deadline, self.raft.get_read_linearizer(fresh_round)).await {
                Ok(Ok(read)) if read.read_log_id().log_id().leader_id.term == term.number => {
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

    /// Drops the entries up to `index`, or as many of them as the last checkpoint holds. Raft does so
    /// in its own time, and this waits only briefly for it.
    pub async fn purge_log(&self, index: u64) {
        let Some(stored) = self.core.lock().shard.checkpoint().state().applied else { return };
        let index = index.min(stored.index);
        let covers = |id: Option<LogIdOf<Types>>| id.is_some_and(|id| id.index >= index);
        let wait = self.raft.wait(Some(PURGE_PATIENCE));
        // Raft purges no further than the checkpoint that it knows of.
        let _ = self.raft.trigger().snapshot().await;
        let _ = wait.metrics(|raft| covers(raft.snapshot), "snapshot").await;
        let _ = self.raft.trigger().purge_log(index).await;
        let _ = wait.metrics(|raft| covers(raft.purged), "purge").await;
    }
}
