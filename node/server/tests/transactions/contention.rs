//! Many clients on few keys, with real threads and a real disk.

use bytes::Bytes;
use futures::future::join_all;
use troth_client::{Client, Options};
use troth_server::Embedded;

const CLIENTS: u64 = 64;
const TRANSFERS_EACH: usize = 5;
const ACCOUNTS: usize = 10;

fn account(number: usize) -> Bytes {
    format!("account/{number}").into()
}

fn balance(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

/// Returns what the client has added to each account.
async fn make_transfers(client: &Client, options: &Options, seed: u64) -> [i64; ACCOUNTS] {
    let (mut random, mut added) = (fastrand::Rng::with_seed(seed), [0; ACCOUNTS]);
    for _ in 0..TRANSFERS_EACH {
        let (from, amount) = (random.usize(..ACCOUNTS), random.i64(1..100));
        let to = (from + random.usize(1..ACCOUNTS)) % ACCOUNTS;
        let transfer = client.run(options.clone(), async |tx| {
            let source = balance(tx.get(account(from), None).await?);
            let target = balance(tx.get(account(to), None).await?);
            tx.put(account(from), (source - amount).to_string()).await?;
            tx.put(account(to), (target + amount).to_string()).await
        });
        transfer.await.unwrap();
        added[from] -= amount;
        added[to] += amount;
    }
    added
}

async fn assert_all_transfers_finish(options: Options) {
    for split_at in [vec![], vec![account(3), account(6)]] {
        let folder = tempfile::tempdir().unwrap();
        let embedded = Embedded::open(folder.path(), &split_at).await.unwrap();
        let addresses = vec![Embedded::ADDRESS.into()];
        let client = Client::connect_through(embedded.dialer(), addresses, None);
        let client = client.await.unwrap();

        let added =
            join_all((0..CLIENTS).map(|seed| make_transfers(&client, &options, seed))).await;
        for number in 0..ACCOUNTS {
            let found = balance(client.get(account(number), None).await.unwrap());
            assert_eq!(found, added.iter().map(|added| added[number]).sum::<i64>());
        }
        embedded.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn read_then_write_transfers_over_hot_keys_all_finish_with_locks() {
    assert_all_transfers_finish(Options::default()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn read_then_write_transfers_over_hot_keys_all_finish_optimistically() {
    assert_all_transfers_finish(Options { optimistic: true, ..Options::default() }).await;
}
