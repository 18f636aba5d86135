//! Nodes that join, leave, die and move, under a load that is audited afterwards.

use std::time::{Duration, Instant};

use troth_client::Client;
use troth_server::Embedded;
use troth_testbed::{Bank, Node, Traffic, wait_for};
use troth_wire::pb::{NodeState, Status};

use crate::rig::{Rig, SLACK, THREE_SHARDS};

async fn open_bank(rig: &Rig) -> (Client, Bank, Traffic) {
    let client = rig.connect().await;
    let bank = Bank::open(&client, 100).await.unwrap();
    let traffic = bank.traffic(&client, 2);
    traffic.advance(3).await.unwrap();
    (client, bank, traffic)
}

/// No transfer may have ended in an error, let alone been lost.
async fn close_bank((client, bank, traffic): (Client, Bank, Traffic)) {
    traffic.advance(3).await.unwrap();
    traffic.stop().await;
    let audit = bank.audit(&client).await.unwrap();
    assert_eq!((audit.refused, audit.resolved), (0, 0));
}

/// Waits until nothing is moving, every group has all its copies, and `is_done`.
async fn settled(client: &Client, is_done: impl Fn(&Status) -> bool) -> Status {
    let is_whole = |status: &Status| {
        status.is_ready()
            && status.is_settled()
            && !status.groups().any(|group| status.is_under_replicated(group))
    };
    let look =
        async || client.status().await.ok().filter(|status| is_whole(status) && is_done(status));
    match wait_for("the cluster to settle", look).await {
        Ok(status) => status,
        Err(error) => panic!("{error}: {:#?}", client.status().await),
    }
}

fn id_of(status: &Status, node: &Node) -> String {
    status.node_named(node.address()).map(|node| node.id.clone()).unwrap_or_default()
}

fn held(status: &Status, node: &Node) -> usize {
    status.held_by(&id_of(status, node))
}

#[tokio::test]
async fn a_node_that_joins_takes_its_share_and_any_node_can_be_drained_and_removed() {
    let mut rig = Rig::unstarted_exclusive(3).await.form(&["e", "i", "m", "r", "v"]).await;
    let bank = open_bank(&rig).await;
    let newcomer = rig.add_node().unwrap();
    rig[newcomer].restart().await.unwrap();
    let leads = |status: &Status| {
        let id = Some(id_of(status, &rig[newcomer]));
        status.groups().any(|group| group.leader == id)
    };
    settled(&bank.0, |status| held(status, &rig[newcomer]) == 5 && leads(status)).await;

    let leaver = &rig[rig.meta_leader().await.unwrap()];
    let id = id_of(&bank.0.status().await.unwrap(), leaver);
    rig.troth(&["node", "drain", &id[..6]]).await.succeeds();
    let status = settled(&bank.0, |status| status.held_by(&id) == 0).await;
    assert_eq!(status.node(&id).unwrap().state(), NodeState::Draining);
    rig.troth(&["node", "undrain", leaver.address()]).await.succeeds();
    settled(&bank.0, |status| status.held_by(&id) > 0).await;

    rig.troth(&["node", "remove", &id]).await.succeeds();
    assert_eq!(leaver.process().exited().await.unwrap().code(), Some(1));
    assert!(leaver.restart().await.unwrap_err().to_string().contains("has been removed"));
    rig.troth(&["node", "remove", &id]).await.succeeds();
    settled(&bank.0, |status| status.nodes.len() == 3).await;
    close_bank(bank).await;
    rig.troth(&["verify"]).await.succeeds();
}

#[tokio::test]
async fn what_would_cost_a_copy_or_a_majority_is_refused() {
    let rig = Rig::three_nodes().await;
    rig.troth(&["node", "drain", rig[0].address()])
        .await
        .fails_with(&["one of its copies", "add a node"]);
    rig.troth(&["node", "drain", "nobody"]).await.fails_with(&["no node \"nobody\""]);
    rig.troth(&["replicas", "5"]).await.fails_with(&["5 replicas need as many nodes"]);
    rig[1].kill();
    let client = rig.connect().await;
    client.put("apple", "red").await.unwrap();
    rig.troth(&["node", "remove", rig[0].address()]).await.fails_with(&["its majority"]);

    rig.troth(&["node", "remove", rig[1].address()]).await.succeeds();
    let said = rig.troth(&["status"]).await.succeeds();
    assert!(
        said.contains("Fewer than 3 sound copies") && said.contains("too few live nodes"),
        "{said}"
    );
    rig.troth(&["replicas", "1"]).await.succeeds();
    rig.troth(&["node", "remove", rig[0].address()]).await.succeeds();
    settled(&client, |status| status.nodes.len() == 1).await;
    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "red");
}

