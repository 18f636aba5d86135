//! Reading one replica's checkpoint.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::tables::{self, Generation, HEADERS, Header, Kind, Raw, numbered, unnumbered};
use super::{Attempt, Fault, Store, decode, locate};
use crate::shard::{Changes, Position, RangeDelete, Standing, State};
use crate::{Direction, GroupId, Key, Result, Span, Step, Timestamp, TxnId, Value};

type Table = ReadOnlyTable<Raw, Raw>;
type Version = (Timestamp, Value);

/// A replica as of one commit of the store. While it is held, that commit's pages are not reused.
#[derive(Clone)]
pub struct Checkpoint(Arc<View>);

struct View {
    path: Arc<Path>,
    group: GroupId,
    header: Header,
    newest: Table,
    history: Table,
    garbage: Table,
    changes: Table,
    outcomes: Table,
    /// The last transaction in that.
    last_outcome: Option<TxnId>,
    /// Each with the last transaction in it.
    inherited: Vec<(Table, TxnId)>,
    staged: BTreeMap<TxnId, Table>,
}

impl Checkpoint {
    pub(super) fn read(store: &Store, group: GroupId) -> Result<Self> {
        locate(&store.path, || {
            let txn = store.db.begin_read()?;
            let headers = txn.open_table(HEADERS)?;
            let header = headers.get(&tables::header_key(group)[..])?.ok_or(Fault::Undecodable)?;
            let header: Header = decode(header.value())?;
            let open_in = |kind: Kind, generation: Generation| {
                txn.open_table(TableDefinition::new(&kind.name(generation)))
            };
            let open = |kind| open_in(kind, header.generation);
            let inherited = header.inherited.iter();
            let inherited =
                inherited.map(|&(table, last)| Ok((open_in(Kind::Outcomes, table)?, last)));
            let staged = header.staged.iter().map(|&id| Ok((id, open(Kind::Staged(id))?)));
            let outcomes = open_in(Kind::Outcomes, header.outcomes)?;
            let last_outcome = outcomes.last()?.and_then(|(txn, _)| TxnId::from_bytes(txn.value()));
            Ok(Self(Arc::new(View {
                path: store.path.clone(),
                group,
                newest: open(Kind::Newest)?,
                history: open(Kind::History)?,
                garbage: open(Kind::Garbage)?,
                changes: open(Kind::Changes)?,
                outcomes,
                last_outcome,
                inherited: inherited.collect::<Attempt<_>>()?,
                staged: staged.collect::<Attempt<_>>()?,
                header,
            })))
        })
    }

    pub fn group(&self) -> GroupId {
        self.0.group
    }

    pub fn state(&self) -> &State {
        &self.0.header.state
    }

    /// About how much the newest keys and values come to.
    pub fn bytes(&self) -> u64 {
        self.0.header.bytes
    }

    pub fn is_condemned(&self) -> bool {
        self.0.header.is_condemned
    }

    pub(super) fn header(&self) -> &Header {
        &self.0.header
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = (Kind, &Table)> {
        let View { newest, history, garbage, changes, outcomes, inherited, staged, .. } = &*self.0;
        let inherited = inherited.iter().map(|(table, _)| (Kind::Outcomes, table));
        let kinds = [Kind::Newest, Kind::History, Kind::Garbage, Kind::Changes, Kind::Outcomes];
        let staged = staged.iter().map(|(&txn, table)| (Kind::Staged(txn), table));
        let fixed = kinds.into_iter().zip([newest, history, garbage, changes, outcomes]);
        fixed.chain(inherited).chain(staged)
    }

    pub(super) fn newest_table(&self) -> &Table {
        &self.0.newest
    }

    /// The last transaction in the table that new outcomes go to.
    pub(super) fn last_outcome(&self) -> Option<TxnId> {
        self.0.last_outcome
    }

    pub(super) fn attempt<T>(&self, attempt: impl FnOnce() -> Attempt<T>) -> Result<T> {
        locate(&self.0.path, attempt)
    }

    pub(crate) fn range_deletes(&self) -> &[RangeDelete] {
        &self.0.header.range_deletes
    }

    pub(crate) fn newest(&self, key: &[u8]) -> Result<Option<Version>> {
        self.attempt(|| self.0.newest.get(key)?.map(|row| decode(row.value())).transpose())
    }

    pub(crate) fn newest_bytes(&self, key: &[u8]) -> Result<usize> {
        self.attempt(|| Ok(self.0.newest.get(key)?.map_or(0, |row| row.value().len())))
    }

    /// The version of `key` at `at`, given that its newest is later.
    pub(crate) fn older(&self, key: &[u8], at: Timestamp) -> Result<Option<Version>> {
        let (from, to) = (numbered(key, at.next().0), numbered(key, u64::MAX));
        self.attempt(|| {
            let Some(row) = self.0.history.range(&*from..=&*to)?.next() else { return Ok(None) };
            let version: Version = decode(row?.1.value())?;
            Ok((version.0 <= at).then_some(version))
        })
    }

    pub(crate) fn walk(
        &self,
        span: &Span,
        direction: Direction,
    ) -> Result<impl Iterator<Item = Result<(Key, Version)>> + use<'_>> {
        let rows = self.attempt(|| Ok(self.0.newest.range(span.bounds())?))?;
        Ok(direction.walk(rows).map(|row| {
            self.attempt(|| {
                let (key, version) = row?;
                Ok((Key::copy_from_slice(key.value()), decode(version.value())?))
            })
        }))
    }

