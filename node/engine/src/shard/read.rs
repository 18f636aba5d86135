//! Reading: versions at a timestamp, under the uncommitted writes that the reader may see.

use std::collections::BTreeMap;

use bytes::Bytes;
use itertools::Itertools;

use super::{RangeDelete, Shard};
use crate::{Direction, Key, Result, Span, Step, Timestamp, TxnId, Value, WriteSet};

/// The versions that a read needs may have been purged.
#[derive(Debug, PartialEq, Eq)]
pub struct SnapshotTooOld;

/// Where a scan stops. It looks at one key at least, so it always gets somewhere.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub rows: usize,
    pub bytes: usize,
    /// Deleted keys count too, so that a page takes bounded time.
    pub keys_visited: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Page {
    pub rows: Vec<(Key, Bytes)>,
    /// The part of the span that the page does not speak for.
    pub rest: Option<Span>,
}

/// What became of a span after some timestamp.
#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// This key was written, or a range around it deleted.
    At(Key),
    /// Nothing, so far. The rest has yet to be looked at.
    NoneBefore(Span),
    None,
}

type Version = (Timestamp, Value);
type Walk<'a, T> = Box<dyn Iterator<Item = Result<T>> + 'a>;

/// A key that some layer knows, and the newest version that the store has of it.
type Candidate = (Key, Option<Version>);

/// The shard at one timestamp.
pub struct Reader<'a> {
    shard: &'a Shard,
    at: Timestamp,
    uncommitted: Vec<(TxnId, &'a WriteSet)>,
}

impl Shard {
    /// Reads the newest committed values.
    pub fn newest(&self) -> Reader<'_> {
        Reader { shard: self, at: Timestamp::NEWEST, uncommitted: Vec::new() }
    }

    pub fn at(&self, at: Timestamp) -> std::result::Result<Reader<'_>, SnapshotTooOld> {
        if at < self.state.purge_floor {
            Err(SnapshotTooOld)
        } else {
            Ok(Reader { at, ..self.newest() })
        }
    }

    fn range_deletes(&self) -> impl Iterator<Item = &RangeDelete> {
        let recent = self.memtables().flat_map(|memtable| &memtable.range_deletes);
        recent.chain(self.stored.range_deletes())
    }

    pub(super) fn staged_keys(
        &self,
        txn: TxnId,
        span: &Span,
        direction: Direction,
    ) -> Result<Walk<'_, Key>> {
        let recent = self.memtables().filter_map(|memtable| memtable.staged.get(&txn));
        let mut walks: Vec<_> = recent.map(|points| keys_of(points, span, direction)).collect();
        walks.push(self.stored.staged_keys(txn, span, direction)?);
        let walks = walks.into_iter().map(candidates).collect();
        Ok(Box::new(merge(walks, direction).map_ok(|(key, _)| key)))
    }

    /// The last staged write to `key` that has not been undone.
    pub(super) fn last_staged(
        &self,
        txn: TxnId,
        writes: &WriteSet,
        key: &[u8],
    ) -> Result<Option<(Step, Value)>> {
        let chains = self.memtables().filter_map(|memtable| memtable.staged.get(&txn)?.get(key));
        match chains.flat_map(|chain| chain.iter().rev()).find(|(step, _)| writes.counts(*step)) {
            Some(write) => Ok(Some(write.clone())),
            None => self.stored.last_staged(txn, key, |step| writes.counts(step)),
        }
    }
}

impl<'a> Reader<'a> {
    /// Sees the uncommitted `writes` of `txn` too. Where two overlap, the first one given wins.
    pub fn with(mut self, txn: TxnId, writes: &'a WriteSet) -> Self {
        self.uncommitted.push((txn, writes));
        self
    }

    pub fn get(&self, key: &[u8]) -> Result<Value> {
        self.value(key, || self.shard.stored.newest(key))
    }

