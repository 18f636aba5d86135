//! Starting a replica, and following it in and out of leadership.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Lease, Pulse, Replica, outbox};
use crate::cluster::{Group, NodeId, ReplicaId, majority_of};
use crate::raft::{self, LogStore, Network, Raft, StateMachine};
use crate::{Node, NodeError};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The first replica of a new cluster's group starts it. The others do if it has not by then.
const FOUNDERS_HEAD_START: Duration = Duration::from_secs(3);
/// The leader of a shard stands in the new half this many times, until the others have it too.
const CAMPAIGNS: u32 = 80;
const CAMPAIGN_INTERVAL: Duration = Duration::from_millis(25);

/// Applies again what the log of `group` has committed since its checkpoint, and joins the group.
pub(super) async fn start(
    node: &Arc<Node>,
    entry: &Group,
    id: ReplicaId,
) -> Result<Arc<Replica>, NodeError> {
    let (group, storage) = (entry.id.group, node.storage.clone());
    let core = storage.core(group).expect("the roster adds a shard before it starts its replica");
    let (checkpoint, log_end) = (core.lock().applied(), storage.wal.group_state(group).last);
    if let Some(log_end) = log_end {
        let unfinished = core.lock().shard.state().unfinished().count();
        tracing::info!(
            checkpoint,
            log_end = log_end.index,
            unfinished,
            "recovery of {group}: analysis"
        );
    }

    let has_run = storage.wal.group_state(group).vote.is_some();
    let (clock, peers) = (node.seams.steady_clock.clone(), node.peers.clone());
    let lease = Arc::new(Lease::new(clock, node.config.policy.leases, has_run));
    let network = Network { group, peers, storage: storage.clone(), lease: lease.clone() };
    let log = LogStore { group, storage: storage.clone() };
    let machine = StateMachine { group, core: core.clone(), storage: storage.clone() };
    let starting = Raft::new(id, raft::config(), network, log, machine);
    let raft = raft::Runtime::scope(node.seams.random.next(), starting).await.map_err(|fatal| {
        node.life
            .failure()
            .unwrap_or_else(|| NodeError::new(format!("cannot start {group}: {fatal}")))
    })?;
    if log_end.is_some() {
        tracing::info!(entries = core.lock().applied() - checkpoint, "recovery of {group}: redo");
    }

    let replica = Arc::new(Replica {
        group,
        id,
        raft,
        core,
        storage,
        pulse: Pulse::new(),
        lease,
        outbox_filled: Notify::new(),
        directory: node.directory.clone(),
        retired: CancellationToken::new(),
        chore: Arc::default(),
    });
    replica.spawn(node, outbox::log_commands(replica.clone()));
    replica.spawn(node, follow_role(node.clone(), replica.clone(), log_end.is_some()));
    if replica.core.lock().inheritance.is_some() {
        replica.spawn(node, campaign(replica.clone()));
    } else if log_end.is_none() && entry.parent.is_none() && entry.placement.is_original() {
        let members = entry.placement.seats().map(|(id, node, _)| (id, node)).collect();
        replica.spawn(node, found_group(node.clone(), replica.clone(), members));
    }
    Ok(replica)
}

impl Replica {
    /// Runs `task` until the replica is retired.
    fn spawn(&self, node: &Node, task: impl Future<Output = ()> + Send + 'static) {
        node.life.spawn(self.retired.clone().run_until_cancelled_owned(task).map(drop));
    }
}

/// Any of the `members` may do this, since all would write the same first entry.
async fn found_group(node: Arc<Node>, replica: Arc<Replica>, members: BTreeMap<ReplicaId, NodeId>) {
    while !majority_of(members.values(), |&peer| node.peers.reaches(peer)) {
        sleep(POLL_INTERVAL).await;
    }
    if members.keys().next() != Some(&replica.id) {
        sleep(FOUNDERS_HEAD_START).await;
    }
    // The only refusal is that the group has started already.
    let _ = replica.raft.initialize(members).await;
}

/// The transactions in a new half go on only if its first leader is the one that has their locks.
async fn campaign(replica: Arc<Replica>) {
    for _ in 0..CAMPAIGNS {
        let role = replica.raft.server_metrics().borrow_watched().clone();
        if role.current_leader.is_some() || role.state == ServerState::Candidate {
            return;
        }
        let _ = replica.raft.trigger().elect(true).await;
        sleep(CAMPAIGN_INTERVAL).await;
    }
}

async fn follow_role(node: Arc<Node>, replica: Arc<Replica>, mut is_recovering: bool) {
    let mut roles = replica.raft.server_metrics();
    loop {
        let role = roles.borrow_and_update().clone();
        let leader = role.current_leader.and_then(|id| role.membership_config.get_node(&id));
        node.directory.note_leader(replica.group, leader.copied());
        let term = (role.state == ServerState::Leader).then_some(role.vote.leader_id.term);
        replica.core.lock().leadership.take_if(|leadership| Some(leadership.term.number) != term);
        let serving = async {
            if let Some(term) = term {
                take_office(&node, &replica, term, &mut is_recovering).await;
            }
            std::future::pending::<()>().await;
        };
        tokio::select! {
            biased;
            changed = roles.changed() => if changed.is_err() { break },
            () = serving => {}
        }
    }
    let cause = replica.raft.metrics().borrow_watched().running_state.clone().err();
    let cause =
        cause.map_or_else(|| "an internal check failed".to_owned(), |fatal| fatal.to_string());
    if !replica.retired.is_cancelled() {
        node.life.fail(format!("{} has stopped: {cause}", replica.group));
    }
}

/// A leader serves only once it has applied an entry of its own, and so all that came before.
async fn take_office(node: &Node, replica: &Replica, term: u64, is_recovering: &mut bool) {
    let mut applied = replica.raft.watch_apply_progress();
    if applied.wait_until_ge(&Some(raft::first_id_of(term))).await.is_err() {
        return;
    }
    let core = &mut *replica.core.lock();
    let state = core.shard.state();
    if core.leadership.is_none() && state.applied.is_some_and(|id| id.term == term) {
        let (group, losers, restored) = (replica.group, state.staging.len(), state.prepared.len());
        core.take_office(term);
        tracing::info!(term, "leading {group}");
        if std::mem::take(is_recovering) || losers + restored > 0 {
            tracing::info!(losers, restored, "recovery of {group}: undo");
        }
        node.metrics.elections.inc();
        node.janitor_is_due.notify_one();
        node.report_is_due.notify_one();
    }
}
