//! Transactions that want the same keys.

use std::time::Duration;

use futures::future::join_all;
use troth_client::{Code, Options};
use troth_testbed::Bank;

use crate::rig::{KEYS, Rig, client_of, wait_for_no_locks};

const CLIENTS: usize = 64;
const TRANSFERS_EACH: usize = 10;

async fn all_finish_on_hot_keys(options: Options) {
    let rig = Rig::exclusive(3).await;
    let client = rig.connect().await;
    let bank = Bank::open(&client, 10).await.unwrap().with_plain_reads(options);
    let clients = join_all((0..CLIENTS).map(|_| rig.connect())).await;
    let working = clients.iter().map(async |client| {
        for _ in 0..TRANSFERS_EACH {
            bank.transfer(client).await.unwrap();
        }
    });
    join_all(working).await;
    assert_eq!(bank.audit(&client).await.unwrap().acknowledged, CLIENTS * TRANSFERS_EACH);
    wait_for_no_locks(&client).await;
}

#[tokio::test]
async fn sixty_four_locking_clients_on_ten_hot_keys_all_finish() {
    all_finish_on_hot_keys(Options::default()).await;
}

#[tokio::test]
async fn sixty_four_optimistic_clients_on_ten_hot_keys_all_finish() {
    all_finish_on_hot_keys(Options { optimistic: true, ..Options::default() }).await;
}

/// Each transaction has its own gateway, holds one key and wants the next, so no node sees the
/// whole cycle.
#[tokio::test]
async fn a_deadlock_across_shards_costs_one_transaction_and_names_the_cycle() {
    let rig = Rig::three_nodes().await;
    let options = Options { lock_timeout: Duration::from_secs(30), ..Options::default() };
    let mut transactions = Vec::new();
    for (node, key) in rig.nodes().iter().zip(KEYS) {
        let mut tx = client_of(node).await.transaction(options.clone()).unwrap();
        tx.add(key, 1).await.unwrap();
        transactions.push(tx);
    }
    let client = rig.connect().await;
    let listed = client.transactions().await.unwrap();

    let closing = transactions.iter_mut().enumerate().map(async |(index, tx)| {
        tx.add(KEYS[(index + 1) % KEYS.len()], 1).await?;
        tx.commit().await
    });
    let errors: Vec<_> = join_all(closing).await.into_iter().filter_map(Result::err).collect();
    let [error] = &errors[..] else { panic!("expected one victim: {errors:?}") };
    assert_eq!(error.code, Code::Deadlock, "{error}");
    assert_eq!(listed.len(), 3);
    for name in listed.iter().map(|txn| txn.id.as_str()).chain(KEYS) {
        assert!(error.message.contains(name), "{name} is not in: {error}");
    }
    let mut counts = client.get_many(KEYS, None).await.unwrap();
    counts.sort();
    assert_eq!(counts, ["1", "1", "2"].map(|count| Some(count.into())));
}
