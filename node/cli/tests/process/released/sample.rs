//! Writing a data folder that has some of everything in it, and a backup of that.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use troth_client::{Client, KeyRange, Options};

use crate::rig::Rig;

/// Enough to be staged, and to stay so while it is prepared.
pub const LARGE_VALUE: &[u8] = &[b'v'; 600 << 10];
pub const LARGE_KEYS: [&str; 3] = ["large/1", "large/2", "large/3"];
/// Enough for their deletion to be kept as a range.
const DOOMED_KEYS: usize = 300;

/// What cannot be known before the sample is written.
#[derive(Serialize, Deserialize)]
pub struct Facts {
    pub cluster: String,
    /// The transaction that moved 30 from `alice` to `zoe`.
    pub transfer: String,
    /// Where a watch of `changed` stood before that key was first written.
    pub watch_position: Vec<u8>,
    /// When `changed` went from `old` to `new`.
    pub overwritten_at: u64,
}

pub fn watched() -> KeyRange {
    KeyRange::prefix("changed")
}

pub async fn write(folder: &Path) {
    let rig = Rig::unstarted(1).await.form(&["m"]).await;
    let client = rig.connect().await;
    let mut watch = client.watch(watched()).await.unwrap();
    let watch_position = watch.position().to_vec();

    client.put_many([("alice", "100"), ("changed", "old"), ("deleted", "x")]).await.unwrap();
    client.put(&b"z\0\xff"[..], "").await.unwrap();
    client.put_many((0..DOOMED_KEYS).map(|n| (format!("doomed/{n}"), "x"))).await.unwrap();
    let transfer = transfer(&client).await;
    prepare(&client, "decided", [("paid", &b"yes"[..])]).await;
    client.commit_prepared("decided").await.unwrap();
    prepare(&client, "in the store", LARGE_KEYS.map(|key| (key, LARGE_VALUE))).await;
    // Stopping checkpoints the meta group too.
    rig[0].process().terminate();
    rig[0].process().exited().await.unwrap();
    rig[0].restart().await.unwrap();

    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    snapshot.get("changed", None).await.unwrap();
    client.put("changed", "new").await.unwrap();
    client.delete("deleted").await.unwrap();
    client.delete_range(KeyRange::prefix("doomed/")).await.unwrap();
    // A split is a checkpoint, and this one must keep what the snapshot sees.
    client.split("f").await.unwrap();
    let mut changes = Vec::new();
    while changes.len() < 2 {
        changes.extend(watch.next(Duration::from_secs(1)).await.unwrap());
    }

    client.put_many([("bob", "in the log"), ("yves", "in the log")]).await.unwrap();
    client.add("counter", 7).await.unwrap();
    prepare(&client, "in the log", [("a prepared", &b"1"[..]), ("z prepared", b"2")]).await;
    let cluster = client.status().await.unwrap().cluster;
    rig.troth(&["backup", folder.join("backup").to_str().unwrap()]).await.succeeds();
    rig.kill_all();

    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "-czf"]).arg(folder.join("data.tar.gz"));
    let packed = tar.arg("-C").arg(rig[0].data()).args(["node", "store", "wal"]).status();
    assert!(packed.unwrap().success());
    let facts = Facts { cluster, transfer, watch_position, overwritten_at: changes[1].timestamp };
    fs::write(folder.join("facts.json"), serde_json::to_string(&facts).unwrap() + "\n").unwrap();
}

async fn transfer(client: &Client) -> String {
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.add("alice", -30).await.unwrap();
    tx.add("zoe", 30).await.unwrap();
    let youngest = client.transactions().await.unwrap().pop().unwrap();
    tx.commit().await.unwrap();
    youngest.id
}

async fn prepare(
    client: &Client,
    xid: &str,
    writes: impl IntoIterator<Item = (&'static str, &'static [u8])>,
) {
    let mut tx = client.transaction(Options::default()).unwrap();
    for (key, value) in writes {
        tx.put(key, Bytes::from_static(value)).await.unwrap();
    }
    tx.prepare(xid).await.unwrap();
}
