//! One request of a transaction: begin, operate, end.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::time::Instant;
use troth_engine::{Timestamp, TxnId};
use troth_wire::pb::{self, execute::End, operation::Kind, output};
use troth_wire::{Code, Error, Result, limits};

use super::access::{only_reads, only_rolls_back};
use super::blind::blind_write;
use super::rules::Rules;
use super::session::{Session, cut_in_two};
use super::sessions::no_such_transaction;
use super::{Caller, StreamId, txn_id};
use crate::Node;
use crate::overload::{Allowances, Ticket};
use crate::participant::Update;

/// How far the timestamp in a new id may be from the cluster's. Outcomes are kept much longer.
const ID_TOLERANCE: Duration = Duration::from_secs(60);

pub(super) async fn execute(
    node: &Arc<Node>,
    caller: Caller,
    patience: Duration,
    (request, share): (pb::Execute, Result<Ticket>),
    answer: &mut Ticket,
) -> Result<pb::Executed> {
    let (stream, received) = (caller.stream, Instant::now());
    let is_rollback = only_rolls_back(&request);
    let leaves_writes = request.end.is_none() && !only_reads(&request);
    let blind = blind_write(&request);
    let pb::Execute { txn, begin, operations, end } = request;
    let is_first = begin.is_some();
    if !is_first {
        node.sessions.check_owner(txn_id(&txn)?, caller)?;
    }
    if is_rollback {
        node.sessions.end(txn_id(&txn)?);
        return Ok(pb::Executed { txn, ..pb::Executed::default() });
    }
    let (mut session, interrupted) = match begin {
        Some(begin) => self::begin(node, stream, &txn, &begin, patience).await?,
        None => node.sessions.take(txn_id(&txn)?).map_err(|error| match &end {
            // A unary call may be a proxy's repeat of one that went through.
            Some(End::Commit(_) | End::Prepare(_)) if stream.is_none() => {
                let message =
                    "the transaction is not open here, and may have ended either way; resolve it";
                Error::new(Code::CommitUnknown, message).with_txn(txn.clone())
            }
            _ => error,
        })?,
    };
    session.patience = patience;
    session.blind = blind.filter(|_| !session.rules.has_one_snapshot());
    let txn = Bytes::copy_from_slice(session.txn.as_bytes());
    session.follow_splits();
    let (is_whole, mut turn) = (is_first && end.is_some(), None);
    let running = async {
        let bytes = share.as_ref().map_err(|overload| session.shed(overload.clone()))?.bytes();
        if is_first {
            let Allowances { readers, writers, .. } = &node.allowances;
            let turns = if session.rules.read_only { readers } else { writers };
            turn = Some(turns.take().await.map_err(|overload| session.shed(overload))?);
        }
        if leaves_writes {
            session.buffer(bytes).await?;
        }
        session.run(operations, is_first, is_whole).await
    };
    let outputs = tokio::select! {
        biased;
        _ = interrupted => Err(no_such_transaction()),
        outputs = running => outputs,
    };
    let (snapshot, written) = (session.snapshot.map_or(0, |at| at.0), session.written);
    *answer = std::mem::take(&mut session.answer);

    let stays_open =
        end.is_none() && outputs.as_ref().err().is_none_or(Error::leaves_transaction_open);
    let outputs = if stays_open {
        session.has_answered = true;
        session.busy += received.elapsed();
        node.sessions.put_back(session);
        outputs.map_err(|error| error.with_txn(txn.clone()))
    } else {
        let (id, commits) = (session.txn, matches!(end, Some(End::Commit(_) | End::Prepare(_))));
        let _under_way = commits.then(|| node.commits.token());
        let outputs = session.end(end, outputs).await.map_err(cut_in_two);
        let outcome = outputs.as_ref().map(drop).map_err(|error| error.code);
        session.outcome = Some(outcome).filter(|outcome| commits || outcome.is_err());
        session.busy += received.elapsed();
        drop(session);
        node.sessions.end(id);
        outputs
    };
    Ok(pb::Executed { txn, outputs: outputs?, snapshot, written })
}

async fn begin(
    node: &Arc<Node>,
    stream: Option<StreamId>,
    txn: &[u8],
    begin: &pb::Begin,
    patience: Duration,
) -> Result<(Box<Session>, oneshot::Receiver<()>)> {
    limits::check_begin(begin)?;
    if node.is_stopping.load(Relaxed) {
        return Err(Error::unavailable("the node is stopping"));
    }
    let map = node.directory.map()?;
    let txn = match txn {
        [] => TxnId::new(recent_timestamp(node, patience).await?, node.seams.random.next()),
        given => txn_id(given)?,
    };
    let first_attempt =
        if begin.first_attempt.is_empty() { txn } else { txn_id(&begin.first_attempt)? };
    let rules = Rules::new(begin, stream.is_some());
    let interrupted = node.sessions.open(node, txn, stream, &rules)?;
    Ok((Box::new(Session::new(node.clone(), map, txn, first_attempt, rules)), interrupted))
}

