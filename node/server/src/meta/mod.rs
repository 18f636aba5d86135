//! The meta group: timestamps, the cluster map, deadlocks across shards, and what may be purged.
//!
//! Its state machine is a shard like any other, with keys of its own: `ceiling`, `map` and `xa/`.
//! All else that its leader knows, it learns anew from the nodes' heartbeats.

mod deadlocks;
mod heartbeat;
mod oracle;
mod overview;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use troth_engine::deadlock::Wait;
use troth_engine::shard::Command;
use troth_engine::{GroupId, Key, codec};

use self::deadlocks::WaitGraph;
pub(crate) use self::deadlocks::report_waits;
pub(crate) use self::heartbeat::{Orders, Report, send_heartbeats};
use self::oracle::Oracle;
use self::overview::Overview;
use crate::Node;
use crate::cluster::{ClusterMap, NodeId};
use crate::peer::{Fault, Notice, Outcome, Reply};
use crate::replica::{Replica, Term};

const MAP_KEY: &str = "map";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum MetaRequest {
    /// Answered with the first of this many consecutive timestamps.
    Timestamps(u64),
    Heartbeat(Report),
    /// All who are waiting for a lock on this node now.
    Waits(NodeId, Vec<(GroupId, Wait)>),
}

/// Holds the state of this node's latest leadership of the meta group.
#[derive(Default)]
pub(crate) struct MetaOffice(Mutex<Option<Arc<MetaLeader>>>);

struct MetaLeader {
    records: Records,
    oracle: Oracle,
    overview: Mutex<Overview>,
    waits: Mutex<WaitGraph>,
    /// Held while the map is changed, so that versions follow one another.
    changing_map: tokio::sync::Mutex<()>,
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
        self.replica
            .propose(self.term, Command::Update { expected: Vec::new(), writes }, patience)
            .await
            .map(drop)
    }
}

impl MetaOffice {
    fn leader(&self, node: &Node) -> Outcome<Arc<MetaLeader>> {
        let replica = node.replica(GroupId::META)?;
        let mut office = self.0.lock();
        let term = replica.term()?;
        if let Some(leader) = office.as_ref().filter(|leader| leader.records.term == term) {
            return Ok(leader.clone());
        }
        let records = Records { replica, term };
        let (oracle, overview) = (Oracle::resume(&records)?, Mutex::new(Overview::new()));
        let leader = MetaLeader {
            records,
            oracle,
            overview,
            waits: Mutex::default(),
            changing_map: Default::default(),
        };
        Ok(office.insert(Arc::new(leader)).clone())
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
            let map = leader.map_with(node, &report, patience).await?;
            Ok(leader.overview.lock().orders_for(report, map, node.timestamps.latest()).into())
        }
        MetaRequest::Waits(from, waits) => {
            let cycles = leader.waits.lock().update(from, waits);
            cycles
                .into_iter()
                .for_each(|(at, group, cycle)| node.tell(at, Notice::Deadlock(group, cycle)));
            Ok(().into())
        }
    }
}

impl MetaLeader {
    /// The map, once it lists the reporting node at its present address.
    async fn map_with(
        &self,
        node: &Node,
        report: &Report,
        patience: Duration,
    ) -> Outcome<ClusterMap> {
        let _changing = self.changing_map.lock().await;
        let mut map = match self.records.get::<ClusterMap>(MAP_KEY)? {
            Some(map) if map.nodes.get(&report.node) == Some(&report.address) => return Ok(map),
            Some(map) => map,
            None => (*node.directory.map()?).clone(),
        };
        map.nodes.insert(report.node, report.address.clone());
        map.version += 1;
        self.records.put(MAP_KEY, &map, patience).await.map(|()| map)
    }
}