    pub fn scan(&self, span: &Span, direction: Direction, budget: Budget) -> Result<Page> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for (visited, candidate) in (1..).zip(self.candidates(span, direction)?) {
            let (key, stored) = candidate?;
            if let Some(value) = self.value(&key, || Ok(stored))? {
                bytes += key.len() + value.len();
                rows.push((key.clone(), value));
            }
            if rows.len() >= budget.rows || bytes >= budget.bytes || visited >= budget.keys_visited
            {
                return Ok(Page { rows, rest: span.cut_past(&key, direction).1 });
            }
        }
        Ok(Page { rows, rest: None })
    }

    /// Looks for a commit to `span` after this reader's timestamp, passing over the keys that
    /// are `exempt`, through at most `keys` of them. The caller must hold a lock on `span`.
    pub fn first_change(
        &self,
        span: &Span,
        keys: usize,
        exempt: impl Fn(&Key) -> bool,
    ) -> Result<Change> {
        let deleted = self.shard.range_deletes().filter(|delete| delete.at > self.at);
        let mut deleted = deleted.filter_map(|delete| delete.span.intersection(span));
        if let Some(part) =
            deleted.find(|part| *part != Span::of_key(&part.start) || !exempt(&part.start))
        {
            return Ok(Change::At(part.start));
        }
        for (visited, candidate) in (1..).zip(self.candidates(span, Direction::Forward)?) {
            let (key, stored) = candidate?;
            let recent = self.shard.memtables().find_map(|m| m.version(&key, Timestamp::NEWEST));
            if recent.or(stored.as_ref()).is_some_and(|(at, _)| *at > self.at) && !exempt(&key) {
                return Ok(Change::At(key));
            }
            if visited >= keys {
                return Ok(span
                    .cut_past(&key, Direction::Forward)
                    .1
                    .map_or(Change::None, Change::NoneBefore));
            }
        }
        Ok(Change::None)
    }

    fn value(&self, key: &[u8], stored: impl FnOnce() -> Result<Option<Version>>) -> Result<Value> {
        for &(txn, writes) in &self.uncommitted {
            if let Some(value) = writes.effect(key, self.last_write(txn, writes, key)?) {
                return Ok(value);
            }
        }
        // The range deletions of a draining transaction are versions already.
        for (txn, writes) in self.draining() {
            if let Some(last) = self.last_write(txn, writes, key)? {
                return Ok(writes.effect(key, Some(last)).flatten());
            }
        }
        let version = match self.shard.memtables().find_map(|m| m.version(key, self.at)) {
            Some(version) => Some(version.clone()),
            None => match stored()? {
                Some((written, _)) if written > self.at => self.shard.stored.older(key, self.at)?,
                newest => newest,
            },
        };
        let Some((written, value)) = version else { return Ok(None) };
        let hides = |d: &RangeDelete| written < d.at && d.at <= self.at && d.span.contains(key);
        Ok(value.filter(|_| !self.shard.range_deletes().any(hides)))
    }

    fn last_write(
        &self,
        txn: TxnId,
        writes: &WriteSet,
        key: &[u8],
    ) -> Result<Option<(Step, Value)>> {
        match writes.points.get(key) {
            None if writes.staged => self.shard.last_staged(txn, writes, key),
            chain => Ok(chain.and_then(|chain| chain.last().cloned())),
        }
    }

    /// They still hold their locks, so nothing newer can lie over what they wrote.
    fn draining(&self) -> impl Iterator<Item = (TxnId, &'a WriteSet)> {
        let visible = self.shard.state.draining.iter().filter(|(_, d)| d.at <= self.at);
        visible.map(|(&txn, draining)| (txn, &draining.work.writes))
    }

    fn candidates(
        &self,
        span: &Span,
        direction: Direction,
    ) -> Result<impl Iterator<Item = Result<Candidate>>> {
        let shard = self.shard;
        let mut keys: Vec<_> =
            shard.memtables().map(|m| keys_of(&m.versions, span, direction)).collect();
        for (txn, writes) in self.uncommitted.iter().copied().chain(self.draining()) {
            keys.push(keys_of(&writes.points, span, direction));
            if writes.staged {
                keys.push(shard.staged_keys(txn, span, direction)?);
            }
        }
        let stored =
            shard.stored.walk(span, direction)?.map_ok(|(key, newest)| (key, Some(newest)));
        let mut walks: Vec<_> = keys.into_iter().map(candidates).collect();
        walks.push(Box::new(stored));
        Ok(merge(walks, direction))
    }
}

fn keys_of<'a, V>(map: &'a BTreeMap<Key, V>, span: &Span, direction: Direction) -> Walk<'a, Key> {
    direction.walk(map.range::<[u8], _>(span.bounds()).map(|(key, _)| Ok(key.clone())))
}

fn candidates(keys: Walk<'_, Key>) -> Walk<'_, Candidate> {
    Box::new(keys.map_ok(|key| (key, None)))
}

/// Yields each key once. An error comes out ahead of any key.
#[expect(clippy::result_large_err, reason = "`coalesce` hands back both items as its error")]
fn merge(
    walks: Vec<Walk<'_, Candidate>>,
    direction: Direction,
) -> impl Iterator<Item = Result<Candidate>> {
    let comes_first = move |a: &Result<Candidate>, b: &Result<Candidate>| match (a, b, direction) {
        (Ok((a, _)), Ok((b, _)), Direction::Forward) => a < b,
        (Ok((a, _)), Ok((b, _)), Direction::Reverse) => a > b,
        (a, b, _) => a.is_err() && b.is_ok(),
    };
    walks.into_iter().kmerge_by(comes_first).coalesce(|a, b| match (a, b) {
        (Ok((key, a)), Ok((same, b))) if key == same => Ok(Ok((key, a.or(b)))),
        different => Err(different),
    })
}
