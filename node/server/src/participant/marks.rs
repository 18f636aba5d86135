//! Marks, which make snapshot readers wait for a commit that may fall before them.

use tokio::sync::oneshot;
use troth_engine::{Target, Timestamp, TxnId};

use super::Leadership;
use super::leadership::{Phase, Txn};
use crate::planted::Bug;

/// Tells snapshot readers that a transaction's exclusive keys are about to change.
pub(super) struct Mark {
    serial: u64,
    /// It commits at this timestamp or later, if at all.
    pub not_before: Timestamp,
    /// Dropped, which wakes them, whenever the mark changes.
    readers: Vec<oneshot::Sender<()>>,
}

impl Leadership {
    /// Marks `txn` as committing no earlier than `not_before`, or raises the mark that it has.
    pub(super) fn mark(&mut self, txn: TxnId, not_before: Timestamp) {
        let Some(txn) = self.txns.get_mut(&txn) else { return };
        match &mut txn.phase {
            Phase::Committing(mark) if mark.not_before >= not_before => {}
            Phase::Committing(mark) => (mark.not_before, mark.readers) = (not_before, Vec::new()),
            phase => {
                *phase = Phase::Committing(Mark {
                    serial: self.marks_made,
                    not_before,
                    readers: Vec::new(),
                });
                self.marks_made += 1;
            }
        }
    }

    /// If a commit to `targets` may fall at or before `at`, says when to look again. Only the first
    /// `marks` can: a later one fetches its timestamp after the reader had `at`.
    pub(super) fn commit_in_the_way(
        &mut self,
        targets: &[Target],
        at: Timestamp,
        marks: u64,
    ) -> Option<oneshot::Receiver<()>> {
        for writer in targets.iter().flat_map(|target| self.locks.writers_of(target.clone())) {
            if let Some(Txn { phase: Phase::Committing(mark), .. }) = self.txns.get_mut(&writer)
                && mark.serial < marks
                && mark.not_before <= at
                && !Bug::SnapshotPassesCommit.is_planted()
            {
                let (reader, changed) = oneshot::channel();
                mark.readers.retain(|reader| !reader.is_closed());
                mark.readers.push(reader);
                return Some(changed);
            }
        }
        None
    }

    /// Frees the locks of `txn`, whose writes can be read already. Its mark stays until its decision
    /// is logged, to hold back the closed timestamp.
    pub(super) fn unlock_committed(&mut self, txn: TxnId) {
        if let Some(Txn { phase: Phase::Committing(mark), .. }) = self.txns.get_mut(&txn) {
            mark.readers.clear();
        }
        let granted = self.locks.release(txn);
        self.wake(granted);
    }
}
