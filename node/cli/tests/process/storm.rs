//! Faults that overlap and come at random moments, to reach the steps that have no failpoint.

use std::time::Duration;

use tokio::time::sleep;
use troth_client::{Client, Code, Isolation, Options};
use troth_testbed::{Bank, Node};

use crate::rig::{Rig, wait_for_no_locks};

const ROUNDS: usize = 8;

async fn a_moment() {
    sleep(Duration::from_millis(fastrand::u64(..1_500))).await;
}

async fn trouble(node: &Node) {
    a_moment().await;
    match fastrand::u8(..4) {
        0 => {
            node.kill();
            a_moment().await;
            node.restart().await.unwrap();
        }
        1 => {
            node.pause();
            a_moment().await;
            node.resume();
        }
        _ => a_moment().await,
    }
}

async fn check_snapshots(client: &Client, bank: &Bank) {
    loop {
        match bank.read_total(client, Options::snapshot()).await {
            Ok(total) => assert_eq!(total, bank.total()),
            Err(error) => assert_eq!(error.code, Code::Unavailable, "{error}"),
        }
    }
}

#[tokio::test]
async fn under_random_kills_and_freezes_every_transfer_is_applied_once_and_snapshots_add_up() {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    let bank = Bank::open(&client, 20).await.unwrap();
    // A short timeout makes some commits end in `CommitUnknown`, for the audit to resolve.
    let hasty = client.with_timeout(Duration::from_secs(1));
    let traffic = [
        Options::default(),
        Options { optimistic: true, ..Options::default() },
        Options { isolation: Isolation::RepeatableRead, ..Options::default() },
    ]
    .map(|options| bank.clone().with_plain_reads(options).traffic(&hasty, 3));

    let storm = async {
        for _ in 0..ROUNDS {
            tokio::join!(trouble(&rig[0]), trouble(&rig[1]), trouble(&rig[2]));
        }
    };
    tokio::select! {
        () = storm => {}
        () = check_snapshots(&client, &bank) => {}
    }
    for tellers in traffic {
        tellers.advance(5).await.unwrap();
        tellers.stop().await;
    }
    println!("{:?}", bank.audit(&client).await.unwrap());
    wait_for_no_locks(&client).await;
    for node in rig.nodes() {
        assert_eq!(node.process().exit_status(), None);
        assert!(!node.log().contains("panicked"));
    }
}
