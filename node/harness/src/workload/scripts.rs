//! The kinds of transaction. Each says whether it committed.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use fastrand::Rng;
use tokio::time::sleep;
use troth_client::{Client, Code, Error, Isolation, KeyRange, Lock, Options, Scan, Transaction};

use super::lists::{Lists, decode};
use super::{KEYS_A_SHARD, Mix, SHARDS, TIME_A_MS, Workload, name};
use crate::history::{ListKey, Moment, Outcome, Read, Txn};

pub const COUNTER: &str = "counter";
/// A large transaction replaces all keys under these, in the first shard and the last, and tags
/// them with what it appends to [`BULK_KEY`].
const BULK_PREFIXES: [&str; 2] = ["a/", "z/"];
pub const BULK_KEY: ListKey = KEYS_A_SHARD - 1;

pub struct Script<'a> {
    workload: &'a Workload,
    client: &'a Client,
    random: Rng,
    record: Txn,
}

impl<'a> Script<'a> {
    pub fn new(workload: &'a Workload, client: &'a Client, random: Rng) -> Self {
        let record = Txn {
            label: String::new(),
            began: workload.now(),
            outcome: Outcome::Unknown,
            reads: Vec::new(),
            appends: Vec::new(),
        };
        Self { workload, client, random, record }
    }

    pub fn into_txn(self) -> Txn {
        self.record
    }

    pub async fn run(&mut self) -> Result<bool> {
        match self.random.u8(..100) {
            0 if !self.is_strict() => self.replace_bulk().await,
            0..20 => self.snapshot().await,
            20..28 => self.get().await,
            28..36 if !self.is_strict() => self.count().await,
            _ => self.mixed().await,
        }
    }

    fn is_strict(&self) -> bool {
        self.workload.mix == Mix::Strict
    }

    fn begin(&mut self, kind: &str) -> Result<Transaction> {
        let (isolation, optimistic) = match self.random.u8(..if self.is_strict() { 6 } else { 10 })
        {
            0..4 => (Isolation::Serializable, false),
            4..6 => (Isolation::Serializable, true),
            6..8 => (Isolation::RepeatableRead, false),
            8 => (Isolation::ReadCommitted, false),
            _ => (Isolation::ReadUncommitted, false),
        };
        self.record.label =
            format!("{kind}, {isolation:?}{}", if optimistic { ", optimistic" } else { "" });
        let lock_timeout = Duration::from_millis([0, 100, 3_000, 3_000][self.random.usize(..4)]);
        Ok(self.client.transaction(Options {
            isolation,
            optimistic,
            lock_timeout,
            ..Options::default()
        })?)
    }

    async fn mixed(&mut self) -> Result<bool> {
        let (tx, random) = (self.begin("mixed")?, &mut self.random);
        let mut lists = Lists::new(self.workload, tx, &mut self.record);
        for _ in 0..random.usize(1..6) {
            let (key, other) = (self.workload.random_key(random), self.workload.random_key(random));
            let lock = [None, None, None, Some(Lock::Share), Some(Lock::Update)][random.usize(..5)];
            match random.u8(..20) {
                0..9 => drop(lists.append(key, lock).await?),
                9..14 => drop(lists.get(&[key, other], lock).await?),
                14..17 => {
                    lists
                        .scan(
                            key.min(other),
                            key.max(other) + 1,
                            random.usize(1..8),
                            random.bool(),
                            lock,
                        )
                        .await?
                }
                17..19 => lists.append_and_undo(key).await?,
                _ => sleep(Duration::from_millis(random.u64(..300))).await,
            }
        }
        let tx = lists.tx;
        self.end(tx).await
    }

    /// Stages its writes, or deletes a range that is too large to go key by key.
    async fn replace_bulk(&mut self) -> Result<bool> {
        let tx = self.begin("large")?;
        let mut lists = Lists::new(self.workload, tx, &mut self.record);
        let tag = lists.append(BULK_KEY, Some(Lock::Update)).await?;
        for prefix in BULK_PREFIXES {
            let (rows, padding) = [(3, 600_000), (300, 0), (2, 0)][self.random.usize(..3)];
            let value = Bytes::from(
                [&tag.to_le_bytes(), &u64::to_le_bytes(rows), &vec![0; padding][..]].concat(),
            );
            lists.tx.delete_range(KeyRange::prefix(prefix)).await?;
            lists
                .tx
                .put_many((0..rows).map(|row| (format!("{prefix}{row}/{tag}"), value.clone())))
                .await?;
            if self.random.u8(..3) == 0 {
                let savepoint = lists.tx.savepoint()?;
                lists
                    .tx
                    .put_many((0..rows).map(|row| (format!("{prefix}undone/{row}"), value.clone())))
                    .await?;
                lists.tx.rollback_to(savepoint).await?;
            }
        }
        let tx = lists.tx;
        self.end(tx).await
    }

