//! More than a node can take gets back-pressure or a refusal, in bounded memory.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use troth_client::{Client, Code, Config, Options};
use troth_testbed::{PATIENCE, Port, wait_until};
use troth_wire::grpc;
use troth_wire::limits;
use troth_wire::pb::{self, operation, troth_client::TrothClient};

use crate::rig::{Program, Rig, binary, client_of, share_of_machine};

const MIB: usize = 1 << 20;

async fn small_nodes(nodes: usize) -> Rig {
    Rig::unstarted_exclusive(nodes).await.with_flags(&["--memory", "256MiB"]).form(&[]).await
}

fn assert_memory_within(rig: &Rig, mib: u64) {
    for node in rig.nodes() {
        let peak = node.peak_memory_bytes().unwrap() >> 20;
        assert!(peak < mib, "a node took {peak} MiB");
    }
}

fn request(operations: Vec<Option<operation::Kind>>) -> pb::Request {
    let execute = pb::Execute {
        begin: Some(pb::Begin { read_only: true, ..pb::Begin::default() }),
        operations: operations.into_iter().map(|kind| pb::Operation { kind }).collect(),
        end: Some(pb::execute::End::Commit(pb::Commit::default())),
        ..pb::Execute::default()
    };
    pb::Request { timeout_ms: 0, kind: Some(pb::request::Kind::Execute(execute)) }
}

/// A node runs 4,096 at once, and a shard lets 2,048 wait for locks.
#[tokio::test(flavor = "multi_thread")]
async fn ten_times_more_callers_than_a_node_runs_at_once_are_served_or_refused() {
    let rig = small_nodes(1).await;
    let mut calls = Vec::new();
    for _ in 0..4 {
        let client = rig.connect().await.with_timeout(Duration::from_secs(3));
        calls.extend((0..10_240).map(|number| {
            let client = client.clone();
            tokio::spawn(async move {
                client
                    .transaction(Options::default())?
                    .add(format!("hot/{}", number % 16), 1)
                    .await
                    .map(drop)
            })
        }));
    }
    let callers = calls.len();
    let results = tokio::time::timeout(PATIENCE, join_all(calls)).await.unwrap();
    let refusals: Vec<_> = results.into_iter().filter_map(|result| result.unwrap().err()).collect();
    let is_clear =
        |code| matches!(code, Code::Unavailable | Code::TransactionLost | Code::LockTimeout);
    assert_eq!(refusals.iter().find(|error| !is_clear(error.code)), None);
    assert!(refusals.len() < callers, "nobody was served");
    assert!(rig[0].metric("troth_requests_shed_total").await.unwrap() > 0.0);
    assert_eq!(rig.connect().await.add("hot/0", 1).await.unwrap(), 1);
    assert_memory_within(&rig, 400);
}

#[tokio::test]
async fn open_transactions_cannot_fill_the_memory_with_their_writes() {
    let rig = small_nodes(1).await;
    let (client, value) = (rig.connect().await, Bytes::from(vec![1; MIB / 2]));
    let mut open = Vec::new();
    let refusal = loop {
        assert!(open.len() < 100, "more than the allowance was taken");
        let mut tx = client
            .with_timeout(Duration::from_millis(500))
            .transaction(Options::default())
            .unwrap();
        match tx.put(open.len().to_string(), value.clone()).await {
            Ok(()) => open.push(tx),
            Err(error) => break error,
        }
    };
    assert!(
        refusal.code == Code::Unavailable && refusal.message.contains("overloaded"),
        "{refusal}"
    );
    client.put("small", "still fits").await.unwrap();
    open[0].commit().await.unwrap();
    client.put("large", value).await.unwrap();
}

#[tokio::test]
async fn more_large_writes_at_once_than_fit_in_memory_all_get_their_turn() {
    let rig = small_nodes(1).await;
    let (client, value) =
        (rig.connect().await.with_timeout(PATIENCE), Bytes::from(vec![1; 4 * MIB]));
    let write = |number: usize| {
        let pairs =
            [(format!("{number}/a"), value.clone()), (format!("{number}/b"), value.clone())];
        client.run(Options::default(), async move |tx| {
            for (key, value) in pairs.clone() {
                tx.put(key, value).await?;
            }
            Ok(())
        })
    };
    assert_eq!(join_all((0..10).map(write)).await, vec![Ok(()); 10]);
}

