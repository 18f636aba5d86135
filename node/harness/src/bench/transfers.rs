//! Transfers between accounts on different shards: lock and read both, write both, commit.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::future::try_join_all;
use troth_client::{Client, KeyRange, Lock, Options, Scan};

use crate::{key, percentiles, three_nodes};

const ACCOUNTS: u64 = 30_000;
const OPENING_BALANCE: i64 = 1_000;

pub async fn run(troth: &Path, scale: f64) -> Result<()> {
    let cluster = three_nodes(troth).await?;
    let client = cluster.client().await?;
    client.put_many((0..ACCOUNTS).map(|number| (key(number), OPENING_BALANCE.to_string()))).await?;

    for (clients, seconds) in [(64, 20.0), (1, 5.0)] {
        let duration = Duration::from_secs_f64(seconds * scale);
        let until = Instant::now() + duration;
        let runs =
            try_join_all((0..clients).map(|seed| transfer_until(&client, seed, until))).await?;
        let mut latencies = runs.concat();
        let rate = latencies.len() as f64 / duration.as_secs_f64();
        println!(
            "transfers, {clients} at once: {rate:.0} a second, {}",
            percentiles(&mut latencies)
        );
    }

    let rows =
        client.transaction(Options::snapshot())?.scan(Scan::new(KeyRange::default())).await?;
    let total = rows.into_iter().map(|(_, value)| balance(Some(value))).sum::<Result<i64>>()?;
    ensure!(total == ACCOUNTS as i64 * OPENING_BALANCE, "the total changed to {total}");
    Ok(())
}

fn balance(value: Option<Bytes>) -> Result<i64> {
    Ok(str::from_utf8(&value.context("an account is missing")?)?.parse()?)
}

async fn transfer_until(client: &Client, seed: u64, until: Instant) -> Result<Vec<Duration>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut latencies = Vec::new();
    while Instant::now() < until {
        let from = random.u64(..ACCOUNTS);
        let to = random.u64(..ACCOUNTS / 3) * 3 + (from + random.u64(1..3)) % 3;
        let (accounts, began) = ([key(from), key(to)], Instant::now());
        let transfer = client.run(Options::default(), async |tx| {
            let balances = tx.get_many(accounts.clone(), Some(Lock::Update)).await?;
            for ((account, value), change) in accounts.iter().zip(balances).zip([-1, 1]) {
                let balance = balance(value)
                    .map_err(|error| troth_client::Error::invalid(error.to_string()))?;
                tx.put(account.clone(), (balance + change).to_string()).await?;
            }
            Ok(())
        });
        transfer.await?;
        latencies.push(began.elapsed());
    }
    Ok(latencies)
}
