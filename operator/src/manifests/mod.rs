//! What a cluster's objects are called, and what they should look like.

pub mod jobs;
pub mod nodes;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use kube::ResourceExt;
use serde_json::{Value, json};
use troth_wire::DEFAULT_PORT;

use crate::objects::OPERATOR;
use crate::plan::Identity;
use crate::spec::{Spec, TrothCluster};

pub const CLUSTER_LABEL: &str = "troth.dev/cluster";
const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
/// The `nonroot` of distroless images.
const USER: u32 = 65532;

pub struct Cluster<'a> {
    pub object: &'a TrothCluster,
    pub spec: &'a Spec,
    pub name: String,
    pub namespace: String,
    image: &'a str,
}

impl<'a> Cluster<'a> {
    pub fn new(object: &'a TrothCluster, usual_image: &'a str) -> Self {
        let (spec, name) = (&object.spec, object.name_any());
        let image = spec.image.as_deref().unwrap_or(usual_image);
        Self { object, spec, name, namespace: object.namespace().unwrap_or_default(), image }
    }

    pub fn named(&self, suffix: impl std::fmt::Display) -> String {
        format!("{}-{suffix}", self.name)
    }

    /// A cluster that is formed anew must not take the Job of the last one for its own.
    pub fn restore_job(&self, identity: &Identity) -> String {
        self.named(format_args!("restore-{:.6}", identity.cluster))
    }

    pub fn tls_secret(&self) -> String {
        self.spec.tls.secret_name.clone().unwrap_or_else(|| self.named("tls"))
    }

    /// Names end in `.svc`, which resolves whatever the Kubernetes cluster's domain is.
    pub fn host(&self) -> String {
        format!("{}.{}.svc", self.name, self.namespace)
    }

    pub fn node_domain(&self) -> String {
        format!("{}.{}.svc", self.named("nodes"), self.namespace)
    }

    pub fn address(&self, ordinal: u32) -> String {
        format!("{}.{}:{DEFAULT_PORT}", self.named(ordinal), self.node_domain())
    }

    pub fn founders(&self) -> String {
        let ordinals = 0..self.spec.nodes.min(nodes::FOUNDERS);
        Vec::from_iter(ordinals.map(|ordinal| self.address(ordinal))).join(",")
    }

    /// The number in a pod's name, or in its address.
    pub fn ordinal(&self, name: &str) -> Option<u32> {
        name.split('.').next()?.strip_prefix(&self.named(""))?.parse().ok()
    }

    pub fn labels(&self) -> BTreeMap<&str, &str> {
        BTreeMap::from([
            (CLUSTER_LABEL, &*self.name),
            ("app.kubernetes.io/name", "troth"),
            ("app.kubernetes.io/managed-by", OPERATOR),
        ])
    }

    pub fn selector(&self) -> String {
        format!("{CLUSTER_LABEL}={},{COMPONENT_LABEL}=node", self.name)
    }

    fn node_labels(&self) -> Value {
        json!({ CLUSTER_LABEL: self.name, COMPONENT_LABEL: "node" })
    }

    /// A pod with one container, which passes the `restricted` level of Pod Security.
    fn pod(&self, component: &str, mut container: Value) -> Value {
        container["name"] = "troth".into();
        container["image"] = self.image.into();
        container["imagePullPolicy"] = json!(self.spec.image_pull_policy);
        container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        container["securityContext"] = json!({
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": { "drop": ["ALL"] },
        });
        let usual = json!({
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": { "type": "RuntimeDefault" },
        });
        let own = self.spec.pod_labels.iter().map(|(key, value)| (&**key, &**value));
        let labels = own.chain(self.labels()).chain([(COMPONENT_LABEL, component)]);
        json!({
            "metadata": { "labels": BTreeMap::from_iter(labels) },
            "spec": {
                "containers": [container],
                "imagePullSecrets": self.spec.image_pull_secrets,
                "nodeSelector": self.spec.node_selector,
                "tolerations": self.spec.tolerations,
                "automountServiceAccountToken": false,
                "enableServiceLinks": false,
                "securityContext": self.spec.pod_security_context.as_ref().map_or(usual, |it| json!(it)),
            },
        })
    }
}

/// Keeps Kubernetes from taking `$(NAME)` in an argument for a variable.
fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

/// The bytes in a Kubernetes quantity.
pub fn bytes(quantity: &str) -> Result<u64> {
    let parsed = match quantity.strip_suffix('m') {
        Some(thousandths) => parse_size::parse_size(thousandths).map(|amount| amount / 1000),
        None => parse_size::parse_size(quantity),
    };
    parsed.ok().with_context(|| format!("{quantity:?} is not a size"))
}

#[cfg(test)]
mod tests;
