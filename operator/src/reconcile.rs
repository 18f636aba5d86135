//! The loop, and one pass over one cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::StreamExt;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::{CronJob, CronJobStatus, Job};
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::runtime::watcher;
use kube::{Api, Client, Resource};
use serde_json::json;

use crate::act;
use crate::keys::{Keys, Role};
use crate::manifests::{Cluster, jobs, nodes};
use crate::objects::{Lifetime, OPERATOR, Objects};
use crate::observe::observe;
use crate::plan::{Step, World, next_step};
use crate::spec::{Status, TrothCluster};
use crate::status::{self, Report};
use crate::store::Store;

/// The store tells Kubernetes nothing, so it has to be asked.
const INTERVAL_AT_REST: Duration = Duration::from_secs(5);
const INTERVAL_AT_WORK: Duration = Duration::from_secs(1);
const PASS_PATIENCE: Duration = Duration::from_secs(60);
const BACKUP_STARTS_WITHIN: Duration = Duration::from_secs(60);
/// Changes that come together are dealt with in one pass.
const DEBOUNCE: Duration = Duration::from_millis(200);

struct Context {
    client: Client,
    image: String,
}

/// Returns on SIGTERM.
pub async fn run(client: Client, image: String, all_namespaces: bool) {
    let clusters = match all_namespaces {
        true => Api::<TrothCluster>::all(client.clone()),
        false => Api::default_namespaced(client.clone()),
    };
    let retry = |_, _: &kube::Error, _| Action::requeue(INTERVAL_AT_WORK);
    Controller::new(clusters, watcher::Config::default())
        .with_config(controller::Config::default().debounce(DEBOUNCE))
        .shutdown_on_signal()
        .run(reconcile, retry, Arc::new(Context { client, image }))
        .for_each(async |outcome| match outcome {
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(controller::Error::QueueError(error)) => tracing::info!("watching again: {error}"),
            Err(controller::Error::ReconcilerFailed(error, it)) => tracing::warn!("{it}: {error}"),
            Err(error) => tracing::warn!("{error}"),
        })
        .await;
}

async fn reconcile(cached: Arc<TrothCluster>, context: Arc<Context>) -> kube::Result<Action> {
    let Cluster { name, namespace, .. } = Cluster::new(&cached, &context.image);
    let api = Api::<TrothCluster>::namespaced(context.client.clone(), &namespace);
    // There is no finalizer: owner references clean up, with or without an operator.
    let object = api.get_opt(&name).await?.filter(|it| it.metadata.deletion_timestamp.is_none());
    let Some(object) = object else { return Ok(Action::await_change()) };
    let cluster = Cluster::new(&object, &context.image);
    let objects = Objects { client: &context.client, cluster: &cluster };

    let report = tokio::time::timeout(PASS_PATIENCE, pass(&objects)).await;
    let report = report.unwrap_or_else(|_| Err(anyhow::anyhow!("the API server does not answer")));
    let status = status::after(&cluster, &report);
    if object.status.as_ref() != Some(&status) {
        let change = Patch::Merge(json!({ "status": status }));
        api.patch_status(&name, &PatchParams::default(), &change).await?;
        announce(&objects, &status).await?;
    }
    let is_at_work = report.is_ok_and(|it| it.step != Step::Rest || !it.world.is_serving());
    Ok(Action::requeue(if is_at_work { INTERVAL_AT_WORK } else { INTERVAL_AT_REST }))
}

async fn pass(objects: &Objects<'_>) -> Result<Report> {
    let keys = Keys::ensure(objects).await?;
    let set = apply_nodes(objects).await?;
    let store = Store::new(&keys)?;
    let seen = observe(objects, &store, &set).await?;
    if let Some(identity) = &seen.world.identity {
        // Its owner follows the deletion policy.
        act::record(objects, &seen, Some(&identity.cluster), identity.awaits_restore).await?;
    }
    admit_clients(objects, &keys, &seen.world).await?;

    let step = next_step(&seen.world);
    let refusal = act::take(&step, objects, &store, &seen).await.err();

    let mut backups = None;
    let chores = [
        apply_budget(objects, &seen.world).await,
        act::grow_volumes(objects, &seen).await,
        schedule_backups(objects, &seen.world).await.map(|status| backups = status),
    ];
    let troubles = chores.into_iter().filter_map(Result::err);
    Ok(Report {
        troubles: troubles.map(|error| format!("The operator {error:#}.")).collect(),
        refusal: refusal.map(|error| format!("{error:#}")),
        backups: backups.unwrap_or_default(),
        world: seen.world,
        step,
    })
}

