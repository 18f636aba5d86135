//! One simulated machine: a disk, a clock, and perhaps a node running on them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;
use tokio::time::Instant;
use troth_engine::disk::MemoryDisk;
use troth_server::seams::{DiskWorker, Random, Seams};
use troth_server::{Config, Node, NodeError};

use super::network::{Network, Place};

/// Either way. Two clocks may then differ by nearly as much as leases allow for.
const CLOCK_DRIFT: f64 = 0.05;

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
    /// The same, if its removal has been asked for.
    pub may_be_removed: bool,
    pub is_paused: bool,
    /// That of the last node that ran here.
    id: String,
    missed_ms: u64,
    process: Option<Process>,
}

struct Process {
    node: Arc<OnceLock<Arc<Node>>>,
    stop: Arc<Notify>,
    exit: Arc<OnceLock<Result<(), NodeError>>>,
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
            may_be_removed: false,
            is_paused: false,
            id: String::new(),
            missed_ms: 0,
            process: None,
        }
    }

    /// Another machine with the same settings.
    pub fn sibling(&self, place: Place) -> Self {
        let zone = (place % 3).to_string();
        Self::new(place, Config { advertise: place.to_string(), zone, ..self.config.clone() })
    }

    pub fn address(&self) -> &str {
        &self.config.advertise
    }

    pub fn id(&self) -> String {
        self.with_node(|node| node.map_or(self.id.clone(), |node| node.name()))
    }

    /// For the next boot.
    pub fn move_to(&mut self, address: String) {
        self.config.advertise = address;
    }

    pub fn wipe(&mut self) {
        self.disk = Arc::default();
    }

    /// Has the node wind down and exit.
    pub fn stop(&self) {
        self.process.iter().for_each(|process| process.stop.notify_one());
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    pub fn boot(&mut self, join: Vec<String>, network: &Network, random: &mut Rng) {
        let wall_clock = self.wall_clock_secs.clone();
        let (booted, rate) = (OnceLock::new(), 1.0 + CLOCK_DRIFT * (2.0 * random.f64() - 1.0));
        let seams = Seams {
            disk: self.disk.clone(),
            disk_worker: DiskWorker::Delayed(Duration::from_millis(
                [0, 1, 3, 12][random.usize(..4)],
            )),
            network: network.dialer(self.place, Node::serve_peer),
            steady_clock: Arc::new(move || {
                booted.get_or_init(Instant::now).elapsed().mul_f64(rate)
            }),
            wall_clock: Arc::new(move || {
                SystemTime::UNIX_EPOCH + Duration::from_secs(wall_clock.load(Relaxed))
            }),
            random: Random::seeded(random.u64(..)),
        };
        let process = Process {
            node: Arc::default(),
            stop: Arc::default(),
            exit: Arc::default(),
            clockwork: Clockwork::new(random),
        };
        let config = Config { join, ..self.config.clone() };
        let (node, stop, exit) = (process.node.clone(), process.stop.clone(), process.exit.clone());
        process.clockwork.0.spawn(async move {
            let life = async {
                let started = Node::start(config, seams).await?;
                node.get_or_init(|| started).run_until(stop.notified()).await
            };
            let outcome = life.await;
            exit.get_or_init(|| outcome);
        });
        self.process = Some(process);
    }

    /// Cuts the power. Each unsynced sector survives or not, by a chance that differs each time.
    pub fn crash(&mut self, network: &mut Network, random: &mut Rng) {
        let chance = [0.0, 0.5, 0.9, 1.0][random.usize(..4)];
        self.id = self.id();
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

    /// How the node ended, if it has.
    pub fn exit(&self) -> Option<&Result<(), NodeError>> {
        self.process.as_ref()?.exit.get()
    }

    /// Calls `act` on the node's own runtime, or with `None` if it is not listening.
    pub fn with_node<T>(&self, act: impl FnOnce(Option<&Arc<Node>>) -> T) -> T {
        let _runtime = self.process.as_ref().map(|process| process.clockwork.0.enter());
        act(self.process.as_ref().and_then(|process| process.node.get()))
    }
}
