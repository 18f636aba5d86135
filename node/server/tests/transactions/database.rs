//! A cluster of one node, on a disk that can lose power.

use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, advance, sleep};
use troth_client::{Client, KeyRange, Options, Scan};
use troth_engine::disk::{Disk, MemoryDisk};
use troth_server::seams::{DiskWorker, PeerDialer, Random, Seams};
use troth_server::{Budget, Config, Node, PeerRequest, PeerResponse};
use troth_wire::link::{DialError, Dialer, Frames};

use crate::connection::Connection;

/// Small enough that a transaction of a few megabytes passes through several checkpoints.
pub const BUDGET: Budget = Budget {
    memtable_bytes: 2 << 20,
    cache_bytes: 8 << 20,
    traffic_bytes: 128 << 20,
    segment_bytes: 256 << 10,
    kept_segments: 2,
};

pub struct Database {
    pub disk: Arc<MemoryDisk>,
    /// Connections follow it through restarts.
    node: Arc<Mutex<Arc<Node>>>,
    random: fastrand::Rng,
}

impl Database {
    pub async fn create(split_at: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        let (disk, mut random) = (Arc::new(MemoryDisk::default()), fastrand::Rng::with_seed(1));
        let node = start(&disk, random.u64(..)).await.unwrap();
        let mut database = Self { disk, node: Arc::new(Mutex::new(node)), random };
        let split_at = split_at.into_iter().map(Into::into).collect();
        database.client().await.init(None, split_at).await.unwrap();
        database
    }

    pub async fn connect(&mut self) -> Connection {
        Connection::open(self.node.clone(), self.random.u64(..)).await
    }

    pub async fn client(&mut self) -> Client {
        self.connect().await.client
    }

    /// Completes when the node has stopped over a failure of its disk.
    pub fn failed(&self) -> impl Future<Output = ()> + use<> {
        let node = self.node.lock().clone();
        async move { drop(node.failed().await) }
    }

    /// Stops the node in good order, with a checkpoint, and starts it again.
    pub async fn restart(&mut self) {
        self.stop().await;
        // The old node writes to its store as it is dropped, and no lock keeps it off this disk.
        self.disk = Arc::new(self.disk.crash(|| true));
        self.start().await;
    }

    /// Cuts the power, which loses about half of the sectors that were not synced.
    pub async fn cut_power(&mut self) {
        self.disk = Arc::new(self.disk.crash(|| self.random.bool()));
        self.stop().await;
    }

    pub async fn crash(&mut self) {
        self.cut_power().await;
        self.start().await;
    }

    pub async fn start(&mut self) {
        self.try_start().await.unwrap();
    }

    pub async fn try_start(&mut self) -> Result<(), troth_server::NodeError> {
        let node = start(&self.disk, self.random.u64(..)).await?;
        *self.node.lock() = node;
        Ok(())
    }

    async fn stop(&self) {
        let node = self.node.lock().clone();
        node.shut_down().await;
    }

    pub fn store_bytes(&self) -> u64 {
        self.disk.open("store").unwrap().unwrap().size().unwrap()
    }

    /// Every key and value, as `key=value` with spaces between. It is read under a lock on all
    /// keys, so it also shows that no lock has been left behind.
    pub async fn contents(&mut self) -> String {
        let mut tx = self.client().await.transaction(Options::default()).unwrap();
        let everything = Scan::new(KeyRange::default()).lock(Some(troth_client::Lock::Update));
        let rows = tx.scan(everything).await.unwrap();
        tx.commit().await.unwrap();
        let pairs = rows.iter().map(|(key, value)| format!("{}={}", text(key), text(value)));
        pairs.collect::<Vec<_>>().join(" ")
    }
}

/// Lets `time` pass on the paused clock, without the cost of every Raft tick on the way.
pub async fn fast_forward(time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        advance((end - Instant::now()).min(Duration::from_secs(1))).await;
        sleep(Duration::from_millis(1)).await;
    }
}

pub fn text(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

async fn start(disk: &Arc<MemoryDisk>, seed: u64) -> Result<Arc<Node>, troth_server::NodeError> {
    let config = Config { advertise: "alone".into(), budget: BUDGET, ..Config::default() };
    Node::start(config, seams(disk, Arc::new(NoPeers), seed)).await
}

pub fn seams(disk: &Arc<MemoryDisk>, network: Arc<PeerDialer>, seed: u64) -> Seams {
    let began = Instant::now();
    Seams {
        disk: disk.clone(),
        disk_worker: DiskWorker::Tasks,
        network,
        steady_clock: Arc::new(move || began.elapsed()),
        wall_clock: Arc::new(|| SystemTime::UNIX_EPOCH),
        random: Random::seeded(seed),
    }
}

struct NoPeers;

impl Dialer<PeerRequest, PeerResponse> for NoPeers {
    fn dial(
        &self,
        address: &str,
        _: Frames<PeerRequest>,
    ) -> BoxFuture<'static, Result<Frames<PeerResponse>, DialError>> {
        ready(Err(DialError::new(address, "there is no network"))).boxed()
    }
}
