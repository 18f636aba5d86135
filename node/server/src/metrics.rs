//! What `/metrics` shows.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, TextEncoder,
};

const LATENCY_BUCKETS: [f64; 19] = [
    0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];

#[derive(Clone)]
pub(crate) struct Metrics {
    registry: Registry,
    pub transaction_duration: Histogram,
    pub commit_duration: Histogram,
    pub lock_wait_duration: Histogram,
    pub wal_sync_duration: Histogram,
    pub checkpoint_duration: Histogram,
    pub errors: IntCounterVec,
    pub snapshots_installed: IntCounter,
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> C {
    let registered = metric.and_then(|m| registry.register(Box::new(m.clone())).map(|()| m));
    registered.expect("metric names are valid and distinct")
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let latency = |name: &str, help: &str| {
            let options = HistogramOpts::new(format!("troth_{name}_duration_seconds"), help);
            register(&registry, Histogram::with_opts(options.buckets(LATENCY_BUCKETS.into())))
        };
        let errors =
            Opts::new("troth_request_errors_total", "Client requests that failed, by code.");
        let snapshots =
            Opts::new("troth_snapshots_installed_total", "Replicas caught up by snapshot.");
        Self {
            transaction_duration: latency(
                "transaction",
                "From a transaction's first request to its end.",
            ),
            commit_duration: latency(
                "commit",
                "From a commit request to its outcome, if it wrote.",
            ),
            lock_wait_duration: latency("lock_wait", "Time spent queued for a lock."),
            wal_sync_duration: latency("wal_sync", "Writing and syncing one batch of the log."),
            checkpoint_duration: latency("checkpoint", "Writing one checkpoint."),
            errors: register(&registry, IntCounterVec::new(errors, &["code"])),
            snapshots_installed: register(&registry, IntCounter::with_opts(snapshots)),
            registry,
        }
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
