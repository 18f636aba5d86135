//! The CronJob that takes backups, and the Job that restores one.

use serde_json::{Value, json};

use super::{Cluster, literal};
use crate::keys::Role;
use crate::spec::{Backup, Place, Restore};

const MOUNT: &str = "/backups";

/// A cluster that is not yet whole must not push good backups out with empty ones.
pub fn backups(cluster: &Cluster, backup: &Backup, is_suspended: bool) -> Value {
    let arguments = ["backup".into(), format!("--keep={}", backup.keep), location(&backup.to)];
    json!({ "spec": {
        "schedule": backup.schedule,
        "timeZone": "Etc/UTC",
        "suspend": is_suspended,
        "concurrencyPolicy": "Forbid",
        "successfulJobsHistoryLimit": 1,
        "jobTemplate": job(cluster, Role::ReadOnly, &backup.to, &arguments),
    }})
}

pub fn restore(cluster: &Cluster, restore: &Restore) -> Value {
    let location = location(&restore.from);
    // The Service leads nowhere until this is done.
    let url = format!("--url=troths://{}", cluster.founders());
    let arguments = match &restore.name {
        Some(name) => vec!["restore".into(), url, format!("{location}/{name}")],
        None => vec!["restore".into(), url, "--latest".into(), location],
    };
    job(cluster, Role::Admin, &restore.from, &arguments)
}

fn location(place: &Place) -> String {
    literal(place.url.as_deref().unwrap_or(MOUNT).trim_end_matches('/'))
}

fn job(cluster: &Cluster, role: Role, place: &Place, arguments: &[String]) -> Value {
    let secret = cluster.named(role.secret());
    let from_secret = |name, key| json!({ "name": name, "valueFrom": { "secretKeyRef": { "name": secret, "key": key } } });
    let mut mounts = vec![json!({ "name": "ca", "mountPath": "/tls", "readOnly": true })];
    let ca = json!({ "secretName": secret, "items": [{ "key": "ca.crt", "path": "ca.crt" }] });
    let mut volumes = vec![json!({ "name": "ca", "secret": ca })];
    if let Some(claim) = &place.claim_name {
        mounts.push(json!({ "name": "backups", "mountPath": MOUNT }));
        volumes.push(json!({ "name": "backups", "persistentVolumeClaim": { "claimName": claim } }));
    }
    let mut pod = cluster.pod(&arguments[0], json!({
        "command": ["troth"],
        "args": arguments,
        "env": [
            from_secret("TROTH_URL", "url"),
            from_secret("TROTH_TOKEN", "token"),
            { "name": "TROTH_CA", "value": "/tls/ca.crt" },
        ],
        "envFrom": place.secret_name.as_ref().map(|name| json!([{ "secretRef": { "name": name } }])),
        "resources": {
            "requests": { "cpu": "100m", "memory": "128Mi" },
            "limits": { "memory": "512Mi" },
        },
        "volumeMounts": mounts,
    }));
    pod["spec"]["volumes"] = volumes.into();
    pod["spec"]["restartPolicy"] = "Never".into();
    pod["spec"]["serviceAccountName"] = json!(place.service_account_name);
    json!({ "spec": { "backoffLimit": 3, "template": pod } })
}
