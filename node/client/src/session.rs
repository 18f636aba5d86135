//! A transaction's conversation with its gateway: beginning, failing over, and ending.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use troth_wire::link::CallError;
use troth_wire::pb::{self, execute::End, operation::Kind, output, request, response};
use troth_wire::{Code, Error, Result};

use crate::Client;
use crate::client::patience;
use crate::gateways::{Gateway, unexpected_answer};
use crate::operation::{self, Output};

pub(crate) struct Session {
    client: Client,
    pub begin: pb::Begin,
    /// Whether the transaction only reads one snapshot, and so can move to another node.
    is_snapshot: bool,
    state: State,
    /// The first key that the transaction tried to write. Its outcome is kept there.
    anchor: Option<Bytes>,
    /// What the gateway has counted against the size limit.
    pub written: u64,
    last_contact: Instant,
}

enum State {
    Unsent,
    Open(Gateway, Bytes),
    /// Holds the error that any further call gets.
    Ended(Error),
}

/// How the last request of a transaction ends it.
pub(crate) enum Ending {
    Commit,
    Prepare(String),
    /// Roll back, and confirm that the locks held.
    Abandon,
}

pub(crate) fn closed(how: &str) -> Error {
    Error::new(Code::TransactionClosed, format!("the transaction {how}; start a new one"))
}

impl Session {
    pub fn new(client: Client, begin: pb::Begin, is_snapshot: bool) -> Self {
        let (state, last_contact) = (State::Unsent, Instant::now());
        Self { client, begin, is_snapshot, state, anchor: None, written: 0, last_contact }
    }

    pub fn check_open(&self) -> Result<()> {
        if let State::Ended(error) = &self.state { Err(error.clone()) } else { Ok(()) }
    }

    pub fn has_begun(&self) -> bool {
        matches!(self.state, State::Open(..))
    }

    /// Restarts the gateway's idle timer with an empty request, unless that happened within `grace`.
    pub fn touch(&mut self, grace: Duration) {
        if let State::Open(gateway, txn) = &self.state
            && self.last_contact.elapsed() > grace
        {
            let nothing = pb::Execute { txn: txn.clone(), ..pb::Execute::default() };
            gateway.tell(request::Kind::Execute(nothing));
            self.last_contact = Instant::now();
        }
    }

    /// Ends the transaction without waiting. Further calls get `error`.
    pub fn close(&mut self, error: Error) {
        if let State::Open(gateway, txn) = &self.state {
            let end = Some(End::Rollback(pb::Rollback { confirm: false }));
            let rollback = pb::Execute { txn: txn.clone(), end, ..pb::Execute::default() };
            gateway.tell(request::Kind::Execute(rollback));
        }
        if self.check_open().is_ok() {
            self.state = State::Ended(error);
        }
    }

    /// Runs `operations`, then the `ending` if there is one, and returns the last output.
    pub async fn execute(
        &mut self,
        operations: Vec<Kind>,
        ending: Option<Ending>,
    ) -> Result<Output> {
        self.check_open()?;
        let how_it_ends = ending.as_ref().map(|ending| match ending {
            Ending::Commit => "has been committed",
            Ending::Prepare(_) => "has been prepared",
            Ending::Abandon => "has been rolled back",
        });
        let key = operations.iter().find_map(operation::first_key).cloned();
        let request = self.request(operations, ending);
        let mut in_flight = InFlight { session: self, answered: false };
        let result = in_flight.session.exchange(request, key).await;
        in_flight.answered = true;
        let session = &mut *in_flight.session;
        session.last_contact = Instant::now();
        match (&result, how_it_ends) {
            (Ok(_), None) => {}
            (Ok(_), Some(how)) => session.state = State::Ended(closed(how)),
            (Err(error), None) if error.leaves_transaction_open() => {}
            // Repeating these lets a retry loop see them, even if the first one was swallowed.
            (Err(error), _) if error.is_retryable() => session.state = State::Ended(error.clone()),
            (Err(error), _) => session.close(closed(&format!("ended with an error ({error})"))),
        }
        result
    }

    fn request(&mut self, mut operations: Vec<Kind>, ending: Option<Ending>) -> pb::Execute {
        if self.anchor.is_none() {
            self.anchor = operations.iter().find_map(operation::written_key).cloned();
        }
        let end = ending.map(|ending| match ending {
            Ending::Commit => {
                let mutations = match operations.pop_if(|last| matches!(last, Kind::Write(_))) {
                    Some(Kind::Write(write)) if self.has_begun() => write.mutations,
                    last => {
                        operations.extend(last);
                        Vec::new()
                    }
                };
                End::Commit(pb::Commit { anchor: self.anchor.clone(), mutations })
            }
            Ending::Prepare(xid) => End::Prepare(pb::Prepare { xid }),
            Ending::Abandon => End::Rollback(pb::Rollback { confirm: true }),
        });
        let operations = operations.into_iter().map(|kind| pb::Operation { kind: Some(kind) });
        pb::Execute { operations: operations.collect(), end, ..pb::Execute::default() }
    }

