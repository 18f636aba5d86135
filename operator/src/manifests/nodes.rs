//! The nodes' StatefulSet, their Services and their disruption budget.

use anyhow::{Result, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use serde_json::{Value, json};
use troth_wire::DEFAULT_PORT;

use super::{Cluster, bytes, literal};

/// The first nodes found the cluster, and all look to them for it. So only a change among them
/// alters the pods, and scaling restarts nothing otherwise.
pub const FOUNDERS: u32 = 3;
const HTTP_PORT: u16 = 7655;
const USUAL_MEMORY: &str = "1Gi";
const LEAST_MEMORY: u64 = 256 << 20;
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// It replaces no pod by itself, and once it exists, only the plan changes its size.
pub fn stateful_set(
    cluster: &Cluster,
    service: &Service,
    existing: Option<&StatefulSet>,
) -> Result<Value> {
    // Its template for claims cannot change, so volumes are grown one by one.
    let first_size = existing.and_then(|set| {
        let claim = set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()?;
        claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
    });
    let storage = &cluster.spec.storage;
    let size = first_size.map_or(&storage.size, |size| &size.0);
    let pods = existing.and_then(|set| set.spec.as_ref()?.replicas);
    let family = service.spec.as_ref().and_then(|spec| spec.ip_families.as_ref()?.first());
    let any_address = if family.is_some_and(|it| it == "IPv6") { "[::]" } else { "0.0.0.0" };
    Ok(json!({ "spec": {
        "replicas": pods.map_or(cluster.spec.nodes, i32::unsigned_abs),
        "serviceName": cluster.named("nodes"),
        "selector": { "matchLabels": cluster.node_labels() },
        "podManagementPolicy": "Parallel",
        "updateStrategy": { "type": "OnDelete" },
        "persistentVolumeClaimRetentionPolicy": {
            "whenDeleted": cluster.spec.deletion_policy,
            "whenScaled": "Retain",
        },
        "template": pod(cluster, any_address)?,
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

fn pod(cluster: &Cluster, any_address: &str) -> Result<Value> {
    let spec = cluster.spec;
    let resources = resources(cluster);
    let memory = amount(&resources, "memory").unwrap_or(USUAL_MEMORY);
    let field =
        |name, path| json!({ "name": name, "valueFrom": { "fieldRef": { "fieldPath": path } } });
    let mut pod = cluster.pod(
        "node",
        json!({
            "command": ["troth", "serve"],
            "args": arguments(cluster, any_address, bytes(memory)?)?,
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
    spread(cluster, pod_spec);
    Ok(pod)
}

fn resources(cluster: &Cluster) -> Value {
    let mut resources = json!(cluster.spec.resources);
    if amount(&resources, "memory").is_none() {
        resources["limits"]["memory"] = USUAL_MEMORY.into();
    }
    // A pod that asks for no processor gets next to none on a busy host, and loses its elections.
    if amount(&resources, "cpu").is_none() {
        resources["requests"]["cpu"] = "100m".into();
    }
    resources
}

/// The limit on a resource, or else the request for it.
fn amount<'a>(resources: &'a Value, name: &str) -> Option<&'a str> {
    ["limits", "requests"].iter().find_map(|kind| resources[kind][name].as_str())
}

/// Hosts get no spread constraint: beside one for zones, it would ignore any host without a zone.
fn spread(cluster: &Cluster, pod_spec: &mut Value) {
    let nodes = json!({ "matchLabels": cluster.node_labels() });
    pod_spec["affinity"] = json!(cluster.spec.affinity);
    let apart = &mut pod_spec["affinity"]["podAntiAffinity"];
    if apart.is_null() {
        apart["preferredDuringSchedulingIgnoredDuringExecution"] = json!([{
            "weight": 100,
            "podAffinityTerm": { "topologyKey": "kubernetes.io/hostname", "labelSelector": nodes },
        }]);
    }
    pod_spec["topologySpreadConstraints"] = match &cluster.spec.topology_spread_constraints {
        Some(own) => json!(own),
        None => json!([{
            "topologyKey": ZONE_LABEL,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": nodes,
        }]),
    };
}

fn arguments(cluster: &Cluster, any_address: &str, memory: u64) -> Result<Vec<String>> {
    ensure!(memory >= LEAST_MEMORY, "a node needs 256Mi of memory or more");
    let mut arguments = vec![
        // A folder of its own, since a fresh file system has `lost+found` at its top.
        "--data=/data/troth".to_owned(),
        format!("--listen={any_address}:{DEFAULT_PORT}"),
        format!("--http={any_address}:{HTTP_PORT}"),
        format!("--advertise=$(POD).{}:{DEFAULT_PORT}", cluster.node_domain()),
        format!("--join={}", cluster.founders()),
        "--zone=$(ZONE)".to_owned(),
        "--certs=/tls".to_owned(),
        "--tokens=/tokens/tokens".to_owned(),
        format!("--memory={}MiB", (memory >> 20) * 3 / 4),
    ];
    // A node refuses a flag that is given twice, so that each pod would fail in its turn.
    let flag = |argument: &str| argument.split('=').next().unwrap_or_default().to_owned();
    let own = Vec::from_iter(arguments.iter().map(|argument| flag(argument)));
    for extra in &cluster.spec.extra_args {
        let flag = flag(extra);
        ensure!(!own.contains(&flag), "extraArgs cannot have {flag}, which the operator sets");
        arguments.push(literal(extra));
    }
    Ok(arguments)
}

/// Leads clients to the nodes that are ready, or to none while a write would spoil a restore.
pub fn client_service(cluster: &Cluster, is_closed: bool) -> Value {
    let mut selector = cluster.node_labels();
    selector["troth.dev/closed-for-restore"] = json!(is_closed.then_some("true"));
    json!({ "spec": { "selector": selector, "ports": [{ "name": "troth", "port": DEFAULT_PORT }] }})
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
