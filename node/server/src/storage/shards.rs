//! The shards in a node's storage: checkpointing, adding, replacing, splitting and removing them.
//!
//! Each of these holds `changing` throughout, so none ever sees another half done.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use troth_engine::shard::{Frozen, Shard, Split};
use troth_engine::store::{Checkpoint, Incoming};
use troth_engine::{Error, GroupId, LogId, Result, store};

use super::Storage;
use crate::replica::Core;
use crate::seams::Seams;

pub(crate) type SharedCore = Arc<Mutex<Core>>;

fn core_of(checkpoint: Checkpoint) -> SharedCore {
    Arc::new(Mutex::new(Core::new(Shard::new(checkpoint))))
}

impl Storage {
    /// Takes up every shard as of its last checkpoint.
    pub(super) fn load(&self, seams: &Seams) -> Result<()> {
        let mut cores = BTreeMap::new();
        for group in self.store.groups()? {
            match self.store.load(group)? {
                checkpoint if checkpoint.is_condemned() => self.finish_removing(group)?,
                checkpoint => drop(cores.insert(group, core_of(checkpoint))),
            }
        }
        if let Some(group) = self.wal.groups().into_iter().find(|group| !cores.contains_key(group))
        {
            let detail = format!("it lacks {group}, which the log has");
            return Err(Error::damaged(seams.disk.path(store::NAME), detail));
        }
        *self.cores.write() = cores;
        Ok(())
    }

    pub fn groups(&self) -> Vec<GroupId> {
        self.cores.read().keys().copied().collect()
    }

    pub fn core(&self, group: GroupId) -> Option<SharedCore> {
        self.cores.read().get(&group).cloned()
    }

    /// A replica's last jobs may run after it has been removed, or even replaced by another.
    fn holds(&self, group: GroupId, core: &SharedCore) -> bool {
        self.core(group).is_some_and(|held| Arc::ptr_eq(&held, core))
    }

    /// Starts an empty shard for each of `groups` that has none.
    pub fn add(&self, groups: &[GroupId]) -> Result<()> {
        let missing = || groups.iter().copied().filter(|&group| self.core(group).is_none());
        if missing().next().is_none() {
            return Ok(());
        }
        let _changing = self.changing.lock();
        self.store.add(groups)?;
        for group in missing() {
            let core = core_of(self.store.load(group)?);
            self.cores.write().insert(group, core);
        }
        Ok(())
    }

    /// The log and the store cannot drop it at once, so the store first notes that both will.
    pub fn remove(&self, group: GroupId) -> Result<()> {
        let _changing = self.changing.lock();
        self.cores.write().remove(&group);
        self.store.condemn(group)?;
        self.finish_removing(group)
    }

    fn finish_removing(&self, group: GroupId) -> Result<()> {
        self.wal.forget(group);
        self.wal.sync()?;
        self.store.remove(group)
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.write_checkpoint(&mut self.changing.lock(), None)
    }

    pub fn checkpoint_one(&self, group: GroupId) -> Result<()> {
        self.write_checkpoint(&mut self.changing.lock(), Some(group))
    }

    /// A failure leaves the shards frozen, so it is final.
    fn write_checkpoint(&self, failure: &mut Option<Error>, only: Option<GroupId>) -> Result<()> {
        failure.clone().map_or(Ok(()), Err)?;
        let _timer = self.metrics.checkpoint_duration.start_timer();
        let cores: Vec<_> = match only {
            Some(group) => self.core(group).into_iter().collect(),
            None => {
                self.frozen_bytes.store(self.active_bytes.swap(0, Relaxed), Relaxed);
                self.cores.read().values().cloned().collect()
            }
        };
        let mut frozen: Vec<_> = cores.iter().map(|core| core.lock().shard.freeze()).collect();
        self.has_room.notify_waiters();
        // The write-ahead rule: the store never gets ahead of the log.
        let written = self.wal.sync().and_then(|()| self.fit_history(&mut frozen));
        let written = written.and_then(|()| self.store.checkpoint(&frozen));
        let written = written.inspect_err(|error| *failure = Some(error.clone()))?;
        cores.iter().zip(written).for_each(|(core, stored)| core.lock().shard.thaw(stored));
        self.frozen_bytes.store(0, Relaxed);
        Ok(())
    }

    /// Running out of room would stop the node, so old snapshots give way.
    fn fit_history(&self, shards: &mut [Frozen]) -> Result<()> {
        let Some(mut room) = *self.history_room.lock() else { return Ok(()) };
        for shard in shards {
            let bytes = shard.history_bytes()?;
            if bytes <= room {
                room -= bytes;
            } else {
                tracing::warn!(bytes, "the disk has no room for old versions; ending snapshots");
                shard.give_up_history();
            }
        }
        Ok(())
    }

    pub fn install(&self, group: GroupId, core: &SharedCore, snapshot: Incoming) -> Result<()> {
        let _changing = self.changing.lock();
        if self.holds(group, core) {
            let shard = Shard::new(snapshot.install(group)?);
            *core.lock() = Core::new(shard);
            self.metrics.snapshots_installed.inc();
            self.shards_changed.notify_one();
        }
        Ok(())
    }

    /// Applies entry `id` of `group`. Both halves are durable afterwards, so it is never applied
    /// again. A new half that this node already has, from a snapshot, is left as it is.
    pub fn split(
        &self,
        (group, core): (GroupId, &SharedCore),
        id: LogId,
        split: &Split,
        membership: Bytes,
    ) -> Result<()> {
        let mut changing = self.changing.lock();
        if !self.holds(group, core) {
            return Ok(());
        }
        self.write_checkpoint(&mut changing, Some(group))?;
        let (whole, is_new) =
            (core.lock().shard.checkpoint().clone(), self.core(split.child).is_none());
        let left = self.store.split(&whole, id, split, is_new.then_some(membership))?;
        let right = is_new.then(|| self.store.load(split.child)).transpose()?;
        let right = core.lock().split(id, Shard::new(left), right.map(Shard::new));
        self.cores.write().extend(right.map(|core| (split.child, Arc::new(Mutex::new(core)))));
        self.metrics.splits.inc();
        self.shards_changed.notify_one();
        Ok(())
    }
}
