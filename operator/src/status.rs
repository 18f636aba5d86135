//! Putting a pass into words, as conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use troth_wire::pb::NodeState;

use crate::manifests::Cluster;
use crate::plan::{Step, Wait, World};
use crate::spec::Status;

pub const PROGRESSING: &str = "Progressing";
/// An event's note may have 1,024 bytes.
const MESSAGE_BYTES: usize = 1000;

/// A condition's truth, its reason and its message.
type Verdict = (Option<bool>, &'static str, String);

/// What a pass saw and did.
pub struct Report {
    pub world: World,
    pub step: Step,
    /// Why the step failed.
    pub refusal: Option<String>,
    /// What went wrong beside the step.
    pub troubles: Vec<String>,
    pub last_backup: Option<Time>,
}

pub fn after(cluster: &Cluster, pass: &anyhow::Result<Report>) -> Status {
    let mut status = cluster.object.status.clone().unwrap_or_default();
    status.observed_generation = cluster.object.metadata.generation;
    status.selector = Some(cluster.selector());
    let verdicts = match pass {
        Ok(report @ Report { world, .. }) => {
            let view = world.best_view();
            let live = view.map_or(0, |view| view.nodes.iter().filter(|node| node.live).count());
            status.cluster_id = world.identity.as_ref().map(|identity| identity.cluster.clone());
            (status.nodes, status.live_nodes) = (world.size, live as u32);
            status.shards = view.map_or(status.shards, |view| view.shards.len() as u32);
            status.last_backup_time = report.last_backup.clone().or(status.last_backup_time);
            [ready(cluster, report), progressing(cluster, report), degraded(report)]
        }
        Err(error) => {
            [None, Some(true), Some(true)].map(|is| (is, "Failing", format!("{error:#}")))
        }
    };
    let kinds = ["Ready", PROGRESSING, "Degraded"].into_iter().zip(verdicts);
    status.conditions = kinds.map(|(kind, verdict)| condition(&status, kind, verdict)).collect();
    status
}

fn condition(before: &Status, kind: &str, (is, reason, mut message): Verdict) -> Condition {
    let status = is.map_or("Unknown", |is| if is { "True" } else { "False" });
    let same = before.conditions.iter().find(|it| it.type_ == kind && it.status == status);
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    Condition {
        type_: kind.into(),
        status: status.into(),
        reason: reason.into(),
        message,
        observed_generation: before.observed_generation,
        last_transition_time: same
            .map_or_else(|| Time(Timestamp::now()), |same| same.last_transition_time.clone()),
    }
}

fn ready(cluster: &Cluster, Report { world, step, .. }: &Report) -> Verdict {
    let (reason, message) = match (&world.identity, step) {
        (None, _) => ("Forming", "The cluster has yet to be formed.".into()),
        (_, Step::Wait(wait @ (Wait::DataLost | Wait::Stranger(_)))) => {
            waiting(cluster, world, wait)
        }
        (Some(identity), _) if identity.awaits_restore => {
            ("Restoring", "The backup has yet to be loaded.".into())
        }
        _ if world.is_serving() => {
            return (Some(true), "Serving", "Every shard has a leader.".into());
        }
        _ => match world.best_view() {
            Some(view) if !view.is_ready() => ("Unavailable", view.problems().join(" ")),
            Some(_) => ("WaitingForPod", "The Service leads to no node yet.".into()),
            None => ("Unavailable", "No node of the cluster answers.".into()),
        },
    };
    (Some(false), reason, message)
}

fn degraded(Report { world, troubles, .. }: &Report) -> Verdict {
    let problems = world.best_view().map(|view| view.problems());
    match [problems.as_deref().unwrap_or_default(), &troubles[..]].concat().join(" ") {
        all if !all.is_empty() => (Some(true), "Problems", all),
        _ if problems.is_some() => (Some(false), "Healthy", "Nothing is wrong.".into()),
        _ => (None, "NoAnswer", "No node of the cluster answers.".into()),
    }
}

fn progressing(cluster: &Cluster, Report { world, step, refusal, .. }: &Report) -> Verdict {
    let name = |pod| cluster.named(pod);
    let (reason, message) = match step {
        Step::Rest => return (Some(false), "Settled", "The cluster is as its spec says.".into()),
        Step::Wait(wait) => waiting(cluster, world, wait),
        Step::Resize(size) => ("Scaling", format!("Setting the number of pods to {size}.")),
        Step::NoteRestore | Step::Init { .. } => ("Forming", "Forming the cluster.".into()),
        Step::Record(it) => ("Forming", format!("Recording the state of cluster {}.", it.cluster)),
        Step::StartRestore => waiting(cluster, world, &Wait::Restore),
        Step::SetReplicas(count) => ("Replicating", format!("Setting the copies to {count}.")),
        Step::SetState { pod, state: NodeState::Active, .. } => {
            ("Scaling", format!("Putting {} back to use.", name(pod)))
        }
        &Step::SetState { pod, state: NodeState::Draining, .. } => {
            waiting(cluster, world, &Wait::Draining(pod))
        }
        &(Step::SetState { pod, .. } | Step::Retire { pod, .. }) => {
            waiting(cluster, world, &Wait::Removal(pod))
        }
        Step::Discard(pod) => ("Scaling", format!("Deleting the emptied volume of {}.", name(pod))),
        Step::Restart(pod) => ("Upgrading", format!("Restarting {}.", name(pod))),
    };
    let refusal = refusal.as_ref().map(|why| format!(" Not yet: {why}."));
    (Some(true), reason, message + &refusal.unwrap_or_default())
}

fn waiting(cluster: &Cluster, world: &World, wait: &Wait) -> (&'static str, String) {
    let name = |pod| cluster.named(pod);
    let identity = cluster.named("identity");
    let job = world.identity.as_ref().map(|it| cluster.restore_job(it)).unwrap_or_default();
    match wait {
        Wait::Rejected(why) => ("Failing", format!("Keeping the nodes as they are: {why}.")),
        Wait::Kubernetes => ("WaitingForPod", "Waiting for the StatefulSet's controller.".into()),
        Wait::Pod { pod, why } => ("WaitingForPod", format!("Waiting for {}: {why}.", name(pod))),
        Wait::Leaders => ("WaitingForLeaders", "Waiting for a leader in every shard.".into()),
        Wait::DataLost => (
            "DataLost",
            format!(
                "The cluster was formed, but every volume is empty. Bring the volumes back. To \
                 start again, empty or from spec.restore, delete the ConfigMap {identity}."
            ),
        ),
        Wait::Stranger(pod) => (
            "WrongVolumes",
            format!(
                "The volume of {} is from another cluster than the ConfigMap {identity} names. \
                 Bring the right volumes back, or delete the ConfigMap to use these.",
                name(pod)
            ),
        ),
        Wait::Restore => {
            ("Restoring", format!("Waiting for the Job {job}. Its pod says how it is doing."))
        }
        Wait::RestoreFailed => {
            ("RestoreFailed", format!("Read the log of the Job {job}, and delete it to try again."))
        }
        Wait::Joining(pod) => ("Scaling", format!("Waiting for {} to join.", name(pod))),
        Wait::Draining(pod) => ("Draining", format!("Moving the copies off {}.", name(pod))),
        Wait::Removal(pod) => ("Scaling", format!("Removing {} from the cluster.", name(pod))),
        Wait::Spare(pod) => {
            ("Upgrading", format!("Waiting until every shard can spare {}.", name(pod)))
        }
        Wait::Copies => ("Replicating", "Waiting for copies to be made or moved.".into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fake_api;

    #[test]
    fn the_time_of_the_last_backup_outlasts_trouble_with_the_next() {
        let last = Some(Time(Timestamp::UNIX_EPOCH));
        let mut object = fake_api::cluster(json!({}));
        object.status = Some(Status { last_backup_time: last.clone(), ..Status::default() });
        let report = Report {
            world: World::default(),
            step: Step::Rest,
            refusal: None,
            troubles: vec!["The operator cannot write the CronJob demo-backup.".into()],
            last_backup: None,
        };
        assert_eq!(after(&Cluster::new(&object, "troth:1"), &Ok(report)).last_backup_time, last);
    }
}
