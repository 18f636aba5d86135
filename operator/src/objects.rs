//! Reading and writing the objects of one cluster.

use std::fmt::Debug;

use anyhow::{Result, ensure};
use k8s_openapi::NamespaceResourceScope;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::manifests::{CLUSTER_LABEL, Cluster};
use crate::spec::DeletionPolicy;

pub const OPERATOR: &str = "troth-operator";
/// A digest of what was last applied, by which a pass knows that it has nothing to write.
const APPLIED_KEY: &str = "troth.dev/applied";

pub trait Kind:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

impl<K> Kind for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
{
}

/// What becomes of an object when its cluster is deleted.
#[derive(Clone, Copy)]
pub enum Lifetime {
    Cluster,
    /// It stays for as long as the volumes do.
    Data,
}

pub struct Objects<'a> {
    pub client: &'a Client,
    pub cluster: &'a Cluster<'a>,
}

impl Objects<'_> {
    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.cluster.namespace)
    }

    /// Always asks the API server, since no step may rest on a stale cache.
    pub async fn find<K: Kind>(&self, name: &str) -> Result<Option<K>> {
        if_exists(self.api().get(name).await).map_err(failed::<K>("read", name))
    }

    /// The same, for an object that must be the cluster's own.
    pub async fn get<K: Kind>(&self, name: &str) -> Result<Option<K>> {
        let (object, cluster) = (self.find::<K>(name).await?, &self.cluster.name);
        let is_ours = |object: &K| object.labels().get(CLUSTER_LABEL) == Some(cluster);
        ensure!(
            object.as_ref().is_none_or(is_ours),
            "cannot use the {} {name}, which lacks the label {CLUSTER_LABEL}={cluster}; if it \
             belongs to something else, give the cluster another name",
            K::kind(&())
        );
        Ok(object)
    }

    /// Without a limit, the list comes in one page.
    pub async fn labelled<K: Kind>(&self, selector: &str) -> Result<Vec<K>> {
        let all = self.api().list(&ListParams::default().labels(selector)).await;
        Ok(all.map_err(failed::<K>("list", &format!("objects with {selector}")))?.items)
    }

    /// Fails if there is one already, which applying would overwrite. It gets its owner when it is
    /// applied, since a later apply takes away only what an earlier one gave.
    pub async fn create<K: Kind + Serialize>(&self, name: &str, mut manifest: Value) -> Result<K> {
        manifest["metadata"] = json!({ "name": name, "labels": self.cluster.labels() });
        let params = PostParams { field_manager: Some(OPERATOR.into()), ..PostParams::default() };
        let created = self.api().create(&params, &serde_json::from_value(manifest)?).await;
        created.map_err(failed::<K>("make", name))
    }

    /// Makes the object `name` as `manifest` says, and writes nothing if it was made so before.
    pub async fn apply<K: Kind>(&self, name: &str, life: Lifetime, manifest: Value) -> Result<K> {
        self.apply_over(self.get(name).await?, name, life, manifest).await
    }

    /// The same, for a manifest that was derived from `existing`. If that has been deleted since,
    /// it is not brought back. What lasts with the data is its users' to edit too, so it is not
    /// written if it has changed at all.
    pub async fn apply_over<K: Kind>(
        &self,
        existing: Option<K>,
        name: &str,
        life: Lifetime,
        manifest: Value,
    ) -> Result<K> {
        let mut manifest = self.complete::<K>(name, life, manifest);
        let digest = ring::digest::digest(&ring::digest::SHA256, manifest.to_string().as_bytes());
        let digest: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        match existing {
            Some(object) if object.annotations().get(APPLIED_KEY) == Some(&digest) => Ok(object),
            _ => {
                manifest["metadata"]["annotations"][APPLIED_KEY] = digest.into();
                if let Some(object) = existing {
                    manifest["metadata"]["uid"] = object.uid().into();
                    if matches!(life, Lifetime::Data) {
                        manifest["metadata"]["resourceVersion"] = object.resource_version().into();
                    }
                }
                let params = PatchParams::apply(OPERATOR).force();
                let applied = self.api().patch(name, &params, &Patch::Apply(manifest)).await;
                applied.map_err(failed::<K>("write", name))
            }
        }
    }

    fn complete<K: Kind>(&self, name: &str, life: Lifetime, mut manifest: Value) -> Value {
        let owner = match (life, self.cluster.spec.deletion_policy) {
            (Lifetime::Data, DeletionPolicy::Retain) => None,
            _ => self.cluster.object.controller_owner_ref(&()),
        };
        manifest["apiVersion"] = K::api_version(&()).into();
        manifest["kind"] = K::kind(&()).into();
        let metadata = &mut manifest["metadata"];
        metadata["name"] = name.into();
        metadata["ownerReferences"] = json!(Vec::from_iter(owner));
        for (key, value) in self.cluster.labels() {
            metadata["labels"][key] = value.into();
        }
        drop_nulls(&mut manifest);
        manifest
    }

    pub async fn merge<K: Kind>(&self, name: &str, change: Value) -> Result<()> {
        let params = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
        let merged = self.api::<K>().patch(name, &params, &Patch::Merge(change)).await;
        merged.map(drop).map_err(failed::<K>("change", name))
    }

    /// Deletes this very object, and not one that has taken its name since.
    pub async fn delete<K: Kind>(&self, object: &K) -> Result<()> {
        let same = Preconditions { uid: object.uid(), resource_version: None };
        let params = DeleteParams::background().preconditions(same);
        let name = object.name_any();
        match self.api::<K>().delete(&name, &params).await {
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
            deleted => deleted.map(drop).map_err(failed::<K>("delete", &name)),
        }
    }
}

