//! Watching the clusters, and choosing when each gets its next pass.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::watcher;
use kube::{Api, Client, Config, ResourceExt};

use crate::reconcile::{Outcome, Reconciler};
use crate::spec::TrothCluster;

/// The store tells Kubernetes nothing, so it has to be asked.
const INTERVAL_AT_REST: Duration = Duration::from_secs(5);
const INTERVAL_AT_WORK: Duration = Duration::from_secs(1);
/// A wait that has lasted this long is likely to be for a person.
const EAGER_FOR: Duration = Duration::from_secs(300);
/// Changes that come together are dealt with in one pass.
const DEBOUNCE: Duration = Duration::from_millis(200);
const WATCH_SECONDS: u32 = 60;
/// A quiet watch ends before this.
const LONGEST_SILENCE: Duration = Duration::from_secs(2 * WATCH_SECONDS as u64);

/// Only metadata is watched, since one spec that cannot be read would fail the list of them all.
type Watched = PartialObjectMeta<TrothCluster>;

/// kube would wait for ever for the list that starts a watch.
pub fn connect(mut config: Config) -> kube::Result<Client> {
    config.read_timeout = Some(LONGEST_SILENCE);
    config.reset_reader_on_write = true;
    Client::try_from(config)
}

/// Never returns.
pub async fn run(reconciler: Reconciler, all_namespaces: bool) {
    let clusters = match all_namespaces {
        true => Api::<Watched>::all(reconciler.client.clone()),
        false => Api::default_namespaced(reconciler.client.clone()),
    };
    Controller::new(clusters, watcher::Config::default().timeout(WATCH_SECONDS))
        .with_config(controller::Config::default().debounce(DEBOUNCE))
        .run(visit, |_, never, _| match *never {}, Arc::new(reconciler))
        .for_each(async |outcome| match outcome {
            Err(controller::Error::QueueError(error)) if !has_expired(&error) => {
                tracing::warn!("cannot watch the TrothClusters, and will try again: {error}");
            }
            _ => {}
        })
        .await;
}

/// In the ordinary course of things a watch expires, and starts again from a new list.
fn has_expired(error: &watcher::Error) -> bool {
    matches!(error, watcher::Error::WatchError(status) if status.code == 410)
}

async fn visit(cluster: Arc<Watched>, reconciler: Arc<Reconciler>) -> Result<Action, Infallible> {
    let (namespace, name) = (cluster.namespace().unwrap_or_default(), cluster.name_any());
    Ok(match reconciler.reconcile(&namespace, &name).await {
        Ok(outcome) => next_pass(outcome, Timestamp::now()),
        Err(error) => {
            tracing::warn!(namespace, name, "{error:#}");
            Action::requeue(INTERVAL_AT_REST)
        }
    })
}

fn next_pass(outcome: Outcome, now: Timestamp) -> Action {
    match outcome {
        Outcome::Gone => Action::await_change(),
        Outcome::Acted => Action::requeue(INTERVAL_AT_WORK),
        Outcome::Waiting { since } if now < since + EAGER_FOR => Action::requeue(INTERVAL_AT_WORK),
        Outcome::Waiting { .. } | Outcome::Idle => Action::requeue(INTERVAL_AT_REST),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fake_api::{FakeApi, PATIENCE};

    async fn await_a_pass_over_demo(api: &mut FakeApi) {
        let reconciler = Reconciler::new(api.client.clone(), "troth:1".into());
        let watching = tokio::spawn(run(reconciler, false));
        let is_visited = async { while !api.next().await.line.contains("/trothclusters/demo") {} };
        tokio::time::timeout(PATIENCE, is_visited).await.expect("demo gets a pass");
        watching.abort();
    }

    #[test]
    fn a_long_wait_is_polled_no_more_often_than_a_cluster_at_rest() {
        let since = Timestamp::UNIX_EPOCH;
        let after = |wait| next_pass(Outcome::Waiting { since }, since + wait);
        assert_eq!(after(EAGER_FOR / 2), Action::requeue(INTERVAL_AT_WORK));
        assert_eq!(after(EAGER_FOR), Action::requeue(INTERVAL_AT_REST));
    }

    #[tokio::test]
    async fn a_spec_that_cannot_be_read_holds_up_no_other_cluster() {
        let mut api = FakeApi::answering(|request| {
            let cluster = |name, policy| {
                let spec = json!({ "storage": { "size": "1Gi" }, "deletionPolicy": policy });
                json!({ "metadata": { "namespace": "default", "name": name }, "spec": spec })
            };
            let items = [cluster("later", "NotYetInvented"), cluster("demo", "Retain")];
            let list = json!({ "metadata": { "resourceVersion": "1" }, "items": items });
            request.line.contains("limit=").then_some((200, list))
        });
        await_a_pass_over_demo(&mut api).await;
    }

    #[tokio::test]
    async fn an_empty_page_does_not_end_the_list() {
        let mut api = FakeApi::answering(|request| {
            let demo = json!({ "metadata": { "namespace": "default", "name": "demo" } });
            let page = match request.line.contains("continue=more") {
                false => json!({ "metadata": { "continue": "more" }, "items": null }),
                true => json!({ "metadata": { "resourceVersion": "1" }, "items": [demo] }),
            };
            request.line.contains("limit=").then_some((200, page))
        });
        await_a_pass_over_demo(&mut api).await;
    }

    #[tokio::test]
    async fn a_list_that_gets_no_answer_is_asked_for_again() {
        let mut api = FakeApi::answering(|_| None);
        let reconciler = Reconciler::new(api.client.clone(), "troth:1".into());
        let watching = tokio::spawn(run(reconciler, false));
        let first = api.next().await;
        tokio::time::pause();
        tokio::time::advance(LONGEST_SILENCE).await;
        tokio::time::resume();
        let second = tokio::time::timeout(PATIENCE, api.next()).await.expect("it asks again");
        assert_eq!(second.line, first.line);
        watching.abort();
    }
}
