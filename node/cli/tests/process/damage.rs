//! Bad disks under real nodes.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use troth_client::Client;
use troth_testbed::{Node, wait_until};

use crate::rig::{KEYS, Rig, SLACK, first_segment};

const VALUE: &str = "worth keeping";

fn places_of(text: &str, bytes: &[u8]) -> Vec<usize> {
    let windows = bytes.windows(text.len()).enumerate();
    windows.filter_map(|(at, window)| (window == text.as_bytes()).then_some(at)).collect()
}

/// Three nodes with [`VALUE`] under each of [`KEYS`], which node 0 has synced and seen committed.
async fn with_data() -> (Rig, Client) {
    let rig = Rig::three_nodes().await;
    let client = rig.connect().await;
    for key in KEYS {
        client.put(key, VALUE).await.unwrap();
        client.put(format!("{key}/next"), "written later").await.unwrap();
    }
    let segment = first_segment(&rig[0]);
    let has_all = async || places_of("written later", &fs::read(&segment).unwrap()).len() >= 3;
    wait_until("node 0 to log the writes", has_all).await.unwrap();
    (rig, client)
}

fn flip_each_value(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let places = places_of(VALUE, &bytes);
    assert!(!places.is_empty(), "{} does not hold the value", path.display());
    places.into_iter().for_each(|at| bytes[at] ^= 1);
    fs::write(path, bytes).unwrap();
}

async fn assert_stops_saying(node: &Node, path: &Path, cause: &str) {
    let (status, log) = (node.process().exited().await.unwrap(), node.log());
    assert_eq!(status.code(), Some(1));
    let last_words = log.lines().rfind(|line| line.starts_with("troth: ")).unwrap();
    assert!(last_words.contains(path.to_str().unwrap()), "{last_words}");
    assert!(last_words.contains(cause), "{last_words}");
}

async fn assert_reads_and_commits(client: &Client) {
    for key in KEYS {
        assert_eq!(client.get(key, None).await.unwrap().unwrap(), VALUE);
        client.put(format!("{key}/next"), "written afterwards").await.unwrap();
    }
}

#[tokio::test]
async fn a_torn_tail_is_cut_and_the_node_comes_back() {
    let (rig, client) = with_data().await;
    rig[0].kill();
    let segment = first_segment(&rig[0]);
    let mut bytes = fs::read(&segment).unwrap();
    // The first sector of the last write was lost, and the next holds garbage.
    let end = bytes.iter().rposition(|&byte| byte != 0).unwrap();
    fastrand::Rng::with_seed(1).fill(&mut bytes[end + 512..][..512]);
    fs::write(&segment, bytes).unwrap();

    rig[0].restart().await.unwrap();
    assert!(rig[0].log().contains("cut the log's torn tail"));
    // From here on, no majority is without it.
    rig[1].kill();
    assert_reads_and_commits(&client).await;
}

#[tokio::test]
async fn a_log_that_is_damaged_or_cut_short_stops_its_node_and_the_others_carry_on() {
    let (rig, client) = with_data().await;
    rig[0].kill();
    let segment = first_segment(&rig[0]);
    let intact = fs::read(&segment).unwrap();

    flip_each_value(&segment);
    rig[0].spawn(&[]).unwrap();
    assert_stops_saying(&rig[0], &segment, "is damaged: bad bytes at offset").await;

    fs::write(&segment, &intact[..places_of(VALUE, &intact)[0]]).unwrap();
    rig[0].spawn(&[]).unwrap();
    assert_stops_saying(&rig[0], &segment, "is damaged: it has been cut short").await;
    assert_reads_and_commits(&client).await;
}

