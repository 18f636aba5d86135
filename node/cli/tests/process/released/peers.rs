//! How a node greets those of other releases. The bytes are spelt out, since they may never change.

use futures::{StreamExt, stream};
use serde_json::json;
use troth_wire::grpc::connect;
use troth_wire::peer::PeerFrame;
use troth_wire::peer::peer_client::PeerClient;

use crate::rig::Rig;

const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// The answer to a node that speaks the versions from `oldest` to `newest`.
async fn greet(rig: &Rig, oldest: u8, newest: u8) -> Vec<u8> {
    let (hello, node, address, no_cluster) = (0, 7, [1, b'x'], 0);
    let body = [&[hello, oldest, newest, node], &address[..], &[no_cluster]].concat();
    let frames = stream::iter([PeerFrame { id: 1, body: Some(body.into()) }]);
    let mut peer = PeerClient::new(connect(rig[0].address(), None).await.unwrap());
    let answers = peer.exchange(frames.chain(stream::pending())).await.unwrap();
    answers.into_inner().message().await.unwrap().unwrap().body.unwrap().into()
}

#[tokio::test]
async fn a_later_release_that_still_speaks_this_version_is_told_to_use_it() {
    let rig = Rig::one_node().await;
    let (ok, identity, oldest, newest) = (0, 1, 1, 1);
    let start = [&[ok, identity, oldest, newest, RELEASE.len() as u8], RELEASE.as_bytes()].concat();
    for newest in [1, 5] {
        assert!(greet(&rig, 1, newest).await.starts_with(&start));
    }
}

#[tokio::test]
async fn one_that_no_longer_does_is_refused_with_both_versions() {
    let answer = greet(&Rig::one_node().await, 2, 3).await;
    let (error, failed, invalid_argument) = (1, 2, 17);
    assert!(answer.starts_with(&[error, failed, invalid_argument]));
    let text = String::from_utf8_lossy(&answer);
    assert!([RELEASE, "version 1", "versions 2 to 3"].iter().all(|it| text.contains(it)), "{text}");
}

#[tokio::test]
async fn the_status_has_the_versions_of_a_node_that_joined_even_when_it_is_down() {
    let mut rig = Rig::three_nodes().await;
    let late = rig.add_node().unwrap();
    rig[late].restart().await.unwrap();
    let client = rig.connect().await;
    let has_joined = async || client.status().await.unwrap().nodes.len() == 4;
    troth_testbed::wait_until("the node to join", has_joined).await.unwrap();
    rig[late].kill();

    let is_known_everywhere = async || {
        let status = rig.troth(&["status", "--json"]).await.json();
        let versions = status["nodes"].as_array().unwrap().iter();
        let versions: Vec<_> = versions.map(|it| json!([it["version"], it["protocol"]])).collect();
        status["protocol"] == 1 && versions == vec![json!([RELEASE, 1]); 4]
    };
    troth_testbed::wait_until("the versions of all four", is_known_everywhere).await.unwrap();
}
