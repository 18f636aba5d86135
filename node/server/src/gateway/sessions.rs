//! The transactions that this gateway is running.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;
use troth_engine::{Timestamp, TxnId};
use troth_wire::pb::Isolation;
use troth_wire::{Code, Error, Result};

use super::rules::Rules;
use super::session::Session;
use super::{Caller, Role, StreamId};
use crate::Node;
use crate::life::every;
use crate::participant::sent_before;
use crate::peer::Notice;

const MAX_SESSIONS: usize = 50_000;
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Well within a participant's lease.
const RENEW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Sessions(Mutex<BTreeMap<TxnId, Slot>>);

struct Slot {
    owner: Option<StreamId>,
    may_write: bool,
    /// Its snapshots are no older than this.
    pin: Option<Timestamp>,
    state: State,
}

/// Either way, dropping it ends the transaction.
enum State {
    Idle {
        session: Box<Session>,
        since: Instant,
    },
    /// A request has the session. It is interrupted when this sender goes.
    Busy(#[expect(dead_code, reason = "held only to be dropped")] oneshot::Sender<()>),
}

pub(super) fn no_such_transaction() -> Error {
    Error::lost("it passed its idle_timeout, its connection was lost, or it was aborted")
}

impl Sessions {
    /// Adds a transaction whose first request is running. Returns the signal to interrupt that.
    pub(super) fn open(
        &self,
        node: &Node,
        txn: TxnId,
        owner: Option<StreamId>,
        rules: &Rules,
    ) -> Result<oneshot::Receiver<()>> {
        let mut slots = self.0.lock();
        if slots.len() >= MAX_SESSIONS {
            node.metrics.requests_shed.inc();
            return Err(Error::unavailable(format!(
                "the node is at its limit of {MAX_SESSIONS} open transactions"
            )));
        }
        if slots.contains_key(&txn) {
            return Err(sent_before(txn));
        }
        let pin = match rules.stale {
            _ if rules.resumed.is_some() => rules.resumed,
            Some(_) => Some(node.oldest_future_snapshot()),
            None => (rules.has_one_snapshot() || rules.isolation == Isolation::ReadCommitted)
                .then(|| node.timestamps.latest()),
        };
        let (interrupt, interrupted) = oneshot::channel();
        slots.insert(
            txn,
            Slot { owner, may_write: !rules.read_only, pin, state: State::Busy(interrupt) },
        );
        Ok(interrupted)
    }

    /// A stream's transactions are its own. Any other that may write is closed to a reader.
    pub(super) fn check_owner(&self, txn: TxnId, caller: Caller) -> Result<()> {
        let is_closed = |slot: &Slot| match slot.owner {
            Some(owner) => caller.stream != Some(owner),
            None => slot.may_write && caller.role < Some(Role::ReadWrite),
        };
        if self.0.lock().get(&txn).is_some_and(is_closed) {
            return Err(Error::new(
                Code::PermissionDenied,
                format!("transaction {txn} is another client's"),
            ));
        }
        Ok(())
    }

    /// Lends out the session for one request, with the signal to interrupt that.
    pub(super) fn take(&self, txn: TxnId) -> Result<(Box<Session>, oneshot::Receiver<()>)> {
        let mut slots = self.0.lock();
        let state = &mut slots.get_mut(&txn).ok_or_else(no_such_transaction)?.state;
        let (interrupt, interrupted) = oneshot::channel();
        match std::mem::replace(state, State::Busy(interrupt)) {
            State::Idle { session, .. } => Ok((session, interrupted)),
            busy => {
                *state = busy;
                Err(Error::invalid("another request of this transaction is still running"))
            }
        }
    }

    pub(super) fn put_back(&self, session: Box<Session>) {
        let mut slots = self.0.lock();
        if let Some(slot) = slots.get_mut(&session.txn) {
            slot.state = State::Idle { session, since: Instant::now() };
        }
    }

    /// Rolls back `txn`, unless its commit is under way.
    pub fn end(&self, txn: TxnId) {
        let ended = self.0.lock().remove(&txn);
        drop(ended);
    }

    pub fn end_all(&self, belongs: impl Fn(Option<StreamId>) -> bool) {
        self.end_if(|slot| belongs(slot.owner));
    }

    fn end_if(&self, is_over: impl Fn(&Slot) -> bool) {
        let ended: Vec<_> = self.0.lock().extract_if(.., |_, slot| is_over(slot)).collect();
        drop(ended);
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// A bound on the oldest snapshot, and when the oldest transaction that may commit began.
    pub fn oldest(&self) -> (Option<Timestamp>, Option<Timestamp>) {
        let slots = self.0.lock();
        let writer = slots.iter().find(|(_, slot)| slot.may_write);
        (slots.values().filter_map(|slot| slot.pin).min(), writer.map(|(txn, _)| txn.began()))
    }
}

/// Ends idle transactions, and keeps up the leases of the rest.
pub(crate) async fn tend_sessions(node: Arc<Node>) {
    let (mut idle_checks, mut renewals) = (every(IDLE_CHECK_INTERVAL), every(RENEW_INTERVAL));
    loop {
        tokio::select! {
            biased;
            _ = idle_checks.tick() => node.sessions.end_if(|slot| match &slot.state {
                State::Idle { session, since } => session.rules.idle_timeout.is_some_and(|limit| since.elapsed() > limit),
                State::Busy(_) => false,
            }),
            _ = renewals.tick() => {
                let writers: Vec<TxnId> = node.sessions.0.lock().iter().filter(|(_, slot)| slot.may_write).map(|(&txn, _)| txn).collect();
                if !writers.is_empty() {
                    node.tell_all(&Notice::Renew(writers));
                }
            }
        }
    }
}
