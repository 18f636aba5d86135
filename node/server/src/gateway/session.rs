//! A transaction at its gateway, and its dealings with its participants.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use troth_engine::{GroupId, Step, Timestamp, TxnId};
use troth_wire::pb::{self, Isolation};
use troth_wire::{Code, Error, Result};

use crate::Node;
use crate::cluster::NodeId;
use crate::participant::{Discipline, Member, Operation, Output, ShardRequest, Stint};
use crate::peer::{Fault, Notice};
use crate::router::{Answer, Search, time_until};

const DEFAULT_LOCK_TIMEOUT_MS: u64 = 10_000;
const DEFAULT_IDLE_TIMEOUT_MS: u64 = 60_000;
/// How far past its patience a request can fail without having waited for a lock.
const LATENESS: Duration = Duration::from_millis(500);

/// The settings that a transaction began with.
pub(super) struct Rules {
    pub isolation: Isolation,
    pub optimistic: bool,
    pub read_only: bool,
    pub lock_timeout: Duration,
    pub idle_timeout: Option<Duration>,
    pub stale: Option<Duration>,
    /// A snapshot that began on another node.
    pub resumed: Option<Timestamp>,
}

impl Rules {
    /// Without a stream there is no other way to notice that the client has gone, so the idle
    /// timeout cannot be switched off.
    pub fn new(begin: &pb::Begin, has_stream: bool) -> Self {
        let idle_ms = begin
            .idle_timeout_ms
            .filter(|&ms| ms > 0 || has_stream)
            .unwrap_or(DEFAULT_IDLE_TIMEOUT_MS);
        Self {
            isolation: begin.isolation(),
            optimistic: begin.optimistic && !begin.read_only,
            read_only: begin.read_only,
            lock_timeout: Duration::from_millis(
                begin.lock_timeout_ms.unwrap_or(DEFAULT_LOCK_TIMEOUT_MS),
            ),
            idle_timeout: (idle_ms > 0).then(|| Duration::from_millis(idle_ms)),
            stale: begin.stale_ms.map(Duration::from_millis),
            resumed: (begin.snapshot > 0).then_some(Timestamp(begin.snapshot)),
        }
    }

    pub fn has_one_snapshot(&self) -> bool {
        match self.isolation {
            Isolation::Serializable => self.optimistic || self.read_only,
            Isolation::RepeatableRead => true,
            Isolation::ReadCommitted | Isolation::ReadUncommitted => false,
        }
    }
}

/// Dropping it rolls back whatever has not been logged.
pub(super) struct Session {
    pub node: Arc<Node>,
    pub txn: TxnId,
    first_attempt: TxnId,
    pub rules: Rules,
    /// That of the request being served.
    pub patience: Duration,
    pub snapshot: Option<Timestamp>,
    pub step: Step,
    pub savepoints: Vec<Step>,
    pub written: u64,
    pub parts: BTreeMap<GroupId, Part>,
    stints: u64,
    began: Instant,
}

/// The transaction's place in one shard.
pub(super) struct Part {
    node: NodeId,
    pub stint: Stint,
    pub has_written: bool,
}

impl Session {
    pub fn new(node: Arc<Node>, txn: TxnId, first_attempt: TxnId, rules: Rules) -> Self {
        Self {
            node,
            txn,
            first_attempt,
            rules,
            patience: Duration::ZERO,
            snapshot: None,
            step: Step::default(),
            savepoints: Vec::new(),
            written: 0,
            parts: BTreeMap::new(),
            stints: 0,
            began: Instant::now(),
        }
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.patience
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.rules.read_only {
            return Err(Error::new(Code::ReadOnly, "a read-only transaction cannot write or lock"));
        }
        Ok(())
    }

    pub fn member(&self, group: GroupId) -> Member {
        let discipline = match self.snapshot {
            Some(snapshot) if self.rules.optimistic => Discipline::Optimistic(snapshot),
            Some(snapshot) => Discipline::FirstWriterWins(snapshot),
            None => Discipline::Locking,
        };
        let (first_attempt, lock_timeout) = (self.first_attempt, self.rules.lock_timeout);
        Member {
            stint: self.parts[&group].stint,
            is_new: false,
            first_attempt,
            discipline,
            lock_timeout,
            step: self.step,
        }
    }

    /// Runs `operation` in `group`, which becomes a participant if it is not one.
    pub async fn operate_in(&mut self, group: GroupId, operation: Operation) -> Result<Output> {
        if self.parts.contains_key(&group) {
            let request = ShardRequest::Operate { member: self.member(group), operation };
            return self.ask_part(group, request).await.map_err(|fault| lost(group, fault));
        }
        let (node, deadline) = (self.node.clone(), self.deadline());
        let mut search = Search::new(&node, group, deadline)?;
        loop {
            self.stints += 1;
            let stint = Stint { txn: self.txn, number: self.stints };
            self.parts.insert(group, Part { node: search.node, stint, has_written: false });
            let member = Member { is_new: true, ..self.member(group) };
            let request = ShardRequest::Operate { member, operation: operation.clone() };
            let sent = Instant::now();
            let fault =
                match node.ask_replica(search.node, group, time_until(deadline), request).await {
                    Ok(output) => return Ok(output),
                    Err(Fault::Failed(error)) => return Err(error),
                    // The time went on waiting for a lock, so there is none left to find the next leader.
                    Err(fault) if sent.elapsed() > self.patience + LATENESS => {
                        return Err(lost(group, fault));
                    }
                    Err(fault) => fault,
                };
            node.tell(search.node, Notice::Release(group, self.txn));
            search.go_on(fault).await?;
        }
    }

    /// Sends `request` to the leader that holds the transaction's locks in `group`, and no other.
    pub async fn ask_part<T: Answer>(
        &self,
        group: GroupId,
        request: ShardRequest,
    ) -> std::result::Result<T, Fault> {
        self.node.ask_replica(self.parts[&group].node, group, self.patience, request).await
    }
}

/// What a `fault` from a participant means to a transaction that has logged no commit there.
pub(super) fn lost(group: GroupId, fault: Fault) -> Error {
    match fault {
        Fault::Failed(error) => error,
        _ => Error::lost(format_args!("{group} lost the leader that held its locks")),
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for (&group, part) in &self.parts {
            self.node.tell(part.node, Notice::Release(group, self.txn));
        }
        self.node.metrics.transaction_duration.observe(self.began.elapsed().as_secs_f64());
    }
}
