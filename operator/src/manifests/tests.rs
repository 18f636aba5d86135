use super::*;
use crate::fake_api::cluster as object;

fn node_pod(spec: Value) -> Result<Value> {
    node_pod_on("IPv4", spec)
}

fn node_pod_on(family: &str, spec: Value) -> Result<Value> {
    let service = serde_json::from_value(json!({ "spec": { "ipFamilies": [family] } }))?;
    let set = nodes::stateful_set(&Cluster::new(&object(spec), "troth:1"), &service, None)?;
    Ok(set["spec"]["template"].clone())
}

fn has_argument(pod: &Value, argument: &str) -> bool {
    pod["spec"]["containers"][0]["args"].as_array().unwrap().contains(&argument.into())
}

#[test]
fn the_memory_budget_follows_the_limit() {
    let with = |limit| node_pod(json!({ "resources": { "limits": { "memory": limit } } }));
    assert!(has_argument(&with("2Gi").unwrap(), "--memory=1536MiB"));
    assert!(has_argument(&node_pod(json!({})).unwrap(), "--memory=768MiB"));
    assert!(with("100Mi").unwrap_err().to_string().contains("256Mi"));
}

#[test]
fn a_node_without_a_memory_limit_keeps_to_its_request_or_gets_the_usual_limit() {
    let with = |requests| node_pod(json!({ "resources": { "requests": requests } })).unwrap();
    let limit = |pod: Value| pod["spec"]["containers"][0]["resources"]["limits"]["memory"].clone();
    assert!(has_argument(&with(json!({ "memory": "4Gi" })), "--memory=3072MiB"));
    assert!(limit(with(json!({ "memory": "4Gi" }))).is_null());
    assert_eq!(limit(with(json!({ "cpu": 2 }))), "1Gi");
}

#[test]
fn a_flag_that_the_operator_sets_cannot_be_given_again() {
    for arguments in [json!(["--memory=2GiB"]), json!(["--threads", "2", "--memory", "2GiB"])] {
        let error = node_pod(json!({ "extraArgs": arguments })).unwrap_err();
        assert!(error.to_string().contains("cannot have --memory,"), "{error}");
    }
}

#[test]
fn scaling_beyond_the_founders_leaves_the_pods_as_they_are() {
    assert_eq!(node_pod(json!({ "nodes": 3 })).unwrap(), node_pod(json!({ "nodes": 7 })).unwrap());
}

#[test]
fn a_users_text_is_never_expanded_and_never_changes_the_selector() {
    let spec = json!({ "extraArgs": ["$(POD)"], "podLabels": { CLUSTER_LABEL: "other" } });
    let pod = node_pod(spec).unwrap();
    assert!(has_argument(&pod, "$$(POD)"));
    assert_eq!(pod["metadata"]["labels"][CLUSTER_LABEL], "demo");

    let to = json!({ "url": "s3://safe/$(TROTH_TOKEN)/" });
    let object = object(json!({ "backup": { "schedule": "@daily", "to": to } }));
    let backup = object.spec.backup.as_ref().unwrap();
    let cron = jobs::backups(&Cluster::new(&object, "troth:1"), backup, false);
    let pod = &cron["spec"]["jobTemplate"]["spec"]["template"];
    assert!(has_argument(pod, "s3://safe/$$(TROTH_TOKEN)"));
}

#[test]
fn quantities_are_read_as_kubernetes_writes_them() {
    for (quantity, expected) in
        [("1.5Gi", 3 << 29), ("2G", 2_000_000_000), ("1e3", 1000), ("5000m", 5), ("7", 7)]
    {
        assert_eq!(bytes(quantity).unwrap(), expected, "{quantity}");
    }
    assert!(bytes("much").is_err());
}

#[test]
fn only_the_clusters_own_names_have_an_ordinal() {
    let object = object(json!({}));
    let cluster = Cluster::new(&object, "troth:1");
    assert_eq!(cluster.ordinal(&cluster.address(12)), Some(12));
    assert_eq!(cluster.ordinal("demo-2-0"), None);
    assert_eq!(cluster.ordinal("db.example.com:7654"), None);
}

#[test]
fn nodes_listen_in_the_family_of_their_service() {
    assert!(has_argument(&node_pod_on("IPv4", json!({})).unwrap(), "--listen=0.0.0.0:7654"));
    assert!(has_argument(&node_pod_on("IPv6", json!({})).unwrap(), "--listen=[::]:7654"));
}

#[test]
fn nodes_keep_to_hosts_of_their_own_unless_the_spec_has_another_rule() {
    let rule = |affinity| {
        let pod = node_pod(json!({ "affinity": affinity })).unwrap();
        pod["spec"]["affinity"]["podAntiAffinity"].to_string()
    };
    assert!(rule(json!(null)).contains("kubernetes.io/hostname"));
    assert!(rule(json!({ "nodeAffinity": {} })).contains("kubernetes.io/hostname"));
    assert_eq!(rule(json!({ "podAntiAffinity": {} })), "{}");
}

#[test]
fn a_node_always_asks_for_some_of_a_processor() {
    let requested = |resources| {
        let pod = node_pod(json!({ "resources": resources })).unwrap();
        pod["spec"]["containers"][0]["resources"]["requests"]["cpu"].clone()
    };
    assert_eq!(requested(json!({ "limits": { "memory": "2Gi" } })), "100m");
    assert_eq!(requested(json!({ "requests": { "cpu": "2" } })), "2");
    assert!(requested(json!({ "limits": { "cpu": "2" } })).is_null(), "it follows the limit");
}
