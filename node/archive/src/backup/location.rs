//! Where a backup lives: a folder, or a prefix in an S3 bucket.

use std::fmt;
use std::fs::{self, File};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};

/// Together they keep a brief outage of S3 from ending hours of work.
const RETRIES: usize = 10;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

/// The place of one backup.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    /// On this machine.
    Folder(PathBuf),
    /// Reached as the `AWS_*` environment variables say.
    S3 {
        /// It must exist.
        bucket: String,
        /// With no slash at either end. It may be empty.
        prefix: String,
    },
}

impl FromStr for Location {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once("://") {
            None if !matches!(text, "" | "-") => Ok(Self::Folder(text.into())),
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
                ensure!(
                    !bucket.is_empty() && bucket.chars().all(is_allowed),
                    "{bucket:?} is not the name of a bucket"
                );
                Ok(Self::S3 { bucket: bucket.into(), prefix: Path::parse(prefix)?.into() })
            }
            _ => bail!("expected a folder, or s3://BUCKET/PREFIX"),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => write!(f, "{}", path.display()),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

impl Location {
    pub(super) fn child(&self, name: &str) -> Self {
        match self {
            Self::Folder(path) => Self::Folder(path.join(name)),
            Self::S3 { bucket, prefix } => {
                let prefix = format!("{prefix}/{name}").trim_start_matches('/').to_owned();
                Self::S3 { bucket: bucket.clone(), prefix }
            }
        }
    }

    pub(super) fn open(&self) -> Result<Files> {
        Ok(Files(match self {
            Self::Folder(path) => {
                ensure!(fs::metadata(path)?.is_dir(), "it is not a folder");
                Arc::new(LocalFileSystem::new_with_prefix(path)?.with_fsync(true))
            }
            Self::S3 { bucket, prefix } => {
                let bucket =
                    connect(AmazonS3Builder::from_env().with_bucket_name(bucket), RETRIES)?;
                Arc::new(PrefixStore::new(bucket, Path::parse(prefix)?))
            }
        }))
    }

