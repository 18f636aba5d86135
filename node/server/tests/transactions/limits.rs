//! Up to each limit a call works. Beyond it, the call is refused and its transaction goes on.

use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use troth_client::{Code, KeyRange, Options, Result, Scan};
use troth_wire::limits;

use crate::database::Database;

#[track_caller]
fn assert_exceeds(result: Result<impl Debug>, limit: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.code, Code::LimitExceeded);
    assert!(error.message.contains(limit), "{error}");
}

#[tokio::test(start_paused = true)]
async fn keys_and_values_may_reach_their_limits_but_not_pass_them() {
    let mut database = Database::create(["m"]).await;
    let (key, value) = (vec![0xff; limits::KEY_BYTES], vec![0; limits::VALUE_BYTES]);
    let mut tx = database.client().await.transaction(Options::default()).unwrap();
    tx.put(key.clone(), value.clone()).await.unwrap();
    assert_exceeds(tx.put([&key[..], &[0]].concat(), "").await, "16 KiB");
    assert_exceeds(tx.put("a", [&value[..], &[0]].concat()).await, "8 MiB");
    tx.commit().await.unwrap();

    database.crash().await;
    let mut tx = database.client().await.transaction(Options::default()).unwrap();
    let rows = tx.scan(Scan::new(KeyRange::default())).await.unwrap();
    assert!(rows == [(key.into(), value.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_too_large_is_refused_whole() {
    let mut database = Database::create(["m"]).await;
    let mut tx = database.client().await.transaction(Options::default()).unwrap();
    tx.put("kept", "1").await.unwrap();
    let keys = || (0..=limits::CALL_KEYS).map(|n| n.to_string());
    assert_exceeds(tx.put_many(keys().map(|key| (key, ""))).await, "100000 keys");
    assert_exceeds(tx.get_many(keys(), None).await, "100000 keys");
    let value = Bytes::from(vec![0; limits::VALUE_BYTES]);
    assert_exceeds(tx.put_many(keys().take(5).map(|key| (key, value.clone()))).await, "32 MiB");
    tx.commit().await.unwrap();
    assert_eq!(database.contents().await, "kept=1");
}

#[tokio::test(start_paused = true)]
async fn values_that_do_not_fit_in_one_answer_come_in_several() {
    let client = Database::create(["c"]).await.client().await;
    let keys = ["d", "a", "c", "b"];
    let value = |key: &str| Bytes::from(key.repeat(limits::ANSWER_BYTES / 3 + 1));
    for key in keys {
        client.put(key, value(key)).await.unwrap();
    }
    assert!(client.get_many(keys, None).await.unwrap() == keys.map(|key| Some(value(key))));
}

#[tokio::test(start_paused = true)]
async fn savepoints_range_deletions_and_xids_are_limited() {
    let mut database = Database::create(["m"]).await;
    let client = database.client().await;
    let mut tx = client.transaction(Options::default()).unwrap();
    for _ in 0..limits::SAVEPOINT_DEPTH {
        tx.savepoint().unwrap();
        tx.delete_range(KeyRange::prefix("x")).await.unwrap();
    }
    assert_exceeds(tx.savepoint(), "1000");
    tx.put("kept", "1").await.unwrap();
    assert_exceeds(tx.delete_range(KeyRange::default()).await, "1000 in a shard");

    let xid = "x".repeat(limits::XID_BYTES);
    assert_exceeds(tx.prepare(&format!("{xid}x")).await, "200 bytes");
    tx.prepare(&xid).await.unwrap();
    client.commit_prepared(&xid).await.unwrap();
    assert_eq!(database.contents().await, "kept=1");
}

#[tokio::test(start_paused = true)]
async fn a_node_refuses_more_open_transactions_than_its_limit_until_one_ends() {
    let client = Database::create(["m"]).await.client().await;
    let client = client.with_timeout(Duration::from_millis(100));
    let mut open = Vec::new();
    for _ in 0..50_000 {
        let mut snapshot = client.transaction(Options::snapshot()).unwrap();
        snapshot.get("key", None).await.unwrap();
        open.push(snapshot);
    }
    let refusal = client.put("key", "1").await.unwrap_err();
    assert_eq!(refusal.code, Code::Unavailable);
    assert!(refusal.message.contains("50000 open transactions"), "{refusal}");
    open.pop();
    client.put("key", "1").await.unwrap();
}
