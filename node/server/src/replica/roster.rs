//! Starting and retiring this node's replicas, as the map says.

use std::sync::Arc;

use troth_engine::{Epoch, GroupId};

use super::role;
use crate::cluster::{ClusterMap, Group, NodeId, Role, ShardId};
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
    let epoch_here = |group| Some(node.storage.core(group)?.lock().shard.state().epoch);
    let due = map.groups.values().filter(|group| node.replica(group.id.group).is_err());
    let due: Vec<_> = due
        .filter_map(|group| Some((group, group.placement.seat_of(node.id())?)))
        .filter(|(group, _)| !awaits_split(map, group, node.id(), epoch_here))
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

/// Whether `node` will get the data of `group` from a shard of its own, once that applies the split.
/// A replica that was added after the split gets it from its leader.
fn awaits_split(
    map: &ClusterMap,
    group: &Group,
    node: NodeId,
    epoch_here: impl Fn(GroupId) -> Option<Epoch>,
) -> bool {
    let is_joining = group.placement.nodes_where(Role::is_joining).any(|joiner| joiner == node);
    let is_unsplit = |whole: ShardId| match epoch_here(whole.group) {
        Some(epoch) => epoch <= whole.epoch,
        None => map.groups[&whole.group].placement.seat_of(node).is_some(),
    };
    epoch_here(group.id.group).is_none() && !is_joining && map.ancestors(group).any(is_unsplit)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::{ClusterId, NodeInfo};

    #[test]
    fn a_half_is_started_empty_only_if_no_shard_here_will_fork_it() {
        let (founder, newcomer, whole, half) = (NodeId(1), NodeId(2), GroupId(1), GroupId(2));
        let nodes = [(founder, NodeInfo::default())].into();
        let mut map = ClusterMap::plan(ClusterId(1), nodes, None, &[]).unwrap();
        map.begin_split(&"m".into()).unwrap();
        map.finish_split(whole);
        [whole, half].into_iter().for_each(|it| map.group_mut(it).placement.add(newcomer, None));

        for (node, epoch_of_whole, awaits) in [
            (founder, None, true),
            (founder, Some(Epoch(0)), true),
            (founder, Some(Epoch(1)), false),
            (newcomer, None, false),
            (newcomer, Some(Epoch(0)), false),
        ] {
            let epoch_here = |group| epoch_of_whole.filter(|_| group == whole);
            assert_eq!(awaits_split(&map, &map.groups[&half], node, epoch_here), awaits);
        }
    }
}
