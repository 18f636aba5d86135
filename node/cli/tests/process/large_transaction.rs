//! Transactions that are staged ahead of their commit, and crashes around them.

use std::fs;

use troth_client::{Code, Isolation, KeyRange, Options, Result, Scan, Transaction};
use troth_testbed::{Node, wait_until};

use crate::rig::{
    KEYS, Rig, assert_megabytes, client_failing_over_from, client_of, megabyte, wait_for_no_locks,
};

/// More than starts a checkpoint.
const CHECKPOINTED_ROWS: usize = 75;
/// Several staged chunks in each shard.
const STAGED_ROWS: usize = 30;

async fn write_rows(tx: &mut Transaction, numbers: impl Iterator<Item = usize>) -> Result<()> {
    for (key, value) in numbers.map(megabyte) {
        tx.put(key, value).await?;
    }
    Ok(())
}

async fn has_checkpointed_megabytes(node: &Node) -> bool {
    node.metric("troth_checkpoint_duration_seconds_count").await.unwrap() > 0.0
        && fs::metadata(node.data().join("store")).unwrap().len() > 40 << 20
}

fn count_logged(rig: &Rig, words: [&str; 2]) -> usize {
    let log: String = rig.nodes().iter().map(Node::log).collect();
    log.lines().filter(|line| words.iter().all(|word| line.contains(word))).count()
}

#[tokio::test]
async fn a_crash_after_a_checkpoint_wrote_part_of_it_leaves_no_trace_nor_do_crashes_in_recovery() {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    client.put_many((0..6).map(megabyte)).await.unwrap();

    let mut tx = client.transaction(Options::default()).unwrap();
    for (number, (key, _)) in (0..6).map(megabyte).enumerate() {
        if number < 3 { tx.put(key, "overwritten").await } else { tx.delete(key).await }.unwrap();
    }
    write_rows(&mut tx, 6..CHECKPOINTED_ROWS).await.unwrap();
    for node in rig.nodes() {
        wait_until("a checkpoint", async || has_checkpointed_megabytes(node).await).await.unwrap();
    }
    rig.kill_all();

    for phase in [": analysis", ": redo", ": undo"] {
        let line = ["recovery of shard", phase];
        let before = count_logged(&rig, line);
        rig.nodes().iter().for_each(|node| node.spawn(&[]).unwrap());
        wait_until(phase, async || count_logged(&rig, line) > before).await.unwrap();
        rig.kill_all();
    }
    rig.restart_all().await.unwrap();
    assert_eq!(tx.commit().await.unwrap_err().code, Code::TransactionLost);
    assert_megabytes(&client, 0..6).await;
    assert!(count_logged(&rig, [": analysis", "unfinished=1"]) > 0);
    assert!(count_logged(&rig, [": undo", "losers=1"]) > 0);

    // Not even a dirty read finds anything, and the keys can be written again.
    wait_for_no_locks(&client).await;
    let dirty = Options { isolation: Isolation::ReadUncommitted, ..Options::default() };
    let rows = client.transaction(dirty).unwrap().scan(Scan::new(KeyRange::default())).await;
    assert_eq!(rows.unwrap().len(), 6);
    client.put_many((6..9).map(megabyte)).await.unwrap();
    rig.restart_all().await.unwrap();
    assert_megabytes(&client, 0..9).await;
}

/// The node that dies at `step` is the gateway and a leader, and none of the rows are in place yet.
async fn commits_across_the_death_of_its_leader(rig: Rig, numbers: Vec<usize>) {
    let client = client_failing_over_from(&rig[0]).await;
    let mut tx = client.transaction(Options::default()).unwrap();
    write_rows(&mut tx, numbers.iter().copied()).await.unwrap();
    tx.commit().await.unwrap();
    rig.assert_died_at_failpoint().await;
    assert_megabytes(&client, numbers.iter().copied()).await;
    wait_for_no_locks(&client).await;
    rig.restart_all().await.unwrap();
    assert_megabytes(&client, numbers.into_iter()).await;
}

#[tokio::test]
async fn in_one_shard_it_commits_whole_if_the_leader_dies_just_after_logging_the_commit() {
    let rig = Rig::unstarted_exclusive(3).await.form_with_failpoint("committed", "exit").await;
    let key = rig.key_led_by(0).await;
    let in_shard = (0..STAGED_ROWS).filter(|number| KEYS[number % KEYS.len()] == key);
    commits_across_the_death_of_its_leader(rig, in_shard.collect()).await;
}

#[tokio::test]
async fn across_shards_it_commits_whole_if_a_leader_dies_just_after_all_have_prepared() {
    let rig = Rig::unstarted_exclusive(3).await.form_with_failpoint("all-prepared", "exit").await;
    commits_across_the_death_of_its_leader(rig, (0..STAGED_ROWS).collect()).await;
}

#[tokio::test]
async fn if_a_leader_dies_half_way_the_staged_writes_are_undone_and_a_rerun_commits() {
    let rig = Rig::exclusive(3).await;
    let client = client_of(&rig[1]).await;
    let mut runs = 0;
    let outcome = client.run(Options::default(), async |tx| {
        runs += 1;
        if runs == 1 {
            write_rows(tx, STAGED_ROWS..2 * STAGED_ROWS).await?;
            rig[0].kill();
        }
        write_rows(tx, 0..STAGED_ROWS).await
    });
    outcome.await.unwrap();
    assert!(runs > 1);
    assert_megabytes(&client, 0..STAGED_ROWS).await;
    wait_for_no_locks(&client).await;
}
