//! Applying commands. Every replica comes to the same result, whatever it has checkpointed.

use super::{Budget, Command, Draining, Effect, RangeDelete, Shard, Standing, Work};
use crate::{Direction, Key, LogId, Result, Span, Target, Timestamp, TxnId, Value};

/// A range with no more keys than this is deleted key by key. Every read looks through the range
/// deletions, so they are kept for ranges that are worth it.
const SMALL_RANGE: Budget = Budget { rows: usize::MAX, bytes: 1 << 20, keys_visited: 256 };
/// Replicas must agree on where each part of a drain ends, so these are part of the log's format.
const DRAIN_KEYS: usize = if cfg!(test) { 3 } else { 4_096 };
const DRAIN_BYTES: usize = 1 << 20;

impl Shard {
    pub fn apply(&mut self, id: LogId, command: Command) -> Result<Effect> {
        self.state.applied = Some(id);
        let txn = match command {
            Command::Commit { txn, at, work } => {
                if self.standing(txn)? == Standing::Open {
                    let sum = work.sum;
                    self.commit(txn, at, work)?;
                    return Ok(Effect::Txn(txn, Standing::Committed { at, sum }));
                }
                txn
            }
            Command::CommitBlind { txn, at, key, write } => {
                if self.standing(txn)? == Standing::Open {
                    return Ok(Effect::Txn(txn, self.commit_blind(txn, at, key, write)?));
                }
                txn
            }
            Command::Prepare { txn, prepared } => {
                if self.standing(txn)? == Standing::Open {
                    self.state.staging.remove(&txn);
                    self.state.prepared.insert(txn, prepared);
                }
                txn
            }
            Command::Stamp { txn, at } => {
                if let Some(prepared) = self.state.prepared.get_mut(&txn) {
                    prepared.at.get_or_insert(at);
                }
                txn
            }
            Command::Decide { txn, at } => {
                match (self.state.prepared.remove(&txn), at) {
                    (Some(prepared), Some(at)) => self.commit(txn, at, prepared.work)?,
                    (Some(_), None) => self.abort(txn),
                    (None, None) => self.refuse(txn)?,
                    (None, Some(_)) => {}
                }
                txn
            }
            Command::Refuse { txn } => self.refuse(txn).map(|()| txn)?,
            Command::Stage { txn, points } => {
                if self.standing(txn)? == Standing::Open {
                    self.state.staging.insert(txn);
                    self.active.stage(txn, points);
                }
                txn
            }
            Command::Drain { txn } => self.drain(txn).map(|()| txn)?,
            Command::RaiseFloors(raised) => {
                let floors = &mut self.state.floors;
                floors.admit = floors.admit.max(raised.admit);
                floors.forget = floors.forget.max(raised.forget).min(floors.admit);
                self.state.drop_unwatched();
                return Ok(Effect::Done);
            }
            Command::Watch { span, at } => {
                self.state.watch(span, at);
                return Ok(Effect::Done);
            }
            Command::Update { expected, writes } => return self.update(id, expected, writes),
        };
        Ok(Effect::Txn(txn, self.standing(txn)?))
    }

    /// Makes versions of the writes of a prepared transaction that is known to commit `at`, before
    /// the log says so. It stays prepared, with nothing left to write, and no later write to its
    /// keys may be logged before its decision. Returns false, and does nothing, unless all that
    /// it wrote is single keys.
    pub fn commit_ahead(&mut self, txn: TxnId, at: Timestamp) -> bool {
        let writes = self.state.prepared.get_mut(&txn).map(|prepared| &mut prepared.work.writes);
        let Some(writes) = writes.filter(|it| !it.staged && it.deleted_ranges.is_empty()) else {
            return false;
        };
        for (key, mut chain) in std::mem::take(&mut writes.points) {
            if let Some((_, value)) = chain.pop() {
                self.write(key, (at, 0), value);
            }
        }
        true
    }

    fn commit(&mut self, txn: TxnId, at: Timestamp, mut work: Work) -> Result<()> {
        self.state.staging.remove(&txn);
        self.state.latest = self.state.latest.max(at);
        self.active.add_outcome(txn, Standing::Committed { at, sum: work.sum });
        for (_, span) in &work.writes.deleted_ranges {
            self.delete_range(span, at)?;
        }
        let points = std::mem::take(&mut work.writes.points);
        if work.writes.staged {
            self.active.stage(txn, points);
            let rest = self.state.span.clone();
            self.state.draining.insert(txn, Draining { at, work, rest });
            return Ok(());
        }
        self.active.staged.remove(&txn);
        for (key, mut chain) in points {
            if let Some(value) = work.writes.effect(&key, chain.pop()) {
                self.write(key, (at, 0), value);
            }
        }
        Ok(())
    }

    fn delete_range(&mut self, span: &Span, at: Timestamp) -> Result<()> {
        self.record(Target::Range(span.clone()), (at, 0), &None);
        let page = self.newest().scan(span, Direction::Forward, SMALL_RANGE)?;
        if page.rest.is_some() {
            self.active.range_deletes.push(RangeDelete { span: span.clone(), at });
        } else {
            page.rows.into_iter().for_each(|(key, _)| self.active.add_version(key, at, None));
        }
        Ok(())
    }

    fn refuse(&mut self, txn: TxnId) -> Result<()> {
        if self.state.staging.contains(&txn) || self.standing(txn)? == Standing::Open {
            self.abort(txn);
        }
        Ok(())
    }

    /// This is all the undo there is: the next checkpoint drops what was staged in the store.
    fn abort(&mut self, txn: TxnId) {
        self.state.staging.remove(&txn);
        self.active.staged.remove(&txn);
        self.active.add_outcome(txn, Standing::Aborted);
    }

    fn drain(&mut self, txn: TxnId) -> Result<()> {
        let Some(mut draining) = self.state.draining.remove(&txn) else { return Ok(()) };
        let writes = &draining.work.writes;
        let (mut part, mut bytes, mut rest) = (Vec::new(), 0, None);
        let keys = self.staged_keys(txn, &draining.rest, Direction::Forward)?;
        for (count, key) in (1..).zip(keys) {
            let key = key?;
            if let Some(last) = self.last_staged(txn, writes, &key)? {
                let value = writes.effect(&key, Some(last)).flatten();
                bytes += key.len() + value.as_ref().map_or(0, |value| value.len());
                part.push((key.clone(), value));
            }
            if count == DRAIN_KEYS || bytes >= DRAIN_BYTES {
                rest = draining.rest.cut_past(&key, Direction::Forward).1;
                break;
            }
        }
        part.into_iter().for_each(|(key, value)| self.write(key, (draining.at, 0), value));
        if let Some(rest) = rest {
            draining.rest = rest;
            self.state.draining.insert(txn, draining);
        } else {
            self.active.staged.remove(&txn);
        }
        Ok(())
    }

    /// The log index stands in for a timestamp. Only the newest values are ever read.
    fn update(
        &mut self,
        id: LogId,
        expected: Vec<(Key, Value)>,
        writes: Vec<(Key, Value)>,
    ) -> Result<Effect> {
        for (key, value) in expected {
            if self.newest().get(&key)? != value {
                return Ok(Effect::Mismatch);
            }
        }
        let at = Timestamp(id.index);
        writes.into_iter().for_each(|(key, value)| self.active.add_version(key, at, value));
        self.raise_purge_floor(at);
        Ok(Effect::Done)
    }
}
