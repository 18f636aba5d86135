//! What a node is told when it starts.

#[derive(Clone, Debug)]
pub struct Config {
    /// Where other nodes and clients can reach this one.
    pub advertise: String,
    /// The founding nodes, this one included, or some members of the cluster to join. Empty for
    /// a cluster of one.
    pub join: Vec<String>,
    pub budget: Budget,
}

/// How much a node keeps in memory and in its log.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// A checkpoint starts when the writes since the last take this much memory. Large
    /// transactions then wait for it, and at a third more, all writes do.
    pub memtable_bytes: usize,
    /// The store's page cache.
    pub cache_bytes: usize,
    pub segment_bytes: u32,
    /// Log segments that are kept after a checkpoint, for replicas that are a little behind.
    pub kept_segments: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            memtable_bytes: 48 << 20,
            cache_bytes: 64 << 20,
            segment_bytes: 16 << 20,
            kept_segments: 4,
        }
    }
}
