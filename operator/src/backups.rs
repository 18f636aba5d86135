//! Keeping the schedule of backups, and finding out how they fare.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::api::batch::v1::{CronJob, CronJobStatus, Job};
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;

use crate::manifests::jobs;
use crate::objects::{Lifetime, Objects};
use crate::plan::World;

const STARTS_WITHIN: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Backups {
    pub last_success: Option<Time>,
    pub trouble: Option<String>,
}

pub async fn schedule(objects: &Objects<'_>, world: &World) -> Result<Backups> {
    let (cluster, name) = (objects.cluster, objects.cluster.named("backup"));
    match (&cluster.spec.backup, objects.get::<CronJob>(&name).await?) {
        (Some(backup), existing) => {
            let manifest = jobs::backups(cluster, backup, !world.is_filled());
            let schedule = objects.apply_over(existing, &name, Lifetime::Cluster, manifest).await?;
            let status = schedule.status.unwrap_or_default();
            let trouble = trouble(objects, &status).await?;
            Ok(Backups { last_success: status.last_successful_time, trouble })
        }
        (None, Some(schedule)) => objects.delete(&schedule).await.map(|()| Backups::default()),
        (None, None) => Ok(Backups::default()),
    }
}

async fn trouble(objects: &Objects<'_>, schedule: &CronJobStatus) -> Result<Option<String>> {
    let running = schedule.active.as_deref().unwrap_or_default();
    for name in running.iter().filter_map(|job| job.name.as_ref()) {
        let pods = objects.labelled(&format!("batch.kubernetes.io/job-name={name}")).await?;
        if objects.find::<Job>(name).await?.is_some_and(|job| is_stuck(&job, &pods)) {
            let advice = "Its events or its pod's say why. Mend that, and delete the Job.";
            return Ok(Some(format!("The pod of the Job {name} does not start. {advice}")));
        }
    }
    let has_failed =
        running.is_empty() && schedule.last_schedule_time > schedule.last_successful_time;
    Ok(has_failed.then(|| "The last backup failed. Read the log of its Job.".into()))
}

/// A backup whose pod cannot start, or is refused, never fails, and holds up all later ones. The
/// Job's own counts cannot tell a pod that has yet to start from one that is just ending.
fn is_stuck(job: &Job, pods: &[Pod]) -> bool {
    let is_late =
        |start: Option<&Time>| start.is_some_and(|it| it.0 + STARTS_WITHIN < Timestamp::now());
    let is_pending = |pod: &&Pod| {
        pod.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Pending"))
    };
    let Some(status) = &job.status else { return false };
    let has_had_no_pod = pods.is_empty() && status.failed.or(status.succeeded).is_none();
    has_had_no_pod && is_late(status.start_time.as_ref())
        || pods.iter().filter(is_pending).any(|it| is_late(it.metadata.creation_timestamp.as_ref()))
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_job_is_stuck_while_its_pod_is_pending_or_refused() {
        let (old, new) = (Time(Timestamp::UNIX_EPOCH), Time(Timestamp::now()));
        let pod = |phase: &str, made: &Time| -> Pod {
            let metadata = json!({ "creationTimestamp": made });
            from_value(json!({ "metadata": metadata, "status": { "phase": phase } })).unwrap()
        };
        let unready = || json!({ "startTime": old, "active": 1, "ready": 0 });
        for (name, status, pods, expected) in [
            ("just made", json!({ "startTime": new }), vec![], false),
            ("refused", json!({ "startTime": old }), vec![], true),
            ("pending", unready(), vec![pod("Pending", &old)], true),
            ("just ending", unready(), vec![pod("Running", &old)], false),
            ("trying again", unready(), vec![pod("Failed", &old), pod("Pending", &new)], false),
            ("evicted", json!({ "startTime": old, "failed": 1 }), vec![], false),
        ] {
            let job = from_value(json!({ "status": status })).unwrap();
            assert_eq!(is_stuck(&job, &pods), expected, "{name}");
        }
    }
}