async fn recent_timestamp(node: &Node, patience: Duration) -> Result<Timestamp> {
    match node.timestamps.latest() {
        Timestamp::ZERO => node.timestamps.fetch(patience).await,
        latest => Ok(latest),
    }
}

impl Session {
    /// `is_whole` says that the transaction consists of these operations and nothing else.
    async fn run(
        &mut self,
        operations: Vec<pb::Operation>,
        is_first: bool,
        is_whole: bool,
    ) -> Result<Vec<pb::Output>> {
        if is_first && !self.rules.read_only {
            self.check_id().await?;
        }
        let is_only = is_whole && operations.len() == 1;
        let (mut outputs, mut room) = (Vec::new(), limits::ANSWER_BYTES);
        for operation in operations {
            let unknown = || {
                Error::invalid("an operation is empty, or of a kind that this node does not know")
            };
            let kind = operation.kind.ok_or_else(unknown)?;
            limits::check_operation(&kind)?;
            let _timer = self.node.metrics.duration_of(&kind).start_timer();
            let deadline = self.deadline();
            let kind = loop {
                let attempt = self.operate(kind.clone(), is_only, room).await;
                if let Some(output) = self.unless_moved(attempt, deadline).await? {
                    break output;
                }
            };
            room = room.saturating_sub(kind.as_ref().map_or(0, output::Kind::encoded_len));
            outputs.push(pb::Output { kind });
        }
        Ok(outputs)
    }

    async fn check_id(&self) -> Result<()> {
        let (now, began) = (recent_timestamp(&self.node, self.patience).await?, self.txn.began());
        if began < now.minus(ID_TOLERANCE) {
            return Err(Error::new(
                Code::StaleId,
                "the transaction's id is not made from a recent timestamp",
            ));
        }
        // This node's own timestamp may be the one that is out of date.
        if began > now.plus(ID_TOLERANCE) {
            self.check_issued(began).await?;
        }
        Ok(())
    }

    async fn operate(
        &mut self,
        kind: Kind,
        is_only: bool,
        room: usize,
    ) -> Result<Option<output::Kind>> {
        if room == 0 && matches!(kind, Kind::Get(_) | Kind::Scan(_)) {
            return Err(limits::exceeded("the answer to one request", "16 MiB; read in several"));
        }
        if let Some((key, write)) = self.blind.clone() {
            return self.lock_blind(key, write).await;
        }
        let is_one_key = is_only && matches!(&kind, Kind::Get(get) if get.keys.len() == 1);
        self.take_snapshot(is_one_key).await?;
        match kind {
            Kind::Get(get) => {
                return self.get(get, room).await.map(|values| Some(output::Kind::Values(values)));
            }
            Kind::Scan(scan) => {
                return self.scan(scan).await.map(|page| Some(output::Kind::Page(page)));
            }
            Kind::Write(write) => self.write(write.mutations).await?,
            Kind::DeleteRange(range) => self.delete_range(range).await?,
            Kind::Savepoint(depth) => self.savepoint(depth as usize)?,
            Kind::RollbackTo(depth) => self.roll_back_to(depth as usize).await?,
            Kind::Insert(pair) => return self.update(pair.key, Update::Insert(pair.value)).await,
            Kind::Add(add) => return self.update(add.key, Update::Add(add.delta)).await,
            Kind::Expect(expect) => {
                return self.update(expect.key, Update::Expect(expect.value)).await;
            }
            Kind::CompareAndSet(pb::CompareAndSet { key, expected, value }) => {
                return self.update(key, Update::Swap { expected, value }).await;
            }
        }
        Ok(None)
    }

    async fn end(
        &mut self,
        end: Option<End>,
        outputs: Result<Vec<pb::Output>>,
    ) -> Result<Vec<pb::Output>> {
        let mut outputs = match outputs {
            // These are drawn from what was read, which was true only if the locks held.
            Err(error)
                if matches!(
                    error.code,
                    Code::KeyExists
                        | Code::NotAnInteger
                        | Code::ConditionFailed
                        | Code::LimitExceeded
                ) =>
            {
                return self.confirm_locks().await.and(Err(error));
            }
            outputs => outputs?,
        };
        match end {
            Some(End::Commit(commit)) => {
                let sum = match outputs.last_mut() {
                    Some(pb::Output { kind: Some(output::Kind::Sum(sum)) }) => Some(sum),
                    _ => None,
                };
                let kept = Box::pin(self.commit(commit, sum.as_deref().copied())).await?;
                if let Some((sum, kept)) = sum.zip(kept) {
                    *sum = kept;
                }
            }
            Some(End::Prepare(prepare)) => Box::pin(self.prepare(&prepare.xid)).await?,
            Some(End::Rollback(pb::Rollback { confirm: true })) => self.confirm_locks().await?,
            Some(End::Rollback(_)) | None => {}
        }
        Ok(outputs)
    }
}
