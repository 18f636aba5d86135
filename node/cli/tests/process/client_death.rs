//! A client process dies at each step of a commit, or freezes while it holds locks.

use std::process::Command;
use std::time::{Duration, Instant};

use troth_client::Options;
use troth_testbed::wait_until;

use crate::rig::{
    KEYS, Program, Rig, client_at, is_locked, is_written, wait_for_no_locks, write_keys,
};

const GATEWAY_VARIABLE: &str = "TROTH_TEST_GATEWAY";
const LOCKS_LOST_WITHIN: Duration = Duration::from_secs(10);

/// Runs the current test again in a process of its own, where [`be_the_client_if_asked`] takes
/// over. Returns once that holds its locks.
async fn start_client(rig: &Rig) -> Program {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
    let client = Program::start(command.env(GATEWAY_VARIABLE, rig[0].address()));
    client.wait_to_say("locked").await;
    client
}

/// Writes, waits for a line on standard input, commits, and exits.
async fn be_the_client_if_asked() {
    let Ok(gateway) = std::env::var(GATEWAY_VARIABLE) else { return };
    let client = client_at(&gateway).await;
    let mut tx = client.transaction(Options::default()).unwrap();
    write_keys(&mut tx).await.unwrap();
    eprintln!("locked");
    let order = || std::io::stdin().lines().next().is_some();
    if tokio::task::spawn_blocking(order).await.unwrap() {
        eprintln!("outcome: {:?}", tx.commit().await.map_err(|error| error.code));
    }
    // The test decides when this process dies.
    tokio::task::spawn_blocking(order).await.unwrap();
    std::process::exit(0);
}

/// Returns whether the transaction was applied.
async fn kill_client_at(step: &str) -> bool {
    be_the_client_if_asked().await;
    let rig = Rig::unstarted(3).await.form_with_failpoint(step, "pause").await;
    let client = start_client(&rig).await;
    client.tell("commit").unwrap();
    let reached = format!("reached failpoint {step}");
    wait_until(&reached, async || rig[0].log().contains(&reached)).await.unwrap();
    client.kill();

    let witness = rig.connect().await;
    wait_for_no_locks(&witness).await;
    for key in KEYS {
        assert!(!is_locked(&witness, key).await, "{key}");
    }
    is_written(&witness).await
}

#[tokio::test]
async fn before_it_commits_it_leaves_nothing() {
    be_the_client_if_asked().await;
    let rig = Rig::three_nodes().await;
    let (client, witness) = (start_client(&rig).await, rig.connect().await);
    assert!(is_locked(&witness, "melon").await);
    client.kill();
    wait_for_no_locks(&witness).await;
    assert!(!is_written(&witness).await);
}

#[tokio::test]
async fn before_any_prepare_it_leaves_all_or_nothing() {
    kill_client_at("before-prepare").await;
}

#[tokio::test]
async fn after_one_prepare_it_leaves_all_or_nothing() {
    kill_client_at("one-prepared").await;
}

#[tokio::test]
async fn after_all_prepares_but_one_it_leaves_all_or_nothing() {
    kill_client_at("marked").await;
}

#[tokio::test]
async fn after_all_prepares_it_leaves_everything() {
    assert!(kill_client_at("all-prepared").await);
}

#[tokio::test]
async fn after_one_commit_record_it_leaves_everything() {
    assert!(kill_client_at("one-decided").await);
}

#[tokio::test]
async fn a_frozen_client_loses_its_locks_within_ten_seconds_and_cannot_commit_after() {
    be_the_client_if_asked().await;
    let rig = Rig::three_nodes().await;
    let (client, witness) = (start_client(&rig).await, rig.connect().await);
    client.pause();
    let paused = Instant::now();
    assert!(is_locked(&witness, "melon").await);
    wait_for_no_locks(&witness).await;
    println!("the locks were free after {:?}", paused.elapsed());
    assert!(paused.elapsed() < LOCKS_LOST_WITHIN);

    client.tell("commit").unwrap();
    client.resume();
    client.wait_to_say("outcome: Err(TransactionLost)").await;
    assert!(!is_written(&witness).await);
}

#[tokio::test]
async fn a_client_that_is_merely_slow_keeps_its_locks_and_commits() {
    be_the_client_if_asked().await;
    let rig = Rig::three_nodes().await;
    let (client, witness) = (start_client(&rig).await, rig.connect().await);
    tokio::time::sleep(LOCKS_LOST_WITHIN).await;
    assert!(is_locked(&witness, "melon").await);
    client.tell("commit").unwrap();
    client.wait_to_say("outcome: Ok").await;
    assert!(is_written(&witness).await);
}
