//! `troth init` and `troth status`.

use futures::future::join_all;
use serde_json::{Value, json};
use troth_testbed::{Node, wait_until};

use crate::rig::{Program, Rig, troth};

fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().map(|item| &item[field]).collect()
}

#[tokio::test]
async fn until_init_a_node_founds_nothing_and_says_what_to_run() {
    let rig = Rig::unstarted(1).await;
    rig.restart_all().await.unwrap();
    rig.troth(&["status"]).await.fails_with(&["troth init"]);
    rig.troth(&["put", "apple", "red", "--timeout", "1"]).await.fails_with(&["troth init"]);
}

#[tokio::test]
async fn a_repeat_changes_nothing_even_with_other_arguments_or_after_a_restart() {
    let rig = Rig::unstarted(1).await;
    rig.restart_all().await.unwrap();
    let formed = rig.troth(&["init", "--split-at", "m"]).await.succeeds();
    assert!(formed.contains("Formed") && formed.contains("1 node and 2 shards"), "{formed}");
    rig.troth(&["put", "apple", "red"]).await.succeeds();
    let before = rig.troth(&["status", "--json"]).await.json();

    for _ in 0..2 {
        let repeated = rig.troth(&["init", "--split-at", "q", "--split-at", "x"]).await.succeeds();
        assert!(repeated.contains("Nothing was changed"), "{repeated}");
        assert_eq!(rig.troth(&["status", "--json"]).await.json(), before);
        assert_eq!(rig.troth(&["get", "apple"]).await.succeeds(), "red\n");
        rig.restart_all().await.unwrap();
    }
}

#[tokio::test]
async fn inits_at_once_through_different_nodes_form_one_cluster() {
    let rig = Rig::unstarted(3).await;
    rig.restart_all().await.unwrap();
    let through =
        |node: &Node, args: &[&str]| Program::start(troth(args).args(["--url", node.address()]));
    let splits = ["f", "m", "t"];
    let inits = rig
        .nodes()
        .iter()
        .zip(splits)
        .map(|(node, key)| through(node, &["init", "--split-at", key]));
    let said = join_all(inits.map(async |init| init.finish().await.succeeds())).await;

    let winners: Vec<usize> = (0..3).filter(|&index| said[index].contains("Formed")).collect();
    let [winner] = winners[..] else { panic!("expected one to form the cluster: {said:?}") };
    for node in rig.nodes() {
        let status = through(node, &["status", "--json"]).finish().await.json();
        assert_eq!(each(&status["shards"], "start"), ["", splits[winner]]);
        assert!(said.iter().all(|line| line.contains(status["cluster"].as_str().unwrap())));
    }
}

#[tokio::test]
async fn init_waits_for_every_node_and_names_one_that_never_comes() {
    let rig = Rig::unstarted(3).await;
    rig[0].restart().await.unwrap();
    rig[1].restart().await.unwrap();
    let patient = Program::start(&mut troth(&["init", "--url", &rig.url()]));
    rig.troth(&["init", "--timeout", "1"]).await.fails_with(&[rig[2].address()]);
    assert!(patient.exit_status().is_none());
    rig[2].restart().await.unwrap();
    assert!(patient.finish().await.succeeds().contains("3 nodes and 1 shard"));
}

#[tokio::test]
async fn an_impossible_init_is_refused_and_can_be_corrected() {
    let rig = Rig::unstarted(2).await;
    rig.restart_all().await.unwrap();
    rig.troth(&["init", "--replicas", "3"]).await.fails_with(&["3 replicas", "there are 2"]);
    rig.troth(&["init", "--split-at", ""]).await.fails_with(&["empty key"]);
    assert!(rig.troth(&["init", "--replicas", "1"]).await.succeeds().contains("Formed"));
    let status = rig.troth(&["status", "--json"]).await.json();
    assert_eq!(status["shards"][0]["replicas"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn status_shows_nodes_shards_and_leaders_down_to_the_last_node() {
    let rig = Rig::three_nodes().await;
    let status = rig.troth(&["status", "--json"]).await.json();
    let ids = each(&status["nodes"], "id");
    assert_eq!(each(&status["nodes"], "live"), [true; 3]);
    for node in rig.nodes() {
        assert!(each(&status["nodes"], "address").contains(&&json!(node.address())));
    }
    assert_eq!(each(&status["shards"], "id"), [1, 2, 3]);
    assert_eq!(each(&status["shards"], "start"), ["", "i", "r"]);
    assert_eq!(each(&status["shards"], "end"), [&json!("i"), &json!("r"), &Value::Null]);
    for group in status["shards"].as_array().unwrap().iter().chain([&status["meta"]]) {
        let replicas = group["replicas"].as_array().unwrap();
        assert!(replicas.len() == 3 && ids.iter().all(|id| replicas.contains(id)), "{group}");
        assert!(replicas.contains(&group["leader"]), "{group}");
    }

    let wait_to_show = async |words: &[&str]| {
        let shows = async || {
            let text = rig.troth(&["status"]).await.succeeds();
            words.iter().all(|word| text.contains(word))
        };
        wait_until(&format!("the status to show {words:?}"), shows).await.unwrap();
    };
    wait_to_show(&["is healthy", "3 of 3 live", rig[0].address()]).await;
    rig[0].kill();
    wait_to_show(&["serving, with 2 problems", "is unreachable. Start it again", "2 of 3 live"])
        .await;
    rig[1].kill();
    wait_to_show(&["unavailable", "1 of 3 live"]).await;
}
