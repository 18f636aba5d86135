//! The feed: the changes to watched keys, in the order of their commits.
//!
//! Versions are kept by key and only for as long as a snapshot wants them. A watcher needs them by
//! time, and may be away for a while. So once a span is watched, each change to it is also written
//! under its [`Position`], and passes through the same layers as the versions. Keys that nobody
//! watches cost nothing.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Shard, State};
use crate::{Key, Result, Span, Target, Timestamp, Value, codec};

/// How long changes outlast the outcomes of their transactions, and a span its last watcher.
pub(super) const KEPT_FOR: Duration =
    if cfg!(test) { Duration::from_nanos(30) } else { Duration::from_secs(3_600) };
const PAGE_CHANGES: usize = if cfg!(test) { 3 } else { 1_000 };
const PAGE_BYTES: usize = 1 << 20;
/// Changes to other spans count too, so that a page takes bounded time.
const CHANGES_VISITED: usize = if cfg!(test) { 5 } else { 4_096 };

/// A commit's timestamp, and its rank among any others that wrote the same key at that timestamp.
pub(super) type Moment = (Timestamp, u64);

/// A place in the feed. Its bytes sort in the feed's order: the moment, then the deleted ranges,
/// then the keys. Every replica of every shard gives a change the same one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub Bytes);

impl Position {
    fn of((at, rank): Moment, target: &Target) -> Self {
        let (at, rank) = (at.0.to_be_bytes(), rank.to_be_bytes());
        Self(Bytes::from(match target {
            Target::Range(span) => [&at[..], &rank, &[0], &codec::encode(span)].concat(),
            Target::Key(key) => [&at[..], &rank, &[1], key].concat(),
        }))
    }

    /// After every change at `at`, and before any later one.
    pub fn end_of(at: Timestamp) -> Self {
        Self([&at.0.to_be_bytes()[..], &[0xff]].concat().into())
    }

    /// Zero if it is too short to have one.
    pub fn timestamp(&self) -> Timestamp {
        Timestamp(self.0.first_chunk().map_or(0, |at| u64::from_be_bytes(*at)))
    }

    /// What the change here wrote, if there can be one here.
    pub fn target(&self) -> Option<Target> {
        match self.0.get(16..)? {
            [0, span @ ..] => codec::decode(span).ok().map(Target::Range),
            [1, ..] => Some(Target::Key(self.0.slice(17..))),
            _ => None,
        }
    }

    pub(crate) fn touches(&self, span: &Span) -> bool {
        self.target().is_some_and(|target| target.within(span).is_some())
    }
}

/// A span whose changes are kept.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Watched {
    /// Every change after this is in the feed.
    pub(super) since: Timestamp,
    /// That of the latest change.
    latest: Timestamp,
    /// When a watcher last asked for it.
    pub renewed: Timestamp,
}

/// A page of the feed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub values: BTreeMap<Position, Value>,
    /// No change up to here is missing.
    pub reached: Position,
}

impl Changes {
    pub fn none_until(at: Timestamp) -> Self {
        Self { values: BTreeMap::new(), reached: Position::end_of(at) }
    }

    /// Takes in a page of other keys, or from another layer, that starts at the same place.
    pub fn merge(&mut self, mut other: Self) {
        self.values.append(&mut other.values);
        self.reached = other.reached.min(self.reached.clone());
        let (mut count, mut bytes) = (0, 0);
        let last = self.values.iter().find(|(position, value)| {
            (count, bytes) = (count + 1, bytes + change_bytes(position, value));
            count >= PAGE_CHANGES || bytes >= PAGE_BYTES
        });
        if let Some((last, _)) = last.filter(|(last, _)| **last < self.reached) {
            self.reached = last.clone();
        }
        self.values.retain(|position, _| *position <= self.reached);
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.values.iter().map(|(position, value)| change_bytes(position, value)).sum()
    }

    /// The first page, up to `until`, of the `changes` that touch `span`. A value is read only if
    /// its change does.
    pub(crate) fn gather<E>(
        changes: impl Iterator<Item = Result<(Position, impl FnOnce() -> Result<Value, E>), E>>,
        span: &Span,
        until: Timestamp,
    ) -> Result<Self, E> {
        let (mut page, mut bytes) = (Self::none_until(until), 0);
        for (visited, change) in (1..).zip(changes) {
            let (position, read) = change?;
            if position > page.reached {
                break;
            }
            if position.touches(span) {
                let value = read()?;
                bytes += change_bytes(&position, &value);
                page.values.insert(position.clone(), value);
            }
            if visited >= CHANGES_VISITED || bytes >= PAGE_BYTES {
                page.reached = position;
                break;
            }
        }
        Ok(page)
    }
}

