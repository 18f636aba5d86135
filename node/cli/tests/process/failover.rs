//! Nodes that die, stop or freeze under load.

use std::time::{Duration, Instant};

use troth_client::Client;
use troth_testbed::{Bank, Traffic};

use crate::rig::{Rig, SLACK, wait_for_no_locks};

const FAILOVER_DEADLINE: Duration = Duration::from_secs(2);
const TELLERS: usize = 8;

struct Load {
    client: Client,
    bank: Bank,
    traffic: Traffic,
}

impl Load {
    async fn start(rig: &Rig) -> Self {
        let client = rig.connect().await;
        let bank = Bank::open(&client, 100).await.unwrap();
        let traffic = bank.traffic(&client, TELLERS);
        traffic.advance(20).await.unwrap();
        Self { client, bank, traffic }
    }

    /// Enough transfers for every teller to have needed every shard.
    async fn flow(&self) {
        self.traffic.advance(20).await.unwrap();
    }

    async fn audit(self) {
        self.flow().await;
        self.traffic.stop().await;
        let audit = self.bank.audit(&self.client).await.unwrap();
        assert!(audit.acknowledged >= 40 * TELLERS, "{audit:?}");
        wait_for_no_locks(&self.client).await;
    }
}

#[tokio::test]
async fn killing_any_one_node_loses_nothing_and_commits_flow_again_within_two_seconds() {
    let rig = Rig::exclusive(3).await;
    let load = Load::start(&rig).await;
    for (index, node) in rig.nodes().iter().enumerate() {
        load.traffic.take_longest_stall();
        node.kill();
        load.flow().await;
        let stall = load.traffic.take_longest_stall();
        println!("without node {index}, the slowest teller stalled for {stall:?}");
        assert!(stall < FAILOVER_DEADLINE + SLACK);

        node.restart().await.unwrap();
        rig.settle().await.unwrap();
        load.flow().await;
    }
    load.audit().await;
}

#[tokio::test]
async fn killing_the_meta_leader_never_turns_time_back() {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    for round in 1..=3 {
        assert_eq!(client.add("apple", 1).await.unwrap(), round);
        let leader = &rig[rig.meta_leader().await.unwrap()];
        leader.kill();
        // Two keys take a snapshot, which must not fall before the commit above.
        let values = client.get_many(["apple", "zebra"], None).await.unwrap();
        assert_eq!(values, [Some(round.to_string().into()), None]);
        leader.restart().await.unwrap();
        leader.wait_ready().await.unwrap();
    }
}

#[tokio::test]
async fn killing_all_nodes_loses_nothing_and_commits_flow_within_two_seconds_of_the_restart() {
    let rig = Rig::exclusive(3).await;
    let load = Load::start(&rig).await;
    for _ in 0..2 {
        rig.restart_all().await.unwrap();
        let restarted = Instant::now();
        load.traffic.advance(1).await.unwrap();
        println!("every teller had committed {:?} after the restart", restarted.elapsed());
        assert!(restarted.elapsed() < FAILOVER_DEADLINE + SLACK);
        load.flow().await;
    }
    load.audit().await;
}

#[tokio::test]
async fn a_frozen_leader_is_replaced_and_does_no_harm_when_it_thaws() {
    let rig = Rig::exclusive(3).await;
    let load = Load::start(&rig).await;
    let frozen = &rig[rig.meta_leader().await.unwrap()];
    frozen.pause();
    load.flow().await;
    frozen.resume();
    rig.settle().await.unwrap();
    load.audit().await;
}

#[tokio::test]
async fn sigterm_stops_a_loaded_node_cleanly_so_that_a_rolling_restart_loses_nothing() {
    let rig = Rig::exclusive(3).await;
    let load = Load::start(&rig).await;
    for node in rig.nodes() {
        node.process().terminate();
        assert_eq!(node.process().exited().await.unwrap().code(), Some(0));
        load.flow().await;
        node.restart().await.unwrap();
        node.wait_ready().await.unwrap();
    }
    load.audit().await;
    for node in rig.nodes() {
        assert!(!node.log().contains("ERROR") && !node.log().contains("panicked"));
    }
}
