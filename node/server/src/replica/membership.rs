//! Bringing a group's members into line with its placement, one step at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::LogIdOf;
use openraft::{ChangeMembers, Precondition};
use tokio::time::{sleep, timeout};

use super::followers::Follower;
use super::{Replica, Term};
use crate::cluster::{NodeId, Placement, ReplicaId, majority_of};
use crate::raft::Types;

const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE_AFTER_HAND_OVER: Duration = Duration::from_millis(100);

pub(super) enum Step {
    /// To be made only over the membership of this entry.
    Change(ChangeMembers<ReplicaId, NodeId>, Option<LogIdOf<Types>>),
    /// The leader itself is to leave, and these may succeed it.
    HandOver(BTreeSet<ReplicaId>),
}

impl Replica {
    pub(super) fn next_step(&self, placement: &Placement) -> Option<Step> {
        let stored = self.raft.server_metrics().borrow_watched().membership_config.clone();
        let members = stored.membership();
        let change = |change| Some(Step::Change(change, *stored.log_id()));
        if members.voter_ids().all(|id| id != self.id) {
            // It has completed its own removal, which an earlier leader began.
            return None;
        }
        if members.get_joint_config().len() > 1 {
            // An earlier leader left a change half made, and any change completes it.
            return change(ChangeMembers::AddVoterIds(BTreeSet::new()));
        }
        if let Some(id) = members.learner_ids().find(|&id| placement.is_dismissed(id)) {
            return change(ChangeMembers::RemoveNodes([id].into()));
        }
        let is_in_step = |id| {
            id == self.id
                || self.followers().iter().filter(|f| f.id == id).any(Follower::is_in_step)
        };
        for (id, node, _) in placement.seats().filter(|(.., role)| role.is_joining()) {
            if members.get_node(&id).is_none() {
                return change(ChangeMembers::AddNodes(BTreeMap::from([(id, node)])));
            }
            if members.learner_ids().any(|learner| learner == id) && is_in_step(id) {
                return change(ChangeMembers::AddVoterIds([id].into()));
            }
        }
        let is_spare =
            |id| majority_of(members.voter_ids().filter(|&other| other != id), is_in_step);
        let (dismissed, staying): (BTreeSet<_>, _) =
            members.voter_ids().partition(|&id| placement.is_dismissed(id));
        match dismissed.into_iter().filter(|&id| is_spare(id)).min_by_key(|&id| id == self.id)? {
            id if id != self.id => change(ChangeMembers::RemoveVoters([id].into())),
            _ => (!self.runs_large_transaction()).then_some(Step::HandOver(staying)),
        }
    }

    /// A lease counts on the leader's own vote, so it must not outlast that.
    fn is_being_voted_out(&self) -> bool {
        let stored = self.raft.server_metrics().borrow_watched().membership_config.clone();
        stored.membership().get_joint_config().last().is_some_and(|next| !next.contains(&self.id))
    }

    pub(super) async fn take_step(&self, term: Term, step: Step) {
        match step {
            Step::Change(change, last_membership_log_id) => {
                if self.is_being_voted_out() {
                    self.lease.give_up_through(term.number);
                }
                let unchanged = [
                    Precondition::CommittedLeaderId { committed_leader_id: self.leader_id(term) },
                    Precondition::LastMembershipLogId { last_membership_log_id },
                ];
                let _ = timeout(PATIENCE, self.raft.change_membership_if(change, false, unchanged))
                    .await;
            }
            Step::HandOver(heirs) => {
                self.hand_over(|follower| heirs.contains(&follower.id)).await;
                sleep(PAUSE_AFTER_HAND_OVER).await;
            }
        }
    }
}
