//! A transaction's operations in one shard.

use itertools::Itertools;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::shard::{Command, Reader, Shard, Standing};
use troth_engine::{Key, Span, Target, Value};
use troth_wire::{Error, limits};

use super::leadership::Txn;
use super::{Discipline, Found, Leader, Member, Operation, Output, Query, Update};
use crate::peer::{Fault, Origin, Outcome};

/// A transaction's writes to a shard are staged in its log once they take this much memory.
const STAGE_AT_BYTES: usize = 1 << 20;
const DELETED_RANGES: usize = 1_000;

/// A transaction's request, admitted by the leader.
pub(super) struct Guest<'a> {
    pub leader: Leader<'a>,
    pub member: Member,
}

impl<'a> Leader<'a> {
    pub(super) fn admit(self, member: Member, origin: Origin) -> Outcome<Guest<'a>> {
        if member.is_new && !self.replica.is_in_touch() {
            return Err(Fault::Elsewhere(None));
        }
        self.with(|shard, leadership| {
            if member.is_new {
                leadership.join(member.stint, origin, &shard.standing(member.stint.txn)?)?;
            }
            leadership.active(member.stint).map(Txn::renew)
        })?;
        Ok(Guest { leader: self, member })
    }
}

impl Guest<'_> {
    pub fn with_txn<T>(&self, act: impl FnOnce(&Shard, &mut Txn) -> Outcome<T>) -> Outcome<T> {
        self.leader.with(|shard, leadership| act(shard, leadership.active(self.member.stint)?))
    }

    pub async fn operate(&self, operation: Operation) -> Outcome<Output> {
        let step = self.member.step;
        match operation {
            Operation::Read(query, mode) => {
                return self.read(&query, mode).await.map(Output::Found);
            }
            Operation::Update(key, update) => return self.update(key, update).await,
            Operation::LockBlind(key, delta) => return self.lock_blind(key, delta).await,
            Operation::Write(writes) => self.write(writes).await?,
            Operation::DeleteRange(span) => self.delete_range(span).await?,
            Operation::Undo(from) => self.with_txn(|_, txn| {
                txn.writes.undo(from..step);
                Ok(())
            })?,
            Operation::Validate(writes) => {
                self.write(writes).await?;
                self.validate().await?;
            }
        }
        Ok(Output::Nothing)
    }

    async fn read(&self, query: &Query, mode: Mode) -> Outcome<Found> {
        let found = match (self.member.discipline, query) {
            (Discipline::Optimistic(at), _) => {
                self.leader.read_at(query, at, Some(self.member.stint)).await?
            }
            (_, Query::Keys { .. }) => {
                self.lock(query.targets().into_iter().map(|target| Claim { target, mode })).await?;
                self.with_txn(|shard, txn| query.run(&self.current(shard, txn)))?
            }
            (_, Query::Range { .. }) => self.scan_locked(query, mode).await?,
        };
        self.note_read(query, &found)?;
        Ok(found)
    }

    fn current<'r>(&self, shard: &'r Shard, txn: &'r Txn) -> Reader<'r> {
        shard.newest().with(self.member.stint.txn, &txn.writes)
    }

    /// Reads a page to see how far it reaches, and locks that far and no further. If it had to
    /// wait for the lock, it reads again, within what it now holds.
    async fn scan_locked(&self, query: &Query, mode: Mode) -> Outcome<Found> {
        let &Query::Range { ref span, direction, rows, bytes } = query else {
            return Ok(Found::default());
        };
        let (found, reach, queued) = self.leader.with(|shard, leadership| {
            let found = query.run(&self.current(shard, leadership.active(self.member.stint)?))?;
            let reach = span.short_of(found.rest.as_ref(), direction);
            let queued = self.claim(leadership, &Claim { target: reach.clone().into(), mode })?;
            Ok((found, reach, queued))
        })?;
        let Some(queued) = queued else { return Ok(found) };
        self.wait(queued, &Claim { target: reach.clone().into(), mode }, self.member.lock_timeout)
            .await?;
        let within = Query::Range { span: reach.clone(), direction, rows, bytes };
        let found = self.with_txn(|shard, txn| within.run(&self.current(shard, txn)))?;
        Ok(Found {
            rest: span.beyond(&reach.short_of(found.rest.as_ref(), direction), direction),
            ..found
        })
    }

    async fn update(&self, key: Key, update: Update) -> Outcome<Output> {
        let current =
            self.read(&Query::key(key.clone()), Mode::Exclusive).await?.values.pop().flatten();
        let (value, output) =
            update.evaluate(&key, current).map_err(|error| error.with_key(&key))?;
        if let Some(value) = value {
            self.write(vec![(key, value)]).await?;
        }
        Ok(output)
    }

    async fn lock_blind(&self, key: Key, delta: Option<i64>) -> Outcome<Output> {
        self.lock([Claim { target: Target::Key(key.clone()), mode: Mode::Blind }]).await?;
        let Some(delta) = delta else { return Ok(Output::Nothing) };
        let current = self.with_txn(|shard, _| Ok(shard.newest().get(&key)?))?;
        let trial = Update::Add(delta).evaluate(&key, current);
        Ok(trial.map_err(|error| error.with_key(&key))?.1)
    }

    /// All the locks come first, so that a timeout leaves none of the writes behind.
    pub async fn write(&self, writes: Vec<(Key, Value)>) -> Outcome<()> {
        let keys = writes.iter().map(|(key, _)| key.clone()).sorted();
        self.claim_for_writing(keys.map(Target::Key).collect()).await?;
        let mut writes = writes.into_iter().peekable();
        while writes.peek().is_some() {
            let is_full = self.with_txn(|_, txn| {
                while let Some((key, value)) =
                    writes.next_if(|_| txn.writes.point_bytes() < STAGE_AT_BYTES)
                {
                    txn.writes.write(self.member.step, key, value);
                }
                Ok(writes.peek().is_some())
            })?;
            if is_full {
                self.stage().await?;
            }
        }
        Ok(())
    }

    async fn stage(&self) -> Outcome<()> {
        self.leader.replica.storage.room_for_bulk().await;
        let points = self.leader.with(|_, leadership| {
            let points = leadership.active(self.member.stint)?.writes.points().clone();
            leadership.stagers.insert(self.member.stint.txn);
            Ok(points)
        })?;
        if self.leader.log(Command::Stage { txn: self.member.stint.txn, points }).await?
            != Standing::Open
        {
            return Err(Error::lost("it was aborted while it was writing").into());
        }
        self.with_txn(|_, txn| {
            txn.writes.mark_staged();
            Ok(())
        })
    }

    async fn delete_range(&self, span: Span) -> Outcome<()> {
        if self.with_txn(|_, txn| Ok(txn.writes.deleted_ranges()))? >= DELETED_RANGES {
            let limit = format!("{DELETED_RANGES} in a shard; use several transactions");
            return Err(limits::exceeded("the number of deleted ranges", limit).into());
        }
        self.claim_for_writing(vec![span.clone().into()]).await?;
        self.with_txn(|_, txn| {
            txn.writes.delete_range(self.member.step, &span);
            Ok(())
        })
    }
}
