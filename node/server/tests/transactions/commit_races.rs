//! Something else happens at each step of a commit.
//!
//! On one thread, a commit takes the same turns of the scheduler every time. Each test starts one,
//! lets it have 0, 1, 2... turns, and then interferes.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinHandle;
use troth_client::{Client, Code, Error, Options, Result};

use crate::connection::Connection;
use crate::database::Database;

/// Turns to go on for after the client has its answer, since commit records follow behind.
const LATE_TURNS: usize = 50;

struct Race {
    /// Of the client that moves 100 from `a` to `b`.
    committer: Connection,
    commit: JoinHandle<Result<()>>,
    other: Client,
}

/// A turn is one poll of one task.
fn run<T>(test: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).event_interval(1).build().unwrap().block_on(test)
}

async fn allow(turns: usize) {
    assert!(turns < 1_000, "the commit gets nowhere");
    for turn in 0..turns {
        // openraft passes on a sync only once the clock has moved since the last.
        match turn % 16 {
            0 => tokio::time::advance(Duration::from_millis(1)).await,
            _ => tokio::task::yield_now().await,
        }
    }
}

/// `interfere` says whether the transfer must have happened, if it knows. Returns whether it did,
/// over all turns.
fn at_every_turn(interfere: impl AsyncFn(Race) -> Option<bool>) -> BTreeSet<bool> {
    [None, Some("b")].into_iter().flat_map(|split_at| run(races(split_at, &interfere))).collect()
}

async fn races(
    split_at: Option<&'static str>,
    interfere: &impl AsyncFn(Race) -> Option<bool>,
) -> Vec<bool> {
    let mut database = Database::create(split_at).await;
    let (mut outcomes, mut late_turns) = (Vec::new(), 0);
    while late_turns < LATE_TURNS {
        let (committer, other) = (database.connect().await, database.client().await);
        other.put_many([("a", "100"), ("b", "100")]).await.unwrap();
        let mut tx = committer.client.transaction(Options::default()).unwrap();
        tx.add("a", -100).await.unwrap();
        tx.add("b", 100).await.unwrap();
        let (commit, turns) = (tokio::spawn(async move { tx.commit().await }), outcomes.len());
        allow(turns).await;
        late_turns += usize::from(commit.is_finished());

        let expected = interfere(Race { committer, commit, other }).await;
        let found = database.contents().await;
        let happened = found == "a=0 b=200";
        assert!(happened || found == "a=100 b=100", "turn {turns}: {found}");
        assert_eq!(happened, expected.unwrap_or(happened), "turn {turns}");
        outcomes.push(happened);
    }
    outcomes
}

async fn committed(commit: JoinHandle<Result<()>>) -> bool {
    let result = commit.await.unwrap();
    result.inspect_err(|error| assert_eq!(error.code, Code::TransactionLost, "{error}")).is_ok()
}

#[test]
fn a_client_that_loses_its_connection_learns_what_became_of_its_commit() {
    let outcomes = at_every_turn(async |race| {
        race.committer.cut();
        Some(committed(race.commit).await)
    });
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_client_that_dies_leaves_all_or_nothing_and_no_lock() {
    let outcomes = at_every_turn(async |race| {
        race.commit.abort();
        race.committer.client.close();
        None
    });
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_cancelled_commit_leaves_all_or_nothing_and_no_lock() {
    let outcomes = at_every_turn(async |race| {
        race.commit.abort();
        let _ = race.commit.await;
        race.committer.client.get("a", None).await.unwrap();
        None
    });
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn the_answer_to_a_look_up_is_final_because_asking_bars_a_late_commit() {
    let outcomes = at_every_turn(async |race| {
        let txn = Bytes::copy_from_slice(race.committer.begun()[0].as_bytes());
        let unknown = Error::new(Code::CommitUnknown, "").with_txn(txn).with_key(b"a");
        let answer = race.other.resolve(&unknown).await.unwrap();
        assert_eq!(committed(race.commit).await, answer);
        assert_eq!(race.other.resolve(&unknown).await, Ok(answer));
        Some(answer)
    });
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn an_operators_abort_never_contradicts_a_commit() {
    let outcomes = at_every_turn(async |race| {
        let aborted = race.other.abort_transaction(&race.committer.begun()[0].to_string()).await;
        let committed = committed(race.commit).await;
        assert_ne!(aborted.is_ok(), committed, "{aborted:?}");
        Some(committed)
    });
    assert!(outcomes.contains(&true));
}

#[test]
fn a_snapshot_sees_all_of_a_commit_or_none_and_all_of_one_that_was_acknowledged() {
    at_every_turn(async |race| {
        let was_acknowledged = race.commit.is_finished();
        let mut snapshot = race.other.transaction(Options::snapshot()).unwrap();
        let first = snapshot.get_many(["a", "b"], None).await.unwrap();
        assert!(committed(race.commit).await);
        assert_eq!(snapshot.get_many(["a", "b"], None).await.unwrap(), first);

        let values = |a: &'static str, b: &'static str| [Some(a.into()), Some(b.into())];
        assert!(
            first == values("0", "200") || (first == values("100", "100") && !was_acknowledged)
        );
        Some(true)
    });
}

#[test]
fn once_one_read_has_seen_a_commit_every_later_read_does() {
    at_every_turn(async |race| {
        let a = race.other.get("a", None).await.unwrap().unwrap();
        let b = race.other.get("b", None).await.unwrap().unwrap();
        assert!(a == "100" || b == "200");
        Some(committed(race.commit).await)
    });
}

#[test]
fn the_locks_of_an_acknowledged_commit_time_nobody_out() {
    at_every_turn(async |race| {
        assert!(committed(race.commit).await);
        let impatient = Options { lock_timeout: Duration::ZERO, ..Options::default() };
        race.other.transaction(impatient).unwrap().get_many(["a", "b"], None).await.unwrap();
        Some(true)
    });
}

#[test]
fn an_autocommit_add_is_applied_once_wherever_its_connection_breaks() {
    run(async {
        let mut database = Database::create(["b"]).await;
        for turns in 0.. {
            let connection = database.connect().await;
            let client = connection.client.clone();
            let add = tokio::spawn(async move { client.add("a", 1).await });
            allow(turns).await;
            let was_answered = add.is_finished();
            connection.cut();
            assert_eq!(add.await.unwrap(), Ok(turns as i64 + 1));
            if was_answered {
                break;
            }
        }
    });
}
