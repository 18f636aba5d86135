//! Reading and writing the objects of one cluster.

use std::fmt::Debug;

use anyhow::{Context, Result, ensure};
use k8s_openapi::NamespaceResourceScope;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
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
    pub fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.cluster.namespace)
    }

    /// Always asks the API server, since no step may rest on a stale cache.
    pub async fn get<K: Kind>(&self, name: &str) -> Result<Option<K>> {
        let object = self.api::<K>().get_opt(name).await?;
        let is_ours = |object: &K| object.labels().get(CLUSTER_LABEL) == Some(&self.cluster.name);
        ensure!(
            object.as_ref().is_none_or(is_ours),
            "the {} {name} belongs to something else; give the cluster another name",
            K::kind(&())
        );
        Ok(object)
    }

    /// The pods or the claims of the nodes.
    pub async fn of_nodes<K: Kind>(&self) -> Result<Vec<K>> {
        Ok(self.api().list(&ListParams::default().labels(&self.cluster.selector())).await?.items)
    }

    /// Makes the object `name` as `manifest` says, and writes nothing if it was made so before.
    pub async fn apply<K: Kind>(&self, name: &str, life: Lifetime, manifest: Value) -> Result<K> {
        self.apply_over(self.get(name).await?, name, life, manifest).await
    }

    /// The same, for a manifest that was derived from `existing`. If that has been deleted since,
    /// it is not brought back.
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
                if let Some(uid) = existing.and_then(|object| object.uid()) {
                    manifest["metadata"]["uid"] = uid.into();
                }
                let params = PatchParams::apply(OPERATOR).force();
                let applied = self.api().patch(name, &params, &Patch::Apply(manifest)).await;
                applied
                    .map_err(plain)
                    .with_context(|| format!("cannot write the {} {name}", K::kind(&())))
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
        merged
            .map(drop)
            .map_err(plain)
            .with_context(|| format!("cannot change the {} {name}", K::kind(&())))
    }

    /// Deletes this very object, and not one that has taken its name since.
    pub async fn delete<K: Kind>(&self, object: &K) -> Result<()> {
        let same = Preconditions { uid: object.uid(), resource_version: None };
        let params = DeleteParams::background().preconditions(same);
        match self.api::<K>().delete(&object.name_any(), &params).await {
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
            deleted => deleted.map(drop).map_err(plain),
        }
    }
}

/// The API server's own sentence, which is what belongs in a status.
fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow::Error::msg(status.message),
        error => error.into(),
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
