//! Closed timestamps, which let any replica serve stale reads.
//!
//! Entries are not logged in timestamp order, so a replica cannot tell from its log which
//! timestamps are complete. The leader tells it: no commit at or before `at` lies beyond `index`.
//!
//! The same round is the heartbeat of every group, and renews its lease.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use troth_engine::{GroupId, Timestamp};

use super::leadership::{Gate, Phase};
use crate::Node;
use crate::life::every;
use crate::peer::{Fault, Notice, Outcome};
use crate::replica::Replica;

const INTERVAL: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Closed {
    pub at: Timestamp,
    pub index: u64,
}

pub(crate) async fn publish_closed(node: Arc<Node>) {
    let mut ticks = every(INTERVAL);
    loop {
        ticks.tick().await;
        let asked = Instant::now();
        let Ok(now) = node.timestamps.fetch(PATIENCE).await else { continue };
        node.staleness.note(asked, now);
        let closing = join_all(node.replicas().into_iter().map(|replica| close(replica, now)));
        let closed = closing.await.into_iter().flatten();
        let closed: Vec<_> = closed.filter(|(group, _)| *group != GroupId::META).collect();
        if !closed.is_empty() {
            node.tell_all(&Notice::Closed(closed));
        }
    }
}

/// The argument is that of a snapshot read at `now`, stopping short of the marks instead of waiting.
async fn close(replica: Arc<Replica>, now: Timestamp) -> Outcome<(GroupId, Closed)> {
    let term = replica.term()?;
    replica.renew_lease(term, PATIENCE).await?;
    let mut core = replica.core.lock();
    let (shard, leadership) = core.led(term)?;
    if leadership.gate == Gate::Shut {
        return Err(Fault::moved());
    }
    let below_marks = leadership.txns.values().filter_map(|txn| match &txn.phase {
        Phase::Committing(mark) => Some(mark.not_before.previous()),
        Phase::Active | Phase::Holding => None,
    });
    let index = shard.state().applied.map_or(0, |id| id.index);
    Ok((replica.group, Closed { at: below_marks.fold(now, Timestamp::min), index }))
}
