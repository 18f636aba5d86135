//! The commands that a leader has yet to log.
//!
//! One entry is on its way at a time, and all that gathers meanwhile goes into the next. So a busy
//! group pays for a round of messages and syncs once for many transactions, and commands reach the
//! log in the order in which they were given.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};
use troth_engine::codec;
use troth_engine::shard::{Command, Effect};

use super::{Replica, Term};
use crate::participant::Leadership;
use crate::peer::{Fault, Outcome};
use crate::raft::Proposal;
use crate::router::time_until;

const ENTRY_BYTES: usize = 1 << 20;
/// With fewer commands than this under way, none is held back.
const BUSY: usize = 8;
const LONGEST_GATHERING: Duration = Duration::from_millis(1);
/// How long riders wait for a command to travel with.
const RIDERS_WAIT: Duration = Duration::from_millis(10);
const RIDERS_PATIENCE: Duration = Duration::from_secs(1);

/// It belongs to one leadership, and what is in it when that ends is never logged.
#[derive(Default)]
pub(crate) struct Outbox {
    /// Commands that nobody waits for, and that are safe to repeat. Each is logged ahead of all
    /// that is given after it, however many attempts that takes.
    riders: Vec<u8>,
    awaited: VecDeque<Awaited>,
}

struct Awaited {
    command: Vec<u8>,
    deadline: Instant,
    waiter: oneshot::Sender<Outcome<Effect>>,
}

impl Outbox {
    pub fn add_rider(&mut self, command: &Command) {
        self.riders.extend(codec::encode(command));
    }

    fn is_empty(&self) -> bool {
        self.riders.is_empty() && self.awaited.is_empty()
    }

    fn take_entry(&mut self) -> (Vec<u8>, Vec<Awaited>) {
        let mut bytes = 0;
        let has_room = |it: &&Awaited| {
            let before = bytes;
            bytes += it.command.len();
            before < ENTRY_BYTES
        };
        let count = self.awaited.iter().take_while(has_room).count();
        (std::mem::take(&mut self.riders), self.awaited.drain(..count).collect())
    }
}

impl Replica {
    /// Logs `command` under the leadership of `term` and no other, and waits until it is applied.
    pub fn propose(
        &self,
        term: Term,
        command: Command,
        patience: Duration,
    ) -> impl Future<Output = Outcome<Effect>> {
        let ((waiter, outcome), deadline) = (oneshot::channel(), Instant::now() + patience);
        let awaited = Awaited { command: codec::encode(&command), deadline, waiter };
        let queued = self.with_outbox(term, |outbox| outbox.awaited.push_back(awaited));
        self.outbox_filled.notify_one();
        async move {
            queued.ok_or_else(|| self.elsewhere())?;
            let outcome = timeout_at(deadline, outcome).await;
            outcome.ok().and_then(Result::ok).unwrap_or(Err(Fault::InDoubt))
        }
    }

    fn with_outbox<T>(&self, term: Term, act: impl FnOnce(&mut Outbox) -> T) -> Option<T> {
        self.core.lock().led(term).ok().map(|(_, leadership)| act(&mut leadership.outbox))
    }

    /// Clients that have just been `answered` are often about to come back. Without a moment's wait
    /// for most of them, they and those who are waiting now take turns in rounds half as full.
    async fn gather(&self, term: Term, answered: usize, last_round: Duration) {
        let waiting = || self.with_outbox(term, |outbox| outbox.awaited.len());
        let expected = waiting().unwrap_or(0) + answered;
        let deadline = Instant::now() + last_round.min(LONGEST_GATHERING);
        while expected >= BUSY && waiting().is_some_and(|waiting| 4 * waiting < 3 * expected) {
            if timeout_at(deadline, self.outbox_filled.notified()).await.is_err() {
                return;
            }
        }
    }

    /// Waits until there is something to log.
    async fn next_entry(&self) -> (Term, Vec<u8>, Vec<Awaited>) {
        let mut riders_leave = None;
        loop {
            riders_leave = match &mut self.core.lock().leadership {
                Some(Leadership { term, outbox, .. }) if !outbox.is_empty() => {
                    let now = Instant::now();
                    if !outbox.awaited.is_empty() || riders_leave.is_some_and(|at| at <= now) {
                        let (riders, awaited) = outbox.take_entry();
                        return (*term, riders, awaited);
                    }
                    riders_leave.or(Some(now + RIDERS_WAIT))
                }
                _ => None,
            };
            let filled = self.outbox_filled.notified();
            match riders_leave {
                Some(at) => drop(timeout_at(at, filled).await),
                None => filled.await,
            }
        }
    }
}

pub(super) async fn log_commands(replica: Arc<Replica>) {
    loop {
        let (term, riders, awaited) = replica.next_entry().await;
        let commands = [&riders].into_iter().chain(awaited.iter().map(|it| &it.command));
        let proposal = Proposal::of(term.epoch, commands.map(Vec::as_slice));
        let deadline = awaited.iter().map(|it| it.deadline).max();
        let (began, count) = (Instant::now(), awaited.len());
        match replica.submit(term, proposal, deadline.map_or(RIDERS_PATIENCE, time_until)).await {
            Ok(effects) => {
                let of_riders = effects.len() - awaited.len();
                for (it, effect) in awaited.into_iter().zip(effects.into_iter().skip(of_riders)) {
                    let _ = it.waiter.send(Ok(effect));
                }
                replica.gather(term, count, began.elapsed()).await;
            }
            Err(fault) => {
                replica.with_outbox(term, |outbox| drop(outbox.riders.splice(..0, riders)));
                awaited.into_iter().for_each(|it| drop(it.waiter.send(Err(fault.clone()))));
            }
        }
    }
}