/// kube's `get_opt` takes any 404 for absence, a proxy's too. Keys that seem absent are made anew.
pub fn if_exists<K>(answer: kube::Result<K>) -> kube::Result<Option<K>> {
    match answer {
        Err(kube::Error::Api(status)) if status.reason == "NotFound" => Ok(None),
        answer => answer.map(Some),
    }
}

fn failed<K: Kind>(verb: &str, name: &str) -> impl FnOnce(kube::Error) -> anyhow::Error {
    move |error| plain(error).context(format!("cannot {verb} the {} {name}", K::kind(&())))
}

/// The API server's own sentence, which is what belongs in a status.
pub fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow::Error::msg(status.message),
        // Each of kube's errors repeats its cause.
        error => anyhow::Error::msg(error.to_string()),
    }
}

/// An absent option must leave its field to the API server's default.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Secret;

    use super::*;
    use crate::fake_api::{self, FakeApi};

    #[tokio::test]
    async fn only_the_api_server_can_say_that_an_object_is_absent() {
        let api = FakeApi::answering(|request| match request.line.contains("/absent") {
            true => Some((404, json!({ "code": 404, "reason": "NotFound" }))),
            false => Some((404, json!("no route to the backend"))),
        });
        let object = fake_api::cluster(json!({}));
        let objects = Objects { client: &api.client, cluster: &Cluster::new(&object, "troth:1") };
        assert!(objects.get::<Secret>("absent").await.unwrap().is_none());
        let error = format!("{:#}", objects.get::<Secret>("demo-ca").await.unwrap_err());
        assert!(error.contains("no route to the backend"), "{error}");
    }

    #[tokio::test]
    async fn an_edit_to_what_lasts_with_the_data_is_never_overwritten() {
        let refusal = |_: &_| Some((409, json!({ "code": 409, "message": "it was modified" })));
        let mut api = FakeApi::answering(refusal);
        let (client, object) = (api.client.clone(), fake_api::cluster(json!({})));
        let objects = Objects { client: &client, cluster: &Cluster::new(&object, "troth:1") };
        let read = json!({ "metadata": { "uid": "same", "resourceVersion": "7" } });
        let read: Secret = serde_json::from_value(read).unwrap();
        let applied =
            objects.apply_over(Some(read), "demo-tokens", Lifetime::Data, json!({})).await;
        assert_eq!(api.next().await.body["metadata"]["resourceVersion"], "7");
        let error = format!("{:#}", applied.unwrap_err());
        assert_eq!(error, "cannot write the Secret demo-tokens: it was modified");
    }
}
