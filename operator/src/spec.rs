//! `TrothCluster`. The comments on its fields are what `kubectl explain` shows.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, PodSecurityContext, ResourceRequirements, Toleration,
    TopologySpreadConstraint,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const QUANTITY: &str = r"^[0-9]+(\.[0-9]+)?([KMGTP]i|[kMGTP])?$";

/// A sharded, replicated Troth cluster.
#[derive(CustomResource, KubeSchema, Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[kube(group = "troth.dev", version = "v1alpha1", kind = "TrothCluster", namespaced)]
#[kube(doc = "A sharded, replicated Troth cluster.", shortname = "troth", status = "Status")]
#[kube(scale(
    spec_replicas_path = ".spec.nodes",
    status_replicas_path = ".status.nodes",
    label_selector_path = ".status.selector"
))]
#[kube(
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Ready")].status"#
    ),
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".spec.nodes"),
    printcolumn(name = "Live", type_ = "integer", json_path = ".status.liveNodes"),
    printcolumn(name = "Shards", type_ = "integer", json_path = ".status.shards"),
    printcolumn(
        name = "Activity",
        type_ = "string",
        json_path = r#".status.conditions[?(@.type=="Progressing")].reason"#
    ),
    printcolumn(name = "Backup", type_ = "date", json_path = ".status.lastBackupTime"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
// A CronJob's name may have 52 characters, and that of the backups adds seven.
#[kube(validation = Rule::new("self.metadata.name.matches('^[a-z][-a-z0-9]{0,44}$')")
    .message("a cluster's name starts with a letter, has no dot, and has 45 characters at most"))]
#[x_kube(validation = Rule::new("self.nodes >= self.replicas")
    .message("there must be at least as many nodes as replicas"))]
#[expect(clippy::duplicated_attributes, reason = "several columns have the same type")]
pub struct Spec {
    /// How many nodes to run. Those that are taken away are emptied first.
    #[serde(default = "number::<3>")]
    #[schemars(range(min = 1, max = 100))]
    pub nodes: u32,
    /// Copies of each shard.
    #[serde(default = "number::<3>")]
    #[schemars(range(min = 1, max = 9))]
    pub replicas: u32,
    /// Each node's volume.
    pub storage: Storage,
    /// Keys at which shards start when the cluster is formed. Later changes have no effect.
    #[serde(default)]
    #[schemars(length(max = 1023), inner(length(min = 1, max = 4096)))]
    pub split_at: Vec<String>,

    /// By default, the operator's own. A change restarts the nodes one at a time.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// `Always`, `IfNotPresent` or `Never`, as for a container.
    #[schemars(regex(pattern = "^(Always|IfNotPresent|Never)$"))]
    pub image_pull_policy: Option<String>,
    /// As for a pod. The operator's own are not passed on.
    #[serde(default)]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// For each node. Memory is 1Gi and the processor 100m, unless they are named. A node's memory
    /// budget is three quarters of the limit, or else of the request, which is 256Mi or more.
    pub resources: Option<ResourceRequirements>,
    /// More flags for `troth serve`, such as `--split-size=1GiB`.
    #[serde(default)]
    pub extra_args: Vec<String>,

    /// For the pods of nodes, backups and restores.
    #[serde(default)]
    pub node_selector: BTreeMap<String, String>,
    /// For the pods of nodes, backups and restores.
    #[serde(default)]
    pub tolerations: Vec<Toleration>,
    /// Without a `podAntiAffinity`, pods are spread over hosts as far as there are several.
    pub affinity: Option<Affinity>,
    /// By default, pods are spread over zones as far as there are several.
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// For the nodes' pods.
    pub priority_class_name: Option<String>,
    /// In place of the usual one, which runs as user 65532.
    pub pod_security_context: Option<PodSecurityContext>,
    /// For the pods of nodes, backups and restores.
    #[serde(default)]
    pub pod_labels: BTreeMap<String, String>,
    /// For the nodes' pods.
    #[serde(default)]
    pub pod_annotations: BTreeMap<String, String>,

