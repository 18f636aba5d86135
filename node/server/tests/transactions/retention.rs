//! What a node writes down, and how long it keeps it.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;
use troth_client::{Code, Error, Lock, Options};

use crate::database::{Database, fast_forward};

#[tokio::test(start_paused = true)]
async fn a_transaction_that_wrote_nothing_does_not_touch_the_disk() {
    let mut database = Database::create(["b"]).await;
    let client = database.client().await;
    client.put_many([("a", "1"), ("b", "2")]).await.unwrap();
    sleep(Duration::from_millis(100)).await;

    database.disk.fail_after(0);
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.get_many(["a", "b"], Some(Lock::Update)).await.unwrap();
    assert_eq!(tx.insert("a", "3").await.unwrap_err().code, Code::KeyExists);
    tx.commit().await.unwrap();
    assert!(client.put("a", "3").await.is_err(), "the disk should have failed a write");
}

#[tokio::test(start_paused = true)]
async fn an_old_outcome_becomes_unknown_and_never_no() {
    let mut database = Database::create(["b"]).await;
    let connection = database.connect().await;
    let client = &connection.client;
    client.put_many([("a", "1"), ("b", "2")]).await.unwrap();
    let txn = Bytes::copy_from_slice(connection.begun().pop().unwrap().as_bytes());
    let unknown = Error::new(Code::CommitUnknown, "").with_txn(txn).with_key(b"a");

    let mut known_for_s = 0;
    let error = loop {
        match client.resolve(&unknown).await {
            Ok(committed) => assert!(committed && known_for_s < 900, "after {known_for_s} s"),
            Err(error) => break error,
        }
        fast_forward(Duration::from_secs(10)).await;
        known_for_s += 10;
    };
    assert_eq!(error.code, Code::CommitUnknown);
    assert!(known_for_s >= 600);
}

#[tokio::test(start_paused = true)]
async fn a_transaction_in_use_has_no_age_limit() {
    let mut database = Database::create(["b"]).await;
    let mut tx = database.client().await.transaction(Options::default()).unwrap();
    for _ in 0..15 {
        tx.add("a", 1).await.unwrap();
        fast_forward(Duration::from_secs(50)).await;
    }
    tx.put("b", "late").await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(database.contents().await, "a=15 b=late");
}

#[tokio::test(start_paused = true)]
async fn the_space_that_a_snapshot_held_is_used_again_once_it_ends() {
    let mut database = Database::create(["k50"]).await;
    let client = database.client().await;
    let mut sizes = Vec::new();
    for round in 0..6 {
        let value = |version: u8| Bytes::from(vec![round * 10 + version; 10_000]);
        let write =
            |version| client.put_many((0..100).map(move |n| (format!("k{n}"), value(version))));
        write(0).await.unwrap();
        let mut snapshot = client.transaction(Options::snapshot()).unwrap();
        snapshot.get("k0", None).await.unwrap();
        for version in 1..8 {
            write(version).await.unwrap();
            fast_forward(Duration::from_secs(2)).await;
        }
        assert!(snapshot.get("k99", None).await.unwrap() == Some(value(0)));
        sizes.push(database.store_bytes());
        drop(snapshot);
        fast_forward(Duration::from_secs(25)).await;
    }
    assert!(sizes[5] <= 2 * sizes[0], "{sizes:?}");
}

#[tokio::test(start_paused = true)]
async fn the_outcome_of_a_long_transaction_is_kept_for_minutes_after_it_ends() {
    let mut database = Database::create(["b"]).await;
    let connection = database.connect().await;
    let mut tx = connection.client.transaction(Options::default()).unwrap();
    for _ in 0..30 {
        tx.add("a", 1).await.unwrap();
        fast_forward(Duration::from_secs(50)).await;
    }
    tx.commit().await.unwrap();

    let txn = Bytes::copy_from_slice(connection.begun().pop().unwrap().as_bytes());
    let unknown = Error::new(Code::CommitUnknown, "").with_txn(txn).with_key(b"a");
    for _ in 0..27 {
        fast_forward(Duration::from_secs(10)).await;
        assert_eq!(connection.client.resolve(&unknown).await, Ok(true));
    }
}
