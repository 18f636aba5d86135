//! Undoing a part of a transaction.

use troth_wire::pb::operation::Kind;
use troth_wire::{Error, Result, limits};

use super::{DEFERRED_OVERHEAD_BYTES, Transaction};

/// A place in a transaction to which its writes can be undone.
#[derive(Clone, Copy, Debug)]
pub struct Savepoint(u64);

impl Transaction {
    /// Marks the place, at no cost.
    pub fn savepoint(&mut self) -> Result<Savepoint> {
        self.check_open()?;
        let operation = Kind::Savepoint(self.savepoints.len() as u32);
        limits::check_operation(&operation)?;
        self.defer(operation, 0);
        self.savepoints_made += 1;
        self.savepoints.push(self.savepoints_made);
        Ok(Savepoint(self.savepoints_made))
    }

    /// Keeps the writes since `savepoint`, and forgets it and all later ones.
    pub fn release(&mut self, savepoint: Savepoint) {
        self.savepoints.retain(|&serial| serial < savepoint.0);
        let depth = self.savepoints.len() as u32;
        while self
            .deferred
            .pop_if(|last| matches!(last, Kind::Savepoint(at) if *at >= depth))
            .is_some()
        {}
    }

    /// Undoes the writes since `savepoint`, and forgets it and all later ones. Locks stay.
    pub async fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let undo = self.unwind_to(savepoint)?;
        self.run(undo).await.map(drop)
    }

    /// Like [`Self::rollback_to`], for a caller who cannot wait: it travels with the next request.
    #[doc(hidden)]
    pub fn defer_rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        self.unwind_to(savepoint).map(|undo| self.defer(undo, DEFERRED_OVERHEAD_BYTES))
    }

    fn unwind_to(&mut self, savepoint: Savepoint) -> Result<Kind> {
        self.check_open()?;
        let Ok(depth) = self.savepoints.binary_search(&savepoint.0) else {
            return Err(Error::invalid("the savepoint has been released or rolled back"));
        };
        self.savepoints.truncate(depth);
        Ok(Kind::RollbackTo(depth as u32))
    }
}
