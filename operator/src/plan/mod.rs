//! Choosing the one next step, from what was observed and nothing else.
//!
//! The rules are tried in order, and the first that has something to do or to wait for decides.
//! Whatever a step relies on is written down before it is taken, so each can be repeated.

mod forming;
mod scaling;
#[cfg(test)]
mod tests;
mod upgrading;
mod world;

use troth_wire::pb::NodeState;

pub use self::world::{Identity, JobState, Phase, Pod, World};

/// Pods and claims are given by their ordinals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Resize(u32),
    NoteRestore,
    Init {
        replicas: u32,
    },
    Record(Identity),
    StartRestore,
    SetReplicas(u32),
    SetState {
        pod: u32,
        node: String,
        state: NodeState,
    },
    /// Marks a claim for deletion, once its node is empty. From here on there is no way back.
    Retire {
        pod: u32,
        node: String,
    },
    /// Deletes a marked claim and its pod, once its node has left the cluster.
    Discard(u32),
    Restart(u32),
    Wait(Wait),
    Rest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The spec cannot be put into effect, for this reason.
    Rejected(String),
    Kubernetes,
    Pod {
        pod: u32,
        why: String,
    },
    Leaders,
    /// The cluster was formed, and now no node has any of it.
    DataLost,
    /// This pod's volume is from another cluster.
    Stranger(u32),
    Restore,
    RestoreFailed,
    Joining(u32),
    Draining(u32),
    Removal(u32),
    Spare(u32),
    Copies,
}

impl From<Wait> for Step {
    fn from(wait: Wait) -> Self {
        Self::Wait(wait)
    }
}

const RULES: [fn(&World) -> Option<Step>; 13] = [
    rejected,
    scaling::grow,
    upgrading::replace_broken,
    forming::form,
    forming::recognise,
    leaders,
    scaling::discard,
    scaling::reprieve,
    scaling::replicate,
    forming::restore,
    scaling::shrink,
    upgrading::roll,
    settle,
];

pub fn next_step(world: &World) -> Step {
    RULES.iter().find_map(|rule| rule(world)).unwrap_or(Step::Rest)
}

/// The rules count on the pods' template following the spec, so half a change is never made.
fn rejected(world: &World) -> Option<Step> {
    world.rejection.clone().map(|why| Wait::Rejected(why).into())
}

/// The later rules change the cluster, which they do only on the word of its leader.
fn leaders(world: &World) -> Option<Step> {
    let wait = || silent_pod(world, 0..world.size).unwrap_or(Wait::Leaders.into());
    world.leading_view().is_none().then(wait)
}

fn settle(world: &World) -> Option<Step> {
    let (_, view) = world.leading_view()?;
    let members = world.members(view);
    let is_live = |pod| members.iter().any(|&(ordinal, node)| ordinal == pod && node.live);
    let is_whole = view.is_settled() && view.groups().all(|group| !view.is_under_replicated(group));
    silent_pod(world, 0..world.size)
        .or_else(|| (0..world.size).find(|&pod| !is_live(pod)).map(|pod| Wait::Joining(pod).into()))
        .or((!view.is_ready()).then_some(Wait::Leaders.into()))
        .or((!is_whole).then_some(Wait::Copies.into()))
}

fn silent_pod(world: &World, mut among: impl Iterator<Item = u32>) -> Option<Step> {
    among.find_map(|pod| Some(Wait::Pod { pod, why: world.silence(pod)?.to_owned() }.into()))
}