    async fn end(&mut self, mut tx: Transaction) -> Result<bool> {
        match self.random.u8(..20) {
            0 => return Ok(false),
            // It gives up over what it read, which must then have been true.
            1 => {
                self.record.appends.clear();
                tx.abandon().await?;
            }
            2..4 => return self.manage(tx).await,
            _ => tx.commit().await?,
        }
        Ok(true)
    }

    async fn manage(&mut self, tx: Transaction) -> Result<bool> {
        self.record.label += ", XA";
        let xid = format!("xid-{}", self.workload.next_serial());
        self.workload.open_xids.lock().insert(xid.clone());
        let committed = self.prepare_and_decide(tx, &xid).await;
        self.workload.open_xids.lock().remove(&xid);
        committed
    }

    /// As an XA transaction manager, which asks until it has an answer to each step.
    async fn prepare_and_decide(&mut self, mut tx: Transaction, xid: &str) -> Result<bool> {
        let mut is_prepared = tx.prepare(xid).await.map(|()| true);
        while let Err(unknown @ Error { code: Code::CommitUnknown, .. }) = &is_prepared {
            is_prepared = self.client.resolve(unknown).await;
        }
        if !is_prepared? {
            return Ok(false);
        }
        let commit = self.random.u8(..4) > 0;
        sleep(Duration::from_millis(self.random.u64(..100))).await;
        loop {
            let decided = if commit {
                self.client.commit_prepared(xid).await
            } else {
                self.client.rollback_prepared(xid).await
            };
            let Err(error) = decided else { return Ok(commit) };
            ensure!(error.code == Code::CommitUnknown, "deciding {xid} failed: {error}");
        }
    }

    fn staleness(&mut self, kind: &str) -> Option<Duration> {
        let is_stale = !self.is_strict() && self.random.u8(..3) == 0;
        let stale_ms = is_stale.then(|| self.random.u64(100..3_000));
        self.record.label = format!("{kind}, stale {stale_ms:?}");
        // Each machine's clock may be a step ahead of another's.
        self.record.began =
            self.record.began.saturating_sub(stale_ms.map_or(0, |ms| ms + 2) * TIME_A_MS);
        stale_ms.map(Duration::from_millis)
    }

    async fn snapshot(&mut self) -> Result<bool> {
        let options = Options { stale: self.staleness("snapshot"), ..Options::snapshot() };
        let mut lists =
            Lists::new(self.workload, self.client.transaction(options)?, &mut self.record);
        let tag = lists.get(&[BULK_KEY], None).await?[0].last().copied();
        if self.random.u8(..10) == 0 {
            sleep(Duration::from_millis(self.random.u64(..2_000))).await;
        }
        lists.scan(0, SHARDS * KEYS_A_SHARD, usize::MAX, self.random.bool(), None).await?;
        if self.random.u8(..4) == 0 {
            check_bulk(&mut lists.tx, tag).await?;
        }
        Ok(true)
    }

    async fn get(&mut self) -> Result<bool> {
        let (key, stale) = (self.workload.random_key(&mut self.random), self.staleness("get"));
        let list = decode(self.client.get(name(key), stale).await?.as_ref());
        self.record.reads.push(Read { key, list, moment: Moment::Snapshot(0) });
        Ok(true)
    }

    async fn count(&mut self) -> Result<bool> {
        self.record.label = "add".into();
        let slot = {
            let adds = &mut self.workload.log.lock().adds;
            adds.push(None);
            adds.len() - 1
        };
        let result = self.client.add(COUNTER, 1).await;
        self.workload.log.lock().adds[slot] = Some(result.clone());
        Ok(result.is_ok())
    }
}

pub fn among_bulk(random: &mut Rng) -> Bytes {
    format!("{}{}", BULK_PREFIXES[random.usize(..BULK_PREFIXES.len())], random.u8(1..4)).into()
}

/// The bulk keys must be exactly those that the large transaction `tag` wrote.
pub async fn check_bulk(tx: &mut Transaction, tag: Option<u64>) -> Result<()> {
    for prefix in BULK_PREFIXES {
        let rows = tx.scan(Scan::new(KeyRange::prefix(prefix))).await?;
        let expected = [tag.unwrap_or(0), rows.len() as u64];
        let is_whole = rows.iter().all(|(_, value)| decode(Some(&value.slice(..16))) == expected);
        ensure!(
            is_whole && rows.is_empty() == tag.is_none(),
            "the {} keys under {prefix} are not those of {tag:?}",
            rows.len()
        );
    }
    Ok(())
}
