//! Reads from the nearest replica: consistent, and never older than asked.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use troth_client::{Client, Code, Options, Result};
use troth_testbed::{Bank, wait_until};

use crate::rig::{Rig, client_of};

const SECOND: Duration = Duration::from_secs(1);

fn integer(value: Option<bytes::Bytes>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

async fn stale_total(client: &Client, bank: &Bank, max_age: Duration) -> Result<i64> {
    bank.read_total(client, Options { stale: Some(max_age), ..Options::snapshot() }).await
}

/// Waits until the replicas behind `reader` serve data from after this moment. Only a read that
/// lags is sure to have come from them, and not from a leader.
async fn wait_for_replicas(writer: &Client, reader: &Client) {
    let lags_a_little = async || {
        let newest = writer.add("marker", 1).await.unwrap();
        (1..newest).contains(&integer(reader.get("marker", Some(60 * SECOND)).await.unwrap()))
    };
    wait_until("the replicas to serve stale reads", lags_a_little).await.unwrap();
}

#[tokio::test]
async fn under_load_every_node_serves_consistent_snapshots_that_are_fresh_enough() {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    let bank = Bank::open(&client, 12).await.unwrap();
    let traffic = bank.traffic(&client, 4);
    // From here on, no permitted snapshot is older than the accounts.
    sleep(SECOND).await;
    let mut ticks_acknowledged: Vec<Instant> = Vec::new();
    for node in rig.nodes() {
        let reader = client_of(node).await;
        for max_age in [50, 200, 400, 1_000].map(Duration::from_millis).repeat(25) {
            client.add("clock", 1).await.unwrap();
            ticks_acknowledged.push(Instant::now());
            let old_enough = ticks_acknowledged.partition_point(|at| at.elapsed() > max_age);
            let seen = integer(reader.get("clock", Some(max_age)).await.unwrap());
            assert!(seen >= old_enough as i64, "saw tick {seen} of {old_enough} with {max_age:?}");
            assert_eq!(stale_total(&reader, &bank, max_age).await.unwrap(), bank.total());
        }
    }
    traffic.stop().await;
    bank.audit(&client).await.unwrap();
}

#[tokio::test]
async fn without_a_majority_a_node_serves_what_is_fresh_enough_and_refuses_the_rest() {
    let rig = Rig::exclusive(3).await;
    let (client, reader) = (rig.connect().await, client_of(&rig[0]).await);
    let bank = Bank::open(&client, 12).await.unwrap();
    let traffic = bank.traffic(&client, 4);
    traffic.advance(20).await.unwrap();
    wait_for_replicas(&client, &reader).await;
    // The others die in the middle of transfers.
    rig[1].kill();
    rig[2].kill();
    drop(traffic);

    let reader = reader.with_timeout(SECOND);
    assert_eq!(stale_total(&reader, &bank, 60 * SECOND).await.unwrap(), bank.total());
    // Now all that it holds is over a second old.
    sleep(SECOND).await;
    assert_eq!(stale_total(&reader, &bank, SECOND).await.unwrap_err().code, Code::Unavailable);
    assert_eq!(reader.get("marker", None).await.unwrap_err().code, Code::Unavailable);
    assert!(reader.get("marker", Some(60 * SECOND)).await.unwrap().is_some());
    assert_eq!(stale_total(&reader, &bank, 60 * SECOND).await.unwrap(), bank.total());
}

#[tokio::test]
async fn a_node_that_was_frozen_does_not_pass_off_old_data_as_fresh() {
    let rig = Rig::three_nodes().await;
    let key = rig.key_led_by(0).await;
    let (reader, writer) = (client_of(&rig[0]).await, client_of(&rig[1]).await);
    writer.put(key, "old").await.unwrap();
    wait_for_replicas(&writer, &reader).await;

    rig[0].pause();
    writer.put(key, "new").await.unwrap();
    sleep(SECOND).await;
    // The questions are waiting for it when it thaws, still believing that it leads the shard.
    let thaw = async {
        sleep(SECOND / 10).await;
        rig[0].resume();
    };
    let (stale, fresh, ()) =
        tokio::join!(reader.get(key, Some(SECOND)), reader.get(key, None), thaw);
    assert_eq!(stale.unwrap().unwrap(), "new");
    assert_eq!(fresh.unwrap().unwrap(), "new");
}
