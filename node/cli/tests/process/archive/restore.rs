//! What a restore refuses, and how one that was cut short goes on.

use std::fs;

use troth_archive::RESTORE_MARKER;
use troth_client::{Client, Lock, Options, Transaction};
use troth_testbed::wait_until;

use super::{
    MEGABYTES, Scratch, clear, contents, names_in, put_megabytes, start, wait_for_waiters,
};
use crate::rig::{Program, Rig, assert_megabytes, megabyte};

/// An empty cluster, and a backup of what it held.
async fn emptied(rig: Rig) -> (Rig, Client, Scratch) {
    let (backup, client) = (Scratch::new("backup"), rig.connect().await);
    put_megabytes(&client).await;
    rig.troth(&["backup", &backup.path]).await.succeeds();
    clear(&client).await;
    (rig, client, backup)
}

/// Starts a restore, which stays in its last part while the transaction that is returned is open.
async fn stuck_restore(rig: &Rig, client: &Client, backup: &Scratch) -> (Program, Transaction) {
    let last_key = (0..MEGABYTES).map(|number| megabyte(number).0).max().unwrap();
    let [mut gate, mut obstacle] =
        [(); 2].map(|()| client.transaction(Options::default()).unwrap());
    // The obstacle queues behind the check that the cluster is empty, which the gate holds open.
    gate.get(RESTORE_MARKER, Some(Lock::Share)).await.unwrap();
    let running = start(rig, &["restore", &backup.path]);
    wait_for_waiters(client, 1).await;
    let open_gate = async move {
        wait_for_waiters(client, 2).await;
        gate.rollback();
    };
    tokio::join!(obstacle.get(last_key, Some(Lock::Update)), open_gate).0.unwrap();
    let is_in_last_part = async || {
        client.get(RESTORE_MARKER, None).await.unwrap().unwrap().ends_with(br#""parts_done":2}"#)
    };
    wait_until("two parts to be restored", is_in_last_part).await.unwrap();
    (running, obstacle)
}

#[tokio::test]
async fn a_bad_backup_or_a_cluster_in_use_is_refused_before_anything_is_written() {
    let (rig, client, backup) = emptied(Rig::one_node().await).await;
    let restore = ["restore", &backup.path];
    let names = names_in(&backup.path);
    let [manifest, _, _, last_part] = &names[..] else { panic!("{names:?}") };

    for name in [manifest, last_part] {
        let path = format!("{}/{name}", backup.path);
        let sound = fs::read(&path).unwrap();
        let mut damaged = sound.clone();
        damaged[sound.len() / 2] ^= 1;
        for content in [&damaged[..], &sound[..sound.len() - 1]] {
            fs::write(&path, content).unwrap();
            rig.troth(&restore).await.fails_with(&[name, "damaged"]);
        }
        fs::remove_file(&path).unwrap();
        rig.troth(&restore).await.fails_with(&[name, "incomplete"]);
        fs::write(&path, sound).unwrap();
    }
    rig.troth(&["restore", &Scratch::new("absent").path]).await.fails_with(&["No such file"]);
    assert_eq!(contents(&client).await, []);

    client.put("zz", "mine").await.unwrap();
    rig.troth(&restore).await.fails_with(&["not empty", "zz"]);
    assert_eq!(contents(&client).await, [("zz".into(), "mine".into())]);
}

#[tokio::test]
async fn a_killed_restore_is_finished_by_the_same_backup_and_passes_for_nothing_meanwhile() {
    let (rig, client, backup) = emptied(Rig::one_node().await).await;
    let (other, copy) = (Scratch::new("other"), Scratch::new("copy"));
    rig.troth(&["backup", &other.path]).await.succeeds();
    let (running, obstacle) = stuck_restore(&rig, &client, &backup).await;
    running.kill();
    drop(obstacle);

    rig.troth(&["restore", &other.path]).await.fails_with(&["another backup"]);
    for command in ["export", "backup"] {
        rig.troth(&[command, &copy.path]).await.fails_with(&["unfinished restore"]);
        assert_eq!(names_in(&copy.path), [""; 0]);
    }

    let restore = ["restore", &backup.path];
    client.put("stray", "write").await.unwrap();
    rig.troth(&restore).await.fails_with(&["differs from the backup"]);
    client.delete("stray").await.unwrap();
    assert!(rig.troth(&restore).await.succeeds().starts_with("Resumed"));
    assert_megabytes(&client, 0..MEGABYTES).await;
    rig.troth(&restore).await.fails_with(&["not empty"]);
}

#[tokio::test]
async fn a_restore_rides_out_the_death_of_a_leader() {
    let (rig, client, backup) = emptied(Rig::exclusive(3).await).await;
    let (running, obstacle) = stuck_restore(&rig, &client, &backup).await;
    rig[rig.leader_of("zebra").await.unwrap()].kill();
    drop(obstacle);
    assert!(running.finish().await.succeeds().starts_with("Restored"));
    assert_megabytes(&client, 0..MEGABYTES).await;
}
