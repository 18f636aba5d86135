//! A power cut after each number of changes to the disk.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::sleep;
use troth_client::{Client, KeyRange, Options, Result, Scan, Transaction};

use crate::database::Database;

/// Long enough for the commit records, which follow behind the acknowledgement.
const AFTERMATH: Duration = Duration::from_millis(50);

/// Runs `work` on a disk that fails after `changes`, and cuts the power. Returns whether the work
/// was acknowledged, and whether the disk lasted through all of it.
async fn cut_short(
    database: &mut Database,
    changes: u32,
    work: impl Future<Output = Result<()>>,
) -> (bool, bool) {
    database.disk.fail_after(changes);
    let (failed, mut acknowledged) = (database.failed(), false);
    let work = async {
        acknowledged = work.await.is_ok();
        sleep(AFTERMATH).await;
    };
    let lasted = tokio::select! {
        biased;
        () = failed => false,
        () = work => true,
    };
    database.cut_power().await;
    assert!(acknowledged || !lasted, "the work failed on a sound disk");
    (acknowledged, lasted)
}

async fn assert_all_or_nothing(
    before: &[(&'static str, &'static str)],
    after: &str,
    body: impl AsyncFn(&mut Transaction) -> Result<()>,
) {
    let keys: Vec<_> = before.iter().map(|(key, _)| *key).collect();
    for (split_at, optimistic) in itertools::iproduct!([&[], &keys[1..]], [false, true]) {
        let mut outcomes = BTreeSet::new();
        for changes in 0.. {
            let mut database = Database::create(split_at.iter().copied()).await;
            let client = database.client().await;
            client.put_many(before.iter().copied()).await.unwrap();
            let before = database.contents().await;

            let work = async {
                let mut tx = client.transaction(Options { optimistic, ..Options::default() })?;
                body(&mut tx).await?;
                tx.commit().await
            };
            let (acknowledged, lasted) = cut_short(&mut database, changes, work).await;
            database.start().await;
            let found = database.contents().await;
            assert!(found == after || (found == before && !acknowledged), "{changes}: {found}");
            database.crash().await;
            assert_eq!(database.contents().await, found, "a second crash changed the outcome");
            outcomes.insert(found);
            if lasted {
                break;
            }
        }
        assert_eq!(outcomes.len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_transfer_is_all_or_nothing() {
    assert_all_or_nothing(&[("a", "100"), ("b", "100")], "a=0 b=200", async |tx| {
        tx.add("a", -100).await?;
        tx.add("b", 100).await.map(drop)
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_purchase_debits_credits_and_ships_or_does_none_of_them() {
    let before = [("book", "in-stock"), ("buyer", "100"), ("shop", "0")];
    assert_all_or_nothing(&before, "book=shipped buyer=60 shop=40", async |tx| {
        tx.add("buyer", -40).await?;
        tx.add("shop", 40).await?;
        tx.put("book", "shipped").await
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_xa_transaction_is_never_lost_once_prepared_and_never_half_decided() {
    let mut outcomes = BTreeSet::new();
    for changes in 0.. {
        let mut database = Database::create(["b"]).await;
        let (client, mut was_prepared) = (database.client().await, false);
        let work = async {
            let mut tx = client.transaction(Options::default())?;
            tx.put_many([("a", "1"), ("b", "2")]).await?;
            tx.prepare("xid").await?;
            was_prepared = true;
            client.commit_prepared("xid").await
        };
        let (was_committed, lasted) = cut_short(&mut database, changes, work).await;
        database.start().await;

        let client = database.client().await;
        let is_listed = !client.prepared().await.unwrap().is_empty();
        assert!(!(is_listed && was_committed));
        let commits = client.commit_prepared("xid").await.is_ok();
        assert!(commits || !(was_prepared || is_listed), "{changes}");
        assert_eq!(database.contents().await, if commits { "a=1 b=2" } else { "" }, "{changes}");
        outcomes.insert((is_listed, commits));
        if lasted {
            break;
        }
    }
    assert_eq!(outcomes.len(), 3);
}

const LARGE_KEYS: usize = 200;

/// Six megabytes, which is three checkpoints' worth.
async fn write_large(client: &Client) -> Result<Transaction> {
    let mut tx = client.transaction(Options::default())?;
    tx.put_many((0..LARGE_KEYS).map(|n| (format!("k{n:03}"), vec![b'v'; 30_000]))).await?;
    Ok(tx)
}

async fn count_under_lock(database: &mut Database) -> usize {
    let mut tx = database.client().await.transaction(Options::default()).unwrap();
    tx.scan(Scan::new(KeyRange::default())).await.unwrap().len()
}

#[tokio::test(start_paused = true)]
async fn a_large_transaction_cut_short_leaves_no_trace_even_if_recovery_is_cut_short_too() {
    let mut database = Database::create(["k100"]).await;
    let client = database.client().await;
    client.put("k000", "old").await.unwrap();
    let before = database.store_bytes();
    let _open = write_large(&client).await.unwrap();
    assert!(database.store_bytes() > before + (2 << 20), "no checkpoint wrote part of it");
    database.cut_power().await;

    let mut interrupted = 0;
    loop {
        database.disk.fail_after(interrupted);
        let lasted = database.try_start().await.is_ok()
            && tokio::time::timeout(Duration::from_secs(2), database.failed()).await.is_err();
        database.cut_power().await;
        if lasted {
            break;
        }
        interrupted += 1;
    }
    assert!(interrupted > 2);
    database.start().await;
    assert_eq!(database.contents().await, "k000=old");
}

#[tokio::test(start_paused = true)]
async fn the_commit_of_a_large_transaction_is_all_or_nothing() {
    for split_at in [None, Some("k100")] {
        let mut counts = BTreeSet::new();
        // Every step of the commit itself, and then ever fewer of the thousands that drain it.
        for changes in (0..8).chain((3..).map(|n| 1 << n)) {
            let mut database = Database::create(split_at).await;
            let mut tx = write_large(&database.client().await).await.unwrap();
            sleep(AFTERMATH).await;
            let (acknowledged, lasted) = cut_short(&mut database, changes, tx.commit()).await;
            database.start().await;
            let count = count_under_lock(&mut database).await;
            assert!(count == LARGE_KEYS || (count == 0 && !acknowledged), "{changes}: {count}");
            counts.insert(count);
            if lasted {
                break;
            }
        }
        assert_eq!(counts.len(), 2);
    }
}
