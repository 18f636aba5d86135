//! The node's log and store, and the memory budget of the shards above them.

pub(crate) mod room;
mod shards;
pub(crate) mod stall;
pub(crate) mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};
use troth_engine::store::Store;
use troth_engine::wal::{self, Wal};
use troth_engine::{Error, GroupId, Result};

pub(crate) use self::shards::SharedCore;
use crate::Budget;
use crate::life::Life;
use crate::metrics::Metrics;
use crate::seams::{DiskWorker, Seams};

pub(crate) struct Storage {
    pub wal: Wal,
    pub store: Arc<Store>,
    pub worker: DiskWorker,
    pub budget: Budget,
    /// A shard has been split, or replaced by a snapshot.
    pub shards_changed: Notify,
    /// A checkpoint has ended, or the disk has become full.
    log_may_shrink: Notify,
    pub is_disk_full: AtomicBool,
    /// What a checkpoint may add to the history, if the disk is crowded: near its end, and without
    /// room for a second copy of the store.
    pub history_room: Mutex<Option<u64>>,
    life: Life,
    metrics: Metrics,
    cores: RwLock<BTreeMap<GroupId, SharedCore>>,
    /// Guards the failure of a checkpoint, if one has failed.
    changing: Mutex<Option<Error>>,
    /// The memory taken by what has been applied since the last checkpoint began.
    active_bytes: AtomicUsize,
    /// The same for the checkpoint that is being written.
    frozen_bytes: AtomicUsize,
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
        let space = seams.disk.space().map_err(|cause| Error::io(seams.disk.path(""), cause))?;
        let budget = budget.for_disk(space.size);
        let options =
            wal::Options { segment_bytes: budget.segment_bytes, salt: seams.random.next() };
        if is_new {
            Wal::create(&*seams.disk, options)?;
            Store::create(&*seams.disk)?;
        }
        let storage = Self {
            store: Arc::new(Store::open(&*seams.disk, budget.cache_bytes)?),
            wal: Wal::open(seams.disk.clone(), options)?,
            worker: seams.disk_worker,
            budget,
            life,
            metrics,
            shards_changed: Notify::new(),
            log_may_shrink: Notify::new(),
            is_disk_full: AtomicBool::new(false),
            history_room: Mutex::default(),
            cores: RwLock::default(),
            changing: Mutex::default(),
            active_bytes: AtomicUsize::new(0),
            frozen_bytes: AtomicUsize::new(0),
            is_full: Notify::new(),
            has_room: Notify::new(),
        };
        storage.load(seams).map(|()| storage)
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
