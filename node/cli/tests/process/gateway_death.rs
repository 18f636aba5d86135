//! The gateway dies at each step of a commit. It also leads one of the participants.

use std::time::Duration;

use troth_client::{Client, Code, Options};

use crate::rig::{
    KEYS, Rig, client_failing_over_from, client_of, is_locked, is_written, wait_for_no_locks,
    write_keys,
};

async fn doomed_at(step: &str) -> Rig {
    Rig::unstarted(3).await.form_with_failpoint(step, "exit").await
}

/// The client can ask nobody else, so the participants must settle the transaction alone. A later
/// look-up has to agree with them.
async fn participants_settle(step: &str, commits: bool) {
    let rig = doomed_at(step).await;
    let client = client_of(&rig[0]).await.with_timeout(Duration::from_secs(3));
    let mut tx = client.transaction(Options::default()).unwrap();
    write_keys(&mut tx).await.unwrap();
    let outcome = tx.commit().await;
    rig.assert_died_at_failpoint().await;

    let witness = rig.connect().await;
    wait_for_no_locks(&witness).await;
    assert_eq!(is_written(&witness).await, commits);
    match outcome {
        Ok(()) => panic!("acknowledged by a gateway that died at {step}"),
        Err(unknown) => {
            assert_eq!(unknown.code, Code::CommitUnknown, "{unknown}");
            assert_eq!(witness.resolve(&unknown).await.unwrap(), commits);
            rig[0].restart().await.unwrap();
            assert_eq!(client_of(&rig[0]).await.resolve(&unknown).await.unwrap(), commits);
        }
    }
    assert_eq!(is_written(&witness).await, commits);
    assert_unlocked(&witness).await;
}

/// The client finds out from another node, and reruns the transaction only if it did not commit.
async fn run_applies_once(step: &str, expected_runs: usize) {
    let rig = doomed_at(step).await;
    let client = client_failing_over_from(&rig[0]).await;
    let mut runs = 0;
    let outcome = client.run(Options::default(), async |tx| {
        runs += 1;
        write_keys(tx).await
    });
    outcome.await.unwrap();
    rig.assert_died_at_failpoint().await;
    assert!(is_written(&client).await);
    assert_eq!(runs.min(2), expected_runs);
    wait_for_no_locks(&client).await;
    assert_unlocked(&client).await;
}

async fn assert_unlocked(client: &Client) {
    for key in KEYS {
        assert!(!is_locked(client, key).await, "{key}");
    }
}

#[tokio::test]
async fn before_any_prepare_it_leaves_nothing() {
    participants_settle("before-prepare", false).await;
}

#[tokio::test]
async fn after_one_prepare_it_leaves_nothing() {
    participants_settle("one-prepared", false).await;
}

#[tokio::test]
async fn after_all_prepares_but_its_own_it_leaves_nothing() {
    participants_settle("marked", false).await;
}

#[tokio::test]
async fn after_all_prepares_it_leaves_everything() {
    participants_settle("all-prepared", true).await;
}

#[tokio::test]
async fn after_one_commit_record_it_leaves_everything() {
    participants_settle("one-decided", true).await;
}

#[tokio::test]
async fn run_repeats_a_transaction_that_was_cut_short() {
    run_applies_once("one-prepared", 2).await;
}

#[tokio::test]
async fn run_does_not_repeat_a_commit_whose_answer_was_lost() {
    run_applies_once("all-prepared", 1).await;
}

#[tokio::test]
async fn an_autocommit_add_whose_answer_was_lost_is_applied_once_and_returns_its_sum() {
    let rig = doomed_at("committed").await;
    client_of(&rig[1]).await.put("apple", "37").await.unwrap();
    let client = client_failing_over_from(&rig[0]).await;
    assert_eq!(client.add("apple", 5).await.unwrap(), 42);
    rig.assert_died_at_failpoint().await;
    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "42");
}

#[tokio::test]
async fn an_autocommit_add_that_was_never_logged_is_repeated_and_applied_once() {
    let rig = doomed_at("marked").await;
    let key = rig.key_led_by(0).await;
    let client = client_failing_over_from(&rig[0]).await;
    assert_eq!(client.add(key, 5).await.unwrap(), 5);
    rig.assert_died_at_failpoint().await;
    assert_eq!(client.get(key, None).await.unwrap().unwrap(), "5");
}
