//! Finishing what gateways and earlier leaders left behind.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;
use troth_engine::shard::{Command, Decider};
use troth_engine::{Span, TxnId};

use super::leadership::Txn;
use crate::life::every;
use crate::peer::Outcome;
use crate::replica::Replica;
use crate::{Node, settle};

const INTERVAL: Duration = Duration::from_millis(250);
/// Less than a lease, so that one attempt is over before the next begins.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) async fn run_janitor(node: Arc<Node>) {
    let mut ticks = every(INTERVAL);
    loop {
        tokio::select! {
            biased;
            () = node.janitor_is_due.notified() => {}
            _ = ticks.tick() => {}
        }
        for replica in node.shards() {
            // A replica that does not lead has nothing to sweep.
            let _ = sweep(&node, &replica);
        }
    }
}

fn sweep(node: &Arc<Node>, replica: &Arc<Replica>) -> Outcome<()> {
    let term = replica.term()?;
    let mut core = replica.core.lock();
    let (shard, leadership) = core.led(term)?;
    let state = shard.state();

    let now = Instant::now();
    let expired = leadership.txns.iter().filter(|(_, txn)| txn.lease_ends <= now);
    for id in expired.map(|(&id, _)| id).collect::<Vec<_>>() {
        leadership.roll_back(id);
        let is_xa = state.prepared.get(&id).is_some_and(|p| matches!(p.decider, Decider::Xa(_)));
        if leadership.txns.get_mut(&id).map(Txn::renew).is_some() && !is_xa {
            node.life.spawn(finish(node.clone(), replica.clone(), id));
        }
    }

    // Only a logged abort undoes staged writes.
    let unrefused = leadership.stagers.iter().chain(&state.staging).copied();
    let losers: BTreeSet<TxnId> =
        unrefused.filter(|txn| !leadership.txns.contains_key(txn)).collect();
    if !losers.is_empty() && replica.is_in_touch() {
        let replica = replica.clone();
        node.life.spawn(async move {
            join_all(
                losers
                    .into_iter()
                    .map(|txn| replica.propose(term, Command::Refuse { txn }, PATIENCE)),
            )
            .await;
        });
    }
    Ok(())
}

async fn finish(node: Arc<Node>, replica: Arc<Replica>, txn: TxnId) {
    // A shard keeps its first key through any split.
    let key = node.directory.map_after(0).await.groups[&replica.group].span.start.clone();
    match settle::resolve(&node, txn, &key, Instant::now() + PATIENCE).await {
        Ok(_) => settle::drain(&node, txn, &Span::of_key(&key), PATIENCE).await,
        Err(error) => {
            tracing::warn!(%txn, %error, "cannot yet settle a transaction in {}", replica.group)
        }
    }
}
