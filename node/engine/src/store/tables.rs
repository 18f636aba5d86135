//! The layout of the store. All keys and values are plain bytes.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `headers` | group | [`Header`] |
//! | `G/newest` | key | its newest version |
//! | `G/history` | key, timestamp that replaced it | an older version |
//! | `G/garbage` | that timestamp, key | whether it is that of a deletion |
//! | `G/outcomes` | transaction | its outcome |
//! | `G/staged/T` | key, step | a write of transaction `T` |
//!
//! `G` is a generation. A snapshot from the leader arrives in a new one, and takes over when the
//! header is pointed at it.

use redb::{Table, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use super::{Attempt, Fault};
use crate::shard::{RangeDelete, State};
use crate::{GroupId, Key, Timestamp, TxnId, codec};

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
}

pub(super) fn header_key(group: GroupId) -> [u8; 8] {
    group.0.to_be_bytes()
}

impl Header {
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
}

impl Kind {
    /// Calls `user` with the table's definition, which borrows a name made on the spot.
    pub fn define<T>(
        self,
        generation: Generation,
        user: impl FnOnce(TableDefinition<Raw, Raw>) -> T,
    ) -> T {
        let Generation(generation) = generation;
        user(TableDefinition::new(&match self {
            Self::Newest => format!("{generation}/newest"),
            Self::History => format!("{generation}/history"),
            Self::Garbage => format!("{generation}/garbage"),
            Self::Outcomes => format!("{generation}/outcomes"),
            Self::Staged(txn) => format!("{generation}/staged/{txn}"),
        }))
    }

    pub fn open(
        self,
        txn: &WriteTransaction,
        generation: Generation,
    ) -> Attempt<Table<'_, Raw, Raw>> {
        Ok(self.define(generation, |table| txn.open_table(table))?)
    }
}

/// The tables that every replica has, open for writing.
pub(super) struct Tables<'txn> {
    pub newest: Table<'txn, Raw, Raw>,
    pub history: Table<'txn, Raw, Raw>,
    pub garbage: Table<'txn, Raw, Raw>,
    pub outcomes: Table<'txn, Raw, Raw>,
}

impl<'txn> Tables<'txn> {
    pub fn open(txn: &'txn WriteTransaction, generation: Generation) -> Attempt<Self> {
        Ok(Self {
            newest: Kind::Newest.open(txn, generation)?,
            history: Kind::History.open(txn, generation)?,
            garbage: Kind::Garbage.open(txn, generation)?,
            outcomes: Kind::Outcomes.open(txn, generation)?,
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
