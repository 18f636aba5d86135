//! Writes whose fate can be read off the store, and ways to read it that decide nothing.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use troth_client::{Client, Code, KeyRange, Lock, Options, Result, Scan, Transaction};
use troth_testbed::{Node, wait_until};

use super::KEYS;

/// Adds one to a key in each shard, so that a second application would show.
pub async fn write_keys(tx: &mut Transaction) -> Result<()> {
    for key in KEYS {
        tx.add(key, 1).await?;
    }
    Ok(())
}

/// Whether [`write_keys`] has been applied. It must be in all shards or none, and once at most.
pub async fn is_written(client: &Client) -> bool {
    let values = client.get_many(KEYS, None).await.unwrap();
    let all_are = |expected: Option<&[u8]>| values.iter().all(|value| value.as_deref() == expected);
    assert!(all_are(None) || all_are(Some(b"1")), "neither all nor nothing: {values:?}");
    all_are(Some(b"1"))
}

/// Whether a write to `key` would have to wait.
pub async fn is_locked(client: &Client, key: &'static str) -> bool {
    let no_wait = Options { lock_timeout: Duration::ZERO, ..Options::default() };
    let probe = async |tx: &mut Transaction| tx.get(key, Some(Lock::Update)).await;
    match client.run(no_wait, probe).await {
        Ok(_) => false,
        Err(error) if error.code == Code::LockTimeout => true,
        Err(error) => panic!("cannot tell whether {key} is locked: {error}"),
    }
}

/// Only looks, so the cluster has to free the locks by itself.
pub async fn wait_for_no_locks(client: &Client) {
    let is_clear = async || client.transactions().await.is_ok_and(|listed| listed.is_empty());
    if let Err(error) = wait_until("all locks to be freed", is_clear).await {
        panic!("{error}: {:?}", client.transactions().await);
    }
}

/// The oldest file of the node's log.
pub fn first_segment(node: &Node) -> PathBuf {
    let segments = fs::read_dir(node.data().join("wal")).unwrap();
    let paths = segments.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|kind| kind == "log")).min().unwrap()
}

/// Row `number` of a bulk load that is dealt round the three shards.
pub fn megabyte(number: usize) -> (String, Bytes) {
    let key = format!("{}/{number:04}", KEYS[number % KEYS.len()]);
    (key, format!("{number:0999}\n").repeat(1_000).into())
}

/// Checks that the store holds exactly these rows of [`megabyte`].
pub async fn assert_megabytes(client: &Client, numbers: impl Iterator<Item = usize>) {
    let mut expected: Vec<_> = numbers.map(megabyte).collect();
    expected.sort();
    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    let rows = snapshot.scan(Scan::new(KeyRange::default())).await.unwrap();
    assert_eq!(rows.len(), expected.len());
    for ((key, value), (expected_key, expected_value)) in rows.into_iter().zip(expected) {
        assert_eq!(key, expected_key);
        assert!(value == expected_value, "{expected_key} has the wrong value");
    }
}
