//! The limits that keep a node's memory bounded, however much is asked of it.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};
use troth_wire::link::{self, Frame, Frames};
use troth_wire::{Error, Result};

use crate::Budget;

/// Transactions whose first request is running. Later requests are not held up, as they free locks.
const RUNNING: usize = 4_096;
const QUEUED: usize = 16_384;
const LONGEST_QUEUEING: Duration = Duration::from_secs(1);
/// Memory is counted in these. Less than one is bounded by the number of calls in flight.
pub(crate) const UNIT_BYTES: usize = 1 << 10;

pub(crate) fn overloaded(what: &str) -> Error {
    Error::unavailable(format!("the node is overloaded, with too many {what}; try again later"))
}

pub(crate) struct Allowances {
    running: Semaphore,
    queued: Semaphore,
    /// Clients' requests, and the writes that their open transactions have left with leaders.
    pub requests: Allowance,
    /// Answers that have yet to be sent. They are apart so that neither waits for the other.
    pub to_clients: Allowance,
    pub to_peers: Allowance,
}

impl Allowances {
    pub fn new(budget: Budget) -> Self {
        Self {
            running: Semaphore::new(RUNNING),
            queued: Semaphore::new(QUEUED),
            requests: Allowance::of(budget.traffic_bytes),
            to_clients: Allowance::of(budget.traffic_bytes / 2),
            to_peers: Allowance::of(budget.traffic_bytes / 2),
        }
    }

    /// Waits, in order of arrival, until a new transaction may start.
    pub async fn turn(&self) -> Result<SemaphorePermit<'_>> {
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
    units: usize,
}

impl Allowance {
    fn of(bytes: usize) -> Self {
        let units = (bytes / UNIT_BYTES).min(u32::MAX as usize);
        Self { free: Arc::new(Semaphore::new(units)), units }
    }

    pub fn bytes(&self) -> usize {
        self.units * UNIT_BYTES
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

    /// Takes `bytes` more, unless there is no room for them now.
    pub fn try_load(&mut self, allowance: &Allowance, bytes: usize) -> bool {
        let lacking = self.units_lacking(allowance, bytes);
        if lacking > 0 {
            let Ok(more) = allowance.free.clone().try_acquire_many_owned(lacking) else {
                return false;
            };
            self.add(more);
        }
        self.loaded_bytes += bytes;
        true
    }

    /// Waits until `bytes` more can be loaded.
    pub async fn make_room(
        &mut self,
        allowance: &Allowance,
        bytes: usize,
        deadline: Instant,
    ) -> Result<()> {
        // Those who hold a part and wait for more could all be waiting for each other.
        let soon = self.held.as_ref().map_or(deadline, |_| Instant::now() + LONGEST_QUEUEING);
        let more = allowance.free.clone().acquire_many_owned(self.units_lacking(allowance, bytes));
        let more = timeout_at(deadline.min(soon), more).await.ok().and_then(|more| more.ok());
        self.add(more.ok_or_else(|| overloaded("answers that are waiting to be read"))?);
        Ok(())
    }

    pub fn merge(&mut self, other: Self) {
        self.loaded_bytes += other.loaded_bytes;
        other.held.into_iter().for_each(|more| self.add(more));
    }

    /// One that is larger than the whole allowance takes all of it.
    fn units_lacking(&self, allowance: &Allowance, bytes: usize) -> u32 {
        let needed = ((self.loaded_bytes + bytes) / UNIT_BYTES).min(allowance.units);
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
