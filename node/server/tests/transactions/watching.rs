//! Following the changes to a range.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use itertools::Itertools;
use tokio::time::{Instant, sleep};
use troth_client::{Change, Client, Code, KeyRange, Options, Watch, Write};
use troth_wire::limits;

use crate::database::{Database, fast_forward, text};
use crate::trio::Trio;

const WAIT: Duration = Duration::from_secs(2);

/// Those up to a wait in vain.
async fn changes(watch: &mut Watch) -> Vec<Change> {
    let (mut changes, mut quiet_since) = (Vec::new(), Instant::now());
    while quiet_since.elapsed() < WAIT {
        let page = watch.next(WAIT).await.unwrap();
        if !page.is_empty() {
            quiet_since = Instant::now();
        }
        changes.extend(page);
    }
    changes
}

/// With a bar between commits.
fn shown(changes: &[Change]) -> String {
    let show = |change: &Change| match &change.write {
        Write::Key(key, Some(value)) => format!("{}={}", text(key), text(value)),
        Write::Key(key, None) => format!("-{}", text(key)),
        Write::DeleteRange(KeyRange { start, end }) => {
            format!("-{}..{}", text(start), text(end.as_deref().unwrap_or_default()))
        }
    };
    let commits = changes.chunk_by(|a, b| a.timestamp == b.timestamp);
    commits.map(|commit| commit.iter().map(show).join(" ")).join(" | ")
}

async fn watching(range: KeyRange) -> (Database, Client, Watch) {
    let mut database = Database::create(["m"]).await;
    let client = database.client().await;
    client.put("b", "before").await.unwrap();
    let watch = client.watch(range).await.unwrap();
    (database, client, watch)
}