    /// The nodes' certificate.
    #[serde(default)]
    pub tls: Tls,
    /// Takes backups on a schedule.
    pub backup: Option<Backup>,
    /// Loads a backup when the cluster is formed. It has no effect on one that exists.
    pub restore: Option<Restore>,
    /// Whether deleting the cluster deletes its volumes and keys.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

#[derive(KubeSchema, Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("!quantity(self.size).isLessThan(quantity(oldSelf.size))")
    .message("a volume cannot shrink"))]
#[x_kube(validation = Rule::new("!quantity(self.size).isLessThan(quantity('128Mi'))")
    .message("a node needs a volume of 128Mi or more"))]
#[x_kube(validation = Rule::new(
    "has(self.className) == has(oldSelf.className) && \
     (!has(self.className) || self.className == oldSelf.className)")
    .message("the storage class cannot change"))]
pub struct Storage {
    /// Such as `10Gi`. It may grow, if the storage class allows that.
    #[schemars(length(max = 20), regex(pattern = QUANTITY))]
    pub size: String,
    /// By default, the default class.
    #[schemars(length(max = 253))]
    pub class_name: Option<String>,
}

#[derive(KubeSchema, Clone, Debug, Default, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("!has(self.secretName) || !has(self.hosts) || size(self.hosts) == 0")
    .message("hosts cannot be added to a certificate of your own"))]
pub struct Tls {
    /// A Secret of your own, with `ca.crt`, `tls.crt` and `tls.key`. By default the operator makes
    /// an authority and a certificate, and renews that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub secret_name: Option<String>,
    /// More names or addresses for the operator's certificate, such as a load balancer's.
    #[serde(default)]
    #[schemars(length(max = 100), inner(regex(pattern = r"^(\*\.)?[-.:a-zA-Z0-9]{1,253}$")))]
    pub hosts: Vec<String>,
}

#[derive(JsonSchema, Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// In cron's form, such as `0 3 * * *`, in UTC.
    #[schemars(length(min = 1))]
    pub schedule: String,
    /// How many backups to keep.
    #[serde(default = "number::<7>")]
    #[schemars(range(min = 1, max = 10_000))]
    pub keep: u32,
    /// Give each cluster a place of its own.
    pub to: Place,
}

#[derive(JsonSchema, Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// Where another cluster's `backup.to` has put them.
    pub from: Place,
    /// One of the backups there, such as `20270104T030000Z`. By default, the latest.
    #[schemars(regex(pattern = "^[-_a-zA-Z0-9][-_.a-zA-Z0-9]*$"))]
    pub name: Option<String>,
}

/// Where backups are: in S3, or on a volume.
#[derive(KubeSchema, Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.url) != has(self.claimName)")
    .message("give either url or claimName"))]
#[x_kube(validation = Rule::new("has(self.url) || !has(self.secretName)")
    .message("secretName goes with url"))]
pub struct Place {
    /// `s3://BUCKET/PREFIX`.
    #[schemars(regex(pattern = "^s3://.+"))]
    pub url: Option<String>,
    /// A Secret whose keys are the `AWS_*` variables for `url`.
    #[schemars(length(min = 1))]
    pub secret_name: Option<String>,
    /// The account to run as, for credentials that come with it.
    #[schemars(length(min = 1))]
    pub service_account_name: Option<String>,
    /// A PersistentVolumeClaim.
    #[schemars(length(min = 1))]
    pub claim_name: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

/// What the operator last saw.
#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The generation of the spec that this describes, or -1 until an operator has seen one.
    pub observed_generation: Option<i64>,
    /// `Ready`, `Progressing` and `Degraded`.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The store's own id for the cluster.
    #[serde(rename = "clusterID")]
    pub cluster_id: Option<String>,
    /// How many pods there are meant to be at this moment.
    #[serde(default)]
    pub nodes: u32,
    /// How many nodes the cluster hears from.
    #[serde(default)]
    pub live_nodes: u32,
    /// How many shards the keys are split into.
    #[serde(default)]
    pub shards: u32,
    /// Selects the nodes' pods.
    pub selector: Option<String>,
    /// When a scheduled backup last succeeded.
    pub last_backup_time: Option<Time>,
}

fn number<const N: u32>() -> u32 {
    N
}
