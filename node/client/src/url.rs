//! Cluster URLs, as people type them.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use troth_wire::{DEFAULT_PORT, Error, Result};

/// `troth://host[:port][,host[:port]...]`, `troths://` for TLS, or the hosts alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Whether the scheme asks for TLS.
    pub tls: bool,
    /// Each as `host:port`.
    pub addresses: Vec<String>,
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // These may hold a secret, so the message must not repeat the URL.
        if text.contains(['@', '?', '#']) {
            return Err(Error::invalid(
                "a Troth URL holds only hosts and ports; pass a token on its own or in TROTH_TOKEN",
            ));
        }
        let bad = |why: String| {
            Error::invalid(format!("{text:?} is not a URL like troth://host:7654: {why}"))
        };
        let (scheme, hosts) = text.trim().split_once("://").unwrap_or(("troth", text.trim()));
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "troth" => false,
            "troths" => true,
            _ => return Err(bad(format!("the scheme {scheme:?} is not troth or troths"))),
        };
        let hosts = hosts.trim_end_matches('/').split(',').map(str::trim);
        let addresses = hosts.filter(|host| !host.is_empty()).map(address);
        let addresses = addresses.collect::<std::result::Result<Vec<_>, _>>().map_err(bad)?;
        if addresses.is_empty() {
            return Err(bad("it names no host".into()));
        }
        Ok(Self { tls, addresses })
    }
}

fn address(text: &str) -> std::result::Result<String, String> {
    if text.contains('/') {
        return Err("it may not have a path".into());
    }
    if text.parse::<Ipv6Addr>().is_ok() {
        return Err(format!("an IPv6 address goes in brackets, as in [::1]:{DEFAULT_PORT}"));
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => match port.parse() {
            Ok(number @ 1..=u16::MAX) => (host, number),
            _ => return Err(format!("the port {port:?} is not a number from 1 to 65535")),
        },
        _ => (text, DEFAULT_PORT),
    };
    let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(is_name),
    };
    if !valid {
        return Err(format!("{host:?} is not a host name or an IP address"));
    }
    Ok(format!("{}:{port}", host.to_ascii_lowercase()))
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls { "troths" } else { "troth" }, self.addresses.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_people_type_them() {
        for (typed, meant) in [
            ("troth://db", "troth://db:7654"),
            ("db:1", "troth://db:1"),
            (" TROTH://A:1, b ,c:3,/\n", "troth://a:1,b:7654,c:3"),
            ("troths://[::1],[fe80::2]:9/", "troths://[::1]:7654,[fe80::2]:9"),
        ] {
            assert_eq!(typed.parse::<Url>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn a_bad_url_names_its_fault() {
        for (typed, fault) in [
            ("", "names no host"),
            ("http://db", "scheme \"http\""),
            ("db:port", "port \"port\""),
            ("db:0", "port \"0\""),
            ("db:70000", "port \"70000\""),
            ("troth://db/0", "path"),
            ("::1", "brackets"),
            ("a b", "\"a b\" is not a host"),
            (":1", "\"\" is not a host"),
        ] {
            let message = typed.parse::<Url>().unwrap_err().message;
            assert!(message.contains(fault), "{typed:?}: {message}");
        }
    }

    #[test]
    fn a_secret_in_a_url_is_not_repeated() {
        for typed in ["troth://me:hunter2@db", "troth://db?token=hunter2"] {
            assert!(!typed.parse::<Url>().unwrap_err().message.contains("hunter2"));
        }
    }
}
