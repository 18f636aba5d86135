//! Starting and retiring this node's replicas, as the map says.

use std::sync::Arc;

use troth_engine::GroupId;

use super::role;
use crate::cluster::{ClusterMap, Group};
use crate::{Node, NodeError};

pub(crate) async fn follow_map(node: Arc<Node>) {
    let mut map = node.directory.map_after(0).await;
    while !map.removed.contains(&node.id()) {
        if let Err(error) = match_map(&node, &map).await {
            return node.life.fail(error);
        }
        tokio::select! {
            biased;
            newer = node.directory.map_after(map.version) => map = newer,
            () = node.storage.shards_changed.notified() => {}
        }
    }
    node.wind_down().await;
    node.life.fail(removal());
}

fn removal() -> NodeError {
    NodeError::new(
        "this node has been removed from its cluster; empty its data folder to join as a new one",
    )
}

pub(crate) async fn match_map(node: &Arc<Node>, map: &ClusterMap) -> Result<(), NodeError> {
    if map.removed.contains(&node.id()) {
        return Err(removal());
    }
    // A half that the map does not know yet is kept until it does.
    for group in node.storage.groups().iter().filter_map(|group| map.groups.get(group)) {
        let (seat, running) =
            (group.placement.seat_of(node.id()), node.replica(group.id.group).ok());
        if seat.is_none() || running.is_some_and(|replica| Some(replica.id) != seat) {
            retire(node, group.id.group).await?;
        }
    }
    let due = map.groups.values().filter(|group| node.replica(group.id.group).is_err());
    let due: Vec<_> = due
        .filter_map(|group| Some((group, group.placement.seat_of(node.id())?)))
        .filter(|(group, _)| !awaits_split(node, map, group))
        .collect();
    let groups: Vec<_> = due.iter().map(|(group, _)| group.id.group).collect();
    if !groups.is_empty() {
        node.storage.run(move |storage| storage.add(&groups)).await?;
    }
    for (group, id) in due {
        let replica = role::start(node, group, id).await?;
        node.replicas.write().insert(replica.group, replica);
    }
    Ok(())
}

/// Whether the data of `group` is here already, in a shard that has yet to apply the split.
fn awaits_split(node: &Node, map: &ClusterMap, group: &Group) -> bool {
    node.storage.core(group.id.group).is_none()
        && map.ancestors(group).any(|whole| {
            let core = node.storage.core(whole.group);
            core.is_some_and(|core| core.lock().shard.state().epoch <= whole.epoch)
        })
}

async fn retire(node: &Node, group: GroupId) -> Result<(), NodeError> {
    let running = node.replicas.write().remove(&group);
    if let Some(replica) = running {
        replica.retired.cancel();
        replica.core.lock().leadership = None;
        let _ = replica.raft.shutdown().await;
        node.directory.note_leader(group, None);
    }
    if group == GroupId::META {
        node.meta.close();
    }
    node.storage.run(move |storage| storage.remove(group)).await?;
    tracing::info!("gave up the replica of {group}");
    Ok(())
}
