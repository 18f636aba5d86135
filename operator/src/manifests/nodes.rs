//! The nodes' StatefulSet, their Services and their disruption budget.

use anyhow::{Result, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use serde_json::{Value, json};
use troth_wire::DEFAULT_PORT;

use super::{Cluster, bytes, literal};

/// The first nodes found the cluster, and all look to them for it. So only a change among them
/// alters the pods, and scaling restarts nothing otherwise.
pub const FOUNDERS: u32 = 3;
const HTTP_PORT: u16 = 7655;
const LEAST_MEMORY_LIMIT: u64 = 256 << 20;
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// It has no `replicas`, which the plan sets, and replaces no pod by itself.
pub fn stateful_set(cluster: &Cluster, existing: Option<&StatefulSet>) -> Result<Value> {
    // Its template for claims cannot change, so volumes are grown one by one.
    let first_size = existing.and_then(|set| {
        let claim = set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()?;
        claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
    });
    let storage = &cluster.spec.storage;
    let size = first_size.map_or(&storage.size, |size| &size.0);
    Ok(json!({ "spec": {
        "serviceName": cluster.named("nodes"),
        "selector": { "matchLabels": cluster.node_labels() },
        "podManagementPolicy": "Parallel",
        "updateStrategy": { "type": "OnDelete" },
        "persistentVolumeClaimRetentionPolicy": {
            "whenDeleted": cluster.spec.deletion_policy,
            "whenScaled": "Retain",
        },
        "template": pod(cluster)?,
        "volumeClaimTemplates": [{
            "metadata": { "name": "data" },
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": storage.class_name,
                "resources": { "requests": { "storage": size } },
            },
        }],
    }}))
}

fn pod(cluster: &Cluster) -> Result<Value> {
    let spec = cluster.spec;
    let resources = spec.resources.as_ref().map_or_else(
        || json!({ "requests": { "cpu": "100m", "memory": "1Gi" }, "limits": { "memory": "1Gi" } }),
        |resources| json!(resources),
    );
    let field =
        |name, path| json!({ "name": name, "valueFrom": { "fieldRef": { "fieldPath": path } } });
    let mut pod = cluster.pod(
        "node",
        json!({
            "command": ["troth", "serve"],
            "args": arguments(cluster, resources["limits"]["memory"].as_str())?,
            "env": [
                field("POD", "metadata.name".to_owned()),
                field("ZONE", format!("metadata.labels['{ZONE_LABEL}']")),
            ],
            "ports": [
                { "name": "troth", "containerPort": DEFAULT_PORT },
                { "name": "metrics", "containerPort": HTTP_PORT },
            ],
            "resources": resources,
            // There is no liveness probe: a node that fails exits, and killing a slow one helps nobody.
            "readinessProbe": {
                "httpGet": { "path": "/readyz", "port": "metrics" },
                "periodSeconds": 2,
                "timeoutSeconds": 2,
                "failureThreshold": 5,
            },
            "volumeMounts": [
                { "name": "data", "mountPath": "/data" },
                { "name": "tls", "mountPath": "/tls", "readOnly": true },
                { "name": "tokens", "mountPath": "/tokens", "readOnly": true },
            ],
        }),
    );
    let secret = |name, secret| json!({ "name": name, "secret": { "secretName": secret } });
    pod["metadata"]["annotations"] = json!(spec.pod_annotations);
    let pod_spec = &mut pod["spec"];
    pod_spec["volumes"] =
        json!([secret("tls", cluster.tls_secret()), secret("tokens", cluster.named("tokens"))]);
    pod_spec["terminationGracePeriodSeconds"] = 60.into();
    pod_spec["priorityClassName"] = json!(spec.priority_class_name);
    pod_spec["affinity"] = json!(spec.affinity);
    pod_spec["topologySpreadConstraints"] = match &spec.topology_spread_constraints {
        Some(own) => json!(own),
        None => json!(["kubernetes.io/hostname", ZONE_LABEL].map(|key| json!({
            "topologyKey": key,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": { "matchLabels": cluster.node_labels() },
        }))),
    };
    Ok(pod)
}

fn arguments(cluster: &Cluster, memory_limit: Option<&str>) -> Result<Vec<String>> {
    let founders = (0..cluster.spec.nodes.min(FOUNDERS)).map(|ordinal| cluster.address(ordinal));
    let mut arguments = vec![
        // A folder of its own, since a fresh file system has `lost+found` at its top.
        "--data=/data/troth".to_owned(),
        format!("--listen=0.0.0.0:{DEFAULT_PORT}"),
        format!("--http=0.0.0.0:{HTTP_PORT}"),
        format!("--advertise=$(POD).{}:{DEFAULT_PORT}", cluster.node_domain()),
        format!("--join={}", Vec::from_iter(founders).join(",")),
        "--zone=$(ZONE)".to_owned(),
        "--certs=/tls".to_owned(),
        "--tokens=/tokens/tokens".to_owned(),
    ];
    if let Some(limit) = memory_limit.map(bytes).transpose()? {
        ensure!(limit >= LEAST_MEMORY_LIMIT, "a node needs a memory limit of 256Mi or more");
        arguments.push(format!("--memory={}MiB", (limit >> 20) * 3 / 4));
    }
    arguments.extend(cluster.spec.extra_args.iter().map(|argument| literal(argument)));
    Ok(arguments)
}

/// Leads clients to the nodes that are ready.
pub fn client_service(cluster: &Cluster) -> Value {
    json!({ "spec": {
        "selector": cluster.node_labels(),
        "ports": [{ "name": "troth", "port": DEFAULT_PORT }],
    }})
}

/// Names each node, ready or not, since they become ready by finding each other.
pub fn node_service(cluster: &Cluster) -> Value {
    json!({
        "metadata": { "labels": cluster.node_labels() },
        "spec": {
            "clusterIP": "None",
            "publishNotReadyAddresses": true,
            "selector": cluster.node_labels(),
            "ports": [
                { "name": "troth", "port": DEFAULT_PORT },
                { "name": "metrics", "port": HTTP_PORT },
            ],
        },
    })
}

pub fn disruption_budget(cluster: &Cluster, may_lose_one: bool) -> Value {
    json!({ "spec": {
        "selector": { "matchLabels": cluster.node_labels() },
        "maxUnavailable": u32::from(may_lose_one),
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    }})
}