#[tokio::test]
async fn a_damaged_store_stops_its_node_and_is_never_served() {
    let (rig, client) = with_data().await;
    // It takes a checkpoint as it stops.
    rig[0].process().terminate();
    assert!(rig[0].process().exited().await.unwrap().success());
    let store = rig[0].data().join("store");
    flip_each_value(&store);

    // It meets the damage once it has been handed a shard to lead.
    rig[0].spawn(&[]).unwrap();
    let has_stopped = async || {
        for key in KEYS {
            assert_eq!(client.get(key, None).await.unwrap().unwrap(), VALUE);
        }
        rig[0].process().exit_status().is_some()
    };
    wait_until("the node to read its store", has_stopped).await.unwrap();
    assert_stops_saying(&rig[0], &store, "is damaged: bad bytes in the block at offset").await;
    assert_reads_and_commits(&client).await;
}

/// Restarts `node` on a disk that goes wrong once the folder has a file `fail` or `hang`.
async fn restart_on_bad_disk(node: &Node) -> TempDir {
    let folder = TempDir::new().unwrap();
    let [library, fail, hang] = ["failing_sync.so", "fail", "hang"]
        .map(|name| folder.path().join(name).display().to_string());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/process/failing_sync.c");
    let built = Command::new("cc").args(["-shared", "-fPIC", "-o", &library, source]).status();
    assert!(built.unwrap().success());
    let environment = [("LD_PRELOAD", &*library), ("FAIL_SYNC", &fail), ("HANG_SYNC", &hang)];
    node.restart_with(&environment).await.unwrap();
    folder
}

#[tokio::test]
async fn a_node_whose_disk_hangs_stops_and_the_others_carry_on() {
    const LIMIT: Duration = Duration::from_secs(4);
    let (rig, client) = with_data().await;
    rig[0].set_flags(&["--disk-timeout", &LIMIT.as_secs().to_string()]);
    let triggers = restart_on_bad_disk(&rig[0]).await;
    rig.settle().await.unwrap();

    let began = Instant::now();
    fs::write(triggers.path().join("hang"), "").unwrap();
    client.put(format!("{}/next", rig.key_led_by(1).await), "needs a sync").await.unwrap();
    assert_stops_saying(&rig[0], rig[0].data(), "has not finished a write for 4s").await;
    assert!((LIMIT..LIMIT + 3 * SLACK).contains(&began.elapsed()), "{:?}", began.elapsed());
    assert_reads_and_commits(&client).await;
}

#[tokio::test]
async fn a_node_that_is_alone_waits_for_a_disk_that_hangs() {
    let rig = Rig::one_node().await.with_flags(&["--disk-timeout", "1"]);
    let triggers = restart_on_bad_disk(&rig[0]).await;
    let (client, hang) = (rig.connect().await, triggers.path().join("hang"));
    client.put_many(KEYS.map(|key| (key, VALUE))).await.unwrap();

    fs::write(&hang, "").unwrap();
    client.with_timeout(Duration::from_secs(3)).put("late", "").await.unwrap_err();
    fs::remove_file(hang).unwrap();
    assert_reads_and_commits(&client).await;
}

#[tokio::test]
async fn a_store_that_has_lost_its_log_and_its_node_file_is_not_taken_for_a_new_node() {
    let rig = Rig::one_node().await;
    rig[0].kill();
    let node_file = rig[0].data().join("node");
    fs::remove_file(&node_file).unwrap();
    fs::remove_dir_all(rig[0].data().join("wal")).unwrap();
    rig[0].spawn(&[]).unwrap();
    assert_stops_saying(&rig[0], &node_file, "it is missing, yet the folder holds data").await;
}

#[tokio::test]
async fn after_one_failed_fsync_a_node_acknowledges_nothing_more() {
    let rig = Rig::one_node().await;
    let triggers = restart_on_bad_disk(&rig[0]).await;
    let client = rig.connect().await;
    client.put_many(KEYS.map(|key| (key, VALUE))).await.unwrap();

    fs::write(triggers.path().join("fail"), "").unwrap();
    let hasty = client.with_timeout(Duration::from_millis(300));
    for key in KEYS {
        hasty.put(format!("{key}/next"), "never acknowledged").await.unwrap_err();
    }
    assert_stops_saying(&rig[0], &first_segment(&rig[0]), "Input/output error").await;
    rig[0].restart().await.unwrap();
    assert_reads_and_commits(&rig.connect().await).await;
}
