//! The workloads on Troth.

use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use troth_client::{Client, Error, KeyRange, Lock, Options, Scan};

use crate::{ACCOUNTS, Books, OPENING_BALANCE, SCANNED_ROWS, Subject};

/// The keys under a prefix. Consecutive rows go under `a`, `b` and `c` in turn, so that shards
/// which start there get a third each.
#[derive(Clone, Default)]
pub struct Keys(pub String);

impl Keys {
    const PARTS: [char; 3] = ['a', 'b', 'c'];

    fn table(&self, name: &str, row: u64) -> String {
        format!("{}{}/{name}/", self.0, Self::PARTS[row as usize % Self::PARTS.len()])
    }

    pub fn item(&self, row: u64) -> String {
        format!("{}{row:09}", self.table("item", row))
    }

    pub fn account(&self, row: u64) -> String {
        format!("{}{row:09}", self.table("account", row))
    }

    pub fn counter(&self) -> String {
        self.table("counter", 0)
    }

    /// The prefixes of the accounts.
    pub fn accounts(&self) -> impl Iterator<Item = String> {
        (0..Self::PARTS.len()).map(|part| self.table("account", part as u64))
    }
}

/// The decimal in `value`.
pub fn number(value: Option<&[u8]>) -> Result<i64, Error> {
    let number = value.and_then(|value| str::from_utf8(value).ok()?.parse().ok());
    number.ok_or_else(|| Error::invalid("an account is gone, or holds no number"))
}

/// Clones share their connections, as the threads or tasks of a program do.
#[derive(Clone)]
pub struct OnTroth {
    pub client: Client,
    pub keys: Keys,
}

impl Subject for OnTroth {
    async fn get(&mut self, item: u64) -> Result<Option<Bytes>> {
        Ok(self.client.get(self.keys.item(item), None).await?)
    }

    async fn put(&mut self, item: u64, value: &Bytes) -> Result<()> {
        Ok(self.client.put(self.keys.item(item), value.clone()).await?)
    }

    async fn transfer(&mut self, from: u64, to: u64) -> Result<()> {
        let accounts = [from, to].map(|row| Bytes::from(self.keys.account(row)));
        let transfer = self.client.run(Options::default(), async |tx| {
            let balances = tx.get_many(accounts.clone(), Some(Lock::Update)).await?;
            for ((account, balance), change) in accounts.iter().zip(balances).zip([-1, 1]) {
                tx.put(account.clone(), (number(balance.as_deref())? + change).to_string()).await?;
            }
            Ok(())
        });
        Ok(transfer.await?)
    }

    async fn add(&mut self) -> Result<()> {
        Ok(self.client.add(self.keys.counter(), 1).await.map(drop)?)
    }

    async fn scan(&mut self, first: u64) -> Result<usize> {
        let range = KeyRange { start: self.keys.item(first).into(), end: None };
        let scan = Scan::new(range).limit(SCANNED_ROWS as u64);
        Ok(self.client.transaction(Options::snapshot())?.scan(scan).await?.len())
    }

    async fn put_items(&mut self, items: Range<u64>, value: &Bytes) -> Result<()> {
        Ok(self.client.put_many(items.map(|item| (self.keys.item(item), value.clone()))).await?)
    }

    async fn open_accounts(&mut self) -> Result<()> {
        let accounts = (0..ACCOUNTS).map(|row| (self.keys.account(row), OPENING_BALANCE));
        let rows = accounts.chain([(self.keys.counter(), 0)]);
        Ok(self.client.put_many(rows.map(|(key, number)| (key, number.to_string()))).await?)
    }

    async fn books(&mut self) -> Result<Books> {
        let (mut snapshot, mut total) = (self.client.transaction(Options::snapshot())?, 0);
        for prefix in self.keys.accounts() {
            for (_, balance) in snapshot.scan(Scan::new(KeyRange::prefix(prefix))).await? {
                total += number(Some(&balance))?;
            }
        }
        let counter = number(snapshot.get(self.keys.counter(), None).await?.as_deref())?;
        Ok(Books { total, counter })
    }
}
