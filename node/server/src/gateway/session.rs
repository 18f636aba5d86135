//! A transaction at its gateway, and its dealings with its participants.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use troth_engine::shard::Blind;
use troth_engine::{GroupId, Key, Step, Timestamp, TxnId};
use troth_wire::{Code, Error, Result};

use super::rules::Rules;
use crate::cluster::{ClusterMap, NodeId, ShardId};
use crate::overload::Ticket;
use crate::participant::{Discipline, Member, Operation, Output, ShardRequest, Stint};
use crate::peer::{Fault, Notice};
use crate::router::{Answer, Search, time_until};
use crate::{Node, metrics};

/// How far past its patience a request can fail without having waited for a lock.
const LATENESS: Duration = Duration::from_millis(500);

/// Dropping it rolls back whatever has not been logged.
pub(super) struct Session {
    pub node: Arc<Node>,
    /// The map that `parts` goes by.
    pub map: Arc<ClusterMap>,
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
    /// Its one write, if that is blind. It travels with the commit.
    pub blind: Option<(Key, Blind)>,
    /// The memory that its writes take, and that of the answer being put together.
    pub buffered: Ticket,
    pub answer: Ticket,
    /// `None` if it is rolled back with no error.
    pub outcome: Option<std::result::Result<(), Code>>,
    /// The time spent on its requests. The rest of its life is the client's.
    pub busy: Duration,
    pub has_answered: bool,
    pub was_shed: bool,
    last_stint: Stint,
    began: Instant,
}

/// The transaction's place in one shard.
#[derive(Clone)]
pub(super) struct Part {
    pub node: NodeId,
    pub stint: Stint,
    pub has_written: bool,
}

impl Session {
    pub fn new(
        node: Arc<Node>,
        map: Arc<ClusterMap>,
        txn: TxnId,
        first_attempt: TxnId,
        rules: Rules,
    ) -> Self {
        Self {
            last_stint: Stint { txn, session: node.seams.random.next(), number: 0 },
            node,
            map,
            txn,
            first_attempt,
            rules,
            patience: Duration::ZERO,
            snapshot: None,
            step: Step::default(),
            savepoints: Vec::new(),
            written: 0,
            parts: BTreeMap::new(),
            blind: None,
            buffered: Ticket::default(),
            answer: Ticket::default(),
            outcome: None,
            busy: Duration::ZERO,
            has_answered: false,
            was_shed: false,
            began: Instant::now(),
        }
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.patience
    }

    pub fn shard(&self, group: GroupId) -> ShardId {
        self.map.groups[&group].id
    }

    /// Takes up the latest map. A transaction in a shard that was split is in both of its halves.
    pub fn follow_splits(&mut self) {
        let Some(map) = self.node.directory.map().ok().filter(|map| map.version > self.map.version)
        else {
            return;
        };
        for (group, part) in std::mem::take(&mut self.parts) {
            let halves = map.parts_of(&self.map.groups[&group].span);
            self.parts.extend(halves.map(|(half, _)| (half.group, part.clone())));
        }
        self.map = map;
    }

    /// Returns `None` if `result` is that of an attempt which met a split, and so is to be repeated.
    pub async fn unless_moved<T>(
        &mut self,
        result: Result<T>,
        deadline: Instant,
    ) -> Result<Option<T>> {
        match result {
            Err(error) if error.code == Code::ShardMoved => {
                self.node.await_split(self.map.version, deadline).await?;
                self.follow_splits();
                Ok(None)
            }
            result => result.map(Some),
        }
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
            self.last_stint.number += 1;
            let stint = self.last_stint;
            self.parts.insert(group, Part { node: search.node, stint, has_written: false });
            let member = Member { is_new: true, ..self.member(group) };
            let request = ShardRequest::Operate { member, operation: operation.clone() };
            let sent = Instant::now();
            let fault = match node
                .ask_replica(search.node, self.shard(group), time_until(deadline), request)
                .await
            {
                Ok(output) => return Ok(output),
                Err(Fault::Failed(error)) if error.code != Code::ShardMoved => return Err(error),
                // The time went on waiting for a lock, so there is none left to find the next leader.
                Err(fault) if sent.elapsed() > self.patience + LATENESS => {
                    return Err(lost(group, fault));
                }
                Err(fault) => fault,
            };
            node.tell(search.node, Notice::Release(group, stint));
            self.parts.remove(&group);
            search.go_on(fault).await?;
        }
    }

    /// Sends `request` to the leader that holds the transaction's locks in `group`, and no other.
    pub async fn ask_part<T: Answer>(
        &self,
        group: GroupId,
        request: ShardRequest,
    ) -> std::result::Result<T, Fault> {
        self.node
            .ask_replica(self.parts[&group].node, self.shard(group), self.patience, request)
            .await
    }
}

/// What a `fault` from a participant means to a transaction that has logged no commit there.
pub(super) fn lost(group: GroupId, fault: Fault) -> Error {
    match fault {
        Fault::Failed(error) => error,
        _ => Error::lost(format_args!("{group} lost the leader that held its locks")),
    }
}

/// For a split that the transaction cannot wait out, since it has begun to end.
pub(super) fn cut_in_two(error: Error) -> Error {
    if error.code == Code::ShardMoved { split_at_the_end() } else { error }
}

pub(super) fn split_at_the_end() -> Error {
    Error::lost("a shard was split as it ended")
}

impl Session {
    /// A snapshot that its client holds for long is not slow, as it holds up nobody.
    fn record_end(&self) {
        let (metrics, duration) = (&self.node.metrics, self.began.elapsed());
        metrics.transaction_duration.observe(duration.as_secs_f64());
        match self.outcome {
            Some(Ok(())) => metrics.commits.inc(),
            None if self.rules.read_only => {}
            outcome => metrics.count_abort(outcome.and_then(|outcome| outcome.err())),
        }
        let slow = self.node.config.policy.slow_transaction;
        let judged = if self.rules.read_only { self.busy } else { duration };
        if judged >= slow && !self.was_shed {
            metrics.slow_transactions.inc();
            let outcome = self
                .outcome
                .map(|outcome| outcome.map_or_else(metrics::label_of, |()| "commit".into()));
            tracing::warn!(
                txn = %self.txn,
                outcome = outcome.as_deref().unwrap_or("rollback"),
                duration_ms = duration.as_millis() as u64,
                in_store_ms = self.busy.as_millis() as u64,
                written_bytes = self.written,
                "slow transaction"
            );
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.follow_splits();
        for (&group, part) in &self.parts {
            self.node.tell(part.node, Notice::Release(group, part.stint));
        }
        self.record_end();
    }
}
