//! Deadlocks that span shards. Each node reports who waits there, and the meta leader joins the
//! reports into one graph.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use troth_engine::deadlock::{Cycle, Wait};
use troth_engine::{GroupId, TxnId};

use super::MetaRequest;
use crate::Node;
use crate::cluster::NodeId;

/// Most waits are over sooner than this, and are never reported.
const REPORT_INTERVAL: Duration = Duration::from_millis(4);
/// Listing the waits holds the shard, so a long queue is listed less often.
const WAITS_PER_INTERVAL: usize = 100;
/// An unchanged report is repeated this often, in case the meta leader is a new one.
const REPEAT_INTERVAL: Duration = Duration::from_millis(200);
const REPORT_EXPIRES_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct WaitGraph {
    waits: BTreeMap<TxnId, Reported>,
}

struct Reported {
    wait: Wait,
    node: NodeId,
    group: GroupId,
    at: Instant,
}

impl WaitGraph {
    /// Replaces what `node` last reported. Returns the cycles that this closes, each with the
    /// place where its victim waits.
    pub fn update(
        &mut self,
        node: NodeId,
        waits: Vec<(GroupId, Wait)>,
    ) -> Vec<(NodeId, GroupId, Cycle)> {
        let at = Instant::now();
        self.waits
            .retain(|_, reported| reported.node != node && at - reported.at < REPORT_EXPIRES_AFTER);
        let reported: Vec<TxnId> = waits.iter().map(|(_, wait)| wait.txn).collect();
        self.waits.extend(
            waits.into_iter().map(|(group, wait)| (wait.txn, Reported { wait, node, group, at })),
        );
        let mut cycles = Vec::new();
        for txn in reported {
            while let Some(cycle) =
                Cycle::through(txn, |txn| Some(self.waits.get(&txn)?.wait.clone()))
                && let Some(victim) = self.waits.remove(&cycle.victim().txn)
            {
                cycles.push((victim.node, victim.group, cycle));
            }
        }
        cycles
    }
}

pub(crate) async fn report_waits(node: Arc<Node>) {
    let (mut reported, mut reported_at) = (Vec::new(), Instant::now());
    loop {
        if reported.is_empty() {
            node.lock_wait_began.notified().await;
        }
        sleep(REPORT_INTERVAL * (1 + reported.len() / WAITS_PER_INTERVAL) as u32).await;
        let mut waits = Vec::new();
        for replica in node.shards() {
            let in_shard =
                replica.core.lock().leadership.as_ref().map(|leadership| leadership.waits());
            waits.extend(in_shard.into_iter().flatten().map(|wait| (replica.group, wait)));
        }
        if waits != reported || (!waits.is_empty() && reported_at.elapsed() >= REPEAT_INTERVAL) {
            let report = MetaRequest::Waits(node.id(), waits.clone());
            let _ = node.ask_meta::<()>(Instant::now() + REPEAT_INTERVAL, report).await;
            (reported, reported_at) = (waits, Instant::now());
        }
    }
}
