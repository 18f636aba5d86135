//! A load of transfers that can be audited.
//!
//! Besides moving money, each transfer adds one to a ledger entry of its own, in the same
//! transaction. The entry therefore counts how often the transfer was applied: it must be one if
//! the client was told so, and absent if the client was told otherwise. The balances must be what
//! replaying the ledger gives, which catches lost updates and half-applied transfers.

mod audit;
mod traffic;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use troth_client::{Client, Error, Lock, Options, Transaction};

pub use self::audit::Audit;
pub use self::traffic::Traffic;

const OPENING_BALANCE: i64 = 1_000;

/// Accounts, and a record of what clients were told about their transfers. Clones share both.
#[derive(Clone)]
pub struct Bank {
    accounts: usize,
    options: Options,
    lock: Option<Lock>,
    next_id: Arc<AtomicU64>,
    receipts: Arc<Mutex<Vec<Receipt>>>,
}

#[derive(Clone, Copy, Debug)]
struct Transfer {
    id: u64,
    from: usize,
    to: usize,
    amount: i64,
}

#[derive(Clone)]
struct Receipt {
    transfer: Transfer,
    outcome: Result<(), Error>,
}

impl Bank {
    /// Opens two or more accounts. Their keys start with letters that are spread evenly from `a`
    /// to `z`, so splitting at `i` and `r` gives three shards a third each.
    pub async fn open(client: &Client, accounts: usize) -> Result<Self> {
        let (next_id, receipts) = Default::default();
        let (options, lock) = (Options::default(), Some(Lock::Update));
        let bank = Self { accounts, options, lock, next_id, receipts };
        let keys: Vec<String> = bank.account_keys().collect();
        for keys in keys.chunks(10_000) {
            client
                .put_many(keys.iter().map(|key| (key.clone(), OPENING_BALANCE.to_string())))
                .await?;
        }
        Ok(bank)
    }

    /// Makes transfers read plainly under `options`, instead of locking for update.
    pub fn with_plain_reads(self, options: Options) -> Self {
        Self { options, lock: None, ..self }
    }

    /// The key of each account's balance.
    pub fn account_keys(&self) -> impl Iterator<Item = String> {
        (0..self.accounts).map(|account| self.account_key(account))
    }

    /// The sum of the balances, in every consistent view.
    pub fn total(&self) -> i64 {
        OPENING_BALANCE * self.accounts as i64
    }

    /// Adds up the balances with a call for each, so that only a true snapshot gives the total.
    pub async fn read_total(&self, client: &Client, options: Options) -> Result<i64, Error> {
        let mut tx = client.transaction(options)?;
        let mut total = 0;
        for key in self.account_keys() {
            total += integer(tx.get(key, None).await?.as_deref())?;
        }
        Ok(total)
    }

    /// Moves a random amount between two random accounts, and keeps the outcome for the audit.
    pub async fn transfer(&self, client: &Client) -> Result<(), Error> {
        let from = fastrand::usize(..self.accounts);
        let to = (from + fastrand::usize(1..self.accounts)) % self.accounts;
        let id = self.next_id.fetch_add(1, Relaxed);
        let transfer = Transfer { id, from, to, amount: fastrand::i64(1..=100) };

        let keys = [self.account_key(from), self.account_key(to), self.entry_key(&transfer)];
        let (keys, deltas) = (keys.map(Bytes::from), [-transfer.amount, transfer.amount, 1]);
        let lock = self.lock;
        let body = async move |tx: &mut Transaction| {
            let old = tx.get_many(keys.clone(), lock).await?;
            let mut writes = Vec::new();
            for ((key, old), delta) in keys.iter().zip(old).zip(deltas) {
                writes.push((key.clone(), (integer(old.as_deref())? + delta).to_string()));
            }
            tx.put_many(writes).await
        };
        let outcome = client.run(self.options.clone(), body).await;
        self.receipts.lock().push(Receipt { transfer, outcome: outcome.clone() });
        outcome
    }

    fn account_key(&self, account: usize) -> String {
        let letter = char::from(b'a' + (account * 26 / self.accounts) as u8);
        format!("{letter}/account/{account:08}")
    }

    fn entry_key(&self, transfer: &Transfer) -> String {
        format!("{}/ledger/{}", self.account_key(transfer.from), transfer.id)
    }
}

/// Missing counts as zero.
fn integer(value: Option<&[u8]>) -> Result<i64, Error> {
    let text = String::from_utf8_lossy(value.unwrap_or(b"0"));
    text.parse().map_err(|_| Error::invalid(format!("the bank holds {text:?}, not an integer")))
}
