//! Watching the disk, so that the node refuses more data while it can still work.
//!
//! A reserve file holds room for the log and for a checkpoint, whoever fills the disk. A write that
//! finds no room draws on it. The disk counts as full once little more than the reserve is left,
//! and then reads, deletes and restarts go on in that room.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use troth_engine::disk::Space;
use troth_engine::{Error, Result, store};

use super::Storage;
use crate::cluster::Condition;
use crate::{Budget, Node};

/// With more than this to spare, the reserve is only enough for the log.
const ROOMY_BYTES: u64 = 4 << 30;
const INTERVAL_WHEN_TIGHT: Duration = Duration::from_millis(20);
/// Left out of the reserve, for the file system's own bookkeeping.
const SLACK_BYTES: u64 = 1 << 20;
/// Finding the free pages in the store reads all of it, so that gets this share of the time.
const SURVEY_SHARE: u32 = 10;
const SHORTEST_SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a node that starts on a disk that looks full waits to learn of free pages in its store.
const FIRST_SURVEY_WAIT: Duration = Duration::from_secs(1);

/// In bytes.
#[derive(Clone, Copy)]
struct Room {
    /// What is free, and what is reserved.
    spare: u64,
    /// The free pages that the store has not given back to the disk.
    reusable: u64,
    /// To the writes that have been accepted, and are not in the store yet.
    promised: u64,
    /// What the log and one checkpoint may need.
    needed: u64,
}

impl Room {
    fn new(space: Space, budget: Budget, store_bytes: u64) -> Self {
        let memtable = budget.memtable_bytes as u64;
        let needed = log_bytes(budget) + 2 * memtable + store_bytes.min(8 * memtable);
        let spare = space.free + space.reserved;
        Self { spare, reusable: 0, promised: 0, needed: needed.min(space.size / 4) }
    }

    /// The pages that one checkpoint frees for the next are not counted.
    fn usable(self) -> u64 {
        self.spare + self.reusable.saturating_sub(self.needed / 2)
    }

    /// It takes more room to stop being full than to become so. What is promised must fit without
    /// the free pages, which may be of the wrong sizes.
    fn is_full(self, was_full: bool) -> bool {
        let margin = self.needed / if was_full { 4 } else { 8 };
        self.usable() < self.needed + margin || self.spare < self.promised + self.needed / 4
    }

    /// Half of what the log and the new versions leave, in pages that may be half empty. Free pages
    /// do not count: the store may grow in spite of them.
    fn for_history(self) -> u64 {
        self.spare.saturating_sub(self.needed / 2) / 4
    }
}

fn log_bytes(budget: Budget) -> u64 {
    2 * u64::from(budget.segment_bytes)
}

pub(crate) struct Watch {
    reusable: u64,
    /// What the store took of the disk when that was found.
    surveyed_bytes: u64,
    /// The free pages that were too scattered to give back.
    left_by_trim: u64,
    is_trimming: bool,
    next_survey: Instant,
    next_notice: Instant,
}

impl Watch {
    pub async fn start(node: &Node) -> Result<Self> {
        let (space, store_bytes) = node.storage.or_stop(measure(node))?;
        let mut watch = Self {
            reusable: 0,
            surveyed_bytes: store_bytes,
            left_by_trim: 0,
            is_trimming: false,
            next_survey: Instant::now(),
            next_notice: Instant::now(),
        };
        if Room::new(space, node.storage.budget, store_bytes).is_full(false)
            && let Ok(Ok((free, _))) = timeout(FIRST_SURVEY_WAIT, free_pages(node)).await
        {
            watch.reusable = free;
        }
        watch.look(node)?;
        Ok(watch)
    }

    pub async fn keep(mut self, node: Arc<Node>) {
        while let Ok(interval) = self.look(&node) {
            sleep(interval).await;
            if (node.storage.is_disk_full.load(Relaxed) || self.reusable > 0)
                && Instant::now() >= self.next_survey
                && node.storage.or_stop(self.survey(&node).await).is_err()
            {
                return;
            }
        }
    }

