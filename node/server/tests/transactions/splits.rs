//! What a split hands on to its halves.

use std::time::Duration;

use bytes::Bytes;
use troth_client::{Client, Code, Error, Isolation, KeyRange, Lock, Options, Scan, Transaction};
use troth_wire::link::Link;
use troth_wire::pb::{self, request::Kind as Asked, response::Kind as Answer};

use crate::database::Database;

async fn with_a_and_z() -> (Database, Client) {
    let mut database = Database::create(None::<&str>).await;
    let client = database.client().await;
    client.put_many([("a", "1"), ("z", "1")]).await.unwrap();
    (database, client)
}

fn begin(client: &Client) -> Transaction {
    client.transaction(Options { lock_timeout: Duration::ZERO, ..Options::default() }).unwrap()
}

async fn is_locked(client: &Client, key: &'static str) -> bool {
    let read = begin(client).get(key, Some(Lock::Update)).await;
    read.inspect_err(|error| assert_eq!(error.code, Code::LockTimeout)).is_err()
}

#[tokio::test(start_paused = true)]
async fn an_open_transaction_keeps_its_locks_writes_and_savepoints_in_both_halves() {
    let (mut database, client) = with_a_and_z().await;
    let mut tx = begin(&client);
    tx.scan(Scan::new(KeyRange::new("k", "p"))).await.unwrap();
    tx.add("a", 1).await.and(tx.add("z", 1).await).unwrap();
    let savepoint = tx.savepoint().unwrap();
    tx.delete_range(KeyRange::new("a", "zz")).await.unwrap();

    client.split("m").await.and(client.split("x").await).unwrap();
    for key in ["a", "l", "n", "z"] {
        assert!(is_locked(&client, key).await, "{key}");
    }
    assert_eq!(tx.get("z", None).await.unwrap(), None);
    tx.rollback_to(savepoint).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(database.contents().await, "a=2 z=2");
}

#[tokio::test(start_paused = true)]
async fn a_change_in_the_new_half_is_still_a_conflict() {
    let optimistic = Options { optimistic: true, ..Options::default() };
    for options in
        [optimistic, Options { isolation: Isolation::RepeatableRead, ..Options::default() }]
    {
        let (_database, client) = with_a_and_z().await;
        let mut tx = client.transaction(options).unwrap();
        tx.get("z", None).await.unwrap();
        tx.put("a", "2").await.unwrap();
        client.split("m").await.unwrap();
        client.put("z", "2").await.unwrap();
        let result = async { tx.put("z", "3").await.and(tx.commit().await) };
        assert_eq!(result.await.unwrap_err().code, Code::Conflict);
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_and_a_snapshot_carry_on() {
    let (_database, client) = with_a_and_z().await;
    let (mut holder, mut snapshot) =
        (begin(&client), client.transaction(Options::snapshot()).unwrap());
    snapshot.get("a", None).await.unwrap();
    holder.add("z", 1).await.unwrap();
    let splitting = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        client.split("m").await.and(holder.commit().await).unwrap();
    };
    assert_eq!(tokio::join!(client.add("z", 1), splitting).0, Ok(3));
    assert_eq!(snapshot.get("z", None).await.unwrap().unwrap(), "1");
}

#[tokio::test(start_paused = true)]
async fn staged_writes_go_to_their_halves_whether_open_or_prepared() {
    for (is_prepared, commits) in [(false, true), (true, true), (true, false)] {
        let (mut database, client) = with_a_and_z().await;
        let mut tx = begin(&client);
        let keys = ["b", "y", "c", "x", "d", "w"];
        for key in keys {
            tx.put(key, vec![b'.'; 600_000]).await.unwrap();
        }
        if is_prepared {
            tx.prepare("large").await.unwrap();
        }
        client.split("m").await.unwrap();
        if is_prepared {
            database.crash().await;
            assert!(is_locked(&client, "b").await && is_locked(&client, "y").await);
        }
        match (is_prepared, commits) {
            (false, _) => tx.commit().await.unwrap(),
            (true, true) => client.commit_prepared("large").await.unwrap(),
            (true, false) => client.rollback_prepared("large").await.unwrap(),
        }
        database.restart().await;
        let contents = database.contents().await.replace('.', "");
        assert_eq!(contents, if commits { "a=1 b= c= d= w= x= y= z=1" } else { "a=1 z=1" });
    }
}

#[tokio::test(start_paused = true)]
async fn an_outcome_is_found_in_the_half_that_got_its_key() {
    let (mut database, client) = with_a_and_z().await;
    let committer = database.connect().await;
    committer.client.put("z", "2").await.unwrap();
    client.split("m").await.and(client.split("x").await).unwrap();
    database.crash().await;
    let txn = Bytes::copy_from_slice(committer.begun().last().unwrap().as_bytes());
    let unknown = Error::new(Code::CommitUnknown, "").with_txn(txn).with_key(b"z");
    assert_eq!(client.resolve(&unknown).await, Ok(true));
}

#[tokio::test(start_paused = true)]
async fn the_sum_of_an_add_is_kept_when_its_transaction_has_come_to_span_both_halves() {
    let (mut database, client) = with_a_and_z().await;
    let link = Link::open(&*database.connect().await.dialer(), "").await.unwrap();
    let call =
        async |kind| link.call(pb::Request { timeout_ms: 0, kind: Some(kind) }).await.unwrap().kind;
    let add = pb::operation::Kind::Add(pb::Add { key: "z".into(), delta: 1 });
    let adding =
        pb::Execute { operations: vec![pb::Operation { kind: Some(add) }], ..Default::default() };
    let first = pb::Execute { begin: Some(pb::Begin::default()), ..adding.clone() };
    let Some(Answer::Executed(pb::Executed { txn, .. })) = call(Asked::Execute(first)).await else {
        panic!()
    };
    client.split("m").await.unwrap();
    let end = Some(pb::execute::End::Commit(pb::Commit::default()));
    call(Asked::Execute(pb::Execute { txn: txn.clone(), end, ..adding })).await;
    let answer = call(Asked::Resolve(pb::Resolve { txn, anchor: "z".into() })).await;
    assert_eq!(answer, Some(Answer::Resolution(pb::Resolution { applied: true, sum: Some(3) })));
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_after_any_write_of_a_split_loses_nothing() {
    for changes in 0.. {
        let (mut database, client) = with_a_and_z().await;
        database.disk.fail_after(changes);
        let is_done = tokio::select! {
            () = database.failed() => false,
            split = client.split("m") => split.is_ok(),
        };
        database.crash().await;
        client.split("m").await.unwrap();
        client.add("z", 1).await.unwrap();
        assert_eq!(database.contents().await, "a=1 z=2");
        if is_done {
            break;
        }
    }
}
