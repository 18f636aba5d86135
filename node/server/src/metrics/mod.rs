//! What `/metrics` shows. No label names a shard, a key or a node, so the series are few and fixed.

mod gauges;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
};
use troth_wire::Code;
use troth_wire::pb::operation::Kind;

const LATENCY_BUCKETS: [f64; 19] = [
    0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];
const OPERATIONS: [&str; 9] = [
    "get",
    "scan",
    "write",
    "insert",
    "delete_range",
    "add",
    "compare_and_set",
    "expect",
    "savepoint",
];
/// Any other error that ends a transaction counts as `other`.
const ABORT_CAUSES: [Code; 8] = [
    Code::LockTimeout,
    Code::Conflict,
    Code::Deadlock,
    Code::TransactionLost,
    Code::Unavailable,
    Code::DiskFull,
    Code::SnapshotTooOld,
    Code::ConditionFailed,
];

#[derive(Clone)]
pub(crate) struct Metrics {
    registry: Registry,
    pub transaction_duration: Histogram,
    pub commit_duration: Histogram,
    pub commit_phases: CommitPhases,
    pub lock_wait_duration: Histogram,
    pub wal_sync_duration: Histogram,
    pub checkpoint_duration: Histogram,
    operation_durations: [Histogram; OPERATIONS.len()],
    pub commits: IntCounter,
    aborts: IntCounterVec,
    errors: IntCounterVec,
    pub requests_shed: IntCounter,
    pub slow_transactions: IntCounter,
    pub elections: IntCounter,
    pub peer_messages: IntCounter,
    pub snapshots_installed: IntCounter,
    pub splits: IntCounter,
}

#[derive(Clone)]
pub(crate) struct CommitPhases {
    pub lock: Histogram,
    pub timestamp: Histogram,
    pub replicate: Histogram,
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> C {
    let registered = metric.and_then(|m| registry.register(Box::new(m.clone())).map(|()| m));
    registered.expect("metric names are valid and distinct")
}

pub(crate) fn label_of(code: Code) -> String {
    code.as_str_name().trim_start_matches("CODE_").to_ascii_lowercase()
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let timing = |name: &str, help: &str| {
            HistogramOpts::new(format!("troth_{name}_duration_seconds"), help)
                .buckets(LATENCY_BUCKETS.into())
        };
        let counting = |name: &str, help: &str| Opts::new(format!("troth_{name}_total"), help);
        let latency = |name, help| register(&registry, Histogram::with_opts(timing(name, help)));
        let latencies =
            |name, help, by| register(&registry, HistogramVec::new(timing(name, help), &[by]));
        let counter = |name, help| register(&registry, IntCounter::with_opts(counting(name, help)));
        // A series that appeared only with its first event would hide that event from `rate`.
        let counters = |name, help, by, labels: Vec<String>| {
            let counters = register(&registry, IntCounterVec::new(counting(name, help), &[by]));
            labels.iter().for_each(|label| counters.with_label_values(&[label]).reset());
            counters
        };

        let operations = latencies("operation", "One operation of a transaction.", "operation");
        let phases = latencies("commit_phase", "One phase of a commit.", "phase");
        let [lock, timestamp, replicate] =
            ["lock", "timestamp", "replicate"].map(|phase| phases.with_label_values(&[phase]));
        let causes =
            ABORT_CAUSES.map(label_of).into_iter().chain(["rollback".into(), "other".into()]);
        let codes = (0..).map_while(|code: i32| Code::try_from(code).ok());
        let codes = codes.filter(|&code| code != Code::ShardMoved).map(label_of);
        Self {
            transaction_duration: latency(
                "transaction",
                "From a transaction's first request to its end.",
            ),
            commit_duration: latency(
                "commit",
                "From a commit request to its outcome, if it wrote.",
            ),
            commit_phases: CommitPhases { lock, timestamp, replicate },
            lock_wait_duration: latency("lock_wait", "Time spent queued for a lock."),
            wal_sync_duration: latency("wal_sync", "Writing and syncing one batch of the log."),
            checkpoint_duration: latency("checkpoint", "Writing one checkpoint."),
            operation_durations: OPERATIONS.map(|name| operations.with_label_values(&[name])),
            commits: counter("commits", "Transactions that were committed or prepared."),
            aborts: counters(
                "aborts",
                "Transactions that ended without a commit.",
                "cause",
                causes.collect(),
            ),
            errors: counters(
                "request_errors",
                "Client requests that failed.",
                "code",
                codes.collect(),
            ),
            requests_shed: counter("requests_shed", "Requests refused because of overload."),
            slow_transactions: counter(
                "slow_transactions",
                "Transactions that were logged as slow.",
            ),
            peer_messages: counter("peer_messages", "Messages from other nodes, and the answers."),
            elections: counter("elections", "Leaderships that this node has taken up."),
            snapshots_installed: counter("snapshots_installed", "Replicas caught up by snapshot."),
            splits: counter("splits", "Splits that this node's replicas have applied."),
            registry,
        }
    }

    pub fn duration_of(&self, operation: &Kind) -> &Histogram {
        &self.operation_durations[match operation {
            Kind::Get(_) => 0,
            Kind::Scan(_) => 1,
            Kind::Write(_) => 2,
            Kind::Insert(_) => 3,
            Kind::DeleteRange(_) => 4,
            Kind::Add(_) => 5,
            Kind::CompareAndSet(_) => 6,
            Kind::Expect(_) => 7,
            Kind::Savepoint(_) | Kind::RollbackTo(_) => 8,
        }]
    }

    pub fn count_error(&self, code: Code) {
        self.errors.with_label_values(&[label_of(code)]).inc();
    }

    /// Without a `cause`, it was rolled back by its client or for want of one.
    pub fn count_abort(&self, cause: Option<Code>) {
        let label = match cause {
            Some(Code::CommitUnknown | Code::StaleId) => return,
            Some(code) if ABORT_CAUSES.contains(&code) => label_of(code),
            Some(_) => "other".into(),
            None => "rollback".into(),
        };
        self.aborts.with_label_values(&[label]).inc();
    }
}
