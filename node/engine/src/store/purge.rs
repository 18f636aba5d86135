//! Dropping what no read can reach, a bounded amount at a time.

use redb::ReadableTable;

use super::Attempt;
use super::tables::{Header, Tables, numbered, split_garbage_key, version_head};
use crate::shard::RangeDelete;
use crate::{Direction, Key, Span, Timestamp};

/// Keys are collected before they are removed. This bounds the memory that takes.
const KEYS_AT_ONCE: usize = 1_024;

/// Looks at up to `rows` rows of each kind of garbage.
pub(super) fn purge(tables: &mut Tables, header: &mut Header, rows: usize) -> Attempt<()> {
    let floor = header.state.purge_floor;
    purge_history(tables, floor, rows)?;

    let forget = header.state.floors.forget.0.to_be_bytes();
    for outcome in tables.outcomes.extract_if(..&forget[..], |_, _| true)?.take(rows) {
        outcome?;
    }

    let mut rows_left = rows;
    while rows_left > 0
        && let Some(due) = header.range_deletes.iter().position(|delete| delete.at <= floor)
    {
        let rows = rows_left.min(KEYS_AT_ONCE);
        rows_left -= rows;
        match sweep(tables, &header.range_deletes[due], rows)? {
            Some(rest) => header.range_deletes[due].span = rest,
            None => drop(header.range_deletes.remove(due)),
        }
    }
    Ok(())
}

fn purge_history(tables: &mut Tables, floor: Timestamp, rows: usize) -> Attempt<()> {
    let Tables { newest, history, garbage, .. } = tables;
    let above_floor = floor.next().0.to_be_bytes();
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
    }
    Ok(())
}

/// Removes the versions that `delete` hides, from its first `rows` keys. Returns the span left.
fn sweep(tables: &mut Tables, delete: &RangeDelete, rows: usize) -> Attempt<Option<Span>> {
    let mut keys = Vec::new();
    for row in tables.newest.range(delete.span.bounds())?.take(rows) {
        let (key, version) = row?;
        keys.push((Key::copy_from_slice(key.value()), version_head(version.value())?.0));
    }
    let is_hidden = |version: &[u8]| version_head(version).is_ok_and(|(at, _)| at < delete.at);
    for (key, newest_at) in &keys {
        if *newest_at < delete.at {
            tables.newest.remove(&**key)?;
        } else {
            // The key was written again, so a hidden version may live on in its history.
            let (from, to) = (numbered(key, 0), numbered(key, u64::MAX));
            tables.history.retain_in(&*from..=&*to, |_, version| !is_hidden(version))?;
        }
    }
    let last = keys.last().filter(|_| keys.len() == rows);
    Ok(last.and_then(|(key, _)| delete.span.cut_past(key, Direction::Forward).1))
}
