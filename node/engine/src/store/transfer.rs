//! Copying a checkpoint to another node, in chunks, for a replica that fell behind the log.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use redb::{Durability, ReadableTable};
use serde::{Deserialize, Serialize};

use super::tables::{Generation, Header, Kind, split_garbage_key};
use super::{Checkpoint, Store, locate};
use crate::shard::Position;
use crate::{GroupId, Result};

const CHUNK_BYTES: usize = if cfg!(test) { 64 } else { 4 << 20 };
const ROW_OVERHEAD_BYTES: usize = 64;

/// A piece of a checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Chunk(Piece);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Piece {
    Rows(Kind, Vec<(Bytes, Bytes)>),
    /// Comes last.
    Header(Box<Header>),
}

/// How far a checkpoint has been read.
#[derive(Default)]
pub struct Cursor {
    table: usize,
    last_key: Option<Bytes>,
}

impl Checkpoint {
    pub fn next_chunk(&self, cursor: &mut Cursor) -> Result<Option<Chunk>> {
        self.attempt(|| {
            let span = &self.state().span;
            for (kind, table) in self.tables().skip(cursor.table) {
                let stretch = kind.rows_of(span);
                let (start, end) = stretch.bounds();
                let start = cursor.last_key.as_deref().map_or(start, Bound::Excluded);
                let (mut rows, mut bytes) = (Vec::new(), 0);
                for row in table.range((start, end))? {
                    let (key, value) = row?;
                    let is_ours = match kind {
                        Kind::Garbage => span.contains(split_garbage_key(key.value())?.1),
                        Kind::Changes => Position(key.value().to_vec().into()).touches(span),
                        _ => true,
                    };
                    if !is_ours {
                        continue;
                    }
                    bytes += key.value().len() + value.value().len() + ROW_OVERHEAD_BYTES;
                    rows.push((key.value().to_vec().into(), value.value().to_vec().into()));
                    if bytes >= CHUNK_BYTES {
                        break;
                    }
                }
                cursor.last_key = rows.last().map(|(key, _): &(Bytes, _)| key.clone());
                if !rows.is_empty() {
                    return Ok(Some(Chunk(Piece::Rows(kind, rows))));
                }
                cursor.table += 1;
            }
            let header_is_due = cursor.table == self.tables().count();
            cursor.table += 1;
            Ok(header_is_due.then(|| Chunk(Piece::Header(self.header().clone().into()))))
        })
    }
}

/// A checkpoint that is arriving. It changes nothing until it is installed.
pub struct Incoming {
    store: Arc<Store>,
    generation: Generation,
    header: Option<Header>,
}

impl Incoming {
    pub fn new(store: Arc<Store>) -> Self {
        let generation = store.new_generation();
        store.arriving.lock().insert(generation);
        Self { generation, store, header: None }
    }

    pub fn add(&mut self, Chunk(piece): Chunk) -> Result<()> {
        let generation = self.generation;
        let (kind, rows) = match piece {
            Piece::Rows(kind, rows) => (kind, rows),
            Piece::Header(header) => {
                let (outcomes, inherited) = (generation, Vec::new());
                self.header = Some(Header { generation, outcomes, inherited, ..*header });
                return Ok(());
            }
        };
        locate(&self.store.path, || {
            let mut txn = self.store.db.begin_write()?;
            txn.set_durability(Durability::None)?;
            let mut table = kind.open(&txn, generation)?;
            for (key, value) in rows {
                table.insert(&*key, &*value)?;
            }
            drop(table);
            Ok(txn.commit()?)
        })
    }

    /// The state that the checkpoint holds, once all of it has arrived.
    pub fn state(&self) -> Option<&crate::shard::State> {
        self.header.as_ref().map(|header| &header.state)
    }

    /// Durably puts the complete checkpoint in the place of `group`'s own.
    /// No checkpoint of `group` may be under way.
    pub fn install(mut self, group: GroupId) -> Result<Checkpoint> {
        let header = self.header.take().expect("only a complete snapshot is installed");
        self.store.commit(|txn| header.create(txn, group))?;
        Checkpoint::read(&self.store, group)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.store.arriving.lock().remove(&self.generation);
        self.store.has_backlog.store(true, Relaxed);
    }
}
