//! One simulated machine: a disk, a clock, and perhaps a node running on them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};
use troth_engine::disk::MemoryDisk;
use troth_server::seams::{DiskWorker, Random, Seams};
use troth_server::{Config, Node, NodeError};

use super::network::{Network, Place};

/// A runtime whose clock moves only when it is stepped.
pub struct Clockwork(pub Runtime);

impl Clockwork {
    pub fn new(random: &mut Rng) -> Self {
        let mut builder = Builder::new_current_thread();
        // tokio wakes the readers of a watch channel in a random order.
        builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&random.u64(..).to_le_bytes()));
        Self(
            builder.enable_time().start_paused(true).build().expect("a runtime without I/O builds"),
        )
    }

    /// Runs all that can run, and lets one millisecond pass.
    pub fn step(&self) {
        self.0.block_on(async { tokio::time::sleep(Duration::from_millis(1)).await });
    }

    /// Lets time pass in which nothing ran.
    pub fn skip(&self, ms: u64) {
        self.0.block_on(tokio::time::advance(Duration::from_millis(ms)));
    }
}

pub struct Host {
    place: Place,
    config: Config,
    pub disk: Arc<MemoryDisk>,
    pub wall_clock_secs: Arc<AtomicU64>,
    /// Whether the disk has been told to fail, which excuses the node for stopping.
    pub disk_is_doomed: bool,
    pub is_paused: bool,
    missed_ms: u64,
    process: Option<Process>,
}

struct Process {
    node: Arc<OnceLock<Arc<Node>>>,
    failure: Arc<OnceLock<NodeError>>,
    clockwork: Clockwork,
}

impl Host {
    pub fn new(place: Place, config: Config) -> Self {
        let (disk, wall_clock_secs) = Default::default();
        Self {
            place,
            config,
            disk,
            wall_clock_secs,
            disk_is_doomed: false,
            is_paused: false,
            missed_ms: 0,
            process: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    pub fn boot(&mut self, network: &Network, random: &mut Rng) {
        let wall_clock = self.wall_clock_secs.clone();
        let seams = Seams {
            disk: self.disk.clone(),
            disk_worker: DiskWorker::Delayed(Duration::from_millis(
                [0, 1, 3, 12][random.usize(..4)],
            )),
            network: network.dialer(self.place, Node::serve_peer),
            wall_clock: Arc::new(move || {
                SystemTime::UNIX_EPOCH + Duration::from_secs(wall_clock.load(Relaxed))
            }),
            random: Random::seeded(random.u64(..)),
        };
        let process = Process {
            node: Arc::default(),
            failure: Arc::default(),
            clockwork: Clockwork::new(random),
        };
        let (config, node, failure) =
            (self.config.clone(), process.node.clone(), process.failure.clone());
        process.clockwork.0.spawn(async move {
            let cause = match Node::start(config, seams).await {
                Ok(started) => node.get_or_init(|| started).failed().await,
                Err(cause) => cause,
            };
            failure.get_or_init(|| cause);
        });
        self.process = Some(process);
    }

    /// Cuts the power. Each unsynced sector survives or not, by a chance that differs each time.
    pub fn crash(&mut self, network: &mut Network, random: &mut Rng) {
        let chance = [0.0, 0.5, 0.9, 1.0][random.usize(..4)];
        network.unplug(self.place);
        self.disk = Arc::new(self.disk.crash(|| random.f64() < chance));
        (self.process, self.disk_is_doomed, self.is_paused, self.missed_ms) =
            (None, false, false, 0);
    }

    pub fn step(&mut self) {
        match &self.process {
            Some(_) if self.is_paused => self.missed_ms += 1,
            Some(Process { clockwork, .. }) => {
                if self.missed_ms > 0 {
                    clockwork.skip(std::mem::take(&mut self.missed_ms));
                }
                clockwork.step();
            }
            None => {}
        }
    }

    pub fn miss(&mut self, ms: u64) {
        self.missed_ms += if self.is_up() { ms } else { 0 };
    }

    /// Why the node stopped by itself, if it did.
    pub fn failure(&self) -> Option<&NodeError> {
        self.process.as_ref()?.failure.get()
    }

    /// Calls `act` on the node's own runtime, or with `None` if it is not listening.
    pub fn with_node<T>(&self, act: impl FnOnce(Option<&Arc<Node>>) -> T) -> T {
        let _runtime = self.process.as_ref().map(|process| process.clockwork.0.enter());
        act(self.process.as_ref().and_then(|process| process.node.get()))
    }
}
