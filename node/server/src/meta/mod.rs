//! The meta group: timestamps, the cluster map, deadlocks across shards, and what may be purged.
//!
//! Its state machine is a shard like any other, with keys of its own: `ceiling`, `map` and `xa/`.
//! All else that its leader knows, it learns anew from the nodes' heartbeats.

mod deadlocks;
mod floors;
mod heartbeat;
mod oracle;
mod overview;
mod planner;
mod steward;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use troth_engine::deadlock::Wait;
use troth_engine::shard::{Command, Effect};
use troth_engine::{GroupId, Key, codec};

use self::deadlocks::WaitGraph;
pub(crate) use self::deadlocks::report_waits;
pub(crate) use self::heartbeat::{Led, Orders, Report, send_heartbeats};
use self::oracle::Oracle;
use self::overview::Overview;
pub(crate) use self::planner::Change;
pub(crate) use self::steward::keep_map;
use crate::Node;
use crate::cluster::NodeId;
use crate::peer::{Fault, Notice, Outcome, Reply};
use crate::replica::{Replica, Term};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum MetaRequest {
    /// Answered with the first of this many consecutive timestamps.
    Timestamps(u64),
    Heartbeat(Report),
    /// All who are waiting for a lock on this node now.
    Waits(NodeId, Vec<(GroupId, Wait)>),
    /// Answered with the map that holds it.
    Change(Change),
}

/// Holds the state of this node's latest leadership of the meta group.
#[derive(Default)]
pub(crate) struct MetaOffice {
    leader: Mutex<Option<Arc<MetaLeader>>>,
    /// A report has come that may let a move or a split go on.
    map_is_due: Notify,
}

struct MetaLeader {
    records: Records,
    oracle: Oracle,
    overview: Mutex<Overview>,
    waits: Mutex<WaitGraph>,
}

/// The meta group's keys, as one leadership may read and write them.
struct Records {
    replica: Arc<Replica>,
    term: Term,
}

impl Records {
    fn get<T: DeserializeOwned>(&self, key: &str) -> Outcome<Option<T>> {
        let value = self.replica.core.lock().led(self.term)?.0.newest().get(key.as_bytes())?;
        let damaged = |error| Fault::Storage(format!("the meta group's {key}: {error}"));
        value.map(|bytes| codec::decode(&bytes).map_err(damaged)).transpose()
    }

    async fn put(
        &self,
        key: &'static str,
        value: &impl Serialize,
        patience: Duration,
    ) -> Outcome<()> {
        let writes = vec![(Key::from(key), Some(codec::encode(value).into()))];
        let update = Command::Update { expected: Vec::new(), writes };
        self.replica.propose(self.term, update, patience).await.map(drop)
    }

    /// Returns whether `key` held `old`, and so now holds `new`.
    async fn swap<T: Serialize>(
        &self,
        key: &'static str,
        old: Option<&T>,
        new: &T,
        patience: Duration,
    ) -> Outcome<bool> {
        let row =
            |value: Option<&T>| vec![(Key::from(key), value.map(|v| codec::encode(v).into()))];
        let update = Command::Update { expected: row(old), writes: row(Some(new)) };
        Ok(self.replica.propose(self.term, update, patience).await? == Effect::Done)
    }
}

impl MetaOffice {
    fn leader(&self, node: &Node) -> Outcome<Arc<MetaLeader>> {
        let replica = node.replica(GroupId::META)?;
        let mut office = self.leader.lock();
        let term = replica.term().inspect_err(|_| *office = None)?;
        if let Some(leader) = office.as_ref().filter(|leader| leader.records.term == term) {
            return Ok(leader.clone());
        }
        let records = Records { replica, term };
        let (oracle, overview) = (Oracle::resume(&records)?, Mutex::new(Overview::new()));
        let leader = MetaLeader { records, oracle, overview, waits: Mutex::default() };
        Ok(office.insert(Arc::new(leader)).clone())
    }

    /// Lets go of the replica, which holds a checkpoint open.
    pub fn close(&self) {
        self.leader.lock().take();
    }
}

pub(crate) async fn answer(
    node: &Node,
    patience: Duration,
    request: MetaRequest,
) -> Outcome<Reply> {
    let leader = node.meta.leader(node)?;
    match request {
        MetaRequest::Timestamps(count) => {
            Ok(leader.oracle.issue(&leader.records, count, patience).await?.into())
        }
        MetaRequest::Heartbeat(report) => {
            Ok(Box::pin(leader.take_report(node, report, patience)).await?.into())
        }
        MetaRequest::Waits(from, waits) => {
            let cycles = leader.waits.lock().update(from, waits);
            cycles
                .into_iter()
                .for_each(|(at, group, cycle)| node.tell(at, Notice::Deadlock(group, cycle)));
            Ok(().into())
        }
        MetaRequest::Change(change) => {
            Ok(Box::pin(leader.make(node, change, patience)).await?.into())
        }
    }
}
