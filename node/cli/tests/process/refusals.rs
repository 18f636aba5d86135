//! Mistakes that get a clear error, and cost no data.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;
use tempfile::TempDir;
use troth_client::limits::{KEY_BYTES, VALUE_BYTES};
use troth_client::{Code, Options};
use troth_testbed::{Cluster, Port, wait_until};
use troth_wire::grpc::GrpcDialer;
use troth_wire::link::Link;
use troth_wire::pb;

use crate::rig::{Finished, Program, Rig, binary, first_segment, troth};

const FORMAT_VERSION_OFFSET: u64 = 8;

async fn serve(data: &Path, listen: &str, more: &[&str]) -> Finished {
    let mut command = troth(&["serve", "--until-stdin-closes", "--listen", listen]);
    Program::start(command.args(more).arg("--data").arg(data)).finish().await
}

async fn with_data() -> Rig {
    let rig = Rig::one_node().await;
    rig.connect().await.put("apple", "kept").await.unwrap();
    rig
}

async fn assert_nothing_is_lost(rig: &Rig) {
    rig.restart_all().await.unwrap();
    assert_eq!(rig.connect().await.get("apple", None).await.unwrap().unwrap(), "kept");
}

#[tokio::test]
async fn a_second_process_cannot_open_the_same_folder() {
    let rig = with_data().await;
    let second = serve(rig[0].data(), Port::reserve().unwrap().address(), &["--http", "off"]).await;
    second.fails_with(&[rig[0].data().to_str().unwrap(), "already in use"]);
    rig.connect().await.put("melon", "still serving").await.unwrap();
    assert_nothing_is_lost(&rig).await;
}

#[tokio::test]
async fn a_port_in_use_is_named_with_its_flag() {
    let rig = with_data().await;
    rig.kill_all();
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = squatter.local_addr().unwrap().to_string();
    let (data, own) = (rig[0].data(), rig[0].address());
    serve(data, &taken, &["--http", "off"]).await.fails_with(&[&taken, "in use", "--listen"]);
    serve(data, own, &["--http", &taken]).await.fails_with(&[&taken, "in use", "--http"]);
    assert_nothing_is_lost(&rig).await;
}

#[tokio::test]
async fn a_file_where_the_data_folder_should_be_is_named_and_left_alone() {
    let scratch = TempDir::new().unwrap();
    let file = scratch.path().join("notes");
    fs::write(&file, "mine").unwrap();
    let refused = serve(&file, Port::reserve().unwrap().address(), &["--http", "off"]).await;
    refused.fails_with(&[file.to_str().unwrap()]);
    assert_eq!(fs::read_to_string(file).unwrap(), "mine");
}

#[tokio::test]
async fn an_unknown_format_version_in_any_file_is_named() {
    let rig = with_data().await;
    rig.kill_all();
    let data = rig[0].data();
    for path in [data.join("node"), data.join("store"), first_segment(&rig[0])] {
        let file = File::options().read(true).write(true).open(&path).unwrap();
        let mut version = [0; 4];
        file.read_exact_at(&mut version, FORMAT_VERSION_OFFSET).unwrap();
        file.write_all_at(&99_u32.to_le_bytes(), FORMAT_VERSION_OFFSET).unwrap();
        let refused = serve(data, rig[0].address(), &["--http", "off"]).await;
        refused.fails_with(&[path.to_str().unwrap(), "format version 99"]);
        file.write_all_at(&version, FORMAT_VERSION_OFFSET).unwrap();
    }
    assert_nothing_is_lost(&rig).await;
}

#[tokio::test]
async fn damage_to_a_synced_part_of_the_log_is_named_and_never_cut_off() {
    let rig = with_data().await;
    rig.connect().await.put("melon", "synced later").await.unwrap();
    rig.kill_all();
    let segment = first_segment(&rig[0]);
    let intact = fs::read(&segment).unwrap();
    let mut damaged = intact.clone();
    damaged[intact.windows(4).position(|bytes| bytes == b"kept").unwrap()] ^= 1;
    fs::write(&segment, &damaged).unwrap();

    let refused = serve(rig[0].data(), rig[0].address(), &["--http", "off"]).await;
    refused.fails_with(&[segment.to_str().unwrap(), "damaged", "offset"]);
    assert!(fs::read(&segment).unwrap() == damaged);
    fs::write(&segment, intact).unwrap();
    assert_nothing_is_lost(&rig).await;
}

#[tokio::test]
async fn a_node_of_another_cluster_is_turned_away_even_from_a_members_address() {
    let stranger = with_data().await;
    let strangers_id = stranger.connect().await.status().await.unwrap().cluster;
    stranger.kill_all();
    let cluster = Cluster::start(&binary(), 3, &[]).await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("apple", "theirs").await.unwrap();
    let before = client.status().await.unwrap();
    cluster[0].kill();

    let join = ["--http", "off", "--join", &cluster.url()];
    for address in [stranger[0].address(), cluster[0].address()] {
        let refused = serve(stranger[0].data(), address, &join).await;
        refused.fails_with(&[&strangers_id, &before.cluster, "--join"]);
    }

    assert_eq!(client.get("apple", None).await.unwrap().unwrap(), "theirs");
    cluster[0].restart().await.unwrap();
    let is_as_before = async || client.status().await.unwrap().nodes == before.nodes;
    wait_until("the same three nodes", is_as_before).await.unwrap();
    assert_nothing_is_lost(&stranger).await;
}

#[tokio::test]
async fn an_oversized_key_or_value_fails_only_its_own_call_and_one_at_the_limit_is_kept() {
    let rig = Rig::three_nodes().await;
    let client = rig.connect().await;
    let (key, value) = (vec![b'k'; KEY_BYTES], vec![b'v'; VALUE_BYTES]);
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.put("apple", "kept").await.unwrap();
    let long_key = tx.put([&key[..], b"k"].concat(), "").await.unwrap_err();
    let long_value = tx.put("apple", [&value[..], b"v"].concat()).await.unwrap_err();
    for (error, limit) in [(long_key, "16 KiB"), (long_value, "8 MiB")] {
        assert_eq!(error.code, Code::LimitExceeded);
        assert!(error.message.contains(limit) && error.message.len() < 500, "{error}");
    }
    tx.put(key.clone(), value.clone()).await.unwrap();
    tx.commit().await.unwrap();

    assert_nothing_is_lost(&rig).await;
    assert!(client.get(key, None).await.unwrap().unwrap() == value);
}

#[tokio::test]
async fn the_node_checks_sizes_too_for_clients_that_do_not() {
    let rig = with_data().await;
    let link = Link::open(&GrpcDialer::new(None).unwrap(), rig[0].address()).await.unwrap();
    let long = |limit| Bytes::from(vec![b'x'; limit + 1]);
    for (key, value) in [(long(KEY_BYTES), Bytes::new()), ("apple".into(), long(VALUE_BYTES))] {
        let mutations = vec![pb::Mutation { key, value: Some(value) }];
        let write = pb::operation::Kind::Write(pb::Write { mutations });
        let execute = pb::Execute {
            begin: Some(pb::Begin::default()),
            operations: vec![pb::Operation { kind: Some(write) }],
            end: Some(pb::execute::End::Commit(pb::Commit::default())),
            ..pb::Execute::default()
        };
        let kind = Some(pb::request::Kind::Execute(execute));
        let answer = link.call(pb::Request { timeout_ms: 0, kind }).await.unwrap().kind;
        let Some(pb::response::Kind::Error(error)) = answer else { panic!("{answer:?}") };
        assert_eq!(error.code(), Code::LimitExceeded);
    }
    assert_nothing_is_lost(&rig).await;
}
