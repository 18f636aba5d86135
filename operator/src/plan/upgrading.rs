//! Replacing outdated pods, one at a time.

use super::{Phase, Pod, Step, Wait, World, silent_pod};

/// An outdated pod that is down serves nobody, so it need not wait for its turn. That is how a bad
/// image is reverted. But a template that has yet to run anywhere is tried on one pod only.
pub(super) fn replace_broken(world: &World) -> Option<Step> {
    if world.is_set_behind {
        return Some(Wait::Kubernetes.into());
    }
    let current = || world.pods.values().filter(|pod| pod.is_current);
    let is_trusted = current().any(|pod| pod.view.is_ok());
    let is_untried = current().count() == 0
        && world.pods.len() >= world.size as usize
        && world.pods.values().all(|pod| pod.phase != Phase::Terminating);
    let is_broken = |pod: &Pod| !pod.is_current && pod.phase == Phase::Down;
    let (&broken, _) = world.pods.iter().rfind(|(_, pod)| is_broken(pod))?;
    (is_trusted || is_untried).then_some(Step::Restart(broken))
}

pub(super) fn roll(world: &World) -> Option<Step> {
    let (&ordinal, pod) = world.pods.iter().rfind(|(_, pod)| !pod.is_current)?;
    silent_pod(world, 0..world.size).or_else(|| {
        let node = &pod.view.as_ref().ok()?.node;
        // Whichever node came back last must be in the Service again, or clients may find none.
        let are_others_back =
            world.pods.iter().all(|(&other, pod)| other == ordinal || pod.phase == Phase::Ready);
        Some(match are_others_back && world.can_spare(node) {
            true => Step::Restart(ordinal),
            false => Wait::Spare(ordinal).into(),
        })
    })
}
