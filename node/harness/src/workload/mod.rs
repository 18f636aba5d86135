//! Clients that use every kind of transaction at once, and write down what they see.

mod audit;
mod lists;
mod scripts;
mod ticker;
mod watcher;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use troth_client::{Client, Code, Error};

use self::scripts::Script;
pub use self::watcher::Watcher;
use crate::history::{Element, ListKey, Outcome, Time, Txn};

const SHARDS: ListKey = 3;
const KEYS_A_SHARD: ListKey = 16;
/// Keys come into use as the run goes on, so that scans keep meeting new ones.
const TXNS_A_KEY: u64 = 40;
/// Events in one millisecond are told apart by a count below this.
const TIME_A_MS: Time = 1_000_000;

/// Which kinds of transaction the clients run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Everything,
    /// Those that are one strictly serializable step on the lists. The audit leaves their history
    /// unchecked, so that another checker gets to see a bad one too.
    Strict,
}

pub struct Workload {
    mix: Mix,
    began: Instant,
    serial: AtomicU64,
    is_stopping: AtomicBool,
    highest_ticks: Mutex<BTreeMap<usize, i64>>,
    /// The xids whose managers have not seen them end.
    open_xids: Mutex<BTreeSet<String>>,
    log: Mutex<Log>,
}

#[derive(Default)]
struct Log {
    txns: Vec<Txn>,
    attempted: BTreeSet<(ListKey, Element)>,
    /// Commits whose outcome can be looked up: the transaction's index, and the error.
    unknown: Vec<(usize, Error)>,
    /// What each `add` to the counter returned, unless it was dropped half-way.
    adds: Vec<Option<troth_client::Result<i64>>>,
}

fn name(key: ListKey) -> Bytes {
    format!("k/{key:03}").into()
}

impl Workload {
    pub fn new(mix: Mix) -> Self {
        Self {
            mix,
            began: Instant::now(),
            serial: AtomicU64::new(1),
            is_stopping: AtomicBool::new(false),
            highest_ticks: Mutex::default(),
            open_xids: Mutex::default(),
            log: Mutex::default(),
        }
    }

    pub fn split_at() -> Vec<Bytes> {
        (1..SHARDS).map(|shard| name(shard * KEYS_A_SHARD)).collect()
    }

    /// A place to split at, among or between the keys that are written.
    pub fn busy_key(random: &mut Rng) -> Bytes {
        match random.u8(..4) {
            0 => scripts::among_bulk(random),
            _ => name(random.u32(..SHARDS) * KEYS_A_SHARD + random.u32(1..6)),
        }
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Runs one transaction after another until told to stop. An error is a broken promise.
    pub async fn drive(self: Arc<Self>, client: Client, mut random: Rng) -> Result<()> {
        let longest_rest_ms = [20, 100, 200][random.usize(..3)];
        while !self.is_stopping.load(Relaxed) {
            // Now and then the caller stops waiting, wherever the transaction has got to.
            let limit = Duration::from_millis(if random.u8(..20) == 0 {
                random.u64(..60)
            } else {
                u64::MAX
            });
            let mut script = Script::new(&self, &client, random.fork());
            let result = timeout(limit, script.run()).await;
            self.record(script.into_txn(), result.ok())?;
            sleep(Duration::from_millis(random.u64(..longest_rest_ms))).await;
        }
        Ok(())
    }

    /// `result` says whether it committed, and is `None` if it was dropped half-way.
    fn record(&self, mut txn: Txn, result: Option<Result<bool>>) -> Result<()> {
        let log = &mut *self.log.lock();
        txn.outcome = match result.map(|result| result.map_err(anyhow::Error::downcast::<Error>)) {
            None => Outcome::Unknown,
            Some(Ok(true)) => Outcome::Committed(self.now()),
            Some(Ok(false)) => Outcome::Aborted,
            Some(Err(Ok(error))) if error.code == Code::CommitUnknown => {
                log.unknown.extend(error.key.is_some().then_some((log.txns.len(), error)));
                Outcome::Unknown
            }
            Some(Err(Ok(error))) if is_expected(&error) => Outcome::Aborted,
            Some(Err(Ok(error))) => bail!("{} failed with {:?}: {error}", txn.label, error.code),
            Some(Err(Err(broken))) => return Err(broken.context(txn.label)),
        };
        tracing::debug!(id = log.txns.len(), ?txn);
        log.txns.push(txn);
        Ok(())
    }

    fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Relaxed)
    }

    fn now(&self) -> Time {
        self.began.elapsed().as_millis() as Time * TIME_A_MS + self.next_serial()
    }

    fn random_key(&self, random: &mut Rng) -> ListKey {
        let newest = (self.log.lock().txns.len() as u64 / TXNS_A_KEY) as ListKey + 1;
        random.u32(..SHARDS) * KEYS_A_SHARD
            + newest.saturating_sub(random.u32(..3)) % (KEYS_A_SHARD - 1)
    }
}

/// The errors that faults and contention may cause. Each means that nothing was applied.
fn is_expected(error: &Error) -> bool {
    error.is_retryable()
        || matches!(error.code, Code::LockTimeout | Code::Unavailable | Code::SnapshotTooOld)
}
