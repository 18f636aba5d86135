//! Replacing outdated pods, one at a time.

use super::{Phase, Pod, Step, Wait, World, silent_pod};

/// An outdated pod that is down serves nobody, so it need not wait for its turn. That is how a bad
/// image is reverted. But while any node answers, a template that has yet to run is tried on one pod.
pub(super) fn replace_broken(world: &World) -> Option<Step> {
    if world.is_set_behind {
        return Some(Wait::Kubernetes.into());
    }
    let current = || world.pods.values().filter(|pod| pod.is_current);
    let is_trusted = current().any(|pod| pod.view.is_ok()) || world.views().count() == 0;
    let is_untried = current().count() == 0
        && world.pods.len() >= world.size as usize
        && world.pods.values().all(|pod| pod.phase != Phase::Terminating);
    let is_broken = |pod: &Pod| !pod.is_current && pod.phase == Phase::Down;
    let (&broken, _) = world.pods.iter().rfind(|(_, pod)| is_broken(pod))?;
    (is_trusted || is_untried).then_some(Step::Restart(broken))
}

/// One that runs but does not serve goes first, since no other could be spared beside it.
pub(super) fn roll(world: &World) -> Option<Step> {
    let outdated = world.pods.iter().filter(|(_, pod)| !pod.is_current);
    let (&ordinal, pod) = outdated.max_by_key(|(_, pod)| pod.phase == Phase::Running)?;
    let is_stuck = |other: &u32| *other == ordinal && pod.phase == Phase::Running;
    silent_pod(world, (0..world.size).filter(|other| !is_stuck(other))).or_else(|| {
        let members = world.members(world.leading_view()?.1);
        let node = members.iter().find(|(pod, _)| *pod == ordinal).map_or("", |(_, node)| &node.id);
        // Whichever node came back last must be in the Service again, or clients may find none.
        let are_others_back =
            world.pods.iter().all(|(&other, pod)| other == ordinal || pod.phase == Phase::Ready);
        Some(match are_others_back && world.can_spare(node) {
            true => Step::Restart(ordinal),
            false => Wait::Spare(ordinal).into(),
        })
    })
}
