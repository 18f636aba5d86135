//! The checkpoint store: one redb file for all the replicas on a node.
//!
//! A checkpoint is one copy-on-write commit, so after a crash the store is whole and as of the
//! last one. Each replica has a header and a set of tables; [`tables`] lays them out.

mod backend;
mod checkpoint;
#[cfg(test)]
mod damage_tests;
mod purge;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;
mod write;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, TableHandle, WriteTransaction};

pub use self::checkpoint::Checkpoint;
use self::tables::{Generation, HEADERS, Header, Tables};
pub use self::transfer::{Chunk, Cursor, Incoming};
use crate::codec::{self, Undecodable};
use crate::disk::{Disk, create_whole};
use crate::{Error, GroupId, Result};

const NAME: &str = "store";

pub struct Store {
    db: redb::Database,
    path: Arc<Path>,
    next_generation: AtomicU64,
    /// The tables of snapshots that were given up half-way. The next commit drops them.
    abandoned: Mutex<BTreeSet<Generation>>,
}

/// A failure that does not yet know which file it is about.
enum Fault {
    Redb(redb::Error),
    Undecodable,
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Redb(error.into())
    }
}

type Attempt<T> = std::result::Result<T, Fault>;

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Attempt<T> {
    codec::decode(bytes).map_err(|Undecodable| Fault::Undecodable)
}

fn locate<T>(path: &Path, attempt: impl FnOnce() -> Attempt<T>) -> Result<T> {
    attempt().map_err(|fault| match fault {
        Fault::Redb(redb::Error::Io(cause)) => backend::failure(path, cause),
        Fault::Redb(error @ redb::Error::PreviousIo) => {
            Error::io(path, std::io::Error::other(error))
        }
        Fault::Redb(error) => Error::damaged(path, error),
        Fault::Undecodable => Error::damaged(path, Undecodable),
    })
}

impl Store {
    /// Starts an empty store, unless there is one already.
    pub fn create(disk: &dyn Disk) -> Result<()> {
        let path = disk.path(NAME);
        if disk.open(NAME).map_err(|cause| Error::io(&path, cause))?.is_some() {
            return Ok(());
        }
        let draft = format!("{NAME}.new");
        let file = create_whole(disk, &draft, backend::write_header);
        let file = file.map_err(|cause| Error::io(&path, cause))?;
        locate(&path, || Ok(backend::open(file, 1 << 20)?.close()?))?;
        disk.rename(&draft, NAME).map_err(|cause| Error::io(&path, cause))
    }

    pub fn open(disk: &dyn Disk, cache_bytes: usize) -> Result<Self> {
        let path: Arc<Path> = disk.path(NAME).into();
        let file = disk.open(NAME).map_err(|cause| Error::io(&path, cause))?;
        let file = file.ok_or_else(|| Error::damaged(&path, "it is missing"))?;
        backend::check_header(&path, &*file)?;
        let db = locate(&path, || backend::open(file, cache_bytes))?;
        let store =
            Self { db, path, next_generation: AtomicU64::new(1), abandoned: Mutex::default() };
        store.commit(|txn| {
            let mut live = BTreeSet::new();
            for row in txn.open_table(HEADERS)?.iter()? {
                live.insert(decode::<Header>(row?.1.value())?.generation);
            }
            store.next_generation.store(live.last().map_or(1, |last| last.0 + 1), Relaxed);
            drop_tables(txn, |generation| !live.contains(&generation))
        })?;
        Ok(store)
    }

    /// The last checkpoint of `group`, which is empty if it has had none.
    pub fn load(&self, group: GroupId) -> Result<Checkpoint> {
        let exists = |db: &redb::Database| {
            Ok(db.begin_read()?.open_table(HEADERS)?.get(&tables::header_key(group)[..])?.is_some())
        };
        if !locate(&self.path, || exists(&self.db))? {
            let header = Header { generation: self.new_generation(), ..Header::default() };
            self.commit(|txn| {
                Tables::open(txn, header.generation).and_then(|_| header.save(txn, group))
            })?;
        }
        Checkpoint::read(self, group)
    }

    fn new_generation(&self) -> Generation {
        Generation(self.next_generation.fetch_add(1, Relaxed))
    }

    /// Makes `changes` in one durable commit, after which reopening needs no repair.
    fn commit<T>(&self, changes: impl FnOnce(&WriteTransaction) -> Attempt<T>) -> Result<T> {
        locate(&self.path, || {
            let mut txn = self.db.begin_write()?;
            txn.set_quick_repair(true);
            let result = changes(&txn)?;
            let abandoned = std::mem::take(&mut *self.abandoned.lock());
            if !abandoned.is_empty() {
                drop_tables(&txn, |generation| abandoned.contains(&generation))?;
            }
            txn.commit()?;
            Ok(result)
        })
    }
}

fn drop_tables(txn: &WriteTransaction, is_dead: impl Fn(Generation) -> bool) -> Attempt<()> {
    for table in txn.list_tables()?.collect::<Vec<_>>() {
        if Generation::of_table(table.name()).is_some_and(&is_dead) {
            txn.delete_table(table)?;
        }
    }
    Ok(())
}
