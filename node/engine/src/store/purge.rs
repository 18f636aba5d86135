//! Dropping what no read can reach, a bounded amount at a time.
//!
//! Each function looks at up to `rows` rows, and returns whether that cut it short.

use std::collections::BTreeMap;

use redb::{ReadableTable, Table, WriteTransaction};

use super::Attempt;
use super::tables::{
    HEADERS, Header, Kind, Raw, Tables, numbered, row_bytes, split_garbage_key, version_head,
};
use crate::shard::{RangeDelete, State};
use crate::{Direction, Key, Span, Timestamp};

/// Keys are collected before they are removed. This bounds the memory that takes.
const KEYS_AT_ONCE: usize = 1_024;

pub(super) fn purge_outcomes(
    outcomes: &mut Table<Raw, Raw>,
    header: &mut Header,
    rows: usize,
) -> Attempt<bool> {
    let forget = header.state.floors.forget;
    header.inherited.retain(|(_, last)| last.began() >= forget);
    remove_rows(outcomes, &before(forget), rows)
}

/// The rows, of a table in the order of time, from before `floor`.
fn before(floor: Timestamp) -> Span {
    Span::new(Key::new(), floor.0.to_be_bytes().to_vec())
}

pub(super) fn purge_ranges(tables: &mut Tables, header: &mut Header, rows: usize) -> Attempt<bool> {
    let (floor, mut rows_left) = (header.state.purge_floor, rows);
    while let Some(due) = header.range_deletes.iter().position(|delete| delete.at <= floor) {
        if rows_left == 0 {
            return Ok(true);
        }
        let rows = rows_left.min(KEYS_AT_ONCE);
        rows_left -= rows;
        match sweep(tables, &header.range_deletes[due], rows, &mut header.bytes)? {
            Some(rest) => header.range_deletes[due].span = rest,
            None => drop(header.range_deletes.remove(due)),
        }
    }
    Ok(false)
}

/// Purges the history and the changes that all the shards of a generation are done with, and the
/// keys that belong to none of them.
pub(super) fn purge_generations(txn: &WriteTransaction, rows: usize) -> Attempt<bool> {
    let mut sharers = BTreeMap::<_, Vec<State>>::new();
    for header in Header::all(&txn.open_table(HEADERS)?)?.into_values() {
        sharers.entry(header.generation).or_default().push(header.state);
    }
    let mut has_backlog = false;
    for (generation, shards) in sharers {
        let mut tables = Tables::open(txn, generation)?;
        let floor = shards.iter().map(|shard| shard.purge_floor).min().unwrap_or_default();
        has_backlog |= purge_history(&mut tables, floor, rows)?;
        let floor = shards.iter().map(State::feed_floor).min().unwrap_or_default();
        has_backlog |=
            remove_rows(&mut Kind::Changes.open(txn, generation)?, &before(floor), rows)?;
        for gap in gaps(shards.into_iter().map(|shard| shard.span).collect()) {
            has_backlog |= remove_rows(&mut tables.newest, &gap, rows)?;
            has_backlog |= remove_rows(&mut tables.history, &Kind::History.rows_of(&gap), rows)?;
        }
    }
    Ok(has_backlog)
}

/// All that lies outside `spans`, which do not overlap.
fn gaps(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_by(|a, b| a.start.cmp(&b.start));
    let starts = [Some(Key::new())].into_iter().chain(spans.iter().map(|span| span.end.clone()));
    let ends = spans.iter().map(|span| Some(span.start.clone())).chain([None]);
    let gaps = starts.zip(ends).filter_map(|(start, end)| Some(Span { start: start?, end }));
    gaps.filter(|gap| !gap.is_empty()).collect()
}

fn remove_rows(table: &mut Table<Raw, Raw>, span: &Span, rows: usize) -> Attempt<bool> {
    let mut removed = 0;
    for row in table.extract_if(span.bounds(), |_, _| true)?.take(rows) {
        row?;
        removed += 1;
    }
    Ok(removed == rows)
}

fn purge_history(tables: &mut Tables, floor: Timestamp, rows: usize) -> Attempt<bool> {
    let Tables { newest, history, garbage } = tables;
    let (above_floor, mut removed) = (floor.next().0.to_be_bytes(), 0);
    for row in garbage.extract_if(..&above_floor[..], |_, _| true)?.take(rows) {
        let (joined, is_deletion) = row?;
        let (at, key) = split_garbage_key(joined.value())?;
        history.remove(&*numbered(key, at.0))?;
        if is_deletion.value() == [1] {
            let head = newest.get(key)?.map(|version| version_head(version.value())).transpose()?;
            if head == Some((at, true)) {
                newest.remove(key)?;
            }
        }
        removed += 1;
    }
    Ok(removed == rows)
}

/// Removes the versions that `delete` hides, from its first `rows` keys, and takes them off the
/// shard's `bytes`. Returns the span left.
fn sweep(
    tables: &mut Tables,
    delete: &RangeDelete,
    rows: usize,
    bytes: &mut u64,
) -> Attempt<Option<Span>> {
    let mut keys = Vec::new();
    for row in tables.newest.range(delete.span.bounds())?.take(rows) {
        let (key, version) = row?;
        keys.push((Key::copy_from_slice(key.value()), version_head(version.value())?.0));
    }
    let is_hidden = |version: &[u8]| version_head(version).is_ok_and(|(at, _)| at < delete.at);
    for (key, newest_at) in &keys {
        if *newest_at >= delete.at {
            // The key was written again, so a hidden version may live on in its history.
            let (from, to) = (numbered(key, 0), numbered(key, u64::MAX));
            tables.history.retain_in(&*from..=&*to, |_, version| !is_hidden(version))?;
        } else if let Some(version) = tables.newest.remove(&**key)? {
            *bytes = bytes.saturating_sub(row_bytes(key, version.value())?);
        }
    }
    let last = keys.last().filter(|_| keys.len() == rows);
    Ok(last.and_then(|(key, _)| delete.span.cut_past(key, Direction::Forward).1))
}
