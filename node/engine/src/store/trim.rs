//! Giving the store's free pages back to the disk.
//!
//! redb's file ends in a hole, and it takes new pages from the smallest free stretch that will do.
//! After a large deletion that is the hole, so the file would go on growing on a full disk. Nor does
//! redb say which pages are free. But it writes to no others. So a transaction fills them all with
//! zeros, which the backend stores as holes, and is then aborted.

use std::io::ErrorKind;

use redb::{ReadableTableMetadata, TableDefinition, WriteTransaction};

use super::tables::Raw;
use super::{Attempt, Store, locate};
use crate::Result;

const ZEROS: TableDefinition<u64, Raw> = TableDefinition::new("zeros");
/// The smallest stretch that is given back. The blocks at its two ends may stay.
const PAGE_BYTES: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };
const PAGE_HEAD_BYTES: usize = 64;

impl Store {
    /// Checkpoints wait while it runs. It does nothing on a file system that cannot make holes.
    ///
    /// It takes up to a hundredth of the holes that are there already, and may come to those first.
    /// So it gives up as soon as `has_room` says no.
    pub fn trim(&self, has_room: impl Fn() -> bool) -> Result<()> {
        // The pages that the last checkpoint left behind are free only after another commit.
        self.commit(|_| Ok(()))?;
        locate(&self.path, || {
            let txn = self.db.begin_write()?;
            self.sparseness.during(|| self.fill_with_zeros(&txn, has_room))?;
            Ok(txn.abort()?)
        })
    }

    fn fill_with_zeros(&self, txn: &WriteTransaction, has_room: impl Fn() -> bool) -> Attempt<()> {
        // Only while `txn` keeps other writers out is there sure to be nothing at the end.
        let end = self.file.size()?;
        match self.file.punch_hole(end, 1) {
            Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(()),
            tried => tried?,
        }
        let (mut table, zeros) = (txn.open_table(ZEROS)?, vec![0; PAGE_BYTES - PAGE_HEAD_BYTES]);
        // An abort drops what is still in redb's cache, so pages beyond the end must push that out.
        let mut bytes_beyond = 0;
        while bytes_beyond <= self.cache_bytes && has_room() {
            table.insert(table.len()?, &*zeros)?;
            if self.file.size()? > end {
                bytes_beyond += PAGE_BYTES;
            }
        }
        Ok(())
    }
}
