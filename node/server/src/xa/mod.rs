//! Troth as an XA resource.
//!
//! Preparing makes a transaction's writes and locks durable but takes no timestamp, so snapshot
//! readers pass it however long it waits. After the decision, the participants mark their keys
//! and fetch timestamps as in any commit. Every step is safe to repeat, and the meta leader
//! repeats those that nobody finished.

mod record;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::{StreamExt, stream};
use tokio::time::Instant;
use troth_engine::{GroupId, Span, Timestamp, TxnId, codec};
use troth_wire::{Code, Error, Result, limits, pb};

use self::record::{DONE, Record, Stage};
use crate::life::every;
use crate::participant::{ShardRequest, sent_before};
use crate::{Node, failpoint, settle};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_PATIENCE: Duration = Duration::from_secs(3);
const FINISHED_AT_ONCE: usize = 32;
/// A record that has stood this long between two stable stages has lost its gateway.
const ABANDONED_AFTER: Duration = Duration::from_secs(5);
/// How long a decided xid is remembered, and so cannot be used again.
const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 3600);

fn new_record(node: &Node, xid: &str, txn: TxnId, participants: Vec<Span>, stage: Stage) -> Record {
    let since_epoch = (node.seams.wall_clock)().duration_since(SystemTime::UNIX_EPOCH);
    let prepared_at_unix_ms = since_epoch.unwrap_or_default().as_millis() as u64;
    Record {
        xid: xid.to_owned(),
        txn,
        participants,
        prepared_at_unix_ms,
        stage,
        is_done: false,
        changed: Timestamp::ZERO,
    }
}

/// Takes `xid` for `txn`, before any participant prepares.
pub(crate) async fn reserve(
    node: &Arc<Node>,
    xid: &str,
    txn: TxnId,
    participants: Vec<Span>,
    deadline: Instant,
) -> Result<()> {
    let record = new_record(node, xid, txn, participants, Stage::Preparing);
    let reserve = |current: Option<&Record>| match current {
        Some(current) if current.txn == txn && current.participants == record.participants => {
            Ok(None)
        }
        Some(current) if current.txn == txn => Err(sent_before(txn)),
        None | Some(Record { stage: Stage::Failed, is_done: true, .. }) => Ok(Some(record.clone())),
        Some(Record { stage: Stage::Failed, .. }) => {
            Err(Error::lost("an earlier attempt with its xid is still being undone"))
        }
        Some(_) => Err(Error::new(
            Code::XidConflict,
            format!(
                "the xid {xid:?} is in use or was decided in the last day, so the transaction was rolled back; use a new xid"
            ),
        )),
    };
    record::change(node, xid, deadline, reserve).await.map(drop)
}

/// For a client that lost its answer: whether `txn` got prepared. The answer is final.
///
/// This sets a bar and then looks for the record. The gateway sets the record and then looks for
/// the bar. So one of them sees the other, even if the record is yet to be written.
pub(crate) async fn resolve(
    node: &Arc<Node>,
    xid: &str,
    txn: TxnId,
    patience: Duration,
) -> Result<bool> {
    let bar = Record {
        is_done: true,
        ..new_record(node, &bar_name(txn), txn, Vec::new(), Stage::Failed)
    };
    let set = |current: Option<&Record>| Ok(current.is_none().then(|| bar.clone()));
    record::change(node, &bar.xid, Instant::now() + patience, set).await?;
    end_preparing(node, xid, txn, false, patience).await
}

pub(crate) async fn check_not_barred(
    node: &Arc<Node>,
    txn: TxnId,
    deadline: Instant,
) -> Result<()> {
    let bar = record::change(node, &bar_name(txn), deadline, |_| Ok(None)).await?;
    bar.map_or(Ok(()), |_| Err(Error::lost("its client had given up on the prepare")))
}

/// A bar is kept and swept like a record, under a name that is too long to be anyone's xid.
fn bar_name(txn: TxnId) -> String {
    format!("{:.<width$}", txn.to_string(), width = limits::XID_BYTES + 1)
}

/// Ends the preparing of `txn` one way or the other, unless it has ended already. Returns whether
/// it got prepared.
pub(crate) async fn end_preparing(
    node: &Arc<Node>,
    xid: &str,
    txn: TxnId,
    all_prepared: bool,
    patience: Duration,
) -> Result<bool> {
    let stage = if all_prepared { Stage::Prepared } else { Stage::Failed };
    let end = |current: Option<&Record>| {
        let own = current.filter(|record| record.txn == txn && record.stage == Stage::Preparing);
        Ok(own.map(|record| record.at_stage(stage)))
    };
    let record = record::change(node, xid, Instant::now() + patience, end).await?;
    let Some(record) = record.filter(|record| record.txn == txn) else { return Ok(false) };
    let is_prepared = record.stage != Stage::Failed;
    if !is_prepared {
        // If this fails too, the sweep does it later.
        let _ = finish(node, record, patience).await;
    }
    Ok(is_prepared)
}

