//! Opening a sample, and finding in it all that was written.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use tempfile::TempDir;
use troth_client::{Client, Code, Error, KeyRange, Options, Scan, Write};
use troth_engine::disk::OsDisk;
use troth_engine::shard::Shard;
use troth_engine::store::Store;
use troth_engine::{GroupId, Timestamp, TxnId};

use super::sample::{Facts, LARGE_KEYS, LARGE_VALUE, watched};
use crate::rig::{Rig, is_locked, wait_for_no_locks};

const COMMITTED: &str = r"alice=70, bob=in the log, changed=new, counter=7, paid=yes, yves=in the log, z\x00\xff=, zoe=30";

fn facts(sample: &Path) -> Facts {
    serde_json::from_slice(&fs::read(sample.join("facts.json")).unwrap()).unwrap()
}

fn unpack(sample: &Path, data: &Path) {
    fs::create_dir_all(data).unwrap();
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(sample.join("data.tar.gz")).arg("-C").arg(data);
    assert!(tar.status().unwrap().success());
}

async fn contents(client: &Client) -> String {
    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    let rows = snapshot.scan(Scan::new(KeyRange::default())).await.unwrap();
    rows.iter().map(|(k, v)| format!("{}={}", k.escape_ascii(), v.escape_ascii())).join(", ")
}

/// A node would purge the history at once, since no snapshot outlives all of its gateways.
pub fn assert_store_has_history_and_lacks_the_tail(sample: &Path) {
    let data = TempDir::new().unwrap();
    unpack(sample, data.path());
    let store = Store::open(&OsDisk::lock(data.path(), ()).unwrap(), 1 << 20).unwrap();
    let first = Shard::new(store.load(GroupId(1)).unwrap());

    let before = first.at(Timestamp(facts(sample).overwritten_at).previous()).unwrap();
    let keys = ["changed", "deleted", "doomed/7", "bob"].map(str::as_bytes);
    let values = |values: [Option<&'static str>; 4]| values.map(|value| value.map(Bytes::from));
    assert_eq!(
        keys.map(|key| before.get(key).unwrap()),
        values([Some("old"), Some("x"), Some("x"), None])
    );
    assert_eq!(
        keys.map(|key| first.newest().get(key).unwrap()),
        values([Some("new"), None, None, None])
    );
}

pub async fn assert_folder_opens(sample: &Path) {
    let (rig, facts) = (Rig::unstarted(1).await, facts(sample));
    unpack(sample, rig[0].data());
    rig.restart_all().await.unwrap();
    let client = rig.connect().await;

    assert_eq!(contents(&client).await, COMMITTED);
    let status = client.status().await.unwrap();
    assert_eq!(status.cluster, facts.cluster);
    let starts = status.shards.into_iter().map(|shard| shard.range.unwrap().start).collect_vec();
    assert_eq!(starts, ["", "f", "m"]);
    assert_outcomes_are_known(&client, &facts).await;
    assert_prepared_ones_can_be_decided(&client).await;

    client.put("changed", "again").await.unwrap();
    assert_watch_resumes(&client, &facts, &["old", "new", "again"]).await;
    rig.restart_all().await.unwrap();
    client.delete_range(KeyRange::prefix("large/")).await.unwrap();
    assert_eq!(contents(&client).await, COMMITTED.replace("=new", "=again"));
}

async fn assert_outcomes_are_known(client: &Client, facts: &Facts) {
    let txn = Bytes::copy_from_slice(facts.transfer.parse::<TxnId>().unwrap().as_bytes());
    let unknown = Error::new(Code::CommitUnknown, "").with_txn(txn).with_key(b"alice");
    assert!(client.resolve(&unknown).await.unwrap());
    assert_eq!(client.rollback_prepared("decided").await.unwrap_err().code, Code::XidConflict);
}

async fn assert_prepared_ones_can_be_decided(client: &Client) {
    let xids = client.prepared().await.unwrap().into_iter().map(|it| it.xid).collect_vec();
    assert_eq!(xids, ["in the log", "in the store"]);
    for key in ["a prepared", "z prepared", LARGE_KEYS[0]] {
        assert!(is_locked(client, key).await, "{key}");
    }
    client.commit_prepared("in the log").await.unwrap();
    client.commit_prepared("in the store").await.unwrap();
    wait_for_no_locks(client).await;

    for (key, value) in [("a prepared", "1"), ("z prepared", "2")] {
        assert!(client.compare_and_set(key, Some(value.into()), None).await.unwrap(), "{key}");
    }
    let large = client.get_many(LARGE_KEYS, None).await.unwrap();
    assert!(large.iter().all(|value| value.as_deref() == Some(LARGE_VALUE)));
}

async fn assert_watch_resumes(client: &Client, facts: &Facts, values: &[&'static str]) {
    let mut watch = client.resume_watch(watched(), facts.watch_position.clone().into()).unwrap();
    let seen = watch.next(Duration::ZERO).await.unwrap().into_iter().map(|change| change.write);
    let written = values.iter().map(|&value| Write::Key("changed".into(), Some(value.into())));
    assert_eq!(seen.collect_vec(), written.collect_vec());
}

pub async fn assert_backup_restores(sample: &Path) {
    let rig = Rig::one_node().await;
    rig.troth(&["restore", sample.join("backup").to_str().unwrap()]).await.succeeds();
    assert_eq!(contents(&rig.connect().await).await, COMMITTED);
}
