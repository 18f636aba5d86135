//! A node that listens on a socket.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::net::TcpListener;
use troth_engine::disk::OsDisk;

use super::grpc::{self, GrpcPeers};
use super::http;
use crate::seams::Seams;
use crate::{Budget, Config, Node, NodeError};

#[derive(Clone, Debug)]
pub struct ServerConfig {
    pub data: PathBuf,
    /// For clients and peers, as `host:port`. Port 0 takes any free one.
    pub listen: String,
    /// Defaults to `listen`.
    pub advertise: Option<String>,
    /// Where to serve metrics and health, if anywhere.
    pub http: Option<String>,
    pub join: Vec<String>,
    pub budget: Budget,
}

pub struct Server {
    node: Arc<Node>,
    address: SocketAddr,
    http_address: Option<SocketAddr>,
}

impl Server {
    pub fn start(config: ServerConfig) -> BoxFuture<'static, Result<Self, NodeError>> {
        Box::pin(async move {
            let ServerConfig { data, listen, advertise, http, join, budget } = config;
            let disk = OsDisk::lock(&data, ())?;
            let (listener, address) = bind(&listen, "--listen").await?;
            let http =
                futures::future::OptionFuture::from(http.as_ref().map(|http| bind(http, "--http")))
                    .await
                    .transpose()?;
            let advertise = advertise.unwrap_or(if listen.ends_with(":0") {
                address.to_string()
            } else {
                listen
            });

            let node = Node::start(
                Config { advertise, join, budget },
                Seams::real(disk, Arc::new(GrpcPeers))?,
            )
            .await?;
            node.life.spawn(grpc::serve(node.clone(), listener));
            let http_address = http.map(|(listener, address)| {
                node.life.spawn(http::serve(node.clone(), listener));
                address
            });
            tracing::info!(node = %node.id(), %address, "listening");
            Ok(Self { node, address, http_address })
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Serves until `stop` completes, or until the node has to stop by itself.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        let result = tokio::select! {
            biased;
            failure = self.node.failed() => Err(failure),
            () = stop => Ok(()),
        };
        self.node.shut_down().await;
        result
    }
}

async fn bind(address: &str, flag: &str) -> Result<(TcpListener, SocketAddr), NodeError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|error| {
        NodeError::new(format!(
            "cannot listen on {address}: {error}; choose another address with {flag}"
        ))
    })
}
