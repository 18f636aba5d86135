//! Splitting shards on a running cluster.

use bytes::Bytes;
use troth_client::{Client, Options};
use troth_testbed::{Bank, wait_for, wait_until};
use troth_wire::pb;

use crate::rig::{Rig, is_locked};

async fn wait_for_shards(
    client: &Client,
    enough: impl Fn(&[pb::ShardStatus]) -> bool,
) -> Vec<pb::ShardStatus> {
    let look = async || {
        client.status().await.ok().filter(|status| status.is_settled() && enough(&status.shards))
    };
    wait_for("shards to split", look).await.unwrap().shards
}

#[tokio::test]
async fn shards_split_under_running_and_prepared_transactions_and_a_node_that_missed_it_catches_up()
{
    let rig = Rig::unstarted_exclusive(3).await.form(&[]).await;
    let client = rig.connect().await;
    let bank = Bank::open(&client, 100).await.unwrap();
    let traffic = bank.traffic(&client, 4);
    let mut prepared = client.transaction(Options::default()).unwrap();
    prepared.put_many([("apple", "red"), ("zebra", "striped")]).await.unwrap();
    prepared.prepare("order").await.unwrap();

    let absent = (rig.leader_of("").await.unwrap() + 1) % 3;
    for key in ["m", "f", "t", "c", "m"] {
        if key == "t" {
            rig[absent].kill();
        }
        assert_eq!(
            rig.troth(&["shard", "split", key]).await.succeeds(),
            format!("A shard starts at \"{key}\".\n")
        );
        traffic.advance(3).await.unwrap();
    }
    rig.troth(&["shard", "split", ""]).await.fails_with(&["empty key"]);
    rig[absent].restart().await.unwrap();
    traffic.stop().await;
    let audit = bank.audit(&client).await.unwrap();
    assert_eq!((audit.refused, audit.resolved), (0, 0));
    // A node answers for the new halves only once it is linked and has applied their splits.
    rig.settle().await.unwrap();
    let has_all = async || rig[absent].metric("troth_replicas").await.is_ok_and(|n| n == 6.0);
    wait_until("the node to have the meta group and five shards", has_all).await.unwrap();
    assert!(rig.troth(&["verify"]).await.succeeds().contains("in 5 shards"));
    assert_eq!(rig[absent].metric("troth_snapshots_installed_total").await.unwrap(), 0.0);

    rig.restart_all().await.unwrap();
    assert!(is_locked(&client, "apple").await && is_locked(&client, "zebra").await);
    client.commit_prepared("order").await.unwrap();
    let values = client.get_many(["apple", "zebra"], None).await.unwrap();
    assert_eq!(values, [Some("red".into()), Some("striped".into())]);
    bank.audit(&client).await.unwrap();
}

#[tokio::test]
async fn a_shard_that_grows_is_halved_until_all_are_small_enough() {
    let flags = ["--memory", "128MiB", "--split-size", "2MiB"];
    let rig = Rig::unstarted(1).await.with_flags(&flags).form(&[]).await;
    let (client, value) = (rig.connect().await, Bytes::from(vec![7; 10_000]));
    for batch in 0..14 {
        client
            .put_many((0..50).map(|row| (format!("{row:02}/{batch:02}"), value.clone())))
            .await
            .unwrap();
    }
    let are_small = |shards: &[pb::ShardStatus]| {
        shards.len() > 2 && shards.iter().all(|s| (1..2 << 20).contains(&s.bytes))
    };
    let shards = wait_for_shards(&client, are_small).await;
    assert_eq!(shards.len(), 4, "{shards:?}");
    assert!(rig.troth(&["verify"]).await.succeeds().contains("700 keys"));
}

#[tokio::test]
async fn a_shard_under_sustained_load_is_split_where_the_load_is_and_a_hot_key_is_left_alone() {
    let rig = Rig::unstarted(1).await.with_flags(&["--split-load", "15"]).form(&["m"]).await;
    let client = rig.connect().await;
    let load = async {
        loop {
            let spread = format!("x{}", fastrand::u8(..10));
            client.get_many(["hot".to_owned(), spread], None).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    let shards = tokio::select! {
        () = load => unreachable!(),
        shards = wait_for_shards(&client, |shards| shards.len() > 2) => shards,
    };
    let starts: Vec<_> = shards.into_iter().map(|shard| shard.range.unwrap().start).collect();
    assert!(starts.len() == 3 && starts[2] > "x1" && starts[2] < "x9", "{starts:?}");
}
