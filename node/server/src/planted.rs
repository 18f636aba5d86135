//! Bugs that the simulator plants on purpose, to show that its checks can fail.
//!
//! Without the `simulation` feature none can be planted, and the code for them compiles away.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    AcknowledgeBeforeSync,
    CommitUnderAnyLeader,
    ReleaseReadLocksEarly,
    SnapshotPassesCommit,
    ForgetOutcomeEarly,
    AbortWithoutBar,
    LeaseOutlastsPromise,
}

#[cfg(not(feature = "simulation"))]
impl Bug {
    pub(crate) fn is_planted(self) -> bool {
        false
    }
}

#[cfg(feature = "simulation")]
thread_local! {
    static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

#[cfg(feature = "simulation")]
impl Bug {
    pub const ALL: [Self; 7] = [
        Self::AcknowledgeBeforeSync,
        Self::CommitUnderAnyLeader,
        Self::ReleaseReadLocksEarly,
        Self::SnapshotPassesCommit,
        Self::ForgetOutcomeEarly,
        Self::AbortWithoutBar,
        Self::LeaseOutlastsPromise,
    ];

    /// Gives `bug`, or none, to all the nodes that run on this thread.
    pub fn plant(bug: Option<Self>) {
        PLANTED.set(bug);
    }

    pub(crate) fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