    pub(super) fn open_or_create(&self) -> Result<Files> {
        if let Self::Folder(path) = self {
            let path = std::path::absolute(path)?;
            let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
            if missing > 0 {
                fs::create_dir_all(&path)?;
            }
            for parent in path.ancestors().skip(1).take(missing) {
                File::open(parent)?.sync_all()?;
            }
        }
        self.open()
    }
}

fn connect(builder: AmazonS3Builder, max_retries: usize) -> Result<AmazonS3> {
    let get = |setting| builder.get_config_value(&setting);
    let has = |setting| get(setting).is_some();
    // Left to itself, the library would spend minutes asking for an instance's role.
    ensure!(
        has(Setting::AccessKeyId)
            || (has(Setting::WebIdentityTokenFile) && has(Setting::RoleArn))
            || has(Setting::ContainerCredentialsRelativeUri)
            || (has(Setting::ContainerCredentialsFullUri)
                && has(Setting::ContainerAuthorizationTokenFile))
            || has(Setting::MetadataEndpoint),
        "there are no credentials for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    );
    let endpoint = get(Setting::S3Endpoint).or_else(|| get(Setting::Endpoint));
    let is_plain = endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
    ensure!(
        is_plain || endpoint.is_none_or(|url| url.starts_with("https://")),
        "AWS_ENDPOINT_URL must start with http:// or https://"
    );
    // It fails only if a provider is there already.
    #[expect(deprecated, reason = "ring is the one provider that needs only a C compiler")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let backoff = BackoffConfig { init_backoff: SHORTEST_PAUSE, ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries, ..RetryConfig::default() };
    // The library refuses to start on a system with no authorities, even if it will need none.
    let builder = match is_plain && has(Setting::AccessKeyId) {
        true => builder.with_config(Setting::Client(ClientConfigKey::NoSystemCertificates), "true"),
        false => builder,
    };
    Ok(builder.with_allow_http(is_plain).with_retry(retry).build()?)
}

/// The files at a [`Location`]. Each appears whole and durable, or not at all.
pub(super) struct Files(Arc<dyn ObjectStore>);

impl Files {
    pub async fn read(&self, name: &str, largest_bytes: u64) -> Result<Option<Bytes>> {
        let failed = || format!("cannot read {name}");
        let file = match self.0.get(&name.into()).await {
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            file => file.map_err(flatten).with_context(failed)?,
        };
        ensure!(file.meta.size <= largest_bytes, "{name} is damaged: it is too large");
        Ok(Some(file.bytes().await.map_err(flatten).with_context(failed)?))
    }

    pub async fn write(&self, name: &str, content: Bytes) -> Result<()> {
        let written = self.0.put(&name.into(), content.into()).await;
        written.map(drop).map_err(flatten).with_context(|| format!("cannot write {name}"))
    }

    /// Returns false, and changes nothing, if the file is there with other content.
    pub async fn write_once(&self, name: &str, content: Bytes) -> Result<bool> {
        match self.0.put_opts(&name.into(), content.clone().into(), PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            // A request that was repeated finds its own work.
            Err(object_store::Error::AlreadyExists { .. }) => {
                let found = self.read(name, super::manifest::LARGEST_BYTES).await?;
                // S3 also says so of a write that is still under way, which may be this one's first.
                Ok(found.with_context(|| {
                    format!("cannot write {name}: another write of it is under way")
                })? == content)
            }
            Err(error) => Err(flatten(error).context(format!("cannot write {name}"))),
        }
    }

    /// The names of the folders here.
    pub async fn folders(&self) -> Result<Vec<String>> {
        let listing = self.0.list_with_delimiter(None).await.map_err(flatten)?;
        Ok(listing.common_prefixes.into_iter().map(String::from).collect())
    }

    /// Deletes the files whose names pass `is_unwanted`.
    pub async fn delete(&self, is_unwanted: impl Fn(&str) -> bool) -> Result<()> {
        for file in self.0.list_with_delimiter(None).await.map_err(flatten)?.objects {
            if is_unwanted(file.location.as_ref()) {
                let deleted = self.0.delete(&file.location).await.map_err(flatten);
                deleted.with_context(|| format!("cannot delete {}", file.location))?;
            }
        }
        Ok(())
    }

    /// Only tidies up, so a failure is not reported.
    pub async fn discard(&self, is_unwanted: impl Fn(&str) -> bool) {
        let _ = self.delete(is_unwanted).await;
    }
}

/// The library's errors quote most of their causes, which a chain would print twice. They leave out
/// the last, which says why a connection failed.
fn flatten(error: object_store::Error) -> anyhow::Error {
    let error = anyhow::Error::new(error);
    let (mut text, cause) = (error.to_string(), error.root_cause().to_string());
    if !text.contains(&cause) {
        text = format!("{text}: {cause}");
    }
    anyhow::Error::msg(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_a_folder_or_a_prefix_in_a_bucket() {
        let s3 = |prefix: &str| Location::S3 { bucket: "safe".into(), prefix: prefix.into() };
        assert_eq!("s3://safe/a b/c/".parse::<Location>().unwrap(), s3("a b/c"));
        assert_eq!("s3://safe".parse::<Location>().unwrap(), s3(""));
        assert_eq!("../a".parse::<Location>().unwrap(), Location::Folder("../a".into()));
        for text in ["", "-", "s3://", "s3:///a", "s3://a b/c", "s3://safe/../a", "gs://safe/a"] {
            assert!(text.parse::<Location>().is_err(), "{text}");
        }
    }

    #[tokio::test]
    async fn a_conflict_with_nothing_to_read_back_does_not_count_as_anothers_file() {
        let folder = tempfile::TempDir::new().unwrap();
        std::os::unix::fs::symlink("not yet there", folder.path().join("file")).unwrap();
        let files = Location::Folder(folder.path().into()).open().unwrap();
        let error = files.write_once("file", "mine".into()).await.unwrap_err();
        assert!(error.to_string().contains("under way"), "{error}");
    }

    #[tokio::test]
    async fn a_connection_that_fails_says_why() {
        let closed = tokio::net::TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let bucket = AmazonS3Builder::new()
            .with_bucket_name("safe")
            .with_access_key_id("id")
            .with_secret_access_key("secret")
            .with_endpoint(format!("http://{}", closed.local_addr().unwrap()));
        let files = Files(Arc::new(connect(bucket, 0).unwrap()));
        let error = format!("{:#}", files.read("file", 1).await.unwrap_err());
        assert_eq!(error.matches("Connection refused").count(), 1, "{error}");
    }

    /// Making a client sends nothing.
    #[test]
    fn s3_needs_credentials_and_an_endpoint_with_a_scheme() {
        let bucket = AmazonS3Builder::new().with_bucket_name("safe");
        let refusal = |builder| connect(builder, 0).unwrap_err().to_string();
        let bucket = bucket.with_endpoint("127.0.0.1:9");
        assert!(refusal(bucket.clone()).contains("AWS_ACCESS_KEY_ID"));
        assert!(refusal(bucket.with_access_key_id("id")).contains("http://"));
    }
}
