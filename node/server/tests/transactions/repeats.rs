//! Requests that come late or twice, as they may from a client in another language.

use std::sync::Arc;

use bytes::Bytes;
use troth_client::pb::{self, execute::End, operation, request, response};
use troth_client::{Code, Error};
use troth_wire::ClientDialer;
use troth_wire::link::Link;

use crate::database::Database;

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
                0 => tokio::time::sleep(std::time::Duration::from_millis(10)).await,
                now => return [now.to_be_bytes(), [nonce; 8]].concat().into(),
            }
        }
    }

    async fn add_one(&self, txn: &Bytes, end: End) -> Result<response::Kind, Error> {
        let add = operation::Kind::Add(pb::Add { key: "a".into(), delta: 1 });
        let operations = vec![pb::Operation { kind: Some(add) }];
        let begin = Some(pb::Begin::default());
        self.call(request::Kind::Execute(pb::Execute {
            txn: txn.clone(),
            begin,
            operations,
            end: Some(end),
        }))
        .await
    }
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

        let late = raw.add_one(&txn, End::Prepare(pb::Prepare { xid: "x".into() })).await;
        assert_eq!(late.unwrap_err().code, Code::TransactionLost);
        assert_eq!(connection.client.prepared().await, Ok(Vec::new()));
        assert_eq!(connection.client.transactions().await, Ok(Vec::new()));
    }
}
