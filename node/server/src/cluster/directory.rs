//! What this node knows of itself and of the others. The file `node` keeps it across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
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

pub(crate) struct Directory {
    pub id: NodeId,
    pub address: String,
    disk: Arc<dyn Disk>,
    map: RwLock<Option<Arc<ClusterMap>>>,
    saving: Mutex<()>,
    /// Addresses that nodes gave in person, which may be newer than the map's.
    heard: Mutex<BTreeMap<NodeId, String>>,
    leaders: RwLock<BTreeMap<GroupId, NodeId>>,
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
            disk: disk.clone(),
            map: RwLock::new(map.map(Arc::new)),
            saving: Mutex::new(()),
            heard: Mutex::new(BTreeMap::from([(id, address.to_owned())])),
            leaders: RwLock::default(),
        }
    }

    pub fn map(&self) -> Result<Arc<ClusterMap>> {
        let uninitialised =
            || Error::unavailable("the cluster has not been formed; run `troth init`");
        self.map.read().clone().ok_or_else(uninitialised)
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.map.read().as_ref().map(|map| map.cluster)
    }

    /// Durably takes `map` as this node's, if it is the first or a later one of the same cluster.
    pub fn adopt(&self, map: ClusterMap) -> troth_engine::Result<()> {
        let _saving = self.saving.lock();
        if self.map().is_ok_and(|own| own.cluster != map.cluster || own.version >= map.version) {
            return Ok(());
        }
        let file = NodeFile { id: self.id, map: Some(map) };
        write_sealed(&*self.disk, FILE, &file)?;
        *self.map.write() = file.map.map(Arc::new);
        Ok(())
    }

    pub fn hear(&self, node: NodeId, address: String) {
        if node != self.id {
            self.heard.lock().insert(node, address);
        }
    }

    /// Every member, with the best address known for it.
    pub fn members(&self) -> BTreeMap<NodeId, String> {
        let mut members = self.map().map(|map| map.nodes.clone()).unwrap_or_default();
        members.extend(self.heard.lock().clone());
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
}
