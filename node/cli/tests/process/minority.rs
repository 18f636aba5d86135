//! Without a majority, every call ends in an honest error, on time.

use std::time::{Duration, Instant};

use troth_client::{Client, Code, Error, Options, Result};
use troth_testbed::Node;

use crate::rig::{
    KEYS, Rig, SLACK, THREE_SHARDS, client_of, is_written, wait_for_no_locks, write_keys,
};

const TIMEOUT: Duration = Duration::from_secs(2);
const LEASE: Duration = Duration::from_millis(450);

async fn refused<T>(name: &str, codes: &[Code], call: impl Future<Output = Result<T>>) -> Error {
    let started = Instant::now();
    let Ok(result) = tokio::time::timeout(TIMEOUT + SLACK, call).await else {
        panic!("{name} outlasted its timeout");
    };
    let Err(error) = result else { panic!("{name} succeeded without a majority") };
    println!("{name} ended in {:?} after {:?}: {error}", error.code, started.elapsed());
    assert!(codes.contains(&error.code));
    error
}

/// Whether the write that ended in `error` took effect, going by what the client can find out.
async fn took_effect(client: &Client, error: &Error) -> bool {
    error.code == Code::CommitUnknown && client.resolve(error).await.unwrap()
}

/// The survivor leads the meta group and a shard, so it is the node most likely to think that it
/// can carry on.
async fn calls_fail_on_time(has_leases: bool, remove: fn(&Node), restore: impl AsyncFn(&Node)) {
    let flags: &[_] = if has_leases { &[] } else { &["--no-leases"] };
    let rig = Rig::unstarted(3).await.with_flags(flags).form(THREE_SHARDS).await;
    let survivor = rig.meta_leader().await.unwrap();
    let counter = format!("{}/counter", rig.key_led_by(survivor).await);
    let client = client_of(&rig[survivor]).await.with_timeout(TIMEOUT);
    let mut open = client.transaction(Options::default()).unwrap();
    write_keys(&mut open).await.unwrap();
    let others = [1, 2].map(|offset| &rig[(survivor + offset) % 3]);
    others.into_iter().for_each(remove);
    if has_leases {
        tokio::time::sleep(LEASE).await;
    }

    let (read, write) = ([Code::Unavailable], [Code::Unavailable, Code::CommitUnknown]);
    let rerun =
        client.run(Options::default(), async |tx| tx.get_many(["banana", "yam"], None).await);
    let (commit, add, ..) = tokio::join!(
        refused("commit", &write, open.commit()),
        refused("add", &write, client.add(counter.clone(), 1)),
        refused("get", &read, client.get(format!("{counter}/other"), None)),
        refused("snapshot", &read, client.get_many(KEYS, None)),
        refused("run", &read, rerun),
        refused("xa list", &read, client.prepared()),
    );
    if commit.code == Code::CommitUnknown {
        refused("resolve", &[Code::CommitUnknown], client.resolve(&commit)).await;
    }
    assert!(!client.status().await.unwrap().is_ready());
    assert_eq!(rig[survivor].http_get("/readyz").await.unwrap().0, 503);
    assert_eq!(rig[survivor].http_get("/healthz").await.unwrap().0, 200);

    for node in others {
        restore(node).await;
    }
    let client = rig.connect().await;
    let (committed, added) =
        (took_effect(&client, &commit).await, took_effect(&client, &add).await);
    wait_for_no_locks(&client).await;
    assert_eq!(is_written(&client).await, committed);
    assert_eq!(client.add(counter, 1).await.unwrap(), 1 + i64::from(added));
}

#[tokio::test]
async fn with_two_of_three_dead_calls_fail_on_time_and_can_be_resolved_later() {
    calls_fail_on_time(false, Node::kill, async |node| node.restart().await.unwrap()).await;
}

#[tokio::test]
async fn with_two_of_three_frozen_calls_fail_on_time_and_can_be_resolved_later() {
    calls_fail_on_time(true, Node::pause, async |node| node.resume()).await;
}

#[tokio::test]
async fn with_no_node_left_calls_fail_on_time_and_the_client_recovers_by_itself() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    client.put("apple", "1").await.unwrap();
    rig.kill_all();
    let hasty = client.with_timeout(TIMEOUT);
    refused("get", &[Code::Unavailable], hasty.get("apple", None)).await;
    refused("put", &[Code::Unavailable], hasty.put("apple", "2")).await;
    rig.restart_all().await.unwrap();
    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "1");
}
