//! The node: its parts, and how it starts and stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use troth_engine::GroupId;
use troth_wire::link::Frames;
use troth_wire::pb;

use crate::cluster::{ClusterMap, Directory, NodeId, NodeInfo, NodeState, Software, founding};
use crate::gateway::{self, Role, Sessions, Staleness};
use crate::life::Life;
use crate::meta::{self, MetaOffice};
use crate::metrics::Metrics;
use crate::overload::Allowances;
use crate::participant::{self, Leadership};
use crate::peer::{self, Fault, Outcome, Peers};
use crate::replica::{self, Replica};
use crate::seams::Seams;
use crate::storage::{Storage, room, stall, upkeep};
use crate::timestamps::{self, Timestamps};
use crate::{Config, NodeError, PeerRequest, PeerResponse, xa};

const PATIENCE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// One member of a cluster, whatever carries its traffic.
pub struct Node {
    pub(crate) config: Config,
    pub(crate) seams: Seams,
    pub(crate) life: Life,
    pub(crate) metrics: Metrics,
    pub(crate) storage: Arc<Storage>,
    pub(crate) directory: Arc<Directory>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) timestamps: Timestamps,
    pub(crate) staleness: Staleness,
    pub(crate) sessions: Sessions,
    /// Holds a token for each commit under way.
    pub(crate) commits: TaskTracker,
    pub(crate) allowances: Allowances,
    pub(crate) is_stopping: AtomicBool,
    pub(crate) meta: MetaOffice,
    pub(crate) report_is_due: Notify,
    pub(crate) janitor_is_due: Notify,
    pub(crate) lock_wait_began: Notify,
    pub(crate) replicas: RwLock<BTreeMap<GroupId, Arc<Replica>>>,
}

