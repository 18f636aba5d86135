//! What a leader does for its group besides serving: moving replicas, and splitting.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{Replica, splitting};
use crate::Node;
use crate::cluster::{ClusterMap, Group};

const INTERVAL: Duration = Duration::from_millis(500);
const INTERVAL_WHILE_CHANGING: Duration = Duration::from_millis(25);

pub(crate) async fn run_chores(node: Arc<Node>) {
    let mut map = node.directory.map_after(0).await;
    loop {
        let mut interval = INTERVAL;
        for replica in node.replicas() {
            let group = map.groups.get(&replica.group);
            if group.is_some_and(Group::is_changing) {
                interval = INTERVAL_WHILE_CHANGING;
            }
            start_chore(&node, &map, replica);
        }
        tokio::select! {
            biased;
            newer = node.directory.map_after(map.version) => map = newer,
            () = sleep(interval) => {}
        }
    }
}

/// Starts the chore that is due, unless one is running. A chore that fails is simply due again.
fn start_chore(node: &Arc<Node>, map: &ClusterMap, replica: Arc<Replica>) -> Option<()> {
    let (term, group) = (replica.term().ok()?, map.groups.get(&replica.group)?);
    let mut running = replica.chore.clone().try_lock_owned().ok()?;
    let (life, node) = (node.life.clone(), node.clone());
    if let Some(child) = group.child.filter(|_| group.id.epoch == term.epoch) {
        let at = map.groups[&child].span.start.clone();
        life.spawn(async move {
            let _ = splitting::split(&replica, term, at, child).await;
            *running = 0;
        });
    } else if let Some(step) = replica.next_step(&group.placement) {
        life.spawn(async move {
            replica.take_step(term, step).await;
            node.report_is_due.notify_one();
            drop(running);
        });
    } else if !group.is_changing()
        && let Some(reason) = splitting::reason(&node, &replica, term, *running)
    {
        life.spawn(
            async move { splitting::ask_for_split(&node, &replica, reason, &mut running).await },
        );
    }
    Some(())
}
