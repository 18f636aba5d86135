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

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;
use troth_engine::shard::{Decider, Standing};
use troth_engine::{Span, Timestamp, TxnId};
use troth_wire::{Code, Error, Result};

use crate::Node;
use crate::participant::ShardRequest;

/// Counts the participants' standings as they come. Returns the commit timestamp, or `None` for
/// an abort, as soon as that is certain.
pub(crate) async fn tally(
    answers: impl IntoIterator<Item = impl Future<Output = Result<Vec<Standing>>>>,
) -> Result<Option<Timestamp>> {
    let (mut answers, mut verdict) = (FuturesUnordered::from_iter(answers), Ok(Timestamp::ZERO));
    while let Some(answer) = answers.next().await {
        for standing in answer.inspect_err(|error| verdict = Err(error.clone())).unwrap_or_default()
        {
            match standing {
                Standing::Aborted => return Ok(None),
                Standing::Committed { at, .. } => return Ok(Some(at)),
                Standing::Prepared { at: Some(at), .. } => {
                    verdict = verdict.map(|highest| at.max(highest))
                }
                _ => verdict = Err(forgotten()),
            }
        }
    }
    verdict.map(Some)
}

/// Puts the same `question` to the participants that hold `spans`, and counts the answers.
pub(crate) async fn poll(
    node: &Arc<Node>,
    spans: &[Span],
    question: ShardRequest,
    deadline: Instant,
) -> Result<Option<Timestamp>> {
    let asking: Vec<_> =
        spans.iter().map(|span| node.ask_span(span, deadline, question.clone())).collect();
    tally(asking).await
}

pub(crate) fn forgotten() -> Error {
    Error::new(
        Code::CommitUnknown,
        "the transaction is too old for its outcome to be known; look at the data",
    )
}

/// Tells the outcome to the participant that holds `span`, or to its halves.
pub(crate) async fn decide(
    node: &Arc<Node>,
    txn: TxnId,
    at: Option<Timestamp>,
    span: &Span,
    deadline: Instant,
) -> Result<Vec<Standing>> {
    node.ask_span(span, deadline, ShardRequest::Decide { txn, at }).await
}

/// Finds out from the shard of `key` what became of `txn`, forcing an outcome if there is none
/// yet. It is still `Prepared` afterwards only if it belongs to an xid.
pub(crate) async fn resolve(
    node: &Arc<Node>,
    txn: TxnId,
    key: &[u8],
    deadline: Instant,
) -> Result<Standing> {
    let (here, only) =
        (Span::of_key(key), |mut one: Vec<Standing>| one.pop().ok_or_else(forgotten));
    let spans = match node.ask_span(&here, deadline, ShardRequest::Ask(txn)).await.and_then(only)? {
        Standing::Prepared { decider: Decider::Participants(spans), .. } => spans,
        standing => return Ok(standing),
    };
    let at = poll(node, &spans, ShardRequest::Ask(txn), deadline).await?;
    for other in spans.into_iter().filter(|span| !span.contains(key)) {
        let teller = node.clone();
        node.life.spawn(async move { drop(decide(&teller, txn, at, &other, deadline).await) });
    }
    decide(node, txn, at, &here, deadline).await.and_then(only)
}

/// Tells all the participants the outcome, and waits until they have freed their locks.
pub(crate) async fn conclude(
    node: &Arc<Node>,
    txn: TxnId,
    at: Option<Timestamp>,
    spans: &[Span],
    patience: Duration,
) -> Result<()> {
    let deadline = Instant::now() + patience;
    let concluding = spans.iter().map(|span| async move {
        decide(node, txn, at, span, deadline).await?;
        drain(node, txn, span, patience).await;
        Ok(())
    });
    join_all(concluding).await.into_iter().collect()
}

/// Drives a committed large transaction to its end. If this gives up, the janitor takes over.
pub(crate) async fn drain(node: &Arc<Node>, txn: TxnId, span: &Span, patience: Duration) {
    let step = || node.ask_span::<bool>(span, Instant::now() + patience, ShardRequest::Drain(txn));
    while step().await.is_ok_and(|are_finished| are_finished.contains(&false)) {}
}
