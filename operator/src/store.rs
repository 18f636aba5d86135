//! Asking one node, by its pod's IP address, so that no stale name gets in the way.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::time::timeout;
use troth_wire::grpc::GrpcDialer;
use troth_wire::link::Link;
use troth_wire::pb::{self, request, response};
use troth_wire::tls::{self, Connector};
use troth_wire::{DEFAULT_PORT, Error};

const STATUS_PATIENCE: Duration = Duration::from_secs(2);
const CHANGE_PATIENCE: Duration = Duration::from_secs(5);

pub struct Store(GrpcDialer);

impl Store {
    pub fn new(ca: &str, admin_token: &str) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(ca.as_bytes()) {
            roots.add(certificate.context("cannot read ca.crt")?).context("cannot use ca.crt")?;
        }
        let tls = Connector::for_peers(tls::trusting(roots.into()).with_no_client_auth());
        Ok(Self(GrpcDialer::new(Some(admin_token))?.through(tls)))
    }

    pub async fn status(&self, ip: IpAddr) -> Result<pb::Status> {
        match self.ask(ip, request::Kind::Status(pb::Empty {}), STATUS_PATIENCE).await? {
            response::Kind::Status(status) => Ok(status),
            _ => bail!("it answered with something other than a status"),
        }
    }

    /// Every change is safe to repeat, and its effect shows in a later status.
    pub async fn change(&self, ip: IpAddr, change: request::Kind) -> Result<()> {
        self.ask(ip, change, CHANGE_PATIENCE).await.map(drop)
    }

    async fn ask(
        &self,
        ip: IpAddr,
        kind: request::Kind,
        patience: Duration,
    ) -> Result<response::Kind> {
        // The node gives up first, so that it can say why.
        let request = pb::Request { timeout_ms: patience.as_millis() as u32 / 2, kind: Some(kind) };
        let asking = async {
            let link = Link::open(&self.0, &SocketAddr::new(ip, DEFAULT_PORT).to_string()).await;
            anyhow::Ok(link.map_err(|error| anyhow::Error::msg(error.cause))?.call(request).await?)
        };
        match timeout(patience, asking).await.ok().context("it does not answer")??.kind {
            Some(response::Kind::Error(error)) => Err(Error::from(error).into()),
            kind => kind.context("its answer is empty"),
        }
    }
}
