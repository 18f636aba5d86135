//! `troth certs`: a certificate authority, a certificate for the nodes, and tokens.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use troth_client::Url;
use troth_wire::tls::PEER_NAME;

use crate::output::{hex, print};

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 20 * 365;
const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

#[derive(Args)]
pub struct Certs {
    /// The folder for the files. If it has an authority and tokens already, they are kept
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A name or address by which clients reach a node, besides localhost; may be repeated [default: as last time]
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = host)]
    host: Vec<String>,
    /// How long the nodes' certificate lasts
    #[arg(long, default_value_t = 365, value_parser = clap::value_parser!(u32).range(1..=3_650))]
    days: u32,
}

/// Takes an address with a port too, and a wildcard.
fn host(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.parse::<std::net::IpAddr>().is_ok() {
        return Ok(text.to_owned());
    }
    let (wildcard, name) = text.strip_prefix("*.").map_or(("", text), |name| ("*.", name));
    let url: Url = name.parse().map_err(|error: troth_client::Error| error.message)?;
    let (host, _port) = url.addresses[0].rsplit_once(':').unwrap_or_default();
    Ok(format!("{wildcard}{}", host.trim_matches(['[', ']'])))
}

pub fn run(Certs { folder, mut host, days }: Certs) -> Result<()> {
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let authority = authority(&folder)?;
    if host.is_empty() {
        host.extend(
            fs::read_to_string(folder.join("hosts")).unwrap_or_default().lines().map(String::from),
        );
    }
    save(
        &folder,
        "hosts",
        &host.iter().map(|host| format!("{host}\n")).collect::<String>(),
        PUBLIC,
    )?;
    let valid_for = host.iter().map(|host| format!(", {host}")).collect::<String>();
    let names =
        [PEER_NAME, "localhost", "127.0.0.1", "::1"].map(String::from).into_iter().chain(host);
    let mut node = parameters("Troth node", names.collect(), days)?;
    node.extended_key_usages = vec![ServerAuth, ClientAuth];
    node.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    save(&folder, "tls.crt", &node.signed_by(&key, &authority)?.pem(), PUBLIC)?;
    save(&folder, "tls.key", &key.serialize_pem(), PRIVATE)?;
    if !folder.join("tokens").exists() {
        let lines =
            ["admin", "read-write", "read-only"].map(|role| Ok(format!("{role} {}\n", token()?)));
        save(&folder, "tokens", &lines.into_iter().collect::<Result<String>>()?, PRIVATE)?;
    }
    let folder = folder.display();
    print(format_args!(
        "The certificate is valid for localhost{valid_for}.\n\
         Nodes:   troth serve --certs {folder} --tokens {folder}/tokens\n\
         Clients: TROTH_CA={folder}/ca.crt, and TROTH_TOKEN from {folder}/tokens\n\
         Only this command needs ca.key, so keep it off the nodes. Run it again within {days} days."
    ))
}

/// The authority is made from its key and these fixed parameters, so only the key is read back.
fn authority(folder: &Path) -> Result<Issuer<'static, KeyPair>> {
    let mut authority = parameters("Troth CA", Vec::new(), AUTHORITY_DAYS)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let (key_path, certificate_path) = (folder.join("ca.key"), folder.join("ca.crt"));
    let key = if key_path.exists() {
        let key = fs::read_to_string(&key_path).map_err(anyhow::Error::from);
        let key = key.and_then(|pem| Ok(KeyPair::from_pem(&pem)?));
        key.with_context(|| format!("cannot read {}", key_path.display()))?
    } else {
        ensure!(
            !certificate_path.exists(),
            "{} is there without its ca.key; put that beside it, or use an empty folder",
            certificate_path.display()
        );
        let key = KeyPair::generate()?;
        save(folder, "ca.key", &key.serialize_pem(), PRIVATE).map(|()| key)?
    };
    match troth_wire::tls::certificates(&certificate_path) {
        Err(_) if !certificate_path.exists() => {
            save(folder, "ca.crt", &authority.self_signed(&key)?.pem(), PUBLIC)?
        }
        certificates => {
            let holds =
                |part: &[u8], whole: &[u8]| whole.windows(part.len()).any(|bytes| bytes == part);
            ensure!(
                certificates?
                    .iter()
                    .any(|ca| holds(key.public_key_raw(), ca) && holds(b"Troth CA", ca)),
                "{} was not made by this command with that ca.key; renew with the tool that made it",
                certificate_path.display()
            );
        }
    }
    Ok(Issuer::new(authority, key))
}

/// It is valid from a day ago, for the sake of slow clocks.
fn parameters(subject: &str, names: Vec<String>, days: u32) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, subject);
    parameters.not_before = (SystemTime::now() - DAY).into();
    parameters.not_after = (SystemTime::now() + DAY * days).into();
    Ok(parameters)
}

fn token() -> Result<String> {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow::anyhow!("the system gave no random numbers: {error}"))?;
    Ok(hex(&bytes))
}

/// The file appears whole, since a running node may be reading it.
fn save(folder: &Path, name: &str, text: &str, mode: u32) -> Result<()> {
    let write = || -> Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
        Ok(file.persist(folder.join(name))?.sync_all()?)
    };
    write().with_context(|| format!("cannot write {}", folder.join(name).display()))
}
