//! The ways in which a program ends a transaction.

use std::time::Duration;

use futures::FutureExt;
use pyo3::exceptions::{PyBaseException, PyException};
use pyo3::prelude::*;
use troth_client::{Code, Result};

use super::{Block, Loan, Transaction};
use crate::call::Call;
use crate::errors::refusal;

/// How long `rollback` waits to hear that the locks are free. They are freed either way.
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Prepared,
    RolledBack,
    /// A commit or a prepare was sent, and no answer has come.
    InDoubt,
}

/// Ctrl-C, a cancelled task or an exiting process, none of which should be kept waiting.
pub fn is_interruption(error: &Bound<'_, PyBaseException>) -> bool {
    !error.is_instance_of::<PyException>()
}

impl Transaction {
    /// Commits, or prepares under `xid`.
    pub(super) fn finish(&self, py: Python<'_>, xid: Option<String>) -> PyResult<Call> {
        let (shared, mut tx) = self.lend_shared()?;
        tx.check_open().map_err(refusal)?;
        Ok(self.call(py, async move {
            *shared.outcome.lock() = Some(Outcome::InDoubt);
            let result = match xid {
                None => tx.commit().await.map(|()| Outcome::Committed),
                Some(xid) => tx.prepare(&xid).await.map(|()| Outcome::Prepared),
            };
            *shared.outcome.lock() = match &result {
                Ok(outcome) => Some(*outcome),
                Err(error) if error.code == Code::CommitUnknown => Some(Outcome::InDoubt),
                Err(_) => tx.check_open().is_err().then_some(Outcome::RolledBack),
            };
            result.map(drop)
        }))
    }

    /// Rolls back from under the call that has the transaction. A commit runs to its end.
    pub(super) fn interrupt(&self) {
        let Some(shared) = self.shared.get() else { return };
        shared.interrupt.notify_one();
        let tx = shared.tx.clone();
        // The lock is fair, so once this has queued for it, no commit can get in first.
        let mut seize = Box::pin(async move { tx.lock().await.rollback() });
        if (&mut seize).now_or_never().is_none() {
            self.threads.runtime.spawn(seize);
        }
    }

    /// Marks the transaction as rolled back, and lends it out if that is still to be done.
    fn give_up(&self) -> Option<Loan> {
        let shared = self.shared.get()?;
        shared.outcome.lock().get_or_insert(Outcome::RolledBack);
        let Ok(tx) = shared.tx.clone().try_lock_owned() else {
            self.interrupt();
            return None;
        };
        tx.check_open().is_ok().then_some(tx)
    }

    /// Rolls back without waiting.
    fn discard(&self) {
        if let Some(mut tx) = self.give_up() {
            tx.rollback();
        }
    }

    pub(super) fn roll_back(&self, py: Python<'_>) -> Option<Call> {
        let mut tx = self.give_up()?;
        Some(self.call(py, async move {
            let _ = tokio::time::timeout(ROLLBACK_PATIENCE, tx.abandon()).await;
            Result::Ok(())
        }))
    }

    /// Ends the `with` block, which raised `error`.
    pub fn leave(
        &self,
        py: Python<'_>,
        error: Option<&Bound<'_, PyBaseException>>,
    ) -> PyResult<Option<Call>> {
        let outcome = self.shared.get().and_then(|shared| {
            *shared.block.lock() = Block::After;
            *shared.outcome.lock()
        });
        match error {
            None if outcome.is_some() => Ok(None),
            None => self.finish(py, None).map(Some).inspect_err(|_| self.discard()),
            Some(error) if is_interruption(error) || self.connection.get().is_closed() => {
                self.discard();
                Ok(None)
            }
            // The exception may be drawn from what was read, which was true only if the locks held.
            Some(_) => Ok(self.give_up().map(|mut tx| {
                self.call(py, async move {
                    tx.abandon().await.or_else(|e| if e.is_retryable() { Err(e) } else { Ok(()) })
                })
            })),
        }
    }

    pub fn may_have_taken_effect(&self) -> bool {
        let outcome = self.shared.get().map(|shared| *shared.outcome.lock());
        !matches!(outcome, Some(None | Some(Outcome::RolledBack)))
    }

    pub(super) fn state(&self) -> &'static str {
        let Some(shared) = self.shared.get() else { return "inherited" };
        let outcome = *shared.outcome.lock();
        let has_failed = || shared.tx.try_lock().is_ok_and(|tx| tx.check_open().is_err());
        match outcome {
            Some(Outcome::Committed) => "committed",
            Some(Outcome::Prepared) => "prepared",
            Some(Outcome::InDoubt) => "in doubt",
            None if !has_failed() && !self.connection.get().is_closed() => "open",
            Some(Outcome::RolledBack) | None => "rolled back",
        }
    }
}