#[tokio::test(start_paused = true)]
async fn commits_come_in_order_across_shards_and_nothing_else_does() {
    let (_database, client, mut watch) = watching(KeyRange::new("b", "y")).await;
    client.put("x", "1").await.unwrap();
    client.put_many([("a", "2"), ("c", "2"), ("w", "2"), ("z", "2")]).await.unwrap();
    let mut undone = client.transaction(Options::default()).unwrap();
    undone.add("d", 1).await.unwrap();
    drop(undone);
    client.add("c", 1).await.unwrap();
    client.delete("x").await.unwrap();
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.delete_range(KeyRange::default()).await.unwrap();
    tx.put("c", "again").await.unwrap();
    tx.commit().await.unwrap();
    let expected = "x=1 | c=2 w=2 | c=3 | -x | -b..m -m..y c=again";
    assert_eq!(shown(&changes(&mut watch).await), expected);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_watch_is_woken_by_a_commit_of_either_kind() {
    let (_database, client, mut watch) = watching(KeyRange::default()).await;
    for keys in [vec!["a"], vec!["a", "z"]] {
        let (began, delay) = (Instant::now(), Duration::from_millis(700));
        let writing = async {
            sleep(delay).await;
            client.put_many(keys.iter().map(|key| (*key, "1"))).await.unwrap();
        };
        let (seen, ()) = tokio::join!(watch.next(WAIT), writing);
        assert_eq!(seen.unwrap().len(), keys.len());
        assert!(began.elapsed() < delay + Duration::from_millis(50));
    }
}

#[tokio::test(start_paused = true)]
async fn a_prepared_transaction_holds_nothing_up_and_comes_when_it_commits() {
    let (_database, client, mut watch) = watching(KeyRange::default()).await;
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.put_many([("a", "xa"), ("z", "xa")]).await.unwrap();
    tx.prepare("xid").await.unwrap();
    client.put("c", "1").await.unwrap();
    assert_eq!(shown(&changes(&mut watch).await), "c=1");
    client.commit_prepared("xid").await.unwrap();
    assert_eq!(shown(&changes(&mut watch).await), "a=xa z=xa");
}

#[tokio::test(start_paused = true)]
async fn it_resumes_after_any_change_through_a_split_a_restart_and_a_crash() {
    let (mut database, client, mut watch) = watching(KeyRange::default()).await;
    client.put_many([("a", "1"), ("k", "1"), ("z", "1")]).await.unwrap();
    client.delete_range(KeyRange::new("a", "l")).await.unwrap();
    client.split("f").await.unwrap();
    client.put_many([("a", "2"), ("k", "2")]).await.unwrap();
    database.restart().await;
    database.client().await.put("k", "3").await.unwrap();
    database.crash().await;
    fast_forward(Duration::from_secs(120)).await;

    let all = changes(&mut watch).await;
    assert_eq!(shown(&all), "a=1 k=1 z=1 | -a..l | a=2 k=2 | k=3");
    for (index, change) in all.iter().enumerate() {
        let mut resumed =
            client.resume_watch(KeyRange::default(), change.position.clone()).unwrap();
        assert_eq!(changes(&mut resumed).await, all[index + 1..]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_transaction_comes_whole_and_ahead_of_later_commits() {
    let (_database, client, mut watch) = watching(KeyRange::default()).await;
    let keys = (0..6_000).map(|number| Bytes::from(format!("c/{number:05}"))).collect_vec();
    let writing = async {
        let mut tx = client.transaction(Options::default()).unwrap();
        for part in keys.chunks(1_000) {
            tx.put_many(part.iter().map(|key| (key.clone(), vec![0; 1_000]))).await.unwrap();
        }
        tx.commit().await.unwrap();
        client.put("a", "").await.unwrap();
    };
    let (seen, ()) = tokio::join!(changes(&mut watch), writing);
    let seen = seen.into_iter().map(|change| match change.write {
        Write::Key(key, _) => key,
        other => panic!("{other:?}"),
    });
    itertools::assert_equal(seen, keys.iter().cloned().chain(["a".into()]));
}

#[tokio::test(start_paused = true)]
async fn a_position_that_cannot_be_served_is_refused_and_never_skips_changes() {
    let (_database, client, watch) = watching(KeyRange::prefix("a")).await;
    let resume = async |prefix: &'static str, position: &[u8]| {
        let mut watch = client.resume_watch(KeyRange::prefix(prefix), position.to_vec().into())?;
        watch.next(Duration::ZERO).await
    };
    assert_eq!(resume("b", watch.position()).await.unwrap_err().code, Code::SnapshotTooOld);
    client.put("b", "unwatched").await.unwrap();
    client.watch(KeyRange::prefix("b")).await.unwrap();
    assert_eq!(resume("b", watch.position()).await.unwrap_err().code, Code::SnapshotTooOld);
    for position in [&b""[..], b"short", &[0xff; 9]] {
        assert_eq!(resume("a", position).await.unwrap_err().code, Code::InvalidArgument);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shard_takes_only_so_many_ranges() {
    let (_database, client, _) = watching(KeyRange::prefix("a")).await;
    for number in 1..limits::WATCHED_RANGES {
        client.watch(KeyRange::prefix(format!("a{number}"))).await.unwrap();
    }
    let refusal = client.watch(KeyRange::prefix("b")).await.err().unwrap();
    assert_eq!(refusal.code, Code::LimitExceeded);
    client.watch(KeyRange::prefix("a")).await.unwrap();
    client.watch(KeyRange::prefix("z")).await.unwrap();
}

/// Each piece of news ends a watcher's wait in one shard, and leaves it waiting in all the others.
#[tokio::test(start_paused = true)]
async fn busy_watchers_of_many_shards_leave_room_between_nodes_for_transactions() {
    const WRITES: usize = 20;
    let bounds = (1..60).map(|shard| Bytes::from(vec![shard])).collect_vec();
    let trio = Trio::split_at(bounds.clone()).await;
    let client = trio.connect(|to| (to == "0").then_some(0)).await;
    let watch = client.watch(KeyRange::default()).await.unwrap();
    let watchers = vec![watch; 60].into_iter().map(|mut watch| async move {
        let mut seen = 0;
        while seen < WRITES {
            seen += watch.next(WAIT).await.unwrap().len();
        }
    });
    let writer = async {
        for key in &bounds[..WRITES] {
            sleep(Duration::from_millis(20)).await;
            let began = Instant::now();
            let mut tx = client.transaction(Options::default()).unwrap();
            tx.add(key.clone(), 1).await.unwrap();
            tx.commit().await.unwrap();
            assert!(began.elapsed() < WAIT / 4, "a write took {:?}", began.elapsed());
        }
    };
    tokio::join!(join_all(watchers), writer);
}
