//! Writing a checkpoint.

use std::collections::BTreeSet;

use itertools::Itertools;
use redb::WriteTransaction;

use super::tables::{Header, Kind, Tables, garbage_key, numbered, version_head};
use super::{Attempt, Checkpoint, Store, purge};
use crate::shard::Frozen;
use crate::{Result, Timestamp, Value, codec};

/// How many rows of a shard a checkpoint may purge, beyond as many as it can have added. Writes
/// may be waiting for it to end, so a backlog is worked off in many short checkpoints.
const PURGED_ROWS: usize = if cfg!(test) { 4 } else { 20_000 };

impl Store {
    /// Writes all the `shards` in one commit, purges a bounded amount of what they no longer
    /// need, and returns their new checkpoints in the same order.
    pub fn checkpoint(&self, shards: &[Frozen]) -> Result<Vec<Checkpoint>> {
        self.commit(|txn| shards.iter().try_for_each(|shard| write_shard(txn, shard)))?;
        shards.iter().map(|shard| Checkpoint::read(self, shard.base.group())).collect()
    }
}

fn write_shard(txn: &WriteTransaction, shard: &Frozen) -> Attempt<()> {
    let Frozen { state, memtable, base } = shard;
    let mut header = Header { state: state.clone(), ..base.header().clone() };
    header.range_deletes.extend(memtable.range_deletes.iter().cloned());

    let mut tables = Tables::open(txn, header.generation)?;
    for (key, chain) in &memtable.versions {
        write_chain(&mut tables, key, chain, state.purge_floor)?;
    }
    for (id, outcome) in &memtable.outcomes {
        tables.outcomes.insert(id.as_bytes(), &*codec::encode(outcome))?;
    }
    write_staged(txn, shard, &mut header)?;
    let kept = memtable.versions.values().flatten().filter(|(at, _)| *at > state.purge_floor);
    purge::purge(&mut tables, &mut header, PURGED_ROWS + kept.count() + memtable.outcomes.len())?;
    header.save(txn, base.group())
}

/// The last version becomes the newest. The others go to the history only if some read at or
/// after `floor` could want them. A deletion needs no place there: a gap means the same.
fn write_chain(
    tables: &mut Tables,
    key: &[u8],
    chain: &[(Timestamp, Value)],
    floor: Timestamp,
) -> Attempt<()> {
    let (Some((first_at, _)), Some(last @ (last_at, last_value))) = (chain.first(), chain.last())
    else {
        return Ok(());
    };
    let Tables { newest, history, garbage, .. } = tables;
    let mut keep = |version: &[u8], replaced_at: Timestamp| -> Attempt<()> {
        let (at, is_deletion) = version_head(version)?;
        if !is_deletion && at < replaced_at && replaced_at > floor {
            history.insert(&*numbered(key, replaced_at.0), version)?;
            garbage.insert(&*garbage_key(replaced_at, key), &[0][..])?;
        }
        Ok(())
    };
    let replaced = match last_value {
        None if *last_at <= floor => newest.remove(key)?,
        _ => newest.insert(key, &*codec::encode(last))?,
    };
    replaced.map_or(Ok(()), |version| keep(version.value(), *first_at))?;
    for (version, (next_at, _)) in chain.iter().tuple_windows().filter(|(_, next)| next.0 > floor) {
        keep(&codec::encode(version), *next_at)?;
    }
    if last_value.is_none() && *last_at > floor {
        garbage.insert(&*garbage_key(*last_at, key), &[1][..])?;
    }
    Ok(())
}

fn write_staged(txn: &WriteTransaction, shard: &Frozen, header: &mut Header) -> Attempt<()> {
    let all: BTreeSet<_> =
        header.staged.drain(..).chain(shard.memtable.staged.keys().copied()).collect();
    for id in all {
        if !shard.state.is_unfinished(id) {
            Kind::Staged(id).define(header.generation, |table| txn.delete_table(table))?;
            continue;
        }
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
