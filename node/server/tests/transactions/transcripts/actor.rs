//! One client of a script: makes its calls, and puts their results into words.

use std::collections::BTreeMap;

use bytes::Bytes;
use itertools::Itertools;
use troth_client::{Client, Options, Result, Retry, Savepoint, Transaction};

use super::step::Call;
use crate::database::text;

pub struct Actor {
    client: Client,
    autocommits: bool,
    attempts: Retry,
    tx: Option<Transaction>,
    savepoints: BTreeMap<String, Savepoint>,
    pub last_error: String,
}

/// `Client` and `Transaction` have these calls in common, but no trait.
macro_rules! write_to {
    ($target:expr, $call:expr) => {
        match $call {
            Call::Put(pairs) => $target.put_many(pairs).await.map(ok),
            Call::Insert(key, value) => $target.insert(key, value).await.map(ok),
            Call::Delete(key) => $target.delete(key).await.map(ok),
            Call::DeleteRange(range) => $target.delete_range(range).await.map(ok),
            Call::Add(key, delta) => $target.add(key, delta).await.map(|sum| sum.to_string()),
            Call::CompareAndSet(key, expected, new) => {
                $target.compare_and_set(key, expected, new).await.map(|done| done.to_string())
            }
            _ => panic!("this client cannot make that call"),
        }
    };
}

impl Actor {
    pub fn new(client: Client, autocommits: bool, options: Options) -> Self {
        let (savepoints, last_error) = Default::default();
        let attempts = Retry::new(client.clone(), options, None);
        Self { client, autocommits, attempts, tx: None, savepoints, last_error }
    }

    /// Drops the transaction. The next call begins another.
    pub fn start_over(&mut self, options: Options) {
        *self = Self::new(self.client.clone(), self.autocommits, options);
    }

    pub async fn perform(&mut self, call: Call) -> String {
        let result =
            if self.autocommits { self.on_its_own(call).await } else { self.within(call).await };
        result.unwrap_or_else(|error| {
            self.last_error = error.message;
            format!("{:?}", error.code)
        })
    }

    async fn on_its_own(&mut self, call: Call) -> Result<String> {
        let client = &self.client;
        match call {
            Call::Get(keys, None) => Ok(values(&keys, client.get_many(keys.clone(), None).await?)),
            Call::Scan(scan) => client.transaction(Options::snapshot())?.scan(scan).await.map(rows),
            Call::Count(scan) => {
                client.transaction(Options::snapshot())?.scan(scan).await.map(counts)
            }
            Call::Batch(batch) => client.apply(batch).await.map(ok),
            Call::CommitPrepared(xid) => client.commit_prepared(&xid).await.map(ok),
            Call::RollbackPrepared(xid) => client.rollback_prepared(&xid).await.map(ok),
            Call::Prepared => Ok(list(client.prepared().await?.into_iter().map(|p| p.xid))),
            write => write_to!(client, write),
        }
    }

    async fn within(&mut self, call: Call) -> Result<String> {
        let tx = match &mut self.tx {
            Some(tx) => tx,
            none => {
                // A fresh timestamp in each id makes the later of two transactions the younger.
                self.client.get_many(Vec::<Bytes>::new(), None).await?;
                none.insert(self.attempts.begin()?)
            }
        };
        match call {
            Call::Get(keys, lock) => Ok(values(&keys, tx.get_many(keys.clone(), lock).await?)),
            Call::Scan(scan) => tx.scan(scan).await.map(rows),
            Call::Count(scan) => tx.scan(scan).await.map(counts),
            Call::Savepoint(name) => Ok(ok(self.savepoints.insert(name, tx.savepoint()?))),
            Call::RollbackTo(name) => tx.rollback_to(self.savepoints[&name]).await.map(ok),
            Call::Release(name) => {
                tx.release(self.savepoints[&name]);
                Ok("ok".into())
            }
            Call::Commit => tx.commit().await.map(|()| "committed".into()),
            Call::Rollback => {
                tx.rollback();
                Ok("rolled back".into())
            }
            Call::Abandon => tx.abandon().await.map(|()| "rolled back".into()),
            Call::Retry => {
                self.attempts.pause_after(tx);
                Ok(ok(self.tx.take()))
            }
            Call::Prepare(xid) => tx.prepare(&xid).await.map(|()| "prepared".into()),
            write => write_to!(tx, write),
        }
    }
}

fn ok<T>(_: T) -> String {
    "ok".into()
}

fn list(mut items: impl Iterator<Item = String>) -> String {
    Some(items.join(" ")).filter(|list| !list.is_empty()).unwrap_or("nothing".into())
}

/// Leaves out the padding that `fill` adds.
fn word(bytes: &[u8]) -> String {
    let word = text(bytes.trim_ascii_end());
    if word.is_empty() || word.contains(' ') { format!("\"{word}\"") } else { word }
}

fn values(keys: &[Bytes], values: Vec<Option<Bytes>>) -> String {
    let values = values.iter().map(|value| value.as_deref().map_or("none".into(), word));
    list(keys.iter().zip(values).map(|(key, value)| format!("{}={value}", word(key))))
}

fn rows(rows: Vec<(Bytes, Bytes)>) -> String {
    list(rows.iter().map(|(key, value)| format!("{}={}", word(key), word(value))))
}

fn counts(rows: Vec<(Bytes, Bytes)>) -> String {
    let values = rows.iter().map(|(_, value)| word(value)).sorted().dedup_with_count();
    list(values.map(|(count, value)| format!("{count}*{value}")))
}
