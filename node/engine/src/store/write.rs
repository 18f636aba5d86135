//! Writing a checkpoint.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;
use redb::{Table, WriteTransaction};

use super::tables::{Header, Kind, Raw, Tables, garbage_key, numbered, row_bytes, version_head};
use super::{Attempt, Checkpoint, Store, purge};
use crate::shard::{Frozen, Position};
use crate::{Result, Timestamp, Value, codec};

/// How many rows of a shard a checkpoint may purge, beyond as many as it can have added. Writes
/// may be waiting for it to end, so a backlog is worked off in many short checkpoints.
const PURGED_ROWS: usize = if cfg!(test) { 4 } else { 20_000 };

impl Store {
    /// Writes all the `shards` in one commit, purges a bounded amount of what they no longer
    /// need, and returns their new checkpoints in the same order.
    pub fn checkpoint(&self, shards: &[Frozen]) -> Result<Vec<Checkpoint>> {
        let has_backlog = self.commit(|txn| {
            let (mut has_backlog, mut replaced) = (false, 0);
            for shard in shards {
                has_backlog |= write_shard(txn, shard)?;
                let versions = shard.memtable.versions.values().flatten();
                replaced += versions.filter(|(at, _)| *at > shard.state.purge_floor).count();
                replaced += shard.memtable.changes.len();
            }
            Ok(purge::purge_generations(txn, PURGED_ROWS + replaced)? || has_backlog)
        })?;
        self.has_backlog.store(has_backlog, Relaxed);
        shards.iter().map(|shard| Checkpoint::read(self, shard.base.group())).collect()
    }
}

/// Returns whether it left garbage for the next time.
fn write_shard(txn: &WriteTransaction, shard: &Frozen) -> Attempt<bool> {
    let Frozen { state, memtable, base } = shard;
    let mut header = Header { state: state.clone(), ..base.header().clone() };
    header.range_deletes.extend(memtable.range_deletes.iter().cloned());

    let mut tables = Tables::open(txn, header.generation)?;
    for (key, chain) in &memtable.versions {
        write_chain(&mut tables, key, chain, &mut header)?;
    }
    let mut changes = Kind::Changes.open(txn, header.generation)?;
    for (position, value) in memtable.changes.range(Position::end_of(state.feed_floor())..) {
        changes.insert(&*position.0, &*codec::encode(value))?;
    }
    let mut outcomes = Kind::Outcomes.open(txn, header.outcomes)?;
    write_outcomes(&mut outcomes, shard)?;
    write_staged(txn, shard, &mut header)?;
    let rows = PURGED_ROWS + memtable.outcomes.len();
    let has_backlog = purge::purge_outcomes(&mut outcomes, &mut header, rows)?
        | purge::purge_ranges(&mut tables, &mut header, PURGED_ROWS)?;
    header.save(txn, base.group()).map(|()| has_backlog)
}

/// The last version becomes the newest. The others go to the history only if some read at or
/// after the purge floor could want them. A deletion needs no place there: a gap means the same.
fn write_chain(
    tables: &mut Tables,
    key: &[u8],
    chain: &[(Timestamp, Value)],
    header: &mut Header,
) -> Attempt<()> {
    let floor = header.state.purge_floor;
    let (Some((first_at, _)), Some(last @ (last_at, last_value))) = (chain.first(), chain.last())
    else {
        return Ok(());
    };
    let Tables { newest, history, garbage } = tables;
    let mut keep = |version: &[u8], replaced_at: Timestamp| -> Attempt<()> {
        let (at, is_deletion) = version_head(version)?;
        if !is_deletion && at < replaced_at && replaced_at > floor {
            history.insert(&*numbered(key, replaced_at.0), version)?;
            garbage.insert(&*garbage_key(replaced_at, key), &[0][..])?;
        }
        Ok(())
    };
    let encoded = codec::encode(last);
    let replaced = match last_value {
        None if *last_at <= floor => newest.remove(key)?,
        _ => newest.insert(key, &*encoded)?,
    };
    header.bytes += row_bytes(key, &encoded)?;
    if let Some(replaced) = replaced {
        header.bytes = header.bytes.saturating_sub(row_bytes(key, replaced.value())?);
        keep(replaced.value(), *first_at)?;
    }
    for (version, (next_at, _)) in chain.iter().tuple_windows().filter(|(_, next)| next.0 > floor) {
        keep(&codec::encode(version), *next_at)?;
    }
    if last_value.is_none() && *last_at > floor {
        garbage.insert(&*garbage_key(*last_at, key), &[1][..])?;
    }
    Ok(())
}

/// Nearly all are later than any in the table, and appending those is three times as fast.
fn write_outcomes(table: &mut Table<Raw, Raw>, shard: &Frozen) -> Attempt<()> {
    let mut outcomes = shard.memtable.outcomes.iter().peekable();
    while let Some((id, it)) = outcomes.next_if(|(id, _)| Some(**id) <= shard.base.last_outcome()) {
        table.insert(id.as_bytes(), &*codec::encode(it))?;
    }
    let mut end = table.upper_bound_mut(Bound::<&[u8]>::Unbounded)?;
    for (id, outcome) in outcomes {
        end.insert_before(id.as_bytes(), &*codec::encode(outcome))?;
    }
    Ok(end.close()?)
}

fn write_staged(txn: &WriteTransaction, shard: &Frozen, header: &mut Header) -> Attempt<()> {
    let all: BTreeSet<_> =
        header.staged.drain(..).chain(shard.memtable.staged.keys().copied()).collect();
    for id in all.into_iter().filter(|&id| shard.state.is_unfinished(id)) {
        header.staged.push(id);
        let mut table = Kind::Staged(id).open(txn, header.generation)?;
        for (key, chain) in shard.memtable.staged.get(&id).into_iter().flatten() {
            for (step, value) in chain {
                table.insert(&*numbered(key, step.0), &*codec::encode(value))?;
            }
        }
    }
    Ok(())
}
