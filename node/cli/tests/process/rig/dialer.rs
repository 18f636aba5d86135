//! Clients that cannot reach every node, and so have a known gateway.

use std::sync::Arc;

use futures::future::BoxFuture;
use troth_client::Client;
use troth_testbed::Node;
use troth_wire::grpc::GrpcDialer;
use troth_wire::link::{DialError, Dialer, Frames};
use troth_wire::pb;

/// A client from which all other nodes are unreachable.
pub async fn client_of(node: &Node) -> Client {
    client_at(node.address()).await
}

pub async fn client_at(address: &str) -> Client {
    connect(address, || false).await
}

/// A client from which the other nodes are unreachable until the process of `node` has ended.
pub async fn client_failing_over_from(node: &Node) -> Client {
    let process = node.process();
    connect(node.address(), move || process.exit_status().is_some()).await
}

async fn connect(address: &str, is_open: impl Fn() -> bool + Send + Sync + 'static) -> Client {
    let (network, allowed) = (GrpcDialer::new(None).unwrap(), address.to_owned());
    let firewall = Arc::new(Firewall { network, allowed: allowed.clone(), is_open });
    Client::connect_through(firewall, vec![allowed], None).await.unwrap()
}

struct Firewall<F> {
    network: GrpcDialer,
    allowed: String,
    is_open: F,
}

impl<F: Fn() -> bool + Send + Sync> Dialer<pb::Request, pb::Response> for Firewall<F> {
    fn dial(
        &self,
        address: &str,
        requests: Frames<pb::Request>,
    ) -> BoxFuture<'static, Result<Frames<pb::Response>, DialError>> {
        if address == self.allowed || (self.is_open)() {
            return self.network.dial(address, requests);
        }
        let refusal = DialError::new(address.to_owned(), "no route");
        Box::pin(std::future::ready(Err(refusal)))
    }
}
