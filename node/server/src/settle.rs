//! Deciding a transaction that spans shards. Anyone may do it, at any time, any number of times.
//!
//! There is no coordinator's record. The outcome is a function of the participants' logs:
//!
//! ```text
//!   all have logged a prepare   ->  committed, at the highest of their timestamps
//!   one has logged a refusal    ->  aborted
//! ```
//!
//! Asking a participant that has logged neither makes it log the refusal, so asking always ends
//! in an answer and the two can never both be true. The gateway, a participant that was left
//! waiting, a client that lost its reply and an operator's abort all come through here.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use itertools::Itertools;
use tokio::time::Instant;
use troth_engine::shard::{Decider, Standing};
use troth_engine::{GroupId, Span, Timestamp, TxnId};
use troth_wire::{Code, Error, Result};

use crate::Node;
use crate::participant::ShardRequest;

/// Counts the participants' standings as they come. Returns the commit timestamp, or `None` for
/// an abort, as soon as that is certain.
pub(crate) async fn tally(
    mut standings: impl Stream<Item = Result<Standing>> + Unpin,
) -> Result<Option<Timestamp>> {
    let mut verdict = Ok(Timestamp::ZERO);
    while let Some(standing) = standings.next().await {
        match standing {
            Ok(Standing::Aborted) => return Ok(None),
            Ok(Standing::Committed { at, .. }) => return Ok(Some(at)),
            Ok(Standing::Prepared { at: Some(at), .. }) => {
                verdict = verdict.map(|highest| at.max(highest))
            }
            Ok(_) => verdict = Err(forgotten()),
            Err(error) => verdict = Err(error),
        }
    }
    verdict.map(Some)
}

pub(crate) fn forgotten() -> Error {
    Error::new(
        Code::CommitUnknown,
        "the transaction is too old for its outcome to be known; look at the data",
    )
}

/// Tells a participant the outcome.
pub(crate) async fn decide(
    node: &Arc<Node>,
    txn: TxnId,
    at: Option<Timestamp>,
    group: GroupId,
    deadline: Instant,
) -> Result<Standing> {
    node.ask_leader(group, deadline, ShardRequest::Decide { txn, at }).await
}

/// Finds out from `group` what became of `txn`, forcing an outcome if there is none yet. It is
/// still `Prepared` afterwards only if it belongs to an xid.
pub(crate) async fn resolve(
    node: &Arc<Node>,
    txn: TxnId,
    group: GroupId,
    deadline: Instant,
) -> Result<Standing> {
    let ask = |group| node.ask_leader(group, deadline, ShardRequest::Ask(txn));
    let spans = match ask(group).await? {
        Standing::Prepared { decider: Decider::Participants(spans), .. } => spans,
        standing => return Ok(standing),
    };
    let groups = groups_of(node, &spans)?;
    let at = tally(groups.iter().map(|&group| ask(group)).collect::<FuturesUnordered<_>>()).await?;
    for other in groups.into_iter().filter(|&other| other != group) {
        let teller = node.clone();
        node.life.spawn(async move { drop(decide(&teller, txn, at, other, deadline).await) });
    }
    decide(node, txn, at, group, deadline).await
}

/// The shards that now hold the participants' `spans`.
pub(crate) fn groups_of(node: &Node, spans: &[Span]) -> Result<Vec<GroupId>> {
    let map = node.directory.map()?;
    Ok(spans
        .iter()
        .flat_map(|span| map.parts_of(span))
        .map(|(group, _)| group)
        .sorted()
        .dedup()
        .collect())
}

/// Tells all the participants the outcome, and waits until they have freed their locks.
pub(crate) async fn conclude(
    node: &Arc<Node>,
    txn: TxnId,
    at: Option<Timestamp>,
    groups: &[GroupId],
    patience: Duration,
) -> Result<()> {
    let deadline = Instant::now() + patience;
    let concluding = groups.iter().map(|&group| async move {
        decide(node, txn, at, group, deadline).await?;
        drain(node, txn, group, patience).await;
        Ok(())
    });
    try_join_all(concluding).await.map(drop)
}

/// Drives a committed large transaction to its end. If this gives up, the janitor takes over.
pub(crate) async fn drain(node: &Arc<Node>, txn: TxnId, group: GroupId, patience: Duration) {
    while let Ok(false) =
        node.ask_leader(group, Instant::now() + patience, ShardRequest::Drain(txn)).await
    {}
}
