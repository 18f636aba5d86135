//! A cluster's certificates and tokens, and the Secrets that hand them to clients.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use serde_json::{Value, json};
use troth_certs::{Authority, DAY};
use troth_wire::DEFAULT_PORT;

use crate::manifests::Cluster;
use crate::objects::{Lifetime, Objects};

const CERTIFICATE_DAYS: u32 = 90;
const RENEWED_AFTER_DAYS: u32 = 60;
/// In seconds since 1970.
const RENEW_AT_KEY: &str = "troth.dev/renew-at";
const HOSTS_KEY: &str = "troth.dev/hosts";

#[derive(Clone, Copy)]
pub enum Role {
    Admin,
    ReadWrite,
    ReadOnly,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::ReadWrite => "read-write",
            Self::ReadOnly => "read-only",
        }
    }

    /// How the name of its Secret ends.
    pub fn secret(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::ReadWrite => "client",
            Self::ReadOnly => "reader",
        }
    }
}

pub struct Keys {
    pub ca: String,
    tokens: String,
}

impl Keys {
    /// Makes what is missing, and renews what is due.
    pub async fn ensure(objects: &Objects<'_>) -> Result<Self> {
        let ca = match &objects.cluster.spec.tls.secret_name {
            Some(name) => {
                let own = objects.find::<Secret>(name).await?;
                let own = own.with_context(|| format!("there is no Secret {name}"))?;
                text(&own, "tls.crt").and(text(&own, "tls.key")).and(text(&own, "ca.crt"))?
            }
            None => ensure_certificate(objects).await?,
        };
        let tokens = keep_or_make(objects, "tokens", ["tokens"], || Ok([troth_certs::tokens()?]));
        let [tokens] = tokens.await?;
        Ok(Self { ca, tokens })
    }

    /// The first of that role, so that a new one can be added below it ahead of its use.
    pub fn token(&self, role: Role) -> Result<&str> {
        let mut lines = self.tokens.lines().filter_map(|line| {
            let mut words = line.split('#').next()?.split_whitespace();
            words.next().filter(|word| *word == role.name()).and(words.next())
        });
        lines.next().with_context(|| format!("the Secret of tokens has none for {}", role.name()))
    }

    pub async fn publish(&self, objects: &Objects<'_>, role: Role) -> Result<()> {
        let url = format!("troths://{}:{DEFAULT_PORT}", objects.cluster.host());
        let manifest = secret([("url", &*url), ("token", self.token(role)?), ("ca.crt", &self.ca)]);
        let name = objects.cluster.named(role.secret());
        objects.apply::<Secret>(&name, Lifetime::Cluster, manifest).await.map(drop)
    }
}

/// Returns the authority's certificate. Its key is in a Secret that no pod mounts.
async fn ensure_certificate(objects: &Objects<'_>) -> Result<String> {
    let [ca, ca_key] = keep_or_make(objects, "ca", ["ca.crt", "ca.key"], || {
        let authority = Authority::generate()?;
        Ok([authority.certificate()?, authority.key()])
    })
    .await?;
    let (name, hosts) = (objects.cluster.tls_secret(), hosts(objects.cluster));
    let existing = objects.get::<Secret>(&name).await?;
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?;
    let current = existing.as_ref().and_then(|secret| current(secret, &ca, &hosts, now));
    let (certificate, key, renew_at) = match current {
        Some(current) => current,
        None => {
            let issued = Authority::with_key(&ca_key)?.issue(&hosts, CERTIFICATE_DAYS)?;
            (issued.certificate, issued.key, now + DAY * RENEWED_AFTER_DAYS)
        }
    };
    let mut manifest = secret([("ca.crt", &*ca), ("tls.crt", &certificate), ("tls.key", &key)]);
    manifest["metadata"]["annotations"] =
        json!({ RENEW_AT_KEY: renew_at.as_secs().to_string(), HOSTS_KEY: hosts.join(",") });
    objects.apply_over(existing, &name, Lifetime::Cluster, manifest).await?;
    Ok(ca)
}

/// The certificate, its key and when to renew it, unless it is to be renewed now.
fn current(
    secret: &Secret,
    ca: &str,
    hosts: &[String],
    now: Duration,
) -> Option<(String, String, Duration)> {
    let renew_at = Duration::from_secs(secret.annotations().get(RENEW_AT_KEY)?.parse().ok()?);
    let fits = *secret.annotations().get(HOSTS_KEY)? == hosts.join(",")
        && text(secret, "ca.crt").ok()? == ca;
    let pair = (text(secret, "tls.crt").ok()?, text(secret, "tls.key").ok()?, renew_at);
    (fits && now < renew_at).then_some(pair)
}

fn hosts(cluster: &Cluster) -> Vec<String> {
    let usual = [
        cluster.name.clone(),
        format!("{}.{}", cluster.name, cluster.namespace),
        cluster.host(),
        format!("{}.cluster.local", cluster.host()),
        format!("*.{}", cluster.node_domain()),
    ];
    [&usual[..], &cluster.spec.tls.hosts].concat()
}

/// The values of a Secret that is made once, and lasts as long as the data.
async fn keep_or_make<const N: usize>(
    objects: &Objects<'_>,
    suffix: &str,
    keys: [&str; N],
    make: impl FnOnce() -> Result<[String; N]>,
) -> Result<[String; N]> {
    let name = objects.cluster.named(suffix);
    let manifest = |values: &[String]| secret(keys.into_iter().zip(values.iter().map(|it| &**it)));
    let kept = match objects.get::<Secret>(&name).await? {
        Some(kept) => kept,
        None => objects.create(&name, manifest(&make()?)).await?,
    };
    let values = keys.iter().map(|key| text(&kept, key)).collect::<Result<Vec<_>>>()?;
    objects.apply_over(Some(kept), &name, Lifetime::Data, manifest(&values)).await?;
    Ok(values.try_into().expect("there is a value for each key"))
}

fn secret<'a>(values: impl IntoIterator<Item = (&'a str, &'a str)>) -> Value {
    let data = values.into_iter().map(|(key, value)| (key, json!(ByteString(value.into()))));
    json!({ "data": Value::from_iter(data) })
}

fn text(secret: &Secret, key: &str) -> Result<String> {
    let value = secret.data.as_ref().and_then(|data| data.get(key));
    let value = value.and_then(|value| String::from_utf8(value.0.clone()).ok());
    value.with_context(|| format!("the Secret {} has no text under {key}", secret.name_any()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake_api::{self, FakeApi};

    #[tokio::test]
    async fn keys_that_were_made_since_the_operator_looked_are_not_replaced() {
        let api = FakeApi::answering(|request| match request.line.split(' ').next() {
            Some("GET") => Some((404, json!({ "code": 404, "reason": "NotFound" }))),
            Some("POST") => Some((409, json!({ "code": 409, "message": "it already exists" }))),
            _ => Some((200, request.body.clone())),
        });
        let object = fake_api::cluster(json!({}));
        let objects = Objects { client: &api.client, cluster: &Cluster::new(&object, "troth:1") };
        let error = Keys::ensure(&objects).await.map(drop).unwrap_err();
        assert_eq!(format!("{error:#}"), "cannot make the Secret demo-ca: it already exists");
    }
}
