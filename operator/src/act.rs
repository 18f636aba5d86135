//! Carrying out a step.

use anyhow::{Context, Result};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::json;
use troth_wire::pb::{self, request};

use crate::manifests::{bytes, jobs};
use crate::objects::{Lifetime, Objects};
use crate::observe::{Observed, RETIRED_KEY, ip};
use crate::plan::Step;
use crate::store::Store;

pub async fn take(
    step: &Step,
    objects: &Objects<'_>,
    store: &Store,
    seen: &Observed,
) -> Result<()> {
    let cluster = objects.cluster;
    let ask = async |change| {
        let asked = seen.world.leading_view().map_or(0, |(pod, _)| pod);
        let ip = seen.pods.get(&asked).and_then(ip).context("no node has an address")?;
        store.change(ip, change).await
    };
    let set_state = async |node: &str, state: pb::NodeState| {
        let change = pb::SetNodeState { node: node.into(), state: state.into() };
        ask(request::Kind::SetNodeState(change)).await
    };
    let delete_pod = async |pod| match seen.pods.get(pod) {
        Some(pod) if pod.metadata.deletion_timestamp.is_none() => objects.delete(pod).await,
        _ => Ok(()),
    };
    match step {
        Step::Resize(size) => {
            objects
                .merge::<StatefulSet>(&cluster.name, json!({ "spec": { "replicas": size } }))
                .await
        }
        &Step::Init { replicas } => {
            let split_at = cluster.spec.split_at.iter().map(|key| key.clone().into()).collect();
            ask(request::Kind::Init(pb::Init { replicas, split_at })).await
        }
        Step::NoteRestore => record(objects, seen, None, true).await,
        Step::Record(it) => record(objects, seen, Some(&it.cluster), it.awaits_restore).await,
        Step::StartRestore => {
            let restore = cluster.spec.restore.as_ref().context("no restore is asked for")?;
            let identity = seen.world.identity.as_ref().context("the cluster is not formed")?;
            let (name, job) = (cluster.restore_job(identity), jobs::restore(cluster, restore));
            objects.apply::<Job>(&name, Lifetime::Cluster, job).await.map(drop)
        }
        &Step::SetReplicas(replicas) => {
            ask(request::Kind::SetReplicas(pb::SetReplicas { replicas })).await
        }
        Step::SetState { node, state, .. } => set_state(node, *state).await,
        Step::Retire { pod, node } => match seen.claims.get(pod) {
            Some(claim) => {
                let mark = json!({ "uid": claim.uid(), "annotations": { RETIRED_KEY: node } });
                let mark = json!({ "metadata": mark });
                objects.merge::<PersistentVolumeClaim>(&claim.name_any(), mark).await
            }
            None => set_state(node, pb::NodeState::Removing).await,
        },
        Step::Discard(pod) => {
            let claim = seen.claims.get(pod);
            if let Some(claim) = claim.filter(|it| it.metadata.deletion_timestamp.is_none()) {
                objects.delete(claim).await?;
            }
            delete_pod(pod).await
        }
        Step::Restart(pod) => delete_pod(pod).await,
        Step::Wait(_) | Step::Rest => Ok(()),
    }
}

pub async fn record(
    objects: &Objects<'_>,
    seen: &Observed,
    id: Option<&str>,
    owes_restore: bool,
) -> Result<()> {
    let manifest =
        json!({ "data": { "cluster": id, "restore": owes_restore.then_some("pending") } });
    let name = objects.cluster.named("identity");
    objects.apply_over(seen.record.clone(), &name, Lifetime::Data, manifest).await.map(drop)
}

/// Growing a volume disturbs no node, so it is no step.
pub async fn grow_volumes(objects: &Objects<'_>, seen: &Observed) -> Result<()> {
    let size = &objects.cluster.spec.storage.size;
    for claim in seen.claims.values() {
        let is_bound = claim.status.as_ref().is_some_and(|it| it.phase.as_deref() == Some("Bound"));
        let requests = claim.spec.as_ref().and_then(|it| it.resources.as_ref()?.requests.as_ref());
        if let Some(requested) = requests.and_then(|requests| requests.get("storage"))
            && is_bound
            && bytes(&requested.0)? < bytes(size)?
        {
            let change = json!({ "spec": { "resources": { "requests": { "storage": size } } } });
            objects.merge::<PersistentVolumeClaim>(&claim.name_any(), change).await?;
        }
    }
    Ok(())
}
