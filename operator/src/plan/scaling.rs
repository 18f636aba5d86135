//! Adding nodes, and taking them away without losing a copy.
//!
//! A node that is too many is drained, its claim is marked, it is removed from the cluster, and
//! only then do its pod and its claim go. Up to the mark, scaling out again calls it all off.

use troth_wire::pb::NodeState;

use super::{Step, Wait, World};

/// Every member gets a pod, wanted or not, since it may hold a copy that is needed.
pub(super) fn grow(world: &World) -> Option<Step> {
    let members = world.best_view().map(|view| world.members(view)).unwrap_or_default();
    let staying = members.iter().rev().find(|(pod, node)| {
        node.state() != NodeState::Removing && !world.retired.contains_key(pod)
    });
    let size = world.wanted_nodes.max(staying.map_or(0, |(pod, _)| pod + 1));
    (world.size < size).then_some(Step::Resize(size))
}

/// Finishes with the marked claims, whether or not their ordinals are wanted again.
pub(super) fn discard(world: &World) -> Option<Step> {
    let (_, view) = world.leading_view()?;
    let (&pod, id) = world.retired.last_key_value()?;
    Some(match view.node(id).map(|node| node.state()) {
        Some(NodeState::Removing | NodeState::Replaced) => Wait::Removal(pod).into(),
        Some(_) => Step::SetState { pod, node: id.clone(), state: NodeState::Removing },
        None if pod >= world.wanted_nodes && pod + 1 == world.size => Step::Resize(pod),
        None => Step::Discard(pod),
    })
}

pub(super) fn reprieve(world: &World) -> Option<Step> {
    let (_, view) = world.leading_view()?;
    let (pod, node) = world
        .members(view)
        .into_iter()
        .find(|(pod, node)| *pod < world.wanted_nodes && node.state() == NodeState::Draining)?;
    Some(Step::SetState { pod, node: node.id.clone(), state: NodeState::Active })
}

/// It comes after a reprieve, since the store counts only the nodes that are in use.
pub(super) fn replicate(world: &World) -> Option<Step> {
    let ((_, view), copies) = (world.leading_view()?, world.wanted_replicas);
    (view.replicas != copies).then_some(Step::SetReplicas(copies))
}

pub(super) fn shrink(world: &World) -> Option<Step> {
    let (_, view) = world.leading_view()?;
    let mut surplus = world.members(view);
    surplus.retain(|(pod, _)| *pod >= world.wanted_nodes);
    // All are drained at once, so that no copy moves to a node that is about to go.
    if let Some(&(pod, node)) = surplus.iter().rfind(|(_, node)| node.state() == NodeState::Active)
    {
        return Some(Step::SetState { pod, node: node.id.clone(), state: NodeState::Draining });
    }
    let size = surplus.last().map_or(world.wanted_nodes, |(pod, _)| pod + 1);
    if world.size > size {
        return Some(Step::Resize(size));
    }
    let &(pod, node) = surplus.last()?;
    Some(match view.held_by(&node.id) {
        0 => Step::Retire { pod, node: node.id.clone() },
        _ => Wait::Draining(pod).into(),
    })
}
