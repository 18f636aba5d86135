//! Making a certificate authority, certificates for nodes, and tokens. Keys and certificates are PEM.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use troth_wire::tls::PEER_NAME;

pub const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 20 * 365;
const AUTHORITY_NAME: &str = "Troth CA";

/// It is made from its key and fixed parameters, so only the key need be read back.
pub struct Authority(KeyPair);

pub struct Issued {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn generate() -> Result<Self> {
        Ok(Self(KeyPair::generate()?))
    }

    pub fn with_key(key: &str) -> Result<Self> {
        Ok(Self(KeyPair::from_pem(key)?))
    }

    pub fn key(&self) -> String {
        self.0.serialize_pem()
    }

    pub fn certificate(&self) -> Result<String> {
        Ok(own_parameters()?.self_signed(&self.0)?.pem())
    }

    /// Whether a certificate, in DER, is one that [`Self::certificate`] made.
    pub fn is_in(&self, certificate: &[u8]) -> bool {
        let holds = |part: &[u8]| certificate.windows(part.len()).any(|bytes| bytes == part);
        holds(self.0.public_key_raw()) && holds(AUTHORITY_NAME.as_bytes())
    }

    /// One certificate for all nodes, valid for `hosts` and for localhost.
    pub fn issue(&self, hosts: &[String], days: u32) -> Result<Issued> {
        let usual = [PEER_NAME, "localhost", "127.0.0.1", "::1"].map(String::from);
        let mut node = parameters("Troth node", [&usual, hosts].concat(), days)?;
        node.extended_key_usages = vec![ServerAuth, ClientAuth];
        node.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = node.signed_by(&key, &Issuer::new(own_parameters()?, &self.0))?.pem();
        Ok(Issued { certificate, key: key.serialize_pem() })
    }
}

fn own_parameters() -> Result<CertificateParams> {
    let mut authority = parameters(AUTHORITY_NAME, Vec::new(), AUTHORITY_DAYS)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(authority)
}

/// It is valid from a day ago, for the sake of slow clocks.
fn parameters(subject: &str, names: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, subject);
    parameters.not_before = (SystemTime::now() - DAY).into();
    parameters.not_after = (SystemTime::now() + DAY * days).into();
    Ok(parameters)
}

/// A file of tokens, with a new one for each role.
pub fn tokens() -> Result<String> {
    let lines =
        ["admin", "read-write", "read-only"].map(|role| Ok(format!("{role} {}\n", token()?)));
    lines.into_iter().collect()
}

fn token() -> Result<String> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("the system gave no random numbers: {error}"))?;
    Ok(bytes.map(|byte| format!("{byte:02x}")).concat())
}