#[tokio::test]
async fn a_dead_nodes_replicas_are_rebuilt_after_the_set_time_and_no_sooner() {
    const REBUILD_AFTER: Duration = Duration::from_secs(4);
    let rig =
        Rig::unstarted(4).await.with_flags(&["--rebuild-after", "4s"]).form(THREE_SHARDS).await;
    let bank = open_bank(&rig).await;
    let victim = (rig.meta_leader().await.unwrap() + 1) % 4;
    rig[victim].kill();
    let killed = Instant::now();
    let is_moving = async || {
        bank.0.status().await.ok().filter(|s| !s.is_settled() || held(s, &rig[victim]) == 0)
    };
    wait_for("a replica to move", is_moving).await.unwrap();
    // Its silence counts from its last heartbeat.
    let expected = REBUILD_AFTER - Duration::from_secs(1)..REBUILD_AFTER + 2 * SLACK;
    assert!(expected.contains(&killed.elapsed()), "{:?}", killed.elapsed());

    settled(&bank.0, |status| held(status, &rig[victim]) == 0).await;
    rig[(victim + 1) % 4].kill();
    close_bank(bank).await;
}

#[tokio::test]
async fn a_new_node_at_a_dead_ones_address_replaces_it_at_once() {
    let rig = Rig::three_nodes().await;
    let bank = open_bank(&rig).await;
    let old = id_of(&bank.0.status().await.unwrap(), &rig[0]);
    rig[0].wipe().unwrap();
    rig[0].restart().await.unwrap();
    settled(&bank.0, |status| status.node(&old).is_none() && held(status, &rig[0]) == 4).await;
    rig[1].kill();
    close_bank(bank).await;
}

#[tokio::test]
async fn all_nodes_come_back_at_new_addresses_knowing_only_one_of_them() {
    let mut rig = Rig::three_nodes().await;
    let bank = Bank::open(&rig.connect().await, 10).await.unwrap();
    rig.move_all().unwrap();
    rig.restart_all().await.unwrap();
    let client = rig.connect().await;
    settled(&client, |status| rig.nodes().iter().all(|node| held(status, node) == 4)).await;
    bank.transfer(&client).await.unwrap();
    assert_eq!(bank.audit(&client).await.unwrap().acknowledged, 1);
}

#[tokio::test]
async fn copies_spread_over_zones() {
    let mut rig =
        Rig::unstarted_exclusive(3).await.with_flags(&["--zone", "a"]).form(THREE_SHARDS).await;
    for zone in ["b", "c"] {
        let node = rig.add_node().unwrap();
        rig[node].set_flags(&["--zone", zone]);
        rig[node].restart().await.unwrap();
    }
    let client = rig.connect().await;
    client.put("apple", "red").await.unwrap();
    settled(&client, |status| held(status, &rig[3]) == 4 && held(status, &rig[4]) == 4).await;
    rig.nodes()[..3].iter().for_each(Node::kill);
    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "red");
}

#[tokio::test]
async fn an_embedded_folder_is_served_and_grown_to_three_replicas() {
    let mut rig = Rig::unstarted(1).await;
    let embedded = Embedded::open(rig[0].data(), &["m".into()]).await.unwrap();
    let addresses = vec![Embedded::ADDRESS.into()];
    let local = Client::connect_through(embedded.dialer(), addresses, None).await.unwrap();
    let bank = Bank::open(&local, 20).await.unwrap();
    bank.transfer(&local).await.unwrap();
    embedded.close().await;

    rig.add_node().and(rig.add_node()).unwrap();
    rig.restart_all().await.unwrap();
    let client = rig.connect().await;
    settled(&client, |status| status.replicas == 3).await;
    rig[0].kill();
    bank.transfer(&client).await.unwrap();
    assert_eq!(bank.audit(&client).await.unwrap().acknowledged, 2);
    let refusal = Embedded::open(rig[0].data(), &[]).await.err().unwrap();
    assert!(refusal.to_string().contains("cluster of 3 nodes"));
}

#[tokio::test]
async fn a_rolling_restart_under_load_shows_no_error_and_leaves_no_shard_without_a_leader() {
    let rig = Rig::exclusive(3).await;
    let bank = open_bank(&rig).await;
    for node in rig.nodes() {
        let status = settled(&bank.0, |status| status.can_spare(&id_of(status, node))).await;
        let leads =
            status.groups().filter(|group| group.leader == Some(id_of(&status, node))).count();
        let logged = node.log().len();
        node.process().terminate();
        assert!(node.process().exited().await.unwrap().success());
        assert!(node.log()[logged..].matches("handing over").count() >= leads.min(1));
        assert!(bank.0.status().await.unwrap().is_ready());
        node.restart().await.unwrap();
        bank.2.advance(3).await.unwrap();
    }
    close_bank(bank).await;
}

#[tokio::test]
async fn sigterm_lets_a_commit_under_way_finish() {
    let rig = Rig::unstarted(1).await.form_with_failpoint("marked", "pause").await;
    let client = rig.connect().await.with_timeout(Duration::from_secs(3));
    let terminating = async {
        wait_for("the commit", async || rig[0].log().find("reached failpoint")).await.unwrap();
        rig[0].process().terminate();
    };
    tokio::join!(client.put("apple", "red"), terminating).0.unwrap();
    assert!(rig[0].process().exited().await.unwrap().success());
}
