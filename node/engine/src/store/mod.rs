//! The checkpoint store: one redb file for all the replicas on a node.
//!
//! A checkpoint is one copy-on-write commit, so after a crash the store is whole and as of the
//! last one. Each replica has a header and a set of tables; [`tables`] lays them out.

mod backend;
mod checkpoint;
#[cfg(test)]
mod damage_tests;
mod purge;
mod split;
#[cfg(test)]
mod split_tests;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;
mod trim;
#[cfg(test)]
mod trim_tests;
mod write;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata, TableHandle, WriteTransaction};

use self::backend::Sparseness;
pub use self::checkpoint::Checkpoint;
use self::tables::{Generation, HEADERS, Header};
pub use self::transfer::{Chunk, Cursor, Incoming};
use crate::codec::{self, Undecodable};
use crate::disk::{Disk, File, create_whole};
use crate::{Error, GroupId, Result};

/// The name of the store's file.
pub const NAME: &str = "store";

pub struct Store {
    db: redb::Database,
    file: Arc<dyn File>,
    cache_bytes: usize,
    sparseness: Sparseness,
    path: Arc<Path>,
    next_generation: AtomicU64,
    /// The tables of snapshots on their way in, which no header names yet.
    arriving: Mutex<BTreeSet<Generation>>,
    has_backlog: AtomicBool,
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
        locate(&path, || Ok(backend::open(file, 1 << 20, Sparseness::default())?.close()?))?;
        disk.rename(&draft, NAME).map_err(|cause| Error::io(&path, cause))
    }

    pub fn open(disk: &dyn Disk, cache_bytes: usize) -> Result<Self> {
        let path: Arc<Path> = disk.path(NAME).into();
        let file = disk.open(NAME).map_err(|cause| Error::io(&path, cause))?;
        let file = file.ok_or_else(|| Error::damaged(&path, "it is missing"))?;
        backend::check_header(&path, &*file)?;
        let sparseness = Sparseness::default();
        let db = locate(&path, || backend::open(file.clone(), cache_bytes, sparseness.clone()))?;
        let (next_generation, arriving, has_backlog) = Default::default();
        let store = Self {
            db,
            file,
            cache_bytes,
            sparseness,
            path,
            next_generation,
            arriving,
            has_backlog,
        };
        let headers = store.commit(|txn| Header::all(&txn.open_table(HEADERS)?))?;
        let last = headers.values().flat_map(Header::tables).map(|(_, table)| table.0).max();
        store.next_generation.store(last.unwrap_or(0) + 1, Relaxed);
        Ok(store)
    }

    pub fn groups(&self) -> Result<Vec<GroupId>> {
        let headers = || Header::all(&self.db.begin_read()?.open_table(HEADERS)?);
        Ok(locate(&self.path, headers)?.into_keys().collect())
    }

    /// The last checkpoint of `group`, which is empty if it has had none.
    pub fn load(&self, group: GroupId) -> Result<Checkpoint> {
        self.add(&[group])?;
        Checkpoint::read(self, group)
    }

    /// Gives an empty checkpoint to each of `groups` that has none.
    pub fn add(&self, groups: &[GroupId]) -> Result<()> {
        let missing = locate(&self.path, || {
            let (headers, mut missing) = (self.db.begin_read()?.open_table(HEADERS)?, Vec::new());
            for &group in groups {
                missing.extend(
                    headers.get(&tables::header_key(group)[..])?.is_none().then_some(group),
                );
            }
            Ok(missing)
        })?;
        if missing.is_empty() {
            return Ok(());
        }
        self.commit(|txn| {
            missing
                .into_iter()
                .try_for_each(|group| Header::new(self.new_generation()).create(txn, group))
        })
    }

    /// Durably marks the checkpoint of `group` as one that is to be removed.
    pub fn condemn(&self, group: GroupId) -> Result<()> {
        let header = Header { is_condemned: true, ..self.load(group)?.header().clone() };
        self.commit(|txn| header.save(txn, group))
    }

    /// Drops the checkpoint of `group`. Rows in tables that it shared are swept out later.
    pub fn remove(&self, group: GroupId) -> Result<()> {
        self.has_backlog.store(true, Relaxed);
        self.commit(|txn| {
            txn.open_table(HEADERS)?.remove(&tables::header_key(group)[..])?;
            Ok(())
        })
    }

    /// Whether there may be garbage that the last checkpoint had no time for.
    pub fn has_backlog(&self) -> bool {
        self.has_backlog.load(Relaxed)
    }

    /// The size of the pages in use. The rest of the file is free for later checkpoints. This
    /// reads every table.
    pub fn live_bytes(&self) -> Result<u64> {
        locate(&self.path, || {
            let (tables, mut bytes) = (self.db.begin_read()?.list_tables()?.collect::<Vec<_>>(), 0);
            // One read of all would keep checkpoints from reusing any page until it was over.
            for table in tables {
                let pages = match self.db.begin_read()?.open_untyped_table(table) {
                    Err(redb::TableError::TableDoesNotExist(_)) => continue,
                    table => table?.stats()?,
                };
                bytes += pages.stored_bytes() + pages.metadata_bytes() + pages.fragmented_bytes();
            }
            Ok(bytes)
        })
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
            self.drop_unnamed_tables(&txn)?;
            txn.commit()?;
            Ok(result)
        })
    }

    fn drop_unnamed_tables(&self, txn: &WriteTransaction) -> Attempt<()> {
        let headers = Header::all(&txn.open_table(HEADERS)?)?;
        let named = headers.values().flat_map(Header::tables);
        let named: BTreeSet<_> = named.map(|(kind, generation)| kind.name(generation)).collect();
        let arriving = self.arriving.lock().clone();
        for table in txn.list_tables()?.collect::<Vec<_>>() {
            let generation = Generation::of_table(table.name());
            if generation.is_some_and(|g| !arriving.contains(&g)) && !named.contains(table.name()) {
                txn.delete_table(table)?;
            }
        }
        Ok(())
    }
}
