//! The node's log and store, and the memory budget of the shards above them.

pub(crate) mod upkeep;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use troth_engine::shard::Shard;
use troth_engine::store::{Incoming, Store};
use troth_engine::wal::{self, Wal};
use troth_engine::{Error, GroupId, Result};

use crate::Budget;
use crate::life::Life;
use crate::metrics::Metrics;
use crate::replica::Core;
use crate::seams::{DiskWorker, Seams};

pub(crate) struct Storage {
    pub wal: Wal,
    pub store: Arc<Store>,
    pub worker: DiskWorker,
    budget: Budget,
    life: Life,
    metrics: Metrics,
    /// Held through a checkpoint, and while a snapshot replaces a shard.
    cores: Mutex<BTreeMap<GroupId, Arc<Mutex<Core>>>>,
    checkpoint_failure: OnceLock<Error>,
    /// The memory taken by what has been applied since the last checkpoint began.
    active_bytes: AtomicUsize,
    is_full: Notify,
    has_room: Notify,
}

impl Storage {
    /// Opens the log and the store. Only in a folder that `is_new` may they be missing.
    pub fn open(
        seams: &Seams,
        budget: Budget,
        is_new: bool,
        life: Life,
        metrics: Metrics,
    ) -> Result<Self> {
        let options =
            wal::Options { segment_bytes: budget.segment_bytes, salt: seams.random.next() };
        if is_new {
            Wal::create(&*seams.disk, options)?;
            Store::create(&*seams.disk)?;
        }
        Ok(Self {
            store: Arc::new(Store::open(&*seams.disk, budget.cache_bytes)?),
            wal: Wal::open(seams.disk.clone(), options)?,
            worker: seams.disk_worker,
            budget,
            life,
            metrics,
            cores: Mutex::default(),
            checkpoint_failure: OnceLock::new(),
            active_bytes: AtomicUsize::new(0),
            is_full: Notify::new(),
            has_room: Notify::new(),
        })
    }

    /// Runs a job that waits for the disk. If it fails, the node stops.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let storage = self.clone();
        self.or_stop(self.worker.run(move || job(&storage)).await)
    }

    pub fn or_stop<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.life.fail(error))
    }

    /// Calls `on_synced`, from another thread, once all that is in the log now is durable.
    pub fn when_synced(self: &Arc<Self>, on_synced: impl FnOnce(Result<()>) + Send + 'static) {
        let life = self.life.clone();
        if self
            .wal
            .when_synced(move |result| on_synced(result.inspect_err(|error| life.fail(error))))
        {
            let storage = self.clone();
            let flush = move || {
                storage.metrics.wal_sync_duration.observe_closure_duration(|| storage.wal.flush())
            };
            self.worker.spawn(move || while flush() {});
        }
    }

    pub async fn sync(self: &Arc<Self>) -> Result<()> {
        let (sender, synced) = oneshot::channel();
        self.when_synced(move |result| drop(sender.send(result)));
        synced.await.expect("the log keeps a waiter until it has told it")
    }

    /// The state of `group` as of its last checkpoint. From now on it is checkpointed with the rest.
    pub fn load(&self, group: GroupId) -> Result<Arc<Mutex<Core>>> {
        let mut cores = self.cores.lock();
        let core = Arc::new(Mutex::new(Core::new(Shard::new(self.store.load(group)?))));
        cores.insert(group, core.clone());
        Ok(core)
    }

    /// A failure leaves the shards frozen, so it is final.
    pub fn checkpoint(&self) -> Result<()> {
        let cores = self.cores.lock();
        self.checkpoint_failure.get().cloned().map_or(Ok(()), Err)?;
        self.write_checkpoint(&cores)
            .map_err(|error| self.checkpoint_failure.get_or_init(|| error).clone())
    }

    fn write_checkpoint(&self, cores: &BTreeMap<GroupId, Arc<Mutex<Core>>>) -> Result<()> {
        let _timer = self.metrics.checkpoint_duration.start_timer();
        self.active_bytes.store(0, Relaxed);
        let frozen: Vec<_> = cores.values().map(|core| core.lock().shard.freeze()).collect();
        self.has_room.notify_waiters();
        // The write-ahead rule: the store never gets ahead of the log.
        self.wal.sync()?;
        let written = self.store.checkpoint(&frozen)?;
        cores.values().zip(written).for_each(|(core, stored)| core.lock().shard.thaw(stored));
        Ok(())
    }

    pub fn install(&self, group: GroupId, snapshot: Incoming) -> Result<()> {
        let cores = self.cores.lock();
        let shard = Shard::new(snapshot.install(group)?);
        *cores[&group].lock() = Core::new(shard);
        self.metrics.snapshots_installed.inc();
        Ok(())
    }

    pub fn note_applied(&self, bytes: usize) {
        if self.active_bytes.fetch_add(bytes, Relaxed) + bytes >= self.budget.memtable_bytes {
            self.is_full.notify_one();
        }
    }

    /// Back-pressure on large transactions, which sets in first so that small ones keep flowing.
    pub async fn room_for_bulk(&self) {
        self.room_below(self.budget.memtable_bytes).await;
    }

    pub async fn room_to_apply(&self) {
        self.room_below(self.budget.memtable_bytes / 3 * 4).await;
    }

    async fn room_below(&self, limit: usize) {
        while self.active_bytes.load(Relaxed) >= limit {
            let has_room = self.has_room.notified();
            if self.active_bytes.load(Relaxed) >= limit {
                tokio::select! {
                    biased;
                    () = has_room => {}
                    () = self.life.stopped() => return,
                }
            }
        }
    }
}
