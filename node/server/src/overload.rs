//! The limits that keep a node's memory bounded, however much is asked of it.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};
use troth_wire::link::{self, Frame, Frames};
use troth_wire::{Error, Result};

use crate::Budget;

const RUNNING: usize = 4_096;
const QUEUED: usize = 16_384;
/// With these two, watches take no more than half of the calls on a link to a peer.
const WATCHES_READING: usize = 512;
const WAITS_FOR_NEWS: usize = 4_096;
/// How long anything waits for its turn or for memory, if it holds up others meanwhile.
pub(crate) const LONGEST_QUEUEING: Duration = Duration::from_secs(1);
/// This much of each ticket is not counted. The number of calls and transactions bounds it.
const FREE_BYTES: usize = 1 << 10;

fn overloaded(what: &str) -> Error {
    Error::unavailable(format!("the node is overloaded, with too many {what}"))
}

/// Each is apart from the others, so that none can starve another.
pub(crate) struct Allowances {
    pub readers: Turns,
    pub writers: Turns,
    pub watchers: Turns,
    /// One for each shard that is asked to hold a request until it has news.
    pub waits_for_news: Arc<Semaphore>,
    pub requests: Allowance,
    /// The writes that this gateway's open transactions have left with their leaders.
    pub buffers: Allowance,
    pub to_clients: Allowance,
    pub to_peers: Allowance,
}

impl Allowances {
    pub fn new(Budget { traffic_bytes, .. }: Budget) -> Self {
        Self {
            readers: Turns::new(RUNNING),
            writers: Turns::new(RUNNING),
            watchers: Turns::new(WATCHES_READING),
            waits_for_news: Arc::new(Semaphore::new(WAITS_FOR_NEWS)),
            requests: Allowance::new(traffic_bytes / 2, "large requests"),
            buffers: Allowance::new(traffic_bytes, "uncommitted writes"),
            to_clients: Allowance::new(traffic_bytes / 2, "answers waiting to be read"),
            to_peers: Allowance::new(traffic_bytes / 2, "answers waiting to be read"),
        }
    }
}

/// For requests that start new work. A transaction's later ones are not held up, as they free locks.
pub(crate) struct Turns {
    running: Semaphore,
    queued: Semaphore,
}

impl Turns {
    fn new(at_once: usize) -> Self {
        Self { running: Semaphore::new(at_once), queued: Semaphore::new(QUEUED) }
    }

    /// They are given in order of arrival.
    pub async fn take(&self) -> Result<SemaphorePermit<'_>> {
        if let Ok(turn) = self.running.try_acquire() {
            return Ok(turn);
        }
        let _queued = self.queued.try_acquire().map_err(|_| overloaded("requests"))?;
        let turn = timeout_at(Instant::now() + LONGEST_QUEUEING, self.running.acquire()).await;
        turn.ok().and_then(|turn| turn.ok()).ok_or_else(|| overloaded("requests"))
    }
}

/// An amount of memory.
pub(crate) struct Allowance {
    free: Arc<Semaphore>,
    pub bytes: usize,
    holds: &'static str,
}

impl Allowance {
    fn new(bytes: usize, holds: &'static str) -> Self {
        let bytes = bytes.min(u32::MAX as usize).min(Semaphore::MAX_PERMITS);
        Self { free: Arc::new(Semaphore::new(bytes)), bytes, holds }
    }
}

/// A share of one allowance. Dropping it gives that back.
#[derive(Default)]
pub(crate) struct Ticket {
    held: Option<OwnedSemaphorePermit>,
    /// How much of the share is in use.
    loaded_bytes: usize,
}

impl Ticket {
    pub fn bytes(&self) -> usize {
        self.loaded_bytes
    }

    pub fn is_counted(&self) -> bool {
        self.held.is_some()
    }

    /// Takes `bytes` more, unless there is no room for them now.
    fn try_load(&mut self, allowance: &Allowance, bytes: usize) -> bool {
        let lacking = self.bytes_lacking(allowance, bytes);
        if lacking > 0 {
            let Ok(more) = allowance.free.clone().try_acquire_many_owned(lacking) else {
                return false;
            };
            self.add(more);
        }
        self.loaded_bytes += bytes;
        true
    }

    /// Takes `bytes` more, as soon as there is room.
    pub async fn load(
        &mut self,
        allowance: &Allowance,
        bytes: usize,
        deadline: Instant,
    ) -> Result<()> {
        while !self.try_load(allowance, bytes) {
            self.make_room(allowance, bytes, deadline).await?;
        }
        Ok(())
    }

    /// Takes on an `answer` of that many `bytes`. One that finds no room is dropped, so that it is
    /// not held meanwhile, and `None` says that there is room to read it again.
    pub async fn carry<T>(
        &mut self,
        allowance: &Allowance,
        (bytes, answer): (usize, T),
        patience: Duration,
    ) -> Result<Option<T>> {
        if self.try_load(allowance, bytes) {
            return Ok(Some(answer));
        }
        drop(answer);
        self.make_room(allowance, bytes, Instant::now() + patience).await.map(|()| None)
    }

    /// Waits until `bytes` more can be loaded.
    async fn make_room(
        &mut self,
        allowance: &Allowance,
        bytes: usize,
        deadline: Instant,
    ) -> Result<()> {
        // Those who hold a part and wait for more could all be waiting for each other.
        let soon = self.held.as_ref().map_or(deadline, |_| Instant::now() + LONGEST_QUEUEING);
        let more = allowance.free.clone().acquire_many_owned(self.bytes_lacking(allowance, bytes));
        let more = timeout_at(deadline.min(soon), more).await.ok().and_then(|more| more.ok());
        self.add(more.ok_or_else(|| overloaded(allowance.holds))?);
        Ok(())
    }

    /// One that is larger than the whole allowance takes all of it.
    fn bytes_lacking(&self, allowance: &Allowance, bytes: usize) -> u32 {
        let needed = (self.loaded_bytes + bytes).saturating_sub(FREE_BYTES).min(allowance.bytes);
        needed.saturating_sub(self.held.as_ref().map_or(0, |held| held.num_permits())) as u32
    }

    fn add(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.held {
            Some(held) => held.merge(more),
            None => self.held = Some(more),
        }
    }
}

/// Like [`link::serve`], where each answer holds a ticket until it has left.
pub(crate) fn serve<Q, A, F>(
    requests: Frames<Q>,
    stop: impl Future<Output = ()> + Send + 'static,
    handler: impl FnMut(Q) -> F + Send + 'static,
) -> Frames<A>
where
    Q: Send + 'static,
    A: Send + 'static,
    F: Future<Output = (A, Ticket)> + Send + 'static,
{
    let answers = link::serve(requests, stop, handler);
    answers
        .map(|Frame { id, body }| Frame { id, body: body.map(|(answer, _ticket)| answer) })
        .boxed()
}
