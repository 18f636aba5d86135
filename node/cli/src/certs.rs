//! `troth certs`: a certificate authority, a certificate for the nodes, and tokens.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use troth_certs::Authority;
use troth_client::Url;

use crate::output::print;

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
    let issued = authority.issue(&host, days)?;
    save(&folder, "tls.crt", &issued.certificate, PUBLIC)?;
    save(&folder, "tls.key", &issued.key, PRIVATE)?;
    if !folder.join("tokens").exists() {
        save(&folder, "tokens", &troth_certs::tokens()?, PRIVATE)?;
    }
    let folder = folder.display();
    print(format_args!(
        "The certificate is valid for localhost{valid_for}.\n\
         Nodes:   troth serve --certs {folder} --tokens {folder}/tokens\n\
         Clients: TROTH_CA={folder}/ca.crt, and TROTH_TOKEN from {folder}/tokens\n\
         Only this command needs ca.key, so keep it off the nodes. Run it again within {days} days."
    ))
}

fn authority(folder: &Path) -> Result<Authority> {
    let (key_path, certificate_path) = (folder.join("ca.key"), folder.join("ca.crt"));
    let authority = if key_path.exists() {
        let key = fs::read_to_string(&key_path).map_err(anyhow::Error::from);
        let authority = key.and_then(|key| Authority::with_key(&key));
        authority.with_context(|| format!("cannot read {}", key_path.display()))?
    } else {
        ensure!(
            !certificate_path.exists(),
            "{} is there without its ca.key; put that beside it, or use an empty folder",
            certificate_path.display()
        );
        let authority = Authority::generate()?;
        save(folder, "ca.key", &authority.key(), PRIVATE).map(|()| authority)?
    };
    if certificate_path.exists() {
        ensure!(
            troth_wire::tls::certificates(&certificate_path)?.iter().any(|ca| authority.is_in(ca)),
            "{} was not made by this command with that ca.key; renew with the tool that made it",
            certificate_path.display()
        );
    } else {
        save(folder, "ca.crt", &authority.certificate()?, PUBLIC)?;
    }
    Ok(authority)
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