    pub(crate) fn changes(
        &self,
        span: &Span,
        after: &Position,
        until: Timestamp,
    ) -> Result<Changes> {
        self.attempt(|| {
            let beyond: (Bound<&[u8]>, Bound<&[u8]>) =
                (Bound::Excluded(&after.0), Bound::Unbounded);
            let changes = self.0.changes.range(beyond)?.map(|row| {
                let (position, value) = row?;
                let position = Position(Key::copy_from_slice(position.value()));
                Ok((position, move || decode(value.value())))
            });
            Changes::gather(changes, span, until)
        })
    }

    pub(crate) fn outcome(&self, txn: TxnId) -> Result<Option<Standing>> {
        let inherited = self.0.inherited.iter().filter(|(_, last)| txn <= *last);
        let own = (Some(txn) <= self.0.last_outcome).then_some(&self.0.outcomes);
        self.attempt(|| {
            for table in inherited.map(|(table, _)| table).chain(own) {
                if let Some(row) = table.get(txn.as_bytes())? {
                    return decode(row.value()).map(Some);
                }
            }
            Ok(None)
        })
    }

    /// A key comes once for each step that wrote it.
    pub(crate) fn staged_keys(
        &self,
        txn: TxnId,
        span: &Span,
        direction: Direction,
    ) -> Result<Box<dyn Iterator<Item = Result<Key>> + '_>> {
        let Some(table) = self.0.staged.get(&txn) else { return Ok(Box::new(std::iter::empty())) };
        let rows = self.attempt(|| Ok(table.range(Kind::Staged(txn).rows_of(span).bounds())?))?;
        Ok(direction.walk(rows.map(|row| self.attempt(|| Ok(unnumbered(row?.0.value())?.0)))))
    }

    pub(crate) fn last_staged(
        &self,
        txn: TxnId,
        key: &[u8],
        counts: impl Fn(Step) -> bool,
    ) -> Result<Option<(Step, Value)>> {
        let Some(table) = self.0.staged.get(&txn) else { return Ok(None) };
        let (from, to) = (numbered(key, 0), numbered(key, u64::MAX));
        self.attempt(|| {
            for row in table.range(&*from..=&*to)?.rev() {
                let (joined, value) = row?;
                let step = Step(unnumbered(joined.value())?.1);
                if counts(step) {
                    return Ok(Some((step, decode(value.value())?)));
                }
            }
            Ok(None)
        })
    }

    /// Whether anything here is of no more use to a shard whose state is now `live`.
    pub fn has_garbage(&self, live: &State) -> Result<bool> {
        let starts_below = |table: &Table, floor: Timestamp| {
            self.attempt(|| {
                Ok(table.first()?.is_some_and(|(key, _)| key.value() < &floor.0.to_be_bytes()[..]))
            })
        };
        Ok(self.range_deletes().iter().any(|delete| delete.at <= live.purge_floor)
            || self.0.staged.keys().any(|&txn| !live.is_unfinished(txn))
            || self.0.inherited.iter().any(|(_, last)| last.began() < live.floors.forget)
            || starts_below(&self.0.garbage, live.purge_floor.next())?
            || starts_below(&self.0.changes, live.feed_floor())?
            || starts_below(&self.0.outcomes, live.floors.forget)?)
    }
}
