//! One pass over one cluster.

use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde_json::json;

use crate::keys::{Keys, Role};
use crate::manifests::{Cluster, nodes};
use crate::objects::{Lifetime, Objects, if_exists, plain};
use crate::observe::observe;
use crate::plan::{Step, World, next_step};
use crate::spec::{Status, TrothCluster};
use crate::status::{self, PROGRESSING, Report};
use crate::store::Store;
use crate::{act, backups, events};

const PATIENCE: Duration = Duration::from_secs(60);

/// Where a pass leaves a cluster.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Gone,
    Acted,
    Waiting {
        since: Timestamp,
    },
    /// There is nothing to do, or nothing that can be done.
    Idle,
}

pub struct Reconciler {
    pub client: Client,
    /// For clusters that name none.
    image: String,
    patience: Duration,
}

impl Reconciler {
    pub fn new(client: Client, image: String) -> Self {
        Self { client, image, patience: PATIENCE }
    }

    /// Fails only if it cannot read the cluster or write its status. The status tells of all else.
    pub async fn reconcile(&self, namespace: &str, name: &str) -> Result<Outcome> {
        let api = Api::<TrothCluster>::namespaced(self.client.clone(), namespace);
        let reading = async { if_exists(api.get(name).await).map_err(plain) };
        let object = self.in_time(reading).await.context("cannot read the TrothCluster")?;
        // There is no finalizer: owner references clean up, with or without an operator.
        let Some(object) = object.filter(|it| it.metadata.deletion_timestamp.is_none()) else {
            return Ok(Outcome::Gone);
        };
        let cluster = Cluster::new(&object, &self.image);
        let objects = Objects { client: &self.client, cluster: &cluster };

        let report = self.in_time(pass(&objects)).await;
        let status = status::after(&cluster, &report);
        if object.status.as_ref() != Some(&status) {
            let writing = write_status(&api, &objects, &status);
            self.in_time(writing).await.context("cannot write the status")?;
        }
        Ok(report.map_or(Outcome::Idle, |report| outcome(&report, &status)))
    }

    /// kube repeats a request for minutes on end, and the cluster gets no other pass meanwhile.
    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let done = tokio::time::timeout(self.patience, work).await;
        done.ok().context("the API server does not answer")?
    }
}

/// The cluster may have been deleted meanwhile and another given its name, which must not be called
/// ready. Any change that stands in the way brings another pass.
async fn write_status(api: &Api<TrothCluster>, objects: &Objects<'_>, new: &Status) -> Result<()> {
    let Cluster { object, name, .. } = objects.cluster;
    let as_read = json!({ "resourceVersion": object.metadata.resource_version });
    let change = Patch::Merge(json!({ "metadata": as_read, "status": new }));
    match if_exists(api.patch_status(name, &PatchParams::default(), &change).await) {
        Ok(Some(_)) => events::announce(objects, new).await,
        Ok(None) => {}
        Err(kube::Error::Api(refusal)) if refusal.code == 409 => {}
        Err(error) => return Err(plain(error)),
    }
    Ok(())
}

fn outcome(report: &Report, status: &Status) -> Outcome {
    let progressing = status.conditions.iter().find(|it| it.type_ == PROGRESSING);
    let since = progressing.map_or_else(Timestamp::now, |it| it.last_transition_time.0);
    match report.step {
        Step::Rest if report.world.is_serving() => Outcome::Idle,
        Step::Rest | Step::Wait(_) => Outcome::Waiting { since },
        _ if report.refusal.is_some() => Outcome::Waiting { since },
        _ => Outcome::Acted,
    }
}

async fn pass(objects: &Objects<'_>) -> Result<Report> {
    let keys = Keys::ensure(objects).await?;
    let (set, rejection) = apply_nodes(objects).await?;
    let store = Store::new(&keys.ca, keys.token(Role::Admin)?)?;
    let mut seen = observe(objects, &store, &set).await?;
    seen.world.rejection = rejection;
    if let Some(identity) = &seen.world.identity {
        // Its owner follows the deletion policy.
        act::record(objects, &seen, Some(&identity.cluster), identity.awaits_restore).await?;
    }
    admit_clients(objects, &keys, &seen.world).await?;

    let step = next_step(&seen.world);
    let refusal = act::take(&step, objects, &store, &seen).await.err();

    let mut backups = backups::Backups::default();
    let chores = [
        apply_budget(objects, &seen.world).await,
        act::grow_volumes(objects, &seen).await,
        backups::schedule(objects, &seen.world).await.map(|found| backups = found),
    ];
    let failures = chores.into_iter().filter_map(Result::err);
    let failures = failures.map(|error| format!("The operator {error:#}."));
    Ok(Report {
        troubles: failures.chain(backups.trouble).collect(),
        refusal: refusal.map(|error| format!("{error:#}")),
        last_backup: backups.last_success,
        world: seen.world,
        step,
    })
}

/// If a spec cannot be put into effect, gives the StatefulSet as it was and the reason. Its nodes
/// are still running, so their status and their disruption budget must still be kept up.
async fn apply_nodes(objects: &Objects<'_>) -> Result<(StatefulSet, Option<String>)> {
    let cluster @ Cluster { name, .. } = objects.cluster;
    let life = Lifetime::Cluster;
    let service =
        objects.apply(&cluster.named("nodes"), life, nodes::node_service(cluster)).await?;
    let existing = objects.get::<StatefulSet>(name).await?;
    let applied = match nodes::stateful_set(cluster, &service, existing.as_ref()) {
        Ok(manifest) => objects.apply_over(existing.clone(), name, life, manifest).await,
        Err(error) => Err(error),
    };
    match (applied, existing) {
        (Ok(set), _) => Ok((set, None)),
        (Err(error), Some(set)) => Ok((set, Some(format!("{error:#}")))),
        (Err(error), None) => Err(error),
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake_api::{self, FakeApi};

    #[tokio::test]
    async fn a_request_that_gets_no_answer_ends_the_pass() {
        let api = FakeApi::answering(|_| None);
        let (client, patience) = (api.client.clone(), Duration::from_millis(50));
        let reconciler = Reconciler { client, image: "troth:1".into(), patience };
        let error = reconciler.reconcile("bank", "demo").await.unwrap_err();
        assert!(format!("{error:#}").contains("does not answer"), "{error:#}");
    }

    #[tokio::test]
    async fn a_cluster_is_not_forgotten_on_the_word_of_a_proxy() {
        let api = FakeApi::answering(|_| Some((404, json!("no route to the backend"))));
        let reconciler = Reconciler::new(api.client.clone(), "troth:1".into());
        assert!(reconciler.reconcile("bank", "demo").await.is_err());
    }

    #[tokio::test]
    async fn a_status_is_written_only_to_the_cluster_that_it_was_made_for() {
        let mut api = FakeApi::answering(|request| match &request.line {
            line if line.contains("/status") => Some((409, json!({ "code": 409 }))),
            line if line.contains("/trothclusters/") => {
                let mut object = fake_api::cluster(json!({}));
                object.metadata.resource_version = Some("7".into());
                Some((200, json!(object)))
            }
            _ => Some((403, json!({ "code": 403 }))),
        });
        let reconciler = Reconciler::new(api.client.clone(), "troth:1".into());
        reconciler.reconcile("bank", "demo").await.expect("a conflict is no failure");
        let mut last = api.next().await;
        while api.was_asked() {
            last = api.next().await;
        }
        assert!(last.line.contains("/status"), "no event follows: {}", last.line);
        assert_eq!(last.body["metadata"]["resourceVersion"], "7");
    }
}
