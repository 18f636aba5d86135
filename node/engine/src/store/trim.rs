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
use crate::{Error, Result};

const ZEROS: TableDefinition<u64, Raw> = TableDefinition::new("zeros");
/// The smallest stretch that is given back. The blocks at its two ends may stay.
const PAGE_BYTES: usize = if cfg!(test) { 64 << 10 } else { 1 << 20 };
const PAGE_HEAD_BYTES: usize = 64;

impl Store {
    /// Does nothing on a file system that cannot make holes. It fills up to a hundredth of the
    /// holes that are there already, and holds up checkpoints while it runs.
    pub fn trim(&self) -> Result<()> {
        match self.file.size().and_then(|end| self.file.punch_hole(end, 1)) {
            Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(()),
            tried => tried.map_err(|cause| Error::io(&self.path, cause))?,
        }
        // The pages that the last checkpoint left behind are free only after another commit.
        self.commit(|_| Ok(()))?;
        locate(&self.path, || {
            let txn = self.db.begin_write()?;
            self.sparseness.during(|| self.fill_with_zeros(&txn))?;
            Ok(txn.abort()?)
        })
    }

    fn fill_with_zeros(&self, txn: &WriteTransaction) -> Attempt<()> {
        let (mut table, size) = (txn.open_table(ZEROS)?, self.file.size()?);
        let zeros = vec![0; PAGE_BYTES - PAGE_HEAD_BYTES];
        let mut fill_page = || table.insert(table.len()?, &*zeros).map(drop);
        while self.file.size()? == size {
            fill_page()?;
        }
        // An abort drops what is still in redb's cache, so these push that out.
        Ok((0..self.cache_bytes / PAGE_BYTES).try_for_each(|_| fill_page())?)
    }
}