    /// Tops up the reserve, and tells the cluster if the disk is full. Returns when to look again.
    fn look(&mut self, node: &Node) -> Result<Duration> {
        let (space, store_bytes) = node.storage.or_stop(measure(node))?;
        let budget = node.storage.budget;
        let room = Room::new(space, budget, store_bytes);
        // A store that grows has used up its free pages since they were counted.
        if store_bytes > self.surveyed_bytes + room.needed / 8 {
            self.reusable = 0;
        }
        let room = Room { reusable: self.reusable, promised: promised(&node.storage), ..room };
        let is_tight = room.spare < ROOMY_BYTES;
        let wanted = if is_tight { room.needed } else { log_bytes(budget) };
        let possible = room.spare.saturating_sub(SLACK_BYTES).max(space.reserved);
        if wanted.min(possible).abs_diff(space.reserved) >= SLACK_BYTES {
            node.seams.disk.reserve(wanted.min(possible));
        }

        let was_full = node.storage.is_disk_full.load(Relaxed);
        // Writes that were let in during a trim would only wait for its end.
        let is_full = room.is_full(was_full) || (was_full && self.is_trimming);
        node.storage.is_disk_full.store(is_full, Relaxed);
        let is_crowded = is_full || (is_tight && room.spare < room.needed + store_bytes);
        *node.storage.history_room.lock() = is_crowded.then(|| room.for_history());
        match (was_full, is_full) {
            (false, true) => {
                tracing::error!(spare_bytes = room.spare, "the disk is full; refusing writes");
                node.storage.log_may_shrink.notify_one();
            }
            (true, false) => tracing::info!(spare_bytes = room.spare, "the disk has room again"),
            _ => {}
        }
        if is_full && Instant::now() >= self.next_notice {
            self.next_notice = Instant::now() + Condition::REPEATED_EVERY;
            node.announce(Condition::DiskFull);
        }
        if room.spare >= 2 * room.needed {
            self.reusable = 0;
        }
        Ok(if is_tight { INTERVAL_WHEN_TIGHT } else { Condition::REPEATED_EVERY })
    }

    /// Counts the store's free pages, and first gives them back to the disk if there are many.
    async fn survey(&mut self, node: &Node) -> Result<()> {
        let began = Instant::now();
        let (mut free, mut store_bytes) = self.watching(node, free_pages(node)).await?;
        let needed = Room::new(measure(node)?.0, node.storage.budget, store_bytes).needed;
        // A reader may have held pages the last time, so a full node always tries again.
        let is_full = node.storage.is_disk_full.load(Relaxed);
        self.left_by_trim = if is_full { 0 } else { self.left_by_trim.min(free) };
        if free > self.left_by_trim + needed / 2 {
            self.is_trimming = true;
            self.watching(node, trim(node)).await?;
            self.is_trimming = false;
            (free, store_bytes) = self.watching(node, free_pages(node)).await?;
            self.left_by_trim = free;
        }
        (self.reusable, self.surveyed_bytes) = (free, store_bytes);
        self.next_survey =
            Instant::now() + (began.elapsed() * SURVEY_SHARE).max(SHORTEST_SURVEY_INTERVAL);
        Ok(())
    }

    /// The disk goes on being watched during `job`.
    async fn watching<T>(&mut self, node: &Node, job: impl Future<Output = T>) -> T {
        let mut job = std::pin::pin!(job);
        loop {
            tokio::select! {
                biased;
                result = &mut job => return result,
                () = sleep(INTERVAL_WHEN_TIGHT) => drop(self.look(node)),
            }
        }
    }
}

/// It leaves room for the log's next segment and for the next checkpoint.
async fn trim(node: &Node) -> Result<()> {
    let disk = node.seams.disk.clone();
    let has_room = move |storage: &Storage| {
        let kept = u64::from(storage.budget.segment_bytes) + promised(storage);
        disk.space().is_ok_and(|space| space.free + space.reserved > kept)
    };
    node.storage.run(move |storage| storage.store.trim(|| has_room(storage))).await
}

/// What the writes that await a checkpoint may take, in pages that are half empty.
fn promised(storage: &Storage) -> u64 {
    2 * (storage.active_bytes.load(Relaxed) + storage.frozen_bytes.load(Relaxed)) as u64
}

/// In bytes, with what the store takes of the disk.
async fn free_pages(node: &Node) -> Result<(u64, u64)> {
    let live = node.storage.run(|storage| storage.store.live_bytes()).await?;
    measure(node).map(|(_, store_bytes)| (store_bytes.saturating_sub(live), store_bytes))
}

/// The disk's space, and what the store takes of it.
pub(crate) fn measure(node: &Node) -> Result<(Space, u64)> {
    let disk = &node.seams.disk;
    let measured = disk.space().and_then(|space| Ok((space, disk.used_bytes(store::NAME)?)));
    measured.map_err(|cause| Error::io(disk.path(store::NAME), cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_disk_is_full_near_the_reserve_unless_the_store_has_free_pages() {
        for (spare, reusable, was_full, is_full) in [
            (120, 0, false, false),
            (120, 0, true, true),
            (100, 50, false, true),
            (60, 120, true, false),
            (20, 900, false, true),
        ] {
            let room = Room { spare, reusable, promised: 0, needed: 100 };
            assert_eq!(room.is_full(was_full), is_full);
        }
    }

    #[test]
    fn free_pages_do_not_count_for_what_has_been_promised() {
        let room = Room { spare: 80, reusable: 900, promised: 50, needed: 100 };
        assert!(!room.is_full(false));
        assert!(Room { promised: 60, ..room }.is_full(false));
    }
}
