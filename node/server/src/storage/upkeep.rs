//! When to checkpoint, and how much of the log to keep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;
use troth_engine::{GroupId, Result};

use super::Storage;
use crate::Node;
use crate::life::every;
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(250);
/// Under a trickle of writes, this bounds what a restart has to apply again.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// How often garbage alone is reason enough for a checkpoint.
const PURGE_INTERVAL: Duration = Duration::from_secs(10);
const PURGE_INTERVAL_WHEN_FULL: Duration = Duration::from_secs(1);
/// For a live follower that is catching up, the log may grow to this many times its usual size.
const CATCH_UP_FACTOR: usize = 16;

/// Checkpoints are costly for each page that they touch, so they are as rare as the budget allows.
pub(crate) async fn checkpoint_when_due(node: Arc<Node>) {
    let storage = &node.storage;
    let log_bytes = storage.budget.kept_segments as u64 * u64::from(storage.budget.segment_bytes);
    let mut ticks = every(TICK);
    let (mut last, mut logged_by_last) = (Instant::now(), 0);
    let mut last_search = last;
    loop {
        tokio::select! {
            biased;
            () = storage.is_full.notified() => {}
            _ = ticks.tick() => {}
        }
        let is_full = storage.is_disk_full.load(Relaxed);
        if is_full {
            node.shards().for_each(|replica| replica.core.lock().shard.cut_feed());
        }
        let logged = storage.wal.appended_bytes();
        let active_bytes = storage.active_bytes.load(Relaxed);
        let can_wait =
            active_bytes < storage.budget.memtable_bytes && logged - logged_by_last < 2 * log_bytes;
        if can_wait && would_crowd_disk(&node) {
            continue;
        }
        let mut is_due = storage.store.has_backlog()
            || active_bytes >= storage.budget.memtable_bytes
            || logged - logged_by_last >= log_bytes
            || (last.elapsed() >= CHECKPOINT_INTERVAL && logged > logged_by_last);
        if !is_due
            && last_search.elapsed()
                >= if is_full { PURGE_INTERVAL_WHEN_FULL } else { PURGE_INTERVAL }
        {
            (is_due, last_search) =
                ((is_full && active_bytes > 0) || has_garbage(&node), Instant::now());
        }
        if is_due && storage.run(checkpoint).await.is_ok() {
            (last, last_search, logged_by_last) = (Instant::now(), Instant::now(), logged);
            storage.log_may_shrink.notify_one();
        }
    }
}

/// On a crowded disk, a checkpoint waits until no snapshot can want the values that were just
/// deleted. It would otherwise have to copy them all, or end those snapshots.
pub(crate) fn would_crowd_disk(node: &Node) -> bool {
    let mut cores = node.storage.groups().into_iter().filter_map(|group| node.storage.core(group));
    node.storage.history_room.lock().is_some()
        && cores.any(|core| core.lock().shard.would_keep_history())
}

fn checkpoint(storage: &Storage) -> Result<()> {
    storage.checkpoint().inspect(|()| return_freed_memory())
}

/// glibc keeps what is freed in the arena of the thread that allocated it. Memtables and cached
/// pages come from many threads, so without this each arena would grow to the whole budget.
fn return_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[expect(unsafe_code, reason = "malloc_trim has no preconditions, and no safe wrapper")]
    unsafe {
        libc::malloc_trim(0);
    }
}

fn has_garbage(node: &Node) -> bool {
    node.replicas().iter().any(|replica| {
        let shard = &replica.core.lock().shard;
        node.storage.or_stop(shard.checkpoint().has_garbage(shard.state())).unwrap_or(false)
    })
}

/// It follows each checkpoint at once, since a small disk can fill between two ticks.
pub(crate) async fn truncate_log(node: Arc<Node>) {
    let storage = &node.storage;
    let mut ticks = every(TICK);
    loop {
        tokio::select! {
            biased;
            () = storage.log_may_shrink.notified() => {}
            _ = ticks.tick() => {}
        }
        let is_full = storage.is_disk_full.load(Relaxed);
        let keep = if is_full { 1 } else { storage.budget.kept_segments };
        let most = if is_full { keep } else { most_segments(storage) };
        let segments = storage.wal.segment_count();
        if segments <= keep {
            continue;
        }
        let purge = async |(group, target): (GroupId, u64)| {
            let replica = node.replica(group).ok()?;
            let spared = replica.slowest_follower().filter(|_| segments <= most);
            replica.purge_log(spared.map_or(target, |matched| target.min(matched))).await;
            Some((group, stuck_index(storage, &replica)?))
        };
        let stuck = join_all(storage.wal.purge_targets(keep).into_iter().map(purge)).await;
        let stuck_at = stuck.into_iter().flatten().collect();
        let _ =
            storage.run(move |storage| free_segments(storage, segments - keep, &stuck_at)).await;
    }
}

fn most_segments(storage: &Storage) -> usize {
    let factor = if storage.is_disk_full.load(Relaxed) { 1 } else { CATCH_UP_FACTOR };
    storage.budget.kept_segments * factor
}

/// Whether an entry is past keeping, even for a live follower that has yet to get it.
pub(crate) fn is_overdue(storage: &Storage, group: GroupId, index: u64) -> bool {
    let checkpointed = || storage.core(group)?.lock().shard.checkpoint().state().applied;
    storage.wal.segments_needed_by(group, index) > Some(most_segments(storage))
        && checkpointed().is_some_and(|id| id.index >= index)
}

/// The index beyond which a group's entries wait for a majority, if all before are checkpointed.
fn stuck_index(storage: &Storage, replica: &Replica) -> Option<u64> {
    let committed = storage.wal.group_state(replica.group).committed;
    let checkpointed = replica.core.lock().shard.checkpoint().state().applied;
    (checkpointed >= committed).then(|| checkpointed.map_or(0, |id| id.index + 1))
}

/// A group without a majority must not pin the log of all the others, so its entries are carried.
fn free_segments(storage: &Storage, count: usize, stuck_at: &BTreeMap<GroupId, u64>) -> Result<()> {
    let may_carry = |group, index| stuck_at.get(&group).is_some_and(|&first| index >= first);
    for _ in 0..count {
        if !storage.wal.free_oldest(may_carry)? {
            break;
        }
    }
    Ok(())
}