#[tokio::test]
async fn connections_cannot_take_the_file_descriptors_that_the_log_needs() {
    let _share = share_of_machine().await;
    let (data, port) = (tempfile::TempDir::new().unwrap(), Port::reserve().unwrap());
    let mut serve = std::process::Command::new("sh");
    serve.args(["-c", r#"ulimit -n 100 && exec "$@""#, "sh"]).arg(binary());
    serve.args([
        "serve",
        "--until-stdin-closes",
        "--http",
        "off",
        "--listen",
        port.address(),
        "--data",
    ]);
    let _node = Program::start(serve.arg(data.path()));
    let client = Client::connect(port.address(), Config::default()).await.unwrap();
    client.init(None, Vec::new()).await.unwrap();
    let _idle = join_all((0..120).map(|_| TcpStream::connect(port.address()))).await;
    for _ in 0..5 {
        client.put("large", vec![1; 4 * MIB]).await.unwrap();
    }
}

#[tokio::test]
async fn a_client_that_never_reads_is_hung_up_on_and_one_that_reads_gets_all_it_asked_for() {
    let rig = small_nodes(2).await;
    let gateway = &rig[1 - rig.leader_of("").await.unwrap()];
    let (client, value) = (client_of(gateway).await, Bytes::from(vec![1; 2 * MIB]));
    client.put("large", value.clone()).await.unwrap();

    let get = request(vec![Some(operation::Kind::Get(pb::Get {
        keys: vec!["large".into()],
        ..Default::default()
    }))]);
    let gets = (1..=500).map(move |id| pb::RequestFrame { id, request: Some(get.clone()) });
    let pings = stream::iter(501..2_000).then(async |id| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        pb::RequestFrame { id, request: None }
    });
    let mut deaf = TrothClient::new(grpc::connect(gateway.address(), None).await.unwrap());
    let _unread = deaf.stream(stream::iter(gets).chain(pings)).await.unwrap();
    let open = async || gateway.metric("troth_open_transactions").await.unwrap();
    wait_until("the reads to queue", async || open().await > 100.0).await.unwrap();
    client.put("small", "goes on").await.unwrap();
    wait_until("the node to hang up", async || open().await == 0.0).await.unwrap();

    let patient = client.with_timeout(PATIENCE);
    let read = async |_| patient.get("large", None).await.unwrap().unwrap() == value;
    assert!(join_all((0..50).map(read)).await.into_iter().all(|is_right| is_right));
    assert_memory_within(&rig, 256);
}

#[tokio::test]
async fn oversized_and_malformed_messages_are_refused_and_harm_nobody() {
    let rig = small_nodes(1).await;
    let keys = vec![Bytes::from(vec![0; limits::MESSAGE_BYTES])];
    let too_long =
        request(vec![Some(operation::Kind::Get(pb::Get { keys, ..Default::default() }))]);
    for (message, limit) in [
        (too_long, limits::MESSAGE_BYTES),
        (request(vec![None; 3_000_000]), limits::MESSAGE_ELEMENTS),
    ] {
        let mut caller = TrothClient::new(grpc::connect(rig[0].address(), None).await.unwrap());
        let refusal = caller.call(message).await.unwrap_err();
        assert!(refusal.message().contains(&limit.to_string()), "{refusal}");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for preface in ["", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        let mut socket = TcpStream::connect(rig[0].address()).await.unwrap();
        let noise: Vec<u8> =
            preface.bytes().chain(std::iter::repeat_with(|| random.u8(..)).take(MIB)).collect();
        let _ = socket.write_all(&noise).await;
        let hung_up =
            tokio::time::timeout(PATIENCE, socket.read_to_end(&mut Vec::new())).await.is_ok();
        assert!(hung_up);
    }
    rig.connect().await.put("apple", "red").await.unwrap();
    assert_memory_within(&rig, 128);
}
