//! The gauges, which are read off the node at each scrape.

use prometheus::{Gauge, GaugeVec, Opts, Registry, TextEncoder};
use troth_engine::Timestamp;

use super::register;
use crate::Node;
use crate::cluster::Condition;
use crate::storage::room;

impl Node {
    /// In Prometheus's text format. `certificate_expiry` is in Unix time.
    pub(crate) fn render_metrics(&self, certificate_expiry: u64) -> String {
        let page = Registry::new();
        let set = |name: &str, help: &str, value: f64| {
            register(&page, Gauge::new(format!("troth_{name}"), help)).set(value);
        };
        let labelled = |name: &str, help: &str, label: &str| {
            register(&page, GaugeVec::new(Opts::new(format!("troth_{name}"), help), &[label]))
        };
        let version = labelled("build_info", "Always 1.", "version");
        version.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1.0);
        let expiry = certificate_expiry as f64;
        set(
            "certificate_expiry_timestamp_seconds",
            "When the node's certificate ends; 0 if none.",
            expiry,
        );

        let status = self.status();
        let nodes = labelled("nodes", "Members, by whether this node reaches them.", "state");
        for (state, live) in [("live", true), ("down", false)] {
            let count = status.nodes.iter().filter(|node| node.live == live).count();
            nodes.with_label_values(&[state]).set(count as f64);
        }
        let short = status.groups().filter(|group| status.is_under_replicated(group)).count();
        let leaderless = status.groups().filter(|group| group.leader.is_none()).count();
        set("shards", "Shards in the cluster.", status.shards.len() as f64);
        set("shards_under_replicated", "Groups with too few sound copies.", short as f64);
        set(
            "shards_leaderless",
            "Groups with no leader that this node reaches.",
            leaderless as f64,
        );

        let replicas = self.replicas();
        let led: Vec<_> = replicas.iter().filter(|replica| replica.term().is_ok()).collect();
        let followers = led.iter().flat_map(|replica| replica.followers());
        let lag = followers.filter(|f| f.is_voter && f.is_live).map(|follower| follower.lag).max();
        set("replicas", "Replicas on this node.", replicas.len() as f64);
        set("leaders", "Groups that this node leads.", led.len() as f64);
        set(
            "replication_lag_entries",
            "How far the slowest live voter is behind.",
            lag.unwrap_or(0) as f64,
        );

        let now = self.timestamps.latest();
        let age = |since: Option<Timestamp>| {
            since.map_or(0.0, |at| now.0.saturating_sub(at.0) as f64 / 1e9)
        };
        let prepared = replicas.iter().filter_map(|replica| {
            replica.core.lock().shard.state().prepared.keys().next().map(|txn| txn.began())
        });
        set(
            "open_transactions",
            "Transactions that this gateway runs.",
            self.sessions.count() as f64,
        );
        set(
            "oldest_snapshot_age_seconds",
            "The oldest at this gateway.",
            age(self.sessions.oldest().0),
        );
        set(
            "oldest_prepared_age_seconds",
            "Since the oldest on this node began.",
            age(prepared.min()),
        );

        let wal_bytes =
            self.storage.wal.segment_count() as f64 * f64::from(self.storage.budget.segment_bytes);
        let is_full = self.directory.is(self.id(), Condition::DiskFull);
        set("wal_bytes", "The size of the log.", wal_bytes);
        set("disk_full", "1 while writes are refused for want of room.", is_full.into());
        if let Ok((space, store_bytes)) = room::measure(self) {
            set("disk_size_bytes", "The size of the data folder's file system.", space.size as f64);
            set("disk_free_bytes", "What is free there, beyond the reserve.", space.free as f64);
            set("store_bytes", "The room that the checkpoints take.", store_bytes as f64);
        }
        let families = [self.metrics.registry.gather(), page.gather()].concat();
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}