    async fn exchange(&mut self, request: pb::Execute, key: Option<Bytes>) -> Result<Output> {
        let deadline = self.client.deadline();
        if let State::Open(gateway, txn) = &self.state {
            let (gateway, txn) = (gateway.clone(), txn.clone());
            let again = self.is_snapshot.then(|| request.clone());
            let request = pb::Execute { txn, ..request };
            // Nothing else ends a snapshot that has no idle timeout.
            let never_idles = self.begin.idle_timeout_ms == Some(0);
            let is_shed = |error: &Error| never_idles && error.code == Code::TransactionLost;
            return match (self.send(&gateway, request, self.client.timeout, deadline).await, again)
            {
                (Ok(Err(error)), Some(request)) if is_shed(&error) => {
                    self.open(request, key, deadline).await
                }
                (Ok(result), _) => result,
                (Err(_), Some(request)) => self.open(request, key, deadline).await,
                (Err(error), None) => {
                    // The connection may only be too busy, so that the gateway still has the locks.
                    self.close(Error::lost(error));
                    Err(Error::lost(error))
                }
            };
        }
        self.open(request, key, deadline).await
    }

    /// Sends the first request. Nothing depends on it yet, so it can be repeated under a new id.
    async fn open(
        &mut self,
        first: pb::Execute,
        key: Option<Bytes>,
        deadline: Instant,
    ) -> Result<Output> {
        // A stale read is served by whichever node gets it, leader or not.
        let key = key.filter(|_| self.begin.stale_ms.is_none());
        loop {
            let gateway = self.client.gateways.pick(key.as_deref(), deadline).await?;
            let txn = self.client.gateways.ids.next();
            if self.begin.first_attempt.is_empty() {
                self.begin.first_attempt = txn.clone();
            }
            self.state = State::Open(gateway.clone(), txn.clone());
            let request = pb::Execute { txn, begin: Some(self.begin.clone()), ..first.clone() };
            let error = match self.send(&gateway, request, patience(deadline), deadline).await {
                Ok(Err(error)) if error.code == Code::StaleId && Instant::now() < deadline => {
                    continue;
                }
                Ok(Err(error)) if matches!(error.code, Code::Unavailable | Code::StaleId) => {
                    Error::unavailable(error.message)
                }
                Ok(result) => return result,
                Err(error) => Error::unavailable(error.to_string()),
            };
            self.client.turn_from(&gateway, error, deadline).await?;
        }
    }

    /// Sends one request. The outer error means that the gateway is gone and nothing was applied.
    async fn send(
        &mut self,
        gateway: &Gateway,
        request: pb::Execute,
        timeout: Duration,
        deadline: Instant,
    ) -> std::result::Result<Result<Output>, CallError> {
        let txn = request.txn.clone();
        let question = match &request.end {
            Some(End::Commit(pb::Commit { anchor: Some(anchor), .. })) => {
                Some(request::Kind::Resolve(pb::Resolve { txn, anchor: anchor.clone() }))
            }
            Some(End::Prepare(pb::Prepare { xid })) => {
                Some(request::Kind::ResolvePrepare(pb::ResolvePrepare { txn, xid: xid.clone() }))
            }
            _ => None,
        };
        let answer = gateway.call(request::Kind::Execute(request), timeout).await;
        let resolution = match (answer, question) {
            (Ok(Err(error)), Some(question)) if error.code == Code::CommitUnknown => {
                self.client.gateways.shun(gateway);
                self.client.look_up(question, deadline).await
            }
            (Err(CallError::Unanswered), Some(question)) => {
                self.client.look_up(question, self.client.deadline()).await
            }
            // It wrote nothing, so whatever became of its commit, it can run again.
            (Ok(Err(error)), None) if error.code == Code::CommitUnknown => {
                return Err(CallError::Unanswered);
            }
            (answer, _) => return answer.map(|answer| self.accept(answer?)),
        };
        Ok(resolution.and_then(|resolution| match resolution.applied {
            true => Ok(resolution.sum.map(output::Kind::Sum)),
            false => Err(Error::lost("its commit was cut short")),
        }))
    }

    fn accept(&mut self, answer: response::Kind) -> Result<Output> {
        let response::Kind::Executed(mut executed) = answer else {
            return Err(unexpected_answer());
        };
        self.written = executed.written;
        if self.is_snapshot {
            self.begin.snapshot = executed.snapshot;
        }
        Ok(executed.outputs.pop().and_then(|output| output.kind))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.has_begun() {
            self.close(closed("was dropped"));
        }
    }
}

/// Ends the transaction if a request is dropped half-way, since nobody knows how far that got.
struct InFlight<'a> {
    session: &'a mut Session,
    answered: bool,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if !self.answered {
            self.session.close(closed("ended when one of its calls was interrupted"));
        }
    }
}
