//! Nodes that come back without what the others have.

use std::fs;
use std::time::Duration;

use troth_client::Code;
use troth_testbed::wait_until;

use crate::rig::{KEYS, Rig, assert_megabytes, client_of, first_segment, megabyte};

/// Well over the log that a node keeps.
const ROWS: usize = 150;

#[tokio::test]
async fn a_node_that_was_down_while_the_log_was_truncated_catches_up_by_snapshot() {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    client.put_many(KEYS.map(|key| (key, "deleted while it is down"))).await.unwrap();
    let oldest = [first_segment(&rig[0]), first_segment(&rig[1])];
    let late = &rig[2];
    late.kill();

    for key in KEYS {
        client.delete(key).await.unwrap();
    }
    for (key, value) in (0..ROWS).map(megabyte) {
        client.put(key, value).await.unwrap();
    }
    let is_truncated = async || oldest.iter().all(|segment| !segment.exists());
    wait_until("the log to be truncated", is_truncated).await.unwrap();
    late.restart().await.unwrap();
    let installed = async || late.metric("troth_snapshots_installed_total").await.unwrap() >= 3.0;
    wait_until("a snapshot of each shard", installed).await.unwrap();

    // The last rows reach only the late node and node 1. With node 1 then gone, the late node
    // alone can be elected, so the reads come from what it installed, and kept through a crash.
    rig[0].kill();
    for (key, value) in (ROWS..ROWS + KEYS.len()).map(megabyte) {
        client.put(key, value).await.unwrap();
    }
    rig[1].kill();
    late.restart().await.unwrap();
    rig[0].restart().await.unwrap();
    assert_megabytes(&client, 0..ROWS + KEYS.len()).await;
}

/// If it could vote, it would elect the node that missed the write.
#[tokio::test]
async fn a_wiped_node_is_a_new_node_and_cannot_help_to_forget_a_commit() {
    let rig = Rig::three_nodes().await;
    rig[2].kill();
    let client = client_of(&rig[0]).await;
    client.put("apple", "on two nodes").await.unwrap();
    let old_id = client.status().await.unwrap().node;
    rig.kill_all();
    fs::remove_dir_all(rig[0].data()).unwrap();
    rig[0].restart().await.unwrap();
    rig[2].restart().await.unwrap();

    let client = rig.connect().await;
    let read = client.with_timeout(Duration::from_secs(3)).get("apple", None).await;
    assert_eq!(read.unwrap_err().code, Code::Unavailable);
    assert_ne!(client_of(&rig[0]).await.status().await.unwrap().node, old_id);
    rig[1].restart().await.unwrap();
    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "on two nodes");
}
