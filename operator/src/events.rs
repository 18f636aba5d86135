//! Telling of each change in a cluster's conditions, in the log and as an event.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::Resource;
use kube::runtime::events::{Event, EventType, Recorder};

use crate::manifests::Cluster;
use crate::objects::{OPERATOR, Objects, plain};
use crate::spec::Status;

const WARNINGS: [&str; 6] =
    ["Unavailable", "DataLost", "WrongVolumes", "RestoreFailed", "Failing", "Problems"];

/// The status has been written by now, so an event that is refused is not tried again.
pub async fn announce(objects: &Objects<'_>, status: &Status) {
    let Cluster { object, namespace, name, .. } = objects.cluster;
    let before = object.status.as_ref().map_or(&[][..], |status| &status.conditions);
    for Condition { type_: kind, reason, message, .. } in &status.conditions {
        if before.iter().any(|it| it.type_ == *kind && it.message == *message) {
            continue;
        }
        tracing::info!(namespace, name, condition = kind, reason, "{message}");
        let is_bad = WARNINGS.contains(&reason.as_str());
        let event = Event {
            type_: if is_bad { EventType::Warning } else { EventType::Normal },
            reason: reason.clone(),
            note: Some(message.clone()),
            action: kind.clone(),
            secondary: None,
        };
        // A recorder that is kept would fold all messages with one reason into the first.
        let recorder = Recorder::new(objects.client.clone(), OPERATOR.into());
        if let Err(error) = recorder.publish(&event, &object.object_ref(&())).await {
            tracing::warn!(namespace, name, "cannot make an event: {:#}", plain(error));
        }
    }
}
