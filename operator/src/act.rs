//! Carrying out a step.

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::json;
use tokio::time::{Instant, timeout_at};
use troth_wire::pb::{self, request};

use crate::manifests::{bytes, jobs};
use crate::objects::{Lifetime, Objects};
use crate::observe::{Observed, RETIRED_KEY, ip};
use crate::plan::Step;
use crate::store::Store;

/// kube holds back and repeats what a busy API server refuses. By the time that gets through, a node
/// that could be spared may be needed, so the step is given up and chosen afresh.
pub async fn take(
    step: &Step,
    objects: &Objects<'_>,
    store: &Store,
    seen: &Observed,
) -> Result<()> {
    const LATE: &str = "the API server is too slow";
    if matches!(step, Step::Wait(_) | Step::Rest) {
        return Ok(());
    }
    ensure!(Instant::now() < seen.stale_at, LATE);
    timeout_at(seen.stale_at, carry_out(step, objects, store, seen)).await.ok().context(LATE)?
}

async fn carry_out(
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::fake_api::{self, FakeApi};
    use crate::manifests::Cluster;

    async fn restart_within(api: &FakeApi, time: Duration) -> Result<()> {
        let object = fake_api::cluster(json!({}));
        let objects = Objects { client: &api.client, cluster: &Cluster::new(&object, "troth:1") };
        let pod = serde_json::from_value(json!({ "metadata": { "name": "demo-0" } }))?;
        let seen = Observed {
            world: Default::default(),
            stale_at: Instant::now() + time,
            record: None,
            pods: [(0, pod)].into(),
            claims: [].into(),
        };
        take(&Step::Restart(0), &objects, &Store::new("", "token")?, &seen).await
    }

    #[tokio::test]
    async fn no_step_is_taken_on_old_news() {
        let mut api = FakeApi::answering(|_| Some((200, json!({}))));
        assert!(restart_within(&api, Duration::ZERO).await.is_err());
        assert!(!api.was_asked());
        restart_within(&api, fake_api::PATIENCE).await.unwrap();
        assert!(api.next().await.line.starts_with("DELETE /api/v1/namespaces/bank/pods/demo-0"));
    }

    #[tokio::test]
    async fn a_step_that_a_busy_server_keeps_refusing_is_given_up() {
        let api = FakeApi::answering(|_| Some((429, json!({ "code": 429 }))));
        let error = restart_within(&api, Duration::from_millis(100)).await.unwrap_err();
        assert_eq!(error.to_string(), "the API server is too slow");
    }
}