pub(crate) async fn decide(
    node: &Arc<Node>,
    xid: &str,
    commit: bool,
    patience: Duration,
) -> Result<()> {
    let unknown = || {
        Error::new(
            Code::UnknownXid,
            format!("no transaction is prepared as {xid:?}; `troth xa list` shows those that are"),
        )
    };
    let opposite = |how| {
        Error::new(
            Code::XidConflict,
            format!("the transaction prepared as {xid:?} has already been {how}"),
        )
    };
    let decide = |current: Option<&Record>| {
        let record = current.ok_or_else(unknown)?;
        match (record.stage, commit) {
            (Stage::Prepared, true) => Ok(Some(record.at_stage(Stage::Committing))),
            (Stage::Prepared, false) => Ok(Some(record.at_stage(Stage::RolledBack))),
            (Stage::Preparing, false) => Ok(Some(record.at_stage(Stage::Failed))),
            (Stage::Preparing | Stage::Failed, true) => Err(unknown()),
            (Stage::Committing | Stage::Committed(_), false) => Err(opposite("committed")),
            (Stage::RolledBack, true) => Err(opposite("rolled back")),
            (Stage::Committing | Stage::Committed(_), true)
            | (Stage::RolledBack | Stage::Failed, false) => Ok(None),
        }
    };
    let record = record::change(node, xid, Instant::now() + patience, decide).await?;
    failpoint::reach("xa-decided").await;
    finish(node, record.ok_or_else(unknown)?, patience).await
}

/// Carries a decision to the participants.
async fn finish(node: &Arc<Node>, mut record: Record, patience: Duration) -> Result<()> {
    let (xid, txn, deadline) = (record.xid.clone(), record.txn, Instant::now() + patience);
    if record.stage == Stage::Committing {
        let stamps = settle::poll(node, &record.participants, ShardRequest::Stamp(txn), deadline);
        let at = stamps.await?.ok_or_else(settle::forgotten)?;
        let keep = |current: Option<&Record>| {
            Ok(current
                .filter(|r| r.stage == Stage::Committing)
                .map(|r| r.at_stage(Stage::Committed(at))))
        };
        record = record::change(node, &xid, deadline, keep).await?.ok_or_else(settle::forgotten)?;
    }
    let at = match record.stage {
        _ if record.is_done => return Ok(()),
        Stage::Committed(at) => Some(at),
        Stage::RolledBack | Stage::Failed => None,
        Stage::Preparing | Stage::Prepared | Stage::Committing => return Ok(()),
    };
    settle::conclude(node, txn, at, &record.participants, patience).await?;
    let close = |current: Option<&Record>| {
        Ok(current
            .filter(|r| r.txn == txn && !r.is_done)
            .map(|r| Record { is_done: true, ..r.clone() }))
    };
    record::change(node, &xid, Instant::now() + patience, close).await.map(drop)
}

pub(crate) async fn list(node: &Arc<Node>, deadline: Instant) -> Result<pb::PreparedList> {
    let open = record::list_open(node, deadline).await?.into_iter();
    let prepared = open.filter(|record| record.stage == Stage::Prepared);
    let transactions = prepared.map(|Record { xid, prepared_at_unix_ms, .. }| {
        pb::PreparedTransaction { xid, prepared_at_unix_ms }
    });
    Ok(pb::PreparedList { transactions: transactions.collect() })
}

/// On the meta leader: finishes what lost its gateway, and forgets old xids.
pub(crate) async fn finish_abandoned(node: Arc<Node>) {
    let mut ticks = every(SWEEP_INTERVAL);
    let mut unswept = None;
    loop {
        ticks.tick().await;
        if node.replica(GroupId::META).and_then(|meta| meta.term()).is_ok() {
            // Whatever fails is tried again at the next tick.
            let _ = sweep_open(&node).await;
            let span = unswept.unwrap_or_else(|| record::all_in(DONE));
            unswept = sweep_done(&node, span).await.ok().flatten();
        }
    }
}

async fn sweep_open(node: &Arc<Node>) -> Result<()> {
    let cutoff = node.timestamps.latest().minus(ABANDONED_AFTER);
    let mut abandoned = record::list_open(node, Instant::now() + SWEEP_PATIENCE).await?;
    abandoned.retain(|record| record.stage != Stage::Prepared && record.changed < cutoff);
    let finishing =
        stream::iter(abandoned).for_each_concurrent(FINISHED_AT_ONCE, |record| async move {
            let _ = match record.stage {
                Stage::Preparing => {
                    end_preparing(node, &record.xid, record.txn, false, SWEEP_PATIENCE)
                        .await
                        .map(drop)
                }
                _ => finish(node, record, SWEEP_PATIENCE).await,
            };
        });
    finishing.await;
    Ok(())
}

/// Returns the part of `span` that is left for the next time.
async fn sweep_done(node: &Arc<Node>, span: Span) -> Result<Option<Span>> {
    let (cutoff, deadline) =
        (node.timestamps.latest().minus(REMEMBERED_FOR), Instant::now() + SWEEP_PATIENCE);
    let (records, rest) = record::page(node, span, deadline).await?;
    let old = records.iter().filter(|record| record.changed < cutoff);
    let expected: Vec<_> =
        old.map(|r| (record::key(DONE, &r.xid), Some(codec::encode(r).into()))).collect();
    if !expected.is_empty() {
        let writes = expected.iter().map(|(key, _)| (key.clone(), None)).collect();
        record::swap(node, expected, writes, deadline).await?;
    }
    Ok(rest)
}
