//! The calling side of TLS, and the reading of certificates.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::{Error, Result};

/// Every node's certificate carries this name, and nodes check each other for it. So they may
/// change their addresses, and no other certificate from the same authority passes for a node's.
pub const PEER_NAME: &str = "peer.troth.internal";
/// The one protocol that is offered in a handshake.
pub const HTTP2: &[u8] = b"h2";

#[expect(deprecated, reason = "ring is the one provider that needs only a C compiler")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The start of a caller's settings.
pub fn trusting(roots: Arc<RootCertStore>) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let config =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    config.expect("the provider has the default versions").with_root_certificates(roots)
}

/// Secures connections that are being opened.
#[derive(Clone)]
pub struct Connector {
    config: Arc<ClientConfig>,
    /// The name that the other end must have, if not the host that was dialled.
    name: Option<&'static str>,
}

impl Connector {
    pub(crate) fn for_client(ca: Option<&Path>) -> Result<Self> {
        let roots = match ca {
            Some(ca) => roots(ca)?,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots
            }
        };
        Ok(Self::new(trusting(roots.into()).with_no_client_auth(), None))
    }

    pub fn for_peers(config: ClientConfig) -> Self {
        Self::new(config, Some(PEER_NAME))
    }

    fn new(mut config: ClientConfig, name: Option<&'static str>) -> Self {
        config.alpn_protocols = vec![HTTP2.to_vec()];
        // Sessions would let a connection in on the strength of a certificate since replaced.
        config.resumption = rustls::client::Resumption::disabled();
        Self { config: Arc::new(config), name }
    }

    pub(crate) async fn secure(
        &self,
        host: &str,
        tcp: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        let name = self.name.unwrap_or(host.trim_matches(['[', ']'])).to_owned();
        let name = ServerName::try_from(name).map_err(io::Error::other)?;
        TlsConnector::from(self.config.clone()).connect(name, tcp).await.map_err(explain)
    }
}

fn explain(error: io::Error) -> io::Error {
    use rustls::CertificateError::{BadSignature, UnknownIssuer};
    let hint = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => {
            ", so give the cluster's CA certificate as `ca` or in TROTH_CA"
        }
        Some(rustls::Error::InvalidMessage(_)) | None => ", so the node may not be using TLS",
        Some(_) => "",
    };
    io::Error::other(format!("the TLS handshake failed ({error}){hint}"))
}

/// The certificates in a PEM file, of which there is one at least.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>)
    {
        Ok(found) if found.is_empty() => Err(unreadable(path, "it holds none in PEM form")),
        found => found.map_err(|cause| unreadable(path, cause)),
    }
}

pub fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|cause| unreadable(path, cause))?;
    }
    Ok(roots)
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot read a certificate from {}: {cause}", path.display()))
}
