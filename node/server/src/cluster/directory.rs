//! What this node knows of itself and of the others. The file `node` keeps it across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::Instant;
use troth_engine::GroupId;
use troth_engine::disk::{Disk, read_sealed, write_sealed};
use troth_wire::{Error, Result};

use super::{ClusterId, ClusterMap, NodeId};

const FILE: &str = "node";

#[derive(Serialize, Deserialize)]
struct NodeFile {
    id: NodeId,
    map: Option<ClusterMap>,
}

/// Something that a node says of itself. It lapses unless it is said again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Condition {
    DiskFull,
    Stopping,
}

impl Condition {
    pub const REPEATED_EVERY: Duration = Duration::from_millis(250);
    const LASTS: Duration = Duration::from_secs(1);
}

/// What a group's leader last told the meta leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct News {
    pub leader: NodeId,
    pub bytes: u64,
    /// The members that are silent or far behind.
    pub behind: Vec<NodeId>,
}

pub(crate) struct Directory {
    pub id: NodeId,
    pub address: String,
    pub news: RwLock<BTreeMap<GroupId, News>>,
    disk: Arc<dyn Disk>,
    map: RwLock<Option<Arc<ClusterMap>>>,
    map_changed: Notify,
    saving: Mutex<()>,
    /// Addresses that nodes have been reached at, which may be newer than the map's.
    heard: Mutex<BTreeMap<NodeId, String>>,
    leaders: RwLock<BTreeMap<GroupId, NodeId>>,
    conditions: RwLock<BTreeMap<(Condition, NodeId), Instant>>,
}

impl Directory {
    /// Returns `None` if the folder has never been a node's.
    pub fn load(disk: &Arc<dyn Disk>, address: &str) -> troth_engine::Result<Option<Self>> {
        Ok(read_sealed(&**disk, FILE)?.map(|file| Self::new(disk, address, file)))
    }

    pub fn create(disk: &Arc<dyn Disk>, address: &str, id: NodeId) -> troth_engine::Result<Self> {
        let file = NodeFile { id, map: None };
        write_sealed(&**disk, FILE, &file).map(|()| Self::new(disk, address, file))
    }

    fn new(disk: &Arc<dyn Disk>, address: &str, NodeFile { id, map }: NodeFile) -> Self {
        Self {
            id,
            address: address.to_owned(),
            news: RwLock::default(),
            disk: disk.clone(),
            map: RwLock::new(map.map(Arc::new)),
            map_changed: Notify::new(),
            saving: Mutex::new(()),
            heard: Mutex::new(BTreeMap::from([(id, address.to_owned())])),
            leaders: RwLock::default(),
            conditions: RwLock::default(),
        }
    }

    pub fn map(&self) -> Result<Arc<ClusterMap>> {
        let uninitialised =
            || Error::unavailable("the cluster has not been formed; run `troth init`");
        self.map.read().clone().ok_or_else(uninitialised)
    }

    /// Waits for a map later than `version`. The first is 1.
    pub async fn map_after(&self, version: u64) -> Arc<ClusterMap> {
        loop {
            let changed = self.map_changed.notified();
            match self.map() {
                Ok(map) if map.version > version => return map,
                _ => changed.await,
            }
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.map.read().as_ref().map(|map| map.cluster)
    }

    /// Whether `map` is this node's first, or a later one of the same cluster.
    pub fn would_adopt(&self, map: &ClusterMap) -> bool {
        self.map
            .read()
            .as_ref()
            .is_none_or(|own| own.cluster == map.cluster && own.version < map.version)
    }

    /// Nothing acts on a map before it is durable.
    pub fn adopt(&self, map: ClusterMap) -> troth_engine::Result<()> {
        let _saving = self.saving.lock();
        if !self.would_adopt(&map) {
            return Ok(());
        }
        write_sealed(&*self.disk, FILE, &NodeFile { id: self.id, map: Some(map.clone()) })?;
        let map = Arc::new(map);
        let old = self.map.write().replace(map.clone());
        let has_moved = |id: &NodeId| {
            let (old, new) = (old.as_ref().and_then(|old| old.nodes.get(id)), map.nodes.get(id));
            old.is_some_and(|old| new.is_none_or(|new| old.address != new.address))
        };
        self.heard.lock().retain(|id, _| *id == self.id || !has_moved(id));
        self.map_changed.notify_waiters();
        Ok(())
    }

    pub fn hear(&self, node: NodeId, address: String) {
        if node != self.id {
            self.heard.lock().insert(node, address);
        }
    }

    /// Every member and would-be member, with the best address known for it.
    pub fn members(&self) -> BTreeMap<NodeId, String> {
        let mut members = self.heard.lock().clone();
        if let Ok(map) = self.map() {
            for (&id, node) in &map.nodes {
                members.entry(id).or_insert_with(|| node.address.clone());
            }
            members.retain(|id, _| !map.removed.contains(id));
        }
        members
    }

    /// Who was last known to lead `group`.
    pub fn leader(&self, group: GroupId) -> Option<NodeId> {
        self.leaders.read().get(&group).copied()
    }

    pub fn note_leader(&self, group: GroupId, leader: Option<NodeId>) {
        match leader {
            Some(leader) => self.leaders.write().insert(group, leader),
            None => self.leaders.write().remove(&group),
        };
    }

    pub fn note_condition(&self, node: NodeId, condition: Condition) {
        let mut conditions = self.conditions.write();
        conditions.retain(|_, said| said.elapsed() < Condition::LASTS);
        conditions.insert((condition, node), Instant::now());
    }

    pub fn is(&self, node: NodeId, condition: Condition) -> bool {
        let conditions = self.conditions.read();
        conditions.get(&(condition, node)).is_some_and(|said| said.elapsed() < Condition::LASTS)
    }
}
