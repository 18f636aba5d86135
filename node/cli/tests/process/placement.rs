//! Where replicas and leaders are, and that clients need not care.

use std::collections::BTreeSet;

use troth_testbed::Bank;

use crate::rig::{Rig, client_of};

#[tokio::test]
async fn leaders_spread_evenly_and_again_after_restarts() {
    let rig = Rig::unstarted(3).await.form(&["e", "i", "m", "r", "v"]).await;
    assert_eq!(rig.settle().await.unwrap(), [2, 2, 2]);

    rig[0].kill();
    rig[1].wait_ready().await.unwrap();
    for key in ["a", "e", "i", "m", "r", "v"] {
        assert_ne!(rig.leader_of(key).await.unwrap(), 0);
    }
    rig[0].restart().await.unwrap();
    assert_eq!(rig.settle().await.unwrap(), [2, 2, 2]);

    rig.restart_all().await.unwrap();
    assert_eq!(rig.settle().await.unwrap(), [2, 2, 2]);
}

#[tokio::test]
async fn one_reachable_address_is_enough_for_transactions_across_shards() {
    let rig = Rig::three_nodes().await;
    let client = client_of(&rig[0]).await;
    let bank = Bank::open(&client, 30).await.unwrap();
    for _ in 0..100 {
        bank.transfer(&client).await.unwrap();
    }
    assert_eq!(bank.audit(&client).await.unwrap().acknowledged, 100);
    for other in &rig.nodes()[1..] {
        assert_eq!(other.metric("troth_transaction_duration_seconds_count").await.unwrap(), 0.0);
    }
}

#[tokio::test]
async fn with_more_nodes_than_replicas_every_node_is_a_gateway_to_every_shard() {
    let rig = Rig::unstarted_exclusive(5).await.form(&["f", "k", "p", "u"]).await;
    let client = rig.connect().await;
    let shards = client.status().await.unwrap().shards;
    let placements: Vec<BTreeSet<_>> = shards
        .into_iter()
        .map(|shard| shard.group.unwrap().replicas.into_iter().collect())
        .collect();
    assert!(placements.iter().all(|replicas| replicas.len() == 3));
    assert_eq!(placements.iter().flatten().collect::<BTreeSet<_>>().len(), 5);

    let bank = Bank::open(&client, 50).await.unwrap();
    let transfer_through = async |nodes: std::ops::Range<usize>| {
        for node in &rig.nodes()[nodes] {
            let gateway = client_of(node).await;
            for _ in 0..20 {
                bank.transfer(&gateway).await.unwrap();
            }
        }
    };
    transfer_through(0..5).await;
    rig[0].kill();
    transfer_through(1..5).await;
    rig[0].restart().await.unwrap();
    transfer_through(0..1).await;
    assert_eq!(bank.audit(&client).await.unwrap().acknowledged, 200);
}
