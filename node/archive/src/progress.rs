//! Telling the caller how far the work has got.

/// One pass over the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Reading a snapshot of the cluster.
    Reading,
    /// Checking a backup or a file, before anything is written.
    Checking,
    /// Writing to the cluster.
    Writing,
    /// Waiting for the commit of an import.
    Committing,
    /// Comparing a restored cluster with its backup.
    Comparing,
}

/// Hears of the work as it is done. `()` ignores it.
pub trait Progress: Sync {
    /// A step starts, or starts again, from zero.
    fn begin(&self, _step: Step, _total_bytes: Option<u64>) {}

    /// The step has dealt with `bytes` more.
    fn advance(&self, _bytes: u64) {}
}

impl Progress for () {}
