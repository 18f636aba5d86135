//! A node that listens on a socket.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::{BoxFuture, OptionFuture};
use tokio::net::{TcpListener, lookup_host};
use troth_engine::disk::OsDisk;

use super::grpc::{self, GrpcPeers};
use super::http;
use super::security::Security;
use crate::seams::Seams;
use crate::{Budget, Config, Node, NodeError, Policy};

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
    pub zone: String,
    /// A folder with `ca.crt`, `tls.crt` and `tls.key`.
    pub certificates: Option<PathBuf>,
    /// A file with a role and a token on each line.
    pub tokens: Option<PathBuf>,
    /// Allows listening beyond loopback without both of those.
    pub insecure: bool,
    pub budget: Budget,
    pub policy: Policy,
}

pub struct Server {
    node: Arc<Node>,
    address: SocketAddr,
    http_address: Option<SocketAddr>,
}

impl Server {
    pub fn start(config: ServerConfig) -> BoxFuture<'static, Result<Self, NodeError>> {
        Box::pin(async move {
            let ServerConfig { data, listen, advertise, http, join, zone, budget, policy, .. } =
                config;
            let security = Arc::new(Security::load(config.certificates, config.tokens)?);
            if !security.is_complete() && !config.insecure && is_beyond_loopback(&listen).await {
                return Err(NodeError::new(format!(
                    "{listen} can be reached from other machines, so it needs --certs and --tokens \
                     (`troth certs` makes both); or pass --insecure to let anyone read and change all data"
                )));
            }
            let disk = OsDisk::lock(&data, ())?;
            let (listener, address) = bind(&listen, "--listen").await?;
            let http = OptionFuture::from(http.as_ref().map(|http| bind(http, "--http")))
                .await
                .transpose()?;
            if advertise.is_none() && address.ip().is_unspecified() && !join.is_empty() {
                return Err(NodeError::new(format!(
                    "other nodes cannot dial {listen}; say where they can with --advertise"
                )));
            }
            let advertise = advertise.unwrap_or(if listen.ends_with(":0") {
                address.to_string()
            } else {
                listen
            });

            let seams = Seams::real(disk, Arc::new(GrpcPeers(security.clone())))?;
            let node = Node::start(Config { advertise, join, zone, budget, policy }, seams).await?;
            node.life.spawn(security.clone().keep_fresh());
            node.life.spawn(grpc::serve(node.clone(), listener, security.clone()));
            let http_address = http.map(|(listener, address)| {
                node.life.spawn(http::serve(node.clone(), listener, security));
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

    /// See [`Node::run_until`].
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        self.node.run_until(stop).await
    }
}

async fn is_beyond_loopback(address: &str) -> bool {
    lookup_host(address).await.is_ok_and(|mut found| found.any(|at| !at.ip().is_loopback()))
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
