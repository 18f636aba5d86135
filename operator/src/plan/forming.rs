//! Forming a cluster once, and never taking another for it.

use super::{Identity, JobState, Step, Wait, World, silent_pod};
use crate::manifests::nodes::FOUNDERS;

pub(super) fn form(world: &World) -> Option<Step> {
    if world.identity.is_some() {
        return None;
    }
    if let Some((_, view)) = world.views().find(|(_, view)| !view.cluster.is_empty()) {
        let cluster = view.cluster.clone();
        return Some(Step::Record(Identity { cluster, awaits_restore: world.owes_restore }));
    }
    // Founders must share one list of each other, and an outdated pod may have another.
    if let Some(outdated) = world.pods.iter().find(|(_, pod)| !pod.is_current && pod.view.is_ok()) {
        return Some(Step::Restart(*outdated.0));
    }
    // A pod that has yet to answer may hold the cluster.
    let replicas = world.wanted_replicas.min(FOUNDERS);
    // The note tells a new cluster, which is restored, from one that was found on the volumes.
    let note = (world.wants_restore && !world.owes_restore).then_some(Step::NoteRestore);
    silent_pod(world, 0..world.wanted_nodes).or(note).or(Some(Step::Init { replicas }))
}

pub(super) fn recognise(world: &World) -> Option<Step> {
    let ours = &world.identity.as_ref()?.cluster;
    if world.best_view().is_some() {
        return None;
    }
    let stranger =
        world.views().find(|(_, view)| !view.cluster.is_empty() && view.cluster != *ours);
    let stranger = stranger.map(|(pod, _)| Wait::Stranger(pod).into());
    stranger.or_else(|| silent_pod(world, 0..world.size)).or(Some(Wait::DataLost.into()))
}

pub(super) fn restore(world: &World) -> Option<Step> {
    let identity = world.identity.as_ref().filter(|identity| identity.awaits_restore)?;
    let done = Step::Record(Identity { awaits_restore: false, ..identity.clone() });
    Some(match world.restore_job {
        Some(JobState::Running) => Wait::Restore.into(),
        Some(JobState::Succeeded) => done,
        _ if !world.wants_restore => done,
        Some(JobState::Failed) => Wait::RestoreFailed.into(),
        None if world.is_serving() => Step::StartRestore,
        None => Wait::Leaders.into(),
    })
}
