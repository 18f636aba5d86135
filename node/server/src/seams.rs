//! The four ways in which a node touches the world: disk, network, time and randomness.
//!
//! Monotonic time is tokio's clock, which a runtime can pause and advance, and which openraft
//! uses too. Two more are passed in: a steady clock for leases, and the wall clock, on which nothing
//! but a label depends.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::oneshot;
use troth_engine::disk::Disk;
use troth_wire::link::Dialer;

use crate::{NodeError, PeerRequest, PeerResponse};

/// Opens links from one node to another.
pub type PeerDialer = dyn Dialer<PeerRequest, PeerResponse>;

/// The time since some moment. Unlike tokio's, it goes on while the machine is suspended.
pub type SteadyClock = Arc<dyn Fn() -> Duration + Send + Sync>;

#[derive(Clone)]
pub struct Seams {
    pub disk: Arc<dyn Disk>,
    pub disk_worker: DiskWorker,
    pub network: Arc<PeerDialer>,
    pub steady_clock: SteadyClock,
    pub wall_clock: Arc<dyn Fn() -> SystemTime + Send + Sync>,
    pub random: Random,
}

impl Seams {
    /// The real clock and real randomness, with disk work on threads of its own.
    pub fn real(disk: impl Disk + 'static, network: Arc<PeerDialer>) -> Result<Self, NodeError> {
        let seed = getrandom::u64().map_err(|error| {
            NodeError::new(format!("the system gave no random numbers: {error}"))
        })?;
        Ok(Self {
            disk: Arc::new(disk),
            disk_worker: DiskWorker::Threads,
            network,
            steady_clock: Arc::new(time_since_boot),
            wall_clock: Arc::new(SystemTime::now),
            random: Random::seeded(seed),
        })
    }
}

fn time_since_boot() -> Duration {
    #[cfg(target_os = "linux")]
    let now = clock_gettime(ClockId::Boottime);
    // On macOS, this is the one that counts sleep.
    #[cfg(not(target_os = "linux"))]
    let now = clock_gettime(ClockId::Monotonic);
    now.try_into().expect("the time since boot is not negative")
}

/// Where work that waits for the disk is done.
#[derive(Clone, Copy, Debug)]
pub enum DiskWorker {
    Threads,
    /// On the runtime itself, so that a single-threaded run can be repeated exactly.
    #[cfg(feature = "simulation")]
    Tasks,
    /// The same, but each job is held back this long, as by a slow disk.
    #[cfg(feature = "simulation")]
    Delayed(Duration),
}

impl DiskWorker {
    pub(crate) fn spawn(self, job: impl FnOnce() + Send + 'static) {
        match self {
            Self::Threads => drop(tokio::task::spawn_blocking(job)),
            #[cfg(feature = "simulation")]
            Self::Tasks => drop(tokio::spawn(async { job() })),
            #[cfg(feature = "simulation")]
            Self::Delayed(delay) => {
                let delay = tokio::time::sleep(delay);
                drop(tokio::spawn(futures::FutureExt::map(delay, |()| job())));
            }
        }
    }

    /// The job runs to its end even if the caller stops waiting. If it panics, so does the caller.
    pub(crate) async fn run<T: Send + 'static>(
        self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, result) = oneshot::channel();
        self.spawn(move || {
            drop(sender.send(std::panic::catch_unwind(std::panic::AssertUnwindSafe(job))))
        });
        match result.await {
            Ok(Ok(value)) => value,
            Ok(Err(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop this task too.
            Err(_) => std::future::pending().await,
        }
    }
}

#[derive(Clone)]
pub struct Random(Arc<Mutex<fastrand::Rng>>);

impl Random {
    pub fn seeded(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(fastrand::Rng::with_seed(seed))))
    }

    pub(crate) fn next(&self) -> u64 {
        self.0.lock().u64(..)
    }
}
