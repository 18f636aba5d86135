//! `troth dev`.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use troth_client::{Client, Config};
use troth_testbed::wait_until;

use crate::rig::{Program, share_of_machine, troth};

struct Dev {
    program: Program,
    client: Client,
    node_pids: Vec<u32>,
}

fn dev(args: &[&str]) -> Command {
    let mut command = troth(&["dev", "--port", "0"]);
    command.args(args);
    command
}

impl Dev {
    async fn start(command: &mut Command) -> Self {
        let program = Program::start(command);
        let said = program.wait_to_say("Ready").await;
        let pid = |after: &str| after.split(' ').next().unwrap().parse().unwrap();
        let node_pids = said.split(" pid ").skip(1).map(pid).collect();
        let url = String::from_utf8(program.stdout()).unwrap();
        assert!(url.starts_with("troth://") && url.lines().count() == 1, "{url}");
        let client = Client::connect(url.trim(), Config::default()).await.unwrap();
        Self { program, client, node_pids }
    }

    async fn press_ctrl_c(self) {
        self.program.interrupt();
        self.program.finish().await.succeeds();
        assert!(!self.node_pids.into_iter().any(is_running));
    }
}

/// An orphan that has exited stays a zombie until somebody reaps it.
fn is_running(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|status| !status.contains("zombie"))
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

#[tokio::test]
async fn it_runs_three_processes_until_ctrl_c_and_leaves_nothing_behind() {
    let (_share, scratch) = (share_of_machine().await, TempDir::new().unwrap());
    let running = Dev::start(dev(&["--split-at", "m"]).env("TMPDIR", scratch.path())).await;
    let status = running.client.status().await.unwrap();
    assert_eq!((status.nodes.len(), status.shards.len()), (3, 2));
    assert_eq!(running.node_pids.iter().filter(|&&pid| is_running(pid)).count(), 3);
    running.client.put_many([("apple", "1"), ("zebra", "2")]).await.unwrap();
    assert!(!is_empty(scratch.path()));
    running.press_ctrl_c().await;
    assert!(is_empty(scratch.path()));
}

#[tokio::test]
async fn a_data_folder_keeps_the_cluster_although_all_its_ports_change() {
    let (_share, scratch) = (share_of_machine().await, TempDir::new().unwrap());
    let data = scratch.path().join("cluster");
    let data = data.to_str().unwrap();
    let first = Dev::start(&mut dev(&["--data", data])).await;
    first.client.put("apple", "red").await.unwrap();
    Program::start(&mut dev(&["--data", data])).finish().await.fails_with(&["already in use"]);
    first.press_ctrl_c().await;

    let too_few = Program::start(&mut dev(&["--data", data, "--nodes", "1"]));
    too_few.finish().await.fails_with(&["--nodes 3"]);
    let second = Dev::start(&mut dev(&["--data", data])).await;
    assert_eq!(second.client.get("apple", None).await.unwrap().unwrap(), "red");
    second.press_ctrl_c().await;
}

#[tokio::test]
async fn its_nodes_do_not_outlive_it_even_if_it_is_killed() {
    let (_share, scratch) = (share_of_machine().await, TempDir::new().unwrap());
    let running = Dev::start(dev(&["--nodes", "1"]).env("TMPDIR", scratch.path())).await;
    let [node] = running.node_pids[..] else { panic!("{:?}", running.node_pids) };
    running.program.kill();
    wait_until("the node to stop", async || !is_running(node)).await.unwrap();
}

#[tokio::test]
async fn a_port_that_was_asked_for_and_is_in_use_is_named() {
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = squatter.local_addr().unwrap().port().to_string();
    let refused = Program::start(&mut troth(&["dev", "--port", &port]));
    refused.finish().await.fails_with(&[&port, "in use"]);
}
