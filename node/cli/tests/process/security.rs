//! TLS, tokens, and the refusal to go without them.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;
use troth_client::{Client, Code, Config, KeyRange, Lock, Options, Result};
use troth_testbed::wait_until;
use troth_wire::grpc::GrpcDialer;
use troth_wire::link::Link;
use troth_wire::pb;
use troth_wire::tls::{self, Connector};

use crate::rig::{Finished, Program, Rig, THREE_SHARDS, troth};

/// What `troth certs` makes.
struct Secrets(TempDir);

impl Secrets {
    async fn new() -> Self {
        let secrets = Self(TempDir::new().unwrap());
        secrets.issue(&[]).await.succeeds();
        secrets
    }

    async fn issue(&self, flags: &[&str]) -> Finished {
        Program::start(troth(&["certs"]).arg(self.0.path()).args(flags)).finish().await
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn flags(&self) -> [String; 2] {
        [
            format!("--certs={}", self.0.path().display()),
            format!("--tokens={}", self.path("tokens").display()),
        ]
    }

    fn config(&self, role: &str) -> Config {
        let tokens = fs::read_to_string(self.path("tokens")).unwrap();
        let token = tokens
            .lines()
            .find_map(|line| line.strip_prefix(role))
            .map(|token| token.trim().into());
        Config { token, ca: Some(self.path("ca.crt")), ..Config::default() }
    }

    async fn cluster(&self, nodes: usize) -> Rig {
        let mut rig =
            Rig::unstarted(nodes).await.with_flags(&self.flags().each_ref().map(String::as_str));
        rig.set_client_config(self.config("admin"));
        rig.form(THREE_SHARDS).await
    }
}

async fn connect(rig: &Rig, config: Config) -> Result<Client> {
    Client::connect(&rig.url(), Config { timeout: Duration::from_secs(1), ..config }).await
}

#[track_caller]
fn assert_denied<T>(result: Result<T>) {
    assert_eq!(result.err().map(|error| error.code), Some(Code::PermissionDenied));
}

#[tokio::test]
async fn each_role_may_do_its_part_and_no_more() {
    let secrets = Secrets::new().await;
    let rig = secrets.cluster(3).await;
    let writer = Client::connect(&rig.url(), secrets.config("read-write")).await.unwrap();
    writer.put_many([("apple", "red"), ("zebra", "striped")]).await.unwrap();
    assert_denied(writer.split("b").await);
    assert_denied(writer.set_node_state(rig[0].address(), pb::NodeState::Removing).await);
    assert_denied(writer.set_replicas(1).await);
    assert_denied(writer.init(None, Vec::new()).await);
    assert_denied(writer.abort_transaction("1").await);
    assert_denied(writer.transactions().await);
    assert_denied(writer.verify(drop).await);

    let reader = Client::connect(&rig.url(), secrets.config("read-only")).await.unwrap();
    let begin = || reader.transaction(Options::default()).unwrap();
    let mut reading = begin();
    assert_eq!(reading.get("apple", None).await.unwrap().unwrap(), "red");
    assert_eq!(rig.connect().await.transactions().await.unwrap(), []);
    reading.commit().await.unwrap();
    assert!(reader.status().await.unwrap().is_ready());
    assert_denied(reader.put("apple", "green").await);
    assert_denied(reader.delete_range(KeyRange::default()).await);
    assert_denied(reader.add("count", 1).await);
    assert_denied(begin().get("apple", Some(Lock::Share)).await);
    assert_denied(begin().prepare("mine").await);
    assert_denied(reader.commit_prepared("theirs").await);
    assert_eq!(writer.get("apple", None).await.unwrap().unwrap(), "red");
}

#[tokio::test]
async fn nobody_else_can_end_a_transaction_and_its_owner_can_even_without_a_token() {
    let secrets = Secrets::new().await;
    let rig = secrets.cluster(1).await;
    let (admin, reader) = (rig.connect().await, secrets.config("read-only"));
    let writer = Client::connect(&rig.url(), secrets.config("read-write")).await.unwrap();
    let mut tx = writer.transaction(Options::default()).unwrap();
    tx.put("apple", "half done").await.unwrap();

    let id = u128::from_str_radix(&admin.transactions().await.unwrap()[0].id, 16).unwrap();
    let dialer =
        GrpcDialer::new(reader.token.as_deref()).unwrap().with_tls(reader.ca.as_deref()).unwrap();
    let end = Some(pb::execute::End::Commit(pb::Commit::default()));
    let commit = pb::Execute { txn: id.to_be_bytes().to_vec().into(), end, ..Default::default() };
    let request = pb::Request { timeout_ms: 0, kind: Some(pb::request::Kind::Execute(commit)) };
    let answer =
        Link::open(&dialer, rig[0].address()).await.unwrap().call(request).await.unwrap().kind;
    assert!(
        matches!(answer, Some(pb::response::Kind::Error(e)) if e.code() == Code::PermissionDenied)
    );

    let tokens = fs::read_to_string(secrets.path("tokens")).unwrap();
    fs::write(secrets.path("tokens"), tokens.replace("read-write", "# ")).unwrap();
    wait_until("the reload", async || writer.status().await.is_err()).await.unwrap();
    assert_denied(tx.commit().await);
    let impatient = Options { lock_timeout: Duration::from_secs(5), ..Options::default() };
    assert_eq!(admin.transaction(impatient).unwrap().get("apple", None).await, Ok(None));
}

#[tokio::test]
async fn a_client_without_the_token_or_the_authority_is_told_which() {
    let (secrets, strangers) = (Secrets::new().await, Secrets::new().await);
    let (rig, sound) = (secrets.cluster(1).await, secrets.config("admin"));
    assert_denied(connect(&rig, Config { token: None, ..sound.clone() }).await);
    assert_denied(
        connect(&rig, Config { token: strangers.config("admin").token, ..sound.clone() }).await,
    );
    for (ca, cause) in [
        (None, "troths://"),
        (Some(strangers.path("ca.crt")), "TROTH_CA"),
        (Some(secrets.path("tokens")), "holds none in PEM form"),
    ] {
        let error = connect(&rig, Config { ca, ..sound.clone() }).await.err().unwrap();
        assert!(error.message.contains(cause), "{error}");
    }
    let mut status = troth(&["status", "--url", &format!("troths://{}", rig[0].address())]);
    status
        .env("TROTH_CA", secrets.path("ca.crt"))
        .env("TROTH_TOKEN", secrets.config("read-only").token.unwrap());
    assert!(Program::start(&mut status).finish().await.succeeds().contains("healthy"));
}

/// Whether the peer service takes a call with the admin token and the certificate in `folder`.
async fn opens_peer_service(rig: &Rig, secrets: &Secrets, folder: Option<&Path>) -> bool {
    let config = tls::trusting(tls::roots(&secrets.path("ca.crt")).unwrap().into());
    let config = match folder {
        None => config.with_no_client_auth(),
        Some(folder) => {
            let key = PrivateKeyDer::from_pem_file(folder.join("tls.key")).unwrap();
            config
                .with_client_auth_cert(tls::certificates(&folder.join("tls.crt")).unwrap(), key)
                .unwrap()
        }
    };
    let channel =
        troth_wire::grpc::connect(rig[0].address(), Some(Connector::for_peers(config))).await;
    let Ok(channel) = channel else { return false };
    let mut call = tonic::Request::new(futures::stream::pending());
    let header = format!("Bearer {}", secrets.config("admin").token.unwrap());
    call.metadata_mut().insert("authorization", header.parse().unwrap());
    troth_wire::peer::peer_client::PeerClient::new(channel).exchange(call).await.is_ok()
}

/// A certificate from the cluster's own authority, for an application and not a node.
fn issue_for_application(secrets: &Secrets) -> TempDir {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "Troth CA");
    let authority_key =
        KeyPair::from_pem(&fs::read_to_string(secrets.path("ca.key")).unwrap()).unwrap();
    let mut application = CertificateParams::new(["localhost".to_owned()]).unwrap();
    application.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
    let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
    let certificate = application.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap();
    fs::write(folder.path().join("tls.crt"), certificate.pem()).unwrap();
    fs::write(folder.path().join("tls.key"), key.serialize_pem()).unwrap();
    fs::copy(secrets.path("ca.crt"), folder.path().join("ca.crt")).unwrap();
    folder
}

