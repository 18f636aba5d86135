//! What a node is told when it starts.

use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Where other nodes and clients can reach this one.
    pub advertise: String,
    /// The founding nodes, this one included, or some members of the cluster to join. Empty for
    /// a cluster of one.
    pub join: Vec<String>,
    /// Nodes with the same label may fail together, so copies are spread over the labels.
    pub zone: String,
    pub budget: Budget,
    pub policy: Policy,
}

/// How much a node keeps in memory and in its log.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// A checkpoint starts when the writes since the last take this much memory. Large
    /// transactions then wait for it, and at a third more, all writes do.
    pub memtable_bytes: usize,
    /// The store's page cache.
    pub cache_bytes: usize,
    /// For uncommitted writes. Requests, answers to clients and answers to peers get half each.
    pub traffic_bytes: usize,
    pub segment_bytes: u32,
    /// Log segments that are kept after a checkpoint, for replicas that are a little behind.
    pub kept_segments: usize,
}

impl Budget {
    /// For a node that should stay within about `bytes` of memory, even when overloaded.
    pub fn for_memory(bytes: usize) -> Self {
        Self {
            memtable_bytes: bytes / 64 * 3,
            cache_bytes: bytes / 16,
            traffic_bytes: bytes / 8,
            segment_bytes: 16 << 20,
            kept_segments: 4,
        }
    }

    /// On a small disk, the log and one checkpoint must not take most of the room.
    pub(crate) fn for_disk(self, bytes: u64) -> Self {
        Self {
            memtable_bytes: (self.memtable_bytes as u64).min(bytes / 16) as usize,
            traffic_bytes: (self.traffic_bytes as u64).min(bytes / 16) as usize,
            segment_bytes: u64::from(self.segment_bytes).min((bytes / 64).max(64 << 10)) as u32,
            ..self
        }
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::for_memory(1 << 30)
    }
}

/// When a node acts by itself. All the nodes of a cluster should have the same.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// A node that has been silent this long has its replicas rebuilt elsewhere.
    pub rebuild_after: Duration,
    /// A node that has others stops itself when one write or sync has taken this long.
    pub disk_timeout: Duration,
    /// A shard is split when its keys and values come to this.
    pub split_bytes: Option<u64>,
    /// A shard is split when this many transactions a second keep coming to it.
    pub split_load: Option<u32>,
    /// A transaction that takes this long is logged.
    pub slow_transaction: Duration,
    /// Whether a leader may read and issue timestamps on a lease, without asking a majority.
    pub leases: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            rebuild_after: Duration::from_secs(300),
            disk_timeout: Duration::from_secs(30),
            split_bytes: Some(512 << 20),
            split_load: Some(2_500),
            slow_transaction: Duration::from_secs(1),
            leases: true,
        }
    }
}