impl Node {
    /// Opens the data folder and recovers. A node that is in no cluster yet waits for one.
    pub fn start(config: Config, seams: Seams) -> BoxFuture<'static, Result<Arc<Self>, NodeError>> {
        Box::pin(Self::start_if(config, seams, |_| Ok(())))
    }

    /// Starts only if the folder's cluster, should it have one, passes `check`.
    pub(crate) async fn start_if(
        config: Config,
        seams: Seams,
        check: fn(&ClusterMap) -> Result<(), NodeError>,
    ) -> Result<Arc<Self>, NodeError> {
        let node = Arc::new(seams.disk_worker.run(|| Self::open(config, seams)).await?);
        node.directory.map().map_or(Ok(()), |map| check(&map))?;
        let disk_watch = room::Watch::start(&node).await?;
        node.life.spawn(disk_watch.keep(node.clone()));
        node.life.spawn(upkeep::checkpoint_when_due(node.clone()));
        node.life.spawn(founding::discover(node.clone()));
        if node.directory.cluster().is_none() {
            let waiting = node.clone();
            node.life.spawn(async move {
                waiting.directory.map_after(0).await;
                waiting.take_part().await.unwrap_or_else(|error| waiting.life.fail(error));
            });
        } else if let Err(error) = node.take_part().await {
            node.life.fail(&error);
            node.shut_down().await;
            return Err(error);
        }
        Ok(node)
    }

    fn open(config: Config, seams: Seams) -> Result<Self, NodeError> {
        let (life, metrics) = (Life::default(), Metrics::new());
        // The node file is read first and written last, so it vouches for the rest.
        let known = Directory::load(&seams.disk, &config.advertise)?;
        let storage =
            Storage::open(&seams, config.budget, known.is_none(), life.clone(), metrics.clone())?;
        let directory = Arc::new(match known {
            Some(directory) => directory,
            None if storage.groups().is_empty() => {
                Directory::create(&seams.disk, &config.advertise, NodeId(seams.random.next()))?
            }
            None => {
                let path = seams.disk.path("node");
                return Err(troth_engine::Error::damaged(
                    path,
                    "it is missing, yet the folder holds data",
                )
                .into());
            }
        });
        Ok(Self {
            peers: Arc::new(Peers::new(directory.clone(), seams.network.clone())),
            allowances: Allowances::new(storage.budget),
            storage: Arc::new(storage),
            timestamps: Timestamps::default(),
            staleness: Staleness::default(),
            sessions: Sessions::default(),
            commits: TaskTracker::new(),
            is_stopping: AtomicBool::new(false),
            meta: MetaOffice::default(),
            report_is_due: Notify::new(),
            janitor_is_due: Notify::new(),
            lock_wait_began: Notify::new(),
            replicas: RwLock::default(),
            config,
            seams,
            life,
            metrics,
            directory,
        })
    }

    /// Starts the replicas that the map gives this node, and all that goes on in the background.
    async fn take_part(self: &Arc<Self>) -> Result<(), NodeError> {
        let map = self.directory.map().map_err(NodeError::new)?;
        tracing::info!(node = %self.id(), cluster = %map.cluster, "starting");
        self.life.spawn(stall::stop_on_stall(self.clone()));
        self.life.spawn(peer::keep_linked(self.clone()));
        self.life.spawn(replica::keep_pulse(self.clone()));
        replica::match_map(self, &map).await?;
        self.life.spawn(replica::follow_map(self.clone()));
        self.life.spawn(replica::run_chores(self.clone()));
        self.life.spawn(meta::keep_map(self.clone()));
        self.life.spawn(upkeep::truncate_log(self.clone()));
        self.life.spawn(timestamps::supply(self.clone()));
        self.life.spawn(meta::send_heartbeats(self.clone()));
        self.life.spawn(meta::report_waits(self.clone()));
        self.life.spawn(participant::run_janitor(self.clone()));
        self.life.spawn(participant::publish_closed(self.clone()));
        self.life.spawn(gateway::tend_sessions(self.clone()));
        self.life.spawn(xa::finish_abandoned(self.clone()));
        Ok(())
    }

    /// Answers one client's stream, whatever it asks.
    pub fn serve_client(self: &Arc<Self>, requests: Frames<pb::Request>) -> Frames<pb::Response> {
        gateway::serve(self, requests, || Some(Role::Admin))
    }

    /// Answers one other node's stream.
    pub fn serve_peer(self: &Arc<Self>, requests: Frames<PeerRequest>) -> Frames<PeerResponse> {
        peer::serve(self, requests)
    }

    /// Completes if the node has to stop by itself.
    pub async fn failed(&self) -> NodeError {
        self.life.stopped().await;
        match self.life.failure() {
            Some(failure) => failure,
            None => std::future::pending().await,
        }
    }

    /// Stops all work, and checkpoints so that the next start has nothing to redo.
    pub fn shut_down(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.life.end().await;
            self.sessions.end_all(|_| true);
            self.meta.close();
            let replicas = std::mem::take(&mut *self.replicas.write());
            let stopping = join_all(replicas.values().map(|replica| replica.raft.shutdown()));
            if self.life.failure().is_some() {
                // A Raft may be waiting for a disk that will never answer.
                let _ = timeout(PATIENCE_AFTER_FAILURE, stopping).await;
                return;
            }
            stopping.await;
            if !upkeep::would_crowd_disk(self)
                && let Err(error) = self.storage.run(Storage::checkpoint).await
            {
                tracing::warn!(%error, "the last checkpoint failed; the log still holds everything");
            }
        })
    }

    pub(crate) fn id(&self) -> NodeId {
        self.directory.id
    }

    /// What this node says of itself. Its state is for the meta leader to set.
    pub(crate) fn info(&self) -> NodeInfo {
        let (address, zone) = (self.directory.address.clone(), self.config.zone.clone());
        NodeInfo { software: Software::default(), address, zone, state: NodeState::Active }
    }

    /// Takes `map` as this node's, if it is news. A failure to save it stops the node.
    pub(crate) fn adopt(&self, map: ClusterMap) -> impl Future<Output = ()> + use<> {
        let (directory, storage) = (self.directory.clone(), self.storage.clone());
        async move {
            if directory.would_adopt(&map) {
                let _ = storage.run(move |_| directory.adopt(map)).await;
            }
        }
    }

    pub(crate) fn adopt_soon(&self, map: &ClusterMap) {
        if self.directory.cluster().is_some() && self.directory.would_adopt(map) {
            self.life.spawn(self.adopt(map.clone()));
        }
    }

    pub(crate) fn replica(&self, group: GroupId) -> Outcome<Arc<Replica>> {
        let replica = self.replicas.read().get(&group).cloned();
        replica.ok_or_else(|| Fault::Elsewhere(self.directory.leader(group)))
    }

    pub(crate) fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    /// The replicas that hold users' keys.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Arc<Replica>> + use<> {
        self.replicas().into_iter().filter(|replica| replica.group != GroupId::META)
    }

    pub(crate) fn each_leadership(&self, mut act: impl FnMut(&mut Leadership)) {
        for replica in self.shards() {
            replica.core.lock().leadership.as_mut().map(&mut act);
        }
    }

    /// Stops the node if `fault` is the disk's, and returns what others should be told.
    pub(crate) fn stop_on_storage(&self, fault: Fault) -> Fault {
        let Fault::Storage(cause) = fault else { return fault };
        self.life.fail(cause);
        Fault::InDoubt
    }
}