fn change_bytes(position: &Position, value: &Value) -> usize {
    crate::write_set::write_bytes(&position.0, value)
}

impl State {
    /// Changes from before this may have been dropped.
    pub(crate) fn feed_floor(&self) -> Timestamp {
        self.floors.forget.minus(KEPT_FOR).max(self.feed_cut)
    }

    pub(super) fn watch(&mut self, span: Span, at: Timestamp) {
        let fresh = Watched { since: self.latest, latest: Timestamp::ZERO, renewed: at };
        let watched = self.watched.entry(span).or_insert(fresh);
        watched.renewed = watched.renewed.max(at);
    }

    pub(super) fn drop_unwatched(&mut self) {
        let floor = self.floors.forget.minus(KEPT_FOR);
        self.watched.retain(|_, watched| watched.renewed >= floor);
    }

    pub(super) fn watched_within(&self, half: &Span) -> BTreeMap<Span, Watched> {
        let mut parts = BTreeMap::<Span, Watched>::new();
        for (span, it) in &self.watched {
            let Some(span) = span.intersection(half) else { continue };
            let part = parts.entry(span).or_insert(*it);
            part.since = part.since.min(it.since);
            part.latest = part.latest.max(it.latest);
            part.renewed = part.renewed.max(it.renewed);
        }
        parts
    }

    /// A large transaction reaches the feed as it drains, and nothing may pass it meanwhile.
    fn feed_horizon(&self) -> Timestamp {
        self.draining.values().map(|it| it.at.previous()).min().unwrap_or(Timestamp::NEWEST)
    }

    /// Whether [`Shard::changes`] has anything to say that lies beyond `after`.
    pub fn has_news(&self, span: &Span, after: &Position) -> bool {
        let end = |watched: &Watched| Position::end_of(watched.latest.min(self.feed_horizon()));
        self.watched.get(span).is_none_or(|watched| end(watched) > *after)
    }
}

impl Shard {
    /// Lets checkpoints drop all changes but the latest few seconds', for want of room.
    pub fn cut_feed(&mut self) {
        self.state.feed_cut = self.state.purge_floor;
    }

    /// Adds a version to `key`, and to the feed if that is watched.
    pub(super) fn write(&mut self, key: Key, moment: Moment, value: Value) {
        self.record(Target::Key(key.clone()), moment, &value);
        self.active.add_version(key, moment.0, value);
    }

    pub(super) fn record(&mut self, target: Target, moment @ (at, _): Moment, value: &Value) {
        self.state.latest = self.state.latest.max(at);
        let mut is_watched = false;
        for (span, watched) in &mut self.state.watched {
            if target.within(span).is_some() {
                (watched.latest, is_watched) = (watched.latest.max(at), true);
            }
        }
        if is_watched {
            let position = Position::of(moment, &target);
            self.active.bytes += change_bytes(&position, value);
            self.active.changes.insert(position, value.clone());
        }
    }

    /// The changes to `span` beyond `after`, or `None` if the feed does not reach back that far.
    /// The caller must know that every commit to `span` at or before `until` has been applied.
    pub fn changes(
        &self,
        span: &Span,
        after: &Position,
        until: Timestamp,
    ) -> Result<Option<Changes>> {
        let start =
            |watched: &Watched| Position::end_of(watched.since.max(self.state.feed_floor()));
        if self.state.watched.get(span).is_none_or(|watched| *after < start(watched)) {
            return Ok(None);
        }
        let until = until.min(self.state.feed_horizon());
        let mut page = Changes::none_until(until);
        if self.state.has_news(span, after) {
            page.merge(self.stored.changes(span, after, until)?);
            for memtable in self.memtables() {
                let changes = memtable.changes.range((Bound::Excluded(after), Bound::Unbounded));
                let changes = changes
                    .map(|(position, value)| Result::Ok((position.clone(), || Ok(value.clone()))));
                page.merge(Changes::gather(changes, span, until)?);
            }
        }
        page.reached = page.reached.max(after.clone());
        Ok(Some(page))
    }
}
