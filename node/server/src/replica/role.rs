//! Starting a replica, and following it in and out of leadership.

use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;
use troth_engine::GroupId;

use super::{Replica, Term};
use crate::cluster::{Epoch, Placement, ReplicaId};
use crate::participant::Leadership;
use crate::raft::{self, LogStore, Network, Raft, StateMachine};
use crate::{Node, NodeError};

const PEER_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Loads the last checkpoint of `group`, applies again what the log has committed since, and
/// joins the group.
pub(crate) async fn start(
    node: &Arc<Node>,
    group: GroupId,
    id: ReplicaId,
    epoch: Epoch,
    placement: &Placement,
) -> Result<Arc<Replica>, NodeError> {
    let storage = node.storage.clone();
    let core = storage.run(move |storage| storage.load(group)).await?;
    let applied = || core.lock().shard.state().applied.map_or(0, |id| id.index);
    let (checkpoint, log_end) = (applied(), storage.wal.group_state(group).last.map(|id| id.index));
    let unfinished = core.lock().shard.state().unfinished().count();
    let is_restart = log_end.inspect(|log_end| {
        tracing::info!(checkpoint, log_end, unfinished, "recovery of {group}: analysis");
    });

    let network = Network { group, peers: node.peers.clone(), storage: storage.clone() };
    let log = LogStore { group, storage: storage.clone() };
    let machine = StateMachine { group, core: core.clone(), storage: storage.clone() };
    let starting = Raft::new(id, raft::config(), network, log, machine);
    let raft = raft::Runtime::scope(node.seams.random.next(), starting).await.map_err(|fatal| {
        node.life
            .failure()
            .unwrap_or_else(|| NodeError::new(format!("cannot start {group}: {fatal}")))
    })?;
    if is_restart.is_some() {
        tracing::info!(entries = applied() - checkpoint, "recovery of {group}: redo");
    }

    let directory = node.directory.clone();
    let replica = Arc::new(Replica { group, id, epoch, raft, core, storage, directory });
    node.life.spawn(follow_role(node.clone(), replica.clone(), is_restart.is_some()));
    if is_restart.is_none() && placement.keys().next() == Some(&id) {
        node.life.spawn(found_group(node.clone(), replica.clone(), placement.clone()));
    }
    Ok(replica)
}

async fn found_group(node: Arc<Node>, replica: Arc<Replica>, placement: Placement) {
    while 2 * placement.values().filter(|&&peer| node.peers.reaches(peer)).count()
        <= placement.len()
    {
        sleep(PEER_POLL_INTERVAL).await;
    }
    // The only refusal is that the group has started already.
    let _ = replica.raft.initialize(placement).await;
}

async fn follow_role(node: Arc<Node>, replica: Arc<Replica>, mut is_recovering: bool) {
    let mut roles = replica.raft.server_metrics();
    loop {
        let role = roles.borrow_and_update().clone();
        let leader = role.current_leader.and_then(|id| role.membership_config.get_node(&id));
        node.directory.note_leader(replica.group, leader.copied());
        let term = (role.state == ServerState::Leader).then_some(Term(role.vote.leader_id.term));
        replica.core.lock().leadership.take_if(|leadership| Some(leadership.term) != term);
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
    node.life.fail(format!("{} has stopped: {cause}", replica.group));
}

/// A leader serves only once it has applied an entry of its own, and so all that came before.
async fn take_office(node: &Node, replica: &Replica, term: Term, is_recovering: &mut bool) {
    let mut applied = replica.raft.watch_apply_progress();
    let first_of_term = raft::first_id_of(term.0);
    if applied.wait_until_ge(&Some(first_of_term)).await.is_err() {
        return;
    }
    let core = &mut *replica.core.lock();
    let state = core.shard.state();
    if core.leadership.is_none() && state.applied.is_some_and(|id| id.term == term.0) {
        core.leadership = Some(Leadership::restore(term, state));
        let (group, losers, restored) = (replica.group, state.staging.len(), state.prepared.len());
        tracing::info!(term = term.0, "leading {group}");
        if std::mem::take(is_recovering) || losers + restored > 0 {
            tracing::info!(losers, restored, "recovery of {group}: undo");
        }
        node.janitor_is_due.notify_one();
    }
}
