//! Looking at a cluster's pods, claims and nodes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use tokio::time::Instant;

use crate::objects::Objects;
use crate::plan::{self, Identity, JobState, Phase, World};
use crate::store::Store;

/// On a claim, the id of the node that is leaving it for good.
pub const RETIRED_KEY: &str = "troth.dev/retired";
/// For how long a step may rest on what the nodes have said.
const FRESH_FOR: Duration = Duration::from_secs(15);

/// The world, and the objects behind it by their ordinals.
pub struct Observed {
    pub world: World,
    pub stale_at: Instant,
    pub record: Option<ConfigMap>,
    pub pods: BTreeMap<u32, Pod>,
    pub claims: BTreeMap<u32, PersistentVolumeClaim>,
}

pub async fn observe(objects: &Objects<'_>, store: &Store, set: &StatefulSet) -> Result<Observed> {
    let cluster = objects.cluster;
    let record = objects.get::<ConfigMap>(&cluster.named("identity")).await?;
    let noted = |key| record.as_ref()?.data.as_ref()?.get(key).cloned();
    let owes_restore = noted("restore").is_some();
    let identity =
        noted("cluster").map(|cluster| Identity { cluster, awaits_restore: owes_restore });
    let restore_job = match &identity {
        Some(identity) if owes_restore => objects.get(&cluster.restore_job(identity)).await?,
        _ => None,
    };
    let pods = objects.labelled::<Pod>(&cluster.selector()).await?.into_iter();
    let pods: BTreeMap<_, _> =
        pods.filter_map(|pod| Some((cluster.ordinal(&pod.name_any())?, pod))).collect();
    let claims = objects.labelled::<PersistentVolumeClaim>(&cluster.selector()).await?.into_iter();
    let claims: BTreeMap<_, _> = claims
        .filter_map(|claim| {
            Some((cluster.ordinal(claim.name_any().strip_prefix("data-")?)?, claim))
        })
        .collect();

    let stale_at = Instant::now() + FRESH_FOR;
    let set_status = set.status.clone().unwrap_or_default();
    let asking = pods.iter().map(async |(&ordinal, pod)| {
        let revision = pod.labels().get("controller-revision-hash");
        let is_current = revision == set_status.update_revision.as_ref();
        (ordinal, plan::Pod { phase: phase(pod), is_current, view: view(store, pod).await })
    });
    let mut world = World {
        wanted_nodes: cluster.spec.nodes,
        wanted_replicas: cluster.spec.replicas,
        wants_restore: cluster.spec.restore.is_some(),
        owes_restore,
        identity,
        size: set.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(0).unsigned_abs(),
        is_set_behind: set_status.observed_generation != set.metadata.generation,
        pods: join_all(asking).await.into_iter().collect(),
        retired: claims
            .iter()
            .filter_map(|(&pod, claim)| Some((pod, claim.annotations().get(RETIRED_KEY)?.clone())))
            .collect(),
        ordinals: BTreeMap::new(),
        restore_job: restore_job.as_ref().map(job_state),
        rejection: None,
    };
    let addresses = world.views().flat_map(|(_, view)| &view.nodes).map(|node| &node.address);
    world.ordinals = addresses
        .filter_map(|address| Some((address.clone(), cluster.ordinal(address)?)))
        .filter(|(address, ordinal)| *address == cluster.address(*ordinal))
        .collect();
    Ok(Observed { world, stale_at, record, pods, claims })
}

fn job_state(job: &Job) -> JobState {
    let conditions = || job.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let is = |kind| conditions().any(|it| it.type_ == kind && it.status == "True");
    match (is("Complete"), is("Failed")) {
        (true, _) => JobState::Succeeded,
        (_, true) => JobState::Failed,
        _ => JobState::Running,
    }
}

pub fn ip(pod: &Pod) -> Option<IpAddr> {
    pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()
}

fn phase(pod: &Pod) -> Phase {
    let mut containers = pod.status.iter().flat_map(|it| it.container_statuses.iter().flatten());
    match containers.find(|container| container.name == "troth") {
        _ if pod.metadata.deletion_timestamp.is_some() => Phase::Terminating,
        Some(node) if node.ready => Phase::Ready,
        Some(node) if node.state.as_ref().is_some_and(|it| it.running.is_some()) => Phase::Running,
        _ => Phase::Down,
    }
}

async fn view(store: &Store, pod: &Pod) -> Result<troth_wire::pb::Status, String> {
    match (phase(pod), ip(pod)) {
        (Phase::Terminating, _) => Err("it is stopping".into()),
        (Phase::Down, _) | (_, None) => Err(hindrance(pod).unwrap_or("it is starting".into())),
        (_, Some(ip)) => store.status(ip).await.map_err(|error| format!("{error:#}")),
    }
}

/// What Kubernetes says keeps a pod from running, in words that stay the same while that lasts.
fn hindrance(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref()?;
    let unscheduled = status.conditions.iter().flatten().find_map(|condition| {
        condition.message.as_ref().filter(|_| condition.type_ == "PodScheduled")
    });
    if let Some(why) = unscheduled {
        return Some(format!("it cannot be scheduled: {why}"));
    }
    let node = status.container_statuses.as_ref()?.iter().find(|it| it.name == "troth")?;
    let mut states = node.state.iter().chain(&node.last_state);
    if let Some(end) = states.find_map(|state| state.terminated.as_ref()) {
        let last_words = end.message.as_ref().and_then(|log| log.lines().last());
        return Some(format!("it exited: {}", last_words.or(end.reason.as_deref())?));
    }
    let reason = node.state.as_ref()?.waiting.as_ref()?.reason.as_ref()?;
    match reason.contains("Image") {
        true => Some(format!("its image {} cannot be pulled", node.image)),
        false => reason.ends_with("Error").then(|| format!("it cannot start: {reason}")),
    }
}