async fn apply_nodes(objects: &Objects<'_>) -> Result<StatefulSet> {
    let cluster @ Cluster { name, .. } = objects.cluster;
    let life = Lifetime::Cluster;
    let service =
        objects.apply(&cluster.named("nodes"), life, nodes::node_service(cluster)).await?;
    let existing = objects.get(name).await?;
    let manifest = nodes::stateful_set(cluster, &service, existing.as_ref())?;
    objects.apply_over(existing, name, life, manifest).await
}

/// Applications get their Secrets, and the Service leads anywhere, only once the data is there.
async fn admit_clients(objects: &Objects<'_>, keys: &Keys, world: &World) -> Result<()> {
    let service = nodes::client_service(objects.cluster, world.owes_restore);
    objects.apply::<Service>(&objects.cluster.name, Lifetime::Cluster, service).await?;
    keys.publish(objects, Role::Admin).await?;
    if world.is_filled() {
        keys.publish(objects, Role::ReadWrite).await?;
        keys.publish(objects, Role::ReadOnly).await?;
    }
    Ok(())
}

/// A pod that is ready may still be catching up, so it is the store that allows an eviction.
async fn apply_budget(objects: &Objects<'_>, world: &World) -> Result<()> {
    let (name, life) = (&objects.cluster.name, Lifetime::Cluster);
    let budget = nodes::disruption_budget(objects.cluster, world.can_spare_any());
    objects.apply::<PodDisruptionBudget>(name, life, budget).await.map(drop)
}

async fn schedule_backups(objects: &Objects<'_>, world: &World) -> Result<Option<CronJobStatus>> {
    let (cluster, name) = (objects.cluster, objects.cluster.named("backup"));
    match (&cluster.spec.backup, objects.get::<CronJob>(&name).await?) {
        (Some(backup), existing) => {
            let manifest = jobs::backups(cluster, backup, !world.is_filled());
            let schedule = objects.apply_over(existing, &name, Lifetime::Cluster, manifest).await?;
            check_running(objects, &schedule).await.map(|()| schedule.status)
        }
        (None, Some(schedule)) => objects.delete(&schedule).await.map(|()| None),
        (None, None) => Ok(None),
    }
}

/// A backup whose pod cannot start never fails, and holds up all later ones.
async fn check_running(objects: &Objects<'_>, schedule: &CronJob) -> Result<()> {
    let active = schedule.status.iter().flat_map(|status| status.active.iter().flatten());
    for name in active.filter_map(|job| job.name.as_ref()) {
        let status = objects.api::<Job>().get_opt(name).await?.and_then(|job| job.status);
        let is_stuck = status.is_some_and(|status| {
            let is_late = |start: Time| start.0 + BACKUP_STARTS_WITHIN < Timestamp::now();
            status.active > status.ready && status.start_time.is_some_and(is_late)
        });
        ensure!(
            !is_stuck,
            "finds that the pod of the Job {name} does not start; mend that, and delete the Job"
        );
    }
    Ok(())
}

/// Logs each condition that has changed, and makes an event of it.
async fn announce(objects: &Objects<'_>, status: &Status) -> kube::Result<()> {
    let cluster = objects.cluster;
    let before = cluster.object.status.as_ref().map_or(&[][..], |status| &status.conditions);
    for now in &status.conditions {
        if before.iter().any(|it| it.type_ == now.type_ && it.message == now.message) {
            continue;
        }
        let is_bad = match &*now.type_ {
            "Degraded" => now.status == "True",
            _ => ["Unavailable", "DataLost", "WrongVolumes", "RestoreFailed", "Failing"]
                .contains(&&*now.reason),
        };
        let Cluster { namespace, name, .. } = cluster;
        tracing::info!(
            namespace,
            name,
            condition = now.type_,
            reason = now.reason,
            "{}",
            now.message
        );
        let event = Event {
            type_: if is_bad { EventType::Warning } else { EventType::Normal },
            reason: now.reason.clone(),
            note: Some(now.message.clone()),
            action: now.type_.clone(),
            secondary: None,
        };
        // A recorder that is kept would fold all messages with one reason into the first.
        let recorder = Recorder::new(objects.client.clone(), OPERATOR.into());
        recorder.publish(&event, &cluster.object.object_ref(&())).await?;
    }
    Ok(())
}
