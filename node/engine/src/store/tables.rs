//! The layout of the store. All keys and values are plain bytes.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `headers` | group | [`Header`] |
//! | `G/newest` | key | its newest version |
//! | `G/history` | key, timestamp that replaced it | an older version |
//! | `G/garbage` | that timestamp, key | whether it is that of a deletion |
//! | `G/changes` | a position in the feed | the value that was written |
//! | `G/outcomes` | transaction | its outcome |
//! | `G/staged/T` | key, step | a write of transaction `T` |
//!
//! `G` is a generation. A snapshot from the leader arrives in a new one, and takes over when the
//! header is pointed at it. The halves of a split shard share one, each keeping to its own keys.
//! Outcomes have no key to go by, so there the halves share the old table for reading only, and
//! each starts a new one. A table is dropped when no header names it.

use std::collections::BTreeMap;

use redb::{ReadableTable, Table, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::{Attempt, Fault};
use crate::shard::{RangeDelete, State};
use crate::{GroupId, Key, Span, Timestamp, TxnId, codec};

pub(super) type Raw = &'static [u8];

pub(super) const HEADERS: TableDefinition<Raw, Raw> = TableDefinition::new("headers");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Generation(pub u64);

impl Generation {
    pub fn of_table(name: &str) -> Option<Self> {
        name.split_once('/')?.0.parse().ok().map(Self)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Header {
    pub generation: Generation,
    pub state: State,
    pub range_deletes: Vec<RangeDelete>,
    /// The transactions that have a table of staged writes.
    pub staged: Vec<TxnId>,
    /// Where new outcomes go.
    pub outcomes: Generation,
    /// The outcomes from before each split, with the last transaction among them.
    pub inherited: Vec<(Generation, TxnId)>,
    /// About how much the newest keys and values come to.
    pub bytes: u64,
    /// The replica is being removed from the node.
    pub is_condemned: bool,
}

pub(super) fn header_key(group: GroupId) -> [u8; 8] {
    group.0.to_be_bytes()
}

impl Header {
    pub fn new(generation: Generation) -> Self {
        Self { generation, outcomes: generation, ..Self::default() }
    }

    pub fn all(table: &impl ReadableTable<Raw, Raw>) -> Attempt<BTreeMap<GroupId, Self>> {
        let headers = table.iter()?.map(|row| {
            let (key, header) = row?;
            let key = key.value().try_into().map_err(|_| Fault::Undecodable)?;
            Ok((GroupId(u64::from_be_bytes(key)), super::decode(header.value())?))
        });
        headers.collect()
    }

    pub fn tables(&self) -> impl Iterator<Item = (Kind, Generation)> {
        let by_key = [Kind::Newest, Kind::History, Kind::Garbage, Kind::Changes].into_iter();
        let by_key = by_key.chain(self.staged.iter().map(|&txn| Kind::Staged(txn)));
        let outcomes = self.inherited.iter().map(|&(table, _)| table).chain([self.outcomes]);
        let outcomes = outcomes.map(|generation| (Kind::Outcomes, generation));
        by_key.map(|kind| (kind, self.generation)).chain(outcomes)
    }

    /// Also makes any of its tables that are missing.
    pub fn create(&self, txn: &WriteTransaction, group: GroupId) -> Attempt<()> {
        self.tables().try_for_each(|(kind, generation)| kind.open(txn, generation).map(drop))?;
        self.save(txn, group)
    }

    pub fn save(&self, txn: &WriteTransaction, group: GroupId) -> Attempt<()> {
        txn.open_table(HEADERS)?.insert(&header_key(group)[..], &*codec::encode(self))?;
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Kind {
    Newest,
    History,
    Garbage,
    Outcomes,
    Staged(TxnId),
    Changes,
}

impl Kind {
    pub fn name(self, Generation(generation): Generation) -> String {
        match self {
            Self::Newest => format!("{generation}/newest"),
            Self::History => format!("{generation}/history"),
            Self::Garbage => format!("{generation}/garbage"),
            Self::Outcomes => format!("{generation}/outcomes"),
            Self::Staged(txn) => format!("{generation}/staged/{txn}"),
            Self::Changes => format!("{generation}/changes"),
        }
    }

    /// The stretch of such a table that holds the rows of the keys in `span`.
    pub fn rows_of(self, span: &Span) -> Span {
        let first_row = |key: &Key| Key::from(numbered(key, 0));
        match self {
            Self::Newest => span.clone(),
            Self::History | Self::Staged(_) => {
                Span { start: first_row(&span.start), end: span.end.as_ref().map(first_row) }
            }
            Self::Garbage | Self::Outcomes | Self::Changes => Span::default(),
        }
    }

    pub fn open(
        self,
        txn: &WriteTransaction,
        generation: Generation,
    ) -> Attempt<Table<'_, Raw, Raw>> {
        Ok(txn.open_table(TableDefinition::new(&self.name(generation)))?)
    }
}

/// The tables that hold versions, open for writing.
pub(super) struct Tables<'txn> {
    pub newest: Table<'txn, Raw, Raw>,
    pub history: Table<'txn, Raw, Raw>,
    pub garbage: Table<'txn, Raw, Raw>,
}

impl<'txn> Tables<'txn> {
    pub fn open(txn: &'txn WriteTransaction, generation: Generation) -> Attempt<Self> {
        Ok(Self {
            newest: Kind::Newest.open(txn, generation)?,
            history: Kind::History.open(txn, generation)?,
            garbage: Kind::Garbage.open(txn, generation)?,
        })
    }
}

/// Joins a key and a number so that the result sorts by key, then by number. A zero byte in the
/// key becomes `00 ff`, and `00 00` ends it.
pub(super) fn numbered(key: &[u8], number: u64) -> Vec<u8> {
    let mut joined = Vec::with_capacity(key.len() + 10);
    for &byte in key {
        joined.push(byte);
        if byte == 0 {
            joined.push(0xff);
        }
    }
    joined.extend([0, 0]);
    joined.extend(number.to_be_bytes());
    joined
}

pub(super) fn unnumbered(joined: &[u8]) -> Attempt<(Key, u64)> {
    let (escaped, number) = joined.split_last_chunk().ok_or(Fault::Undecodable)?;
    let mut bytes = escaped.strip_suffix(&[0, 0]).ok_or(Fault::Undecodable)?.iter();
    let mut key = Vec::with_capacity(bytes.len());
    while let Some(&byte) = bytes.next() {
        key.push(byte);
        if byte == 0 {
            bytes.next();
        }
    }
    Ok((key.into(), u64::from_be_bytes(*number)))
}

pub(super) fn garbage_key(replaced_at: Timestamp, key: &[u8]) -> Vec<u8> {
    [&replaced_at.0.to_be_bytes(), key].concat()
}

pub(super) fn split_garbage_key(bytes: &[u8]) -> Attempt<(Timestamp, &[u8])> {
    let (at, key) = bytes.split_first_chunk().ok_or(Fault::Undecodable)?;
    Ok((Timestamp(u64::from_be_bytes(*at)), key))
}

/// The timestamp of an encoded version, and whether it is a deletion, without copying its value.
pub(super) fn version_head(bytes: &[u8]) -> Attempt<(Timestamp, bool)> {
    let (at, is_present): (Timestamp, bool) = super::decode(bytes)?;
    Ok((at, !is_present))
}

/// What a row of the newest versions counts for in [`Header::bytes`].
pub(super) fn row_bytes(key: &[u8], version: &[u8]) -> Attempt<u64> {
    let (_, is_deletion) = version_head(version)?;
    Ok(if is_deletion { 0 } else { (key.len() + version.len()) as u64 })
}
