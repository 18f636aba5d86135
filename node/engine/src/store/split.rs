//! Splitting a checkpoint in two. No row moves, so it takes the same time at any size.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use redb::ReadableTable;

use super::tables::{Header, row_bytes};
use super::{Checkpoint, Store};
use crate::shard::{RangeDelete, Split};
use crate::{Key, LogId, Result, Span};

impl Split {
    /// Where the log of a new half begins. No such entry is ever sent, so a replica that did not
    /// see the split must start from a snapshot.
    pub const ORIGIN: LogId = LogId { term: 0, index: 0 };
}

impl Store {
    /// Durably applies `split`, which is entry `id`, to a shard that is checkpointed up to there.
    /// The new half is kept only if it is given its `membership`. Returns what is left of `whole`.
    pub fn split(
        &self,
        whole: &Checkpoint,
        id: LogId,
        split: &Split,
        membership: Option<Bytes>,
    ) -> Result<Checkpoint> {
        self.has_backlog.fetch_or(membership.is_none(), Relaxed);
        self.commit(|txn| {
            let mut old = whole.header().clone();
            old.inherited.extend(whole.last_outcome().map(|last| (old.outcomes, last)));
            let (left, right) = old.state.span.halves(&split.at);

            let mut left = self.half(&old, left, split.bytes_before);
            (left.state.applied, left.state.last_split) = (Some(id), Some(id));
            left.create(txn, whole.group())?;

            let Some(membership) = membership else { return Ok(()) };
            let mut right = self.half(&old, right, old.bytes.saturating_sub(split.bytes_before));
            (right.state.applied, right.state.membership) = (Some(Split::ORIGIN), membership);
            right.create(txn, split.child)
        })?;
        Checkpoint::read(self, whole.group())
    }

    fn half(&self, whole: &Header, span: Span, bytes: u64) -> Header {
        let range_deletes = whole.range_deletes.iter().filter_map(|delete| {
            Some(RangeDelete { span: delete.span.intersection(&span)?, at: delete.at })
        });
        Header {
            generation: whole.generation,
            range_deletes: range_deletes.collect(),
            state: whole.state.half(span),
            staged: whole.staged.clone(),
            outcomes: self.new_generation(),
            inherited: whole.inherited.clone(),
            bytes,
            is_condemned: false,
        }
    }
}

impl Checkpoint {
    /// The first key that has half of the shard's bytes before it. This reads that half.
    pub fn middle(&self) -> Result<Option<Key>> {
        let half = self.bytes().div_ceil(2).max(1);
        Ok(self.measure(|_, bytes_before| bytes_before >= half)?.1)
    }

    /// This reads them all.
    pub fn bytes_before(&self, key: &[u8]) -> Result<u64> {
        Ok(self.measure(|next, _| next >= key)?.0)
    }

    fn measure(&self, stops_at: impl Fn(&[u8], u64) -> bool) -> Result<(u64, Option<Key>)> {
        self.attempt(|| {
            let mut bytes = 0;
            for row in self.newest_table().range(self.state().span.bounds())? {
                let (key, version) = row?;
                if stops_at(key.value(), bytes) {
                    return Ok((bytes, Some(Key::copy_from_slice(key.value()))));
                }
                bytes += row_bytes(key.value(), version.value())?;
            }
            Ok((bytes, None))
        })
    }
}
