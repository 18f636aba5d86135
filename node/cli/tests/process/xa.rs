//! Prepared transactions outlive leaders, gateways and restarts.

use std::time::Duration;

use troth_client::{Client, Code, KeyRange, Lock, Options, Result, Scan};

use crate::rig::{
    KEYS, Rig, client_failing_over_from, client_of, is_locked, is_written, wait_for_no_locks,
    write_keys,
};

const XID: &str = "order-17";
/// A key that [`prepare`] only reads, and an absent one in a range that it scans.
const READ_KEYS: [&str; 2] = ["banana", "price/090"];

async fn prepare(client: &Client) -> Result<()> {
    let mut tx = client.transaction(Options::default())?;
    tx.get("banana", Some(Lock::Share)).await?;
    tx.scan(Scan::new(KeyRange::prefix("price/"))).await?;
    write_keys(&mut tx).await?;
    tx.prepare(XID).await
}

async fn xids(client: &Client) -> Vec<String> {
    client.prepared().await.unwrap().into_iter().map(|prepared| prepared.xid).collect()
}

/// A snapshot reader that waited for the decision would time out here.
async fn assert_undecided(client: &Client) {
    assert_eq!(xids(client).await, [XID]);
    assert!(!is_written(client).await);
    for key in KEYS.into_iter().chain(READ_KEYS) {
        assert!(is_locked(client, key).await, "{key}");
    }
    assert!(!is_locked(client, "cherry").await);
}

async fn assert_ended(client: &Client, committed: bool) {
    wait_for_no_locks(client).await;
    assert_eq!(xids(client).await, [""; 0]);
    assert_eq!(is_written(client).await, committed);
    for key in KEYS.into_iter().chain(READ_KEYS) {
        assert!(!is_locked(client, key).await, "{key}");
    }
}

async fn decide(client: &Client, commit: bool) -> Result<()> {
    if commit { client.commit_prepared(XID).await } else { client.rollback_prepared(XID).await }
}

async fn assert_final(client: &Client, committed: bool) {
    decide(client, committed).await.unwrap();
    assert_eq!(decide(client, !committed).await.unwrap_err().code, Code::XidConflict);
    assert_ended(client, committed).await;
}

#[tokio::test]
async fn writes_and_locks_survive_the_death_of_each_leader_and_a_restart_of_every_node() {
    let rig = Rig::three_nodes().await;
    let preparer = rig.connect().await;
    prepare(&preparer).await.unwrap();
    preparer.close();

    let client = rig.connect().await;
    assert_undecided(&client).await;
    for key in KEYS {
        let leader = &rig[rig.leader_of(key).await.unwrap()];
        leader.kill();
        assert_undecided(&client).await;
        leader.restart().await.unwrap();
        leader.wait_ready().await.unwrap();
    }
    rig.restart_all().await.unwrap();
    assert_undecided(&client).await;

    client.commit_prepared(XID).await.unwrap();
    assert!(is_written(&client).await);
    rig.restart_all().await.unwrap();
    assert_final(&client, true).await;
}

/// A clean stop checkpoints, so here the transaction comes back from the store and not the log.
#[tokio::test]
async fn a_checkpointed_one_can_be_rolled_back_after_a_restart() {
    let rig = Rig::three_nodes().await;
    let client = rig.connect().await;
    prepare(&client).await.unwrap();
    for node in rig.nodes() {
        node.process().terminate();
        assert!(node.process().exited().await.unwrap().success());
    }
    rig.restart_all().await.unwrap();
    assert_undecided(&client).await;
    client.rollback_prepared(XID).await.unwrap();
    assert_final(&client, false).await;
}

#[tokio::test]
async fn one_whose_gateway_dies_after_the_votes_is_rolled_back_by_the_cluster() {
    let rig = Rig::unstarted(3).await.form_with_failpoint("xa-voted", "exit").await;
    let client = client_of(&rig[0]).await.with_timeout(Duration::from_secs(3));
    let unknown = prepare(&client).await.unwrap_err();
    assert_eq!(unknown.code, Code::CommitUnknown);
    rig.assert_died_at_failpoint().await;

    let witness = rig.connect().await;
    assert_eq!(witness.commit_prepared(XID).await.unwrap_err().code, Code::UnknownXid);
    assert_ended(&witness, false).await;
    assert!(!witness.resolve(&unknown).await.unwrap());
}

#[tokio::test]
async fn a_client_whose_gateway_dies_after_the_votes_learns_so_and_may_use_the_xid_again() {
    let rig = Rig::unstarted(3).await.form_with_failpoint("xa-voted", "exit").await;
    let client = client_failing_over_from(&rig[0]).await;
    assert_eq!(prepare(&client).await.unwrap_err().code, Code::TransactionLost);
    rig.assert_died_at_failpoint().await;
    assert_ended(&client, false).await;

    prepare(&client).await.unwrap();
    client.commit_prepared(XID).await.unwrap();
    assert_ended(&client, true).await;
}

/// Nobody repeats the decision until the cluster has carried it out.
async fn the_cluster_carries_out_a_decision(commit: bool) {
    let rig = Rig::unstarted(3).await.form_with_failpoint("xa-decided", "exit").await;
    let client = client_of(&rig[0]).await;
    prepare(&client).await.unwrap();
    let cut_short = decide(&client.with_timeout(Duration::from_secs(3)), commit).await;
    assert_eq!(cut_short.unwrap_err().code, Code::CommitUnknown);
    rig.assert_died_at_failpoint().await;

    let witness = rig.connect().await;
    assert_ended(&witness, commit).await;
    assert_final(&witness, commit).await;
}

#[tokio::test]
async fn a_decision_to_commit_is_carried_out_although_its_gateway_dies() {
    the_cluster_carries_out_a_decision(true).await;
}

#[tokio::test]
async fn a_decision_to_roll_back_is_carried_out_although_its_gateway_dies() {
    the_cluster_carries_out_a_decision(false).await;
}

#[tokio::test]
async fn a_client_whose_gateway_dies_while_deciding_finishes_through_another() {
    let rig = Rig::unstarted(3).await.form_with_failpoint("xa-decided", "exit").await;
    let client = client_failing_over_from(&rig[0]).await;
    prepare(&client).await.unwrap();
    client.commit_prepared(XID).await.unwrap();
    rig.assert_died_at_failpoint().await;
    assert!(is_written(&client).await);
    assert_final(&client, true).await;
}