#[tokio::test]
async fn only_a_nodes_certificate_opens_the_peer_service() {
    let (secrets, strangers) = (Secrets::new().await, Secrets::new().await);
    let (rig, application) = (secrets.cluster(1).await, issue_for_application(&secrets));
    assert!(opens_peer_service(&rig, &secrets, Some(secrets.0.path())).await);
    for folder in [None, Some(application.path()), Some(strangers.0.path())] {
        assert!(!opens_peer_service(&rig, &secrets, folder).await, "{folder:?}");
    }
    rig[0].set_flags(&["--certs", application.path().to_str().unwrap()]);
    assert!(
        rig[0]
            .restart()
            .await
            .unwrap_err()
            .to_string()
            .contains("for the name peer.troth.internal")
    );
}

#[tokio::test]
async fn certificates_and_tokens_are_replaced_without_a_restart() {
    let (secrets, next) = (Secrets::new().await, Secrets::new().await);
    let rig = secrets.cluster(2).await;
    let (old_client, node) = (rig.connect().await, &rig[0]);
    let days_left = async || {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
        ((node.metric("troth_certificate_expiry_timestamp_seconds").await.unwrap() - now)
            / 86_400.0)
            .round()
    };
    assert_eq!(days_left().await, 365.0);
    secrets.issue(&["--host", "db.example:7654"]).await.succeeds();
    assert!(secrets.issue(&["--days", "30"]).await.succeeds().contains("localhost, db.example."));
    wait_until("the renewal", async || days_left().await == 30.0).await.unwrap();

    fs::write(secrets.path("tls.key"), "half written").unwrap();
    wait_until("the complaint", async || node.log().contains("tls.key:")).await.unwrap();
    rig.connect().await.put("apple", "red").await.unwrap();

    for name in ["ca.crt", "tls.crt", "tls.key", "tokens"] {
        fs::copy(next.path(name), secrets.path(name)).unwrap();
    }
    wait_until("the new files", async || {
        days_left().await == 365.0 && connect(&rig, next.config("admin")).await.is_ok()
    })
    .await
    .unwrap();
    rig[1].restart().await.unwrap();
    Client::connect(&rig.url(), next.config("admin"))
        .await
        .unwrap()
        .put("apple", "green")
        .await
        .unwrap();
    assert_denied(old_client.get("apple", None).await);
    secrets.issue(&[]).await.fails_with(&["was not made by this command with that ca.key"]);
}

#[tokio::test]
async fn a_node_does_not_listen_beyond_loopback_unprotected() {
    let (secrets, data) = (Secrets::new().await, TempDir::new().unwrap());
    let [certs, tokens] = secrets.flags();
    for flags in [vec![], vec![certs], vec![tokens]] {
        let mut serve = troth(&["serve", "--listen", "0.0.0.0:0", "--http", "off", "--data"]);
        let refusal = Program::start(serve.arg(data.path()).args(flags)).finish().await;
        refusal.fails_with(&["--certs and --tokens", "--insecure"]);
    }
    assert_eq!(fs::read_dir(data.path()).unwrap().count(), 0);
}
