//! A node's certificate, its key, and the authority that it trusts.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, ServerConfig};
use tokio_rustls::TlsAcceptor;
use troth_wire::tls::{self, Connector, HTTP2, PEER_NAME};

use crate::NodeError;

/// They are named as in a Kubernetes secret.
const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];
/// The start of the year 9999.
const END_OF_TIME: Duration = Duration::from_secs(253_370_764_800);

pub(super) struct Certificates {
    folder: PathBuf,
    loaded: RwLock<Loaded>,
}

struct Loaded {
    /// The contents of the files, from just before they were loaded.
    contents: [Option<Vec<u8>>; 3],
    acceptor: TlsAcceptor,
    connector: Connector,
    expiry: u64,
}

impl Certificates {
    pub fn load(folder: PathBuf) -> Result<Self, NodeError> {
        Ok(Self { loaded: RwLock::new(Loaded::read(&folder)?), folder })
    }

    /// Returns whether they have changed. Connections that are open stay so.
    pub fn reload(&self) -> Result<bool, NodeError> {
        let has_changed = contents(&self.folder) != self.loaded.read().contents;
        if has_changed {
            let loaded = Loaded::read(&self.folder)?;
            *self.loaded.write() = loaded;
        }
        Ok(has_changed)
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.loaded.read().acceptor.clone()
    }

    pub fn connector(&self) -> Connector {
        self.loaded.read().connector.clone()
    }

    /// In Unix time.
    pub fn expiry(&self) -> u64 {
        self.loaded.read().expiry
    }
}

fn contents(folder: &Path) -> [Option<Vec<u8>>; 3] {
    FILES.map(|name| std::fs::read(folder.join(name)).ok())
}

fn peer_name() -> ServerName<'static> {
    ServerName::try_from(PEER_NAME).expect("the constant is a valid name")
}

/// Whether a certificate that the handshake has verified is a node's.
pub(super) fn is_of_a_node(certificate: &CertificateDer) -> bool {
    let parsed = ParsedCertificate::try_from(certificate);
    parsed.and_then(|parsed| rustls::client::verify_server_name(&parsed, &peer_name())).is_ok()
}

impl Loaded {
    fn read(folder: &Path) -> Result<Self, NodeError> {
        Self::check(folder).map_err(|cause| {
            NodeError::new(format!("cannot use the certificates in {}: {cause}", folder.display()))
        })
    }

    /// What a peer would refuse is refused here, where the cause can be named.
    fn check(folder: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let (contents, [ca, certificate, key]) =
            (contents(folder), FILES.map(|name| folder.join(name)));
        let (roots, chain) = (Arc::new(tls::roots(&ca)?), tls::certificates(&certificate)?);
        let key = PrivateKeyDer::from_pem_file(key).map_err(|cause| format!("tls.key: {cause}"))?;

        let as_server =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), tls::provider()).build()?;
        let as_client = WebPkiClientVerifier::builder_with_provider(roots.clone(), tls::provider())
            .allow_unauthenticated()
            .build()?;
        let check_at =
            |time| as_server.verify_server_cert(&chain[0], &chain[1..], &peer_name(), &[], time);
        check_at(UnixTime::now())
            .and_then(|_| as_client.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()))
            .map_err(|cause| {
                format!(
                    "tls.crt must be current, signed by ca.crt, for both server and client use, and \
                     for the name {PEER_NAME} among others ({cause})"
                )
            })?;
        // rustls gives a certificate's end only in the error for having passed it.
        let expiry = match check_at(UnixTime::since_unix_epoch(END_OF_TIME)) {
            Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after,
                ..
            })) => not_after.as_secs(),
            _ => END_OF_TIME.as_secs(),
        };

        let server = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(as_client);
        let mut server = server
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(|cause| format!("tls.key does not go with tls.crt ({cause})"))?;
        (server.alpn_protocols, server.session_storage) =
            (vec![HTTP2.to_vec()], Arc::new(NoServerSessionStorage {}));
        let client = tls::trusting(roots).with_client_auth_cert(chain, key)?;
        Ok(Self {
            contents,
            acceptor: Arc::new(server).into(),
            connector: Connector::for_peers(client),
            expiry,
        })
    }
}
