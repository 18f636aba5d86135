//! Requests that come late or twice, as they may from a client in another language.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;
use troth_client::{Code, Error, Options};
use troth_wire::ClientDialer;
use troth_wire::link::Link;
use troth_wire::pb::{self, execute::End, operation, request, response};

use crate::database::Database;
use crate::trio::Trio;

const MOMENT: Duration = Duration::from_millis(10);

struct Raw {
    link: Link<pb::Request, pb::Response>,
}

impl Raw {
    async fn open(dialer: Arc<ClientDialer>) -> Self {
        Self { link: Link::open(&*dialer, "").await.unwrap() }
    }

    async fn call(&self, kind: request::Kind) -> Result<response::Kind, Error> {
        let response = self.link.call(pb::Request { timeout_ms: 0, kind: Some(kind) }).await;
        match response.unwrap().kind.unwrap() {
            response::Kind::Error(error) => Err(error.into()),
            answer => Ok(answer),
        }
    }

    async fn id(&self, nonce: u8) -> Bytes {
        loop {
            match self.link.call(pb::Request::default()).await.unwrap().timestamp {
                0 => sleep(MOMENT).await,
                now => return [now.to_be_bytes(), [nonce; 8]].concat().into(),
            }
        }
    }

    async fn begin(
        &self,
        txn: &Bytes,
        operations: Vec<operation::Kind>,
        end: Option<End>,
    ) -> Result<response::Kind, Error> {
        let operations = operations.into_iter().map(|kind| pb::Operation { kind: Some(kind) });
        let (txn, begin) = (txn.clone(), Some(pb::Begin::default()));
        let request = pb::Execute { txn, begin, operations: operations.collect(), end };
        self.call(request::Kind::Execute(request)).await
    }

    async fn add_one(&self, txn: &Bytes, end: End) -> Result<response::Kind, Error> {
        self.begin(txn, vec![add_one_to("a")], Some(end)).await
    }
}

fn add_one_to(key: &'static str) -> operation::Kind {
    operation::Kind::Add(pb::Add { key: key.into(), delta: 1 })
}

fn prepare(xid: &str) -> End {
    End::Prepare(pb::Prepare { xid: xid.into() })
}

#[tokio::test(start_paused = true)]
async fn a_committed_transaction_sent_again_is_neither_applied_nor_acknowledged() {
    let mut database = Database::create(["b"]).await;
    let raw = Raw::open(database.connect().await.dialer()).await;
    let (txn, commit) = (raw.id(1).await, End::Commit(pb::Commit::default()));
    raw.add_one(&txn, commit.clone()).await.unwrap();
    assert_eq!(raw.add_one(&txn, commit).await.unwrap_err().code, Code::CommitUnknown);
    assert_eq!(database.contents().await, "a=1");
}

#[tokio::test(start_paused = true)]
async fn a_prepare_that_arrives_after_its_look_up_leaves_nothing_prepared() {
    let mut database = Database::create(["b"]).await;
    let connection = database.connect().await;
    let raw = Raw::open(connection.dialer()).await;
    // The second time, the xid has a record of the first attempt.
    for txn in [raw.id(1).await, raw.id(2).await] {
        let question = pb::ResolvePrepare { txn: txn.clone(), xid: "x".into() };
        let answer = raw.call(request::Kind::ResolvePrepare(question)).await;
        assert_eq!(answer, Ok(response::Kind::Resolution(pb::Resolution::default())));

        let late = raw.add_one(&txn, prepare("x")).await;
        assert_eq!(late.unwrap_err().code, Code::TransactionLost);
        assert_eq!(connection.client.prepared().await, Ok(Vec::new()));
        assert_eq!(connection.client.transactions().await, Ok(Vec::new()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeat_that_overtakes_its_commit_is_not_told_that_nothing_was_applied() {
    let trio = Trio::start().await;
    let first = Raw::open(trio.dialer(|_| Some(0))).await;
    for gateway in [0, 1] {
        let second = Raw::open(trio.dialer(move |_| Some(gateway))).await;
        let (txn, commit) = (first.id(gateway as u8).await, End::Commit(pb::Commit::default()));
        let mut blocker = trio.client.transaction(Options::default()).unwrap();
        blocker.add("a", 0).await.unwrap();
        let repeat = async {
            sleep(MOMENT).await;
            let answer = second.add_one(&txn, commit.clone()).await;
            blocker.commit().await.unwrap();
            answer
        };
        let (original, repeat) = tokio::join!(first.add_one(&txn, commit.clone()), repeat);
        assert_eq!(repeat.unwrap_err().code, Code::CommitUnknown);
        original.unwrap();
    }
    assert_eq!(trio.client.get("a", None).await.unwrap().unwrap(), "2");
}

#[tokio::test(start_paused = true)]
async fn a_commit_does_not_take_up_the_writes_of_a_later_transaction_with_its_id() {
    let mut database = Database::create(["b"]).await;
    let connection = database.connect().await;
    let raw = Raw::open(connection.dialer()).await;
    let mut blocker = connection.client.transaction(Options::default()).unwrap();
    blocker.add("z", 0).await.unwrap();

    let txn = raw.id(1).await;
    let get = operation::Kind::Get(pb::Get { keys: vec!["a".into()], ..pb::Get::default() });
    let mutations = ["a", "z"].map(|key| pb::Mutation { key: key.into(), value: Some("7".into()) });
    let commit = End::Commit(pb::Commit { mutations: mutations.into(), anchor: None });
    let reuse = async {
        sleep(MOMENT).await;
        let end = Some(End::Rollback(pb::Rollback::default()));
        let rollback = pb::Execute { txn: txn.clone(), end, ..pb::Execute::default() };
        raw.call(request::Kind::Execute(rollback)).await.unwrap();
        let later_write = vec![operation::Kind::Savepoint(0), add_one_to("a")];
        for operations in [vec![get.clone()], later_write] {
            let refusal = raw.begin(&txn, operations, None).await.unwrap_err();
            assert_eq!(refusal.code, Code::CommitUnknown);
        }
        blocker.commit().await.unwrap();
    };
    let (original, ()) = tokio::join!(raw.begin(&txn, vec![get.clone()], Some(commit)), reuse);
    original.unwrap();
    assert_eq!(database.contents().await, "a=7 z=7");
}

#[tokio::test(start_paused = true)]
async fn a_prepare_under_a_used_id_and_xid_leaves_nothing_in_other_shards() {
    let mut database = Database::create(["b"]).await;
    let connection = database.connect().await;
    let raw = Raw::open(connection.dialer()).await;
    let txn = raw.id(1).await;
    raw.add_one(&txn, prepare("x")).await.unwrap();
    let second = raw.begin(&txn, vec![add_one_to("z")], Some(prepare("x"))).await;
    assert_eq!(second.unwrap_err().code, Code::CommitUnknown);
    connection.client.commit_prepared("x").await.unwrap();
    assert_eq!(database.contents().await, "a=1");
}
