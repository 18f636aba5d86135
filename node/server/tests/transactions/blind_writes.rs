//! Lone writes to one key, which hold it together.

use std::time::Duration;

use futures::future::join_all;
use itertools::Itertools;
use tokio::time::sleep;
use troth_client::{Code, Lock, Options};

use crate::database::Database;

const ADDS: i64 = 200;

#[tokio::test(start_paused = true)]
async fn adds_to_one_key_share_their_syncs_and_each_gets_a_sum_of_its_own() {
    let mut database = Database::create(["b"]).await;
    let client = database.client().await;
    client.put("n", "0").await.unwrap();

    // One at a time, each would change the disk at least twice.
    database.disk.fail_after(ADDS as u32 / 2);
    let sums = join_all((0..ADDS).map(|_| client.add("n", 1))).await;
    itertools::assert_equal(sums.into_iter().map(Result::unwrap).sorted(), 1..=ADDS);
    database.crash().await;
    assert_eq!(database.contents().await, format!("n={ADDS}"));
}

#[tokio::test(start_paused = true)]
async fn they_wait_for_a_transaction_that_has_read_the_key() {
    for lock in [Lock::Share, Lock::Update] {
        let mut database = Database::create(["b"]).await;
        let client = database.client().await;
        let mut tx = client.transaction(Options::default()).unwrap();
        tx.get("n", Some(lock)).await.unwrap();
        let holding = async {
            sleep(Duration::from_secs(1)).await;
            tx.put("n", "10").await.unwrap();
            tx.commit().await.unwrap();
        };
        let (sums, ()) = tokio::join!(join_all([1, 1].map(|n| client.add("n", n))), holding);
        itertools::assert_equal(sums.into_iter().map(Result::unwrap).sorted(), [11, 12]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_add_that_another_write_spoils_gets_the_error_that_it_would_have_got_alone() {
    let mut database = Database::create(["b"]).await;
    let client = database.client().await;
    client.put("n", (i64::MAX - 3).to_string()).await.unwrap();
    let sums = join_all((0..5).map(|_| client.add("n", 1))).await;
    let (sums, errors): (Vec<_>, Vec<_>) = sums.into_iter().partition_result();
    itertools::assert_equal(sums.into_iter().sorted(), i64::MAX - 2..=i64::MAX);
    assert_eq!(errors.iter().map(|error| error.code).collect_vec(), [Code::LimitExceeded; 2]);

    client.put("n", "0").await.unwrap();
    let (put, add) = tokio::join!(client.put("n", "text"), client.add("n", 1));
    assert_eq!((put, add.unwrap_err().code), (Ok(()), Code::NotAnInteger));
}
