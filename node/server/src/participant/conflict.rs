//! Keeping a transaction that reads a snapshot from acting on what has changed since.

use std::cmp::Reverse;

use itertools::Itertools;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::shard::Change;
use troth_engine::{Key, Span, SpanSet, Target, Timestamp};
use troth_wire::{Code, Error, Quoted};

use super::operate::Guest;
use super::{Discipline, Found, Query};
use crate::peer::{Fault, Outcome};

/// What a transaction has read or means to write is remembered more coarsely beyond this.
const FOOTPRINT_BYTES: usize = 1 << 20;
const KEYS_CHECKED_PER_TURN: usize = 4_096;

impl Guest<'_> {
    pub fn note_read(&self, query: &Query, found: &Found) -> Outcome<()> {
        let targets = || match query {
            Query::Keys { .. } => query.targets(),
            Query::Range { span, direction, .. } => {
                vec![span.short_of(found.rest.as_ref(), *direction).into()]
            }
        };
        match self.member.discipline {
            Discipline::Locking => Ok(()),
            Discipline::Optimistic(_) => self.with_txn(|_, txn| {
                widen(&mut txn.reads, targets());
                Ok(())
            }),
            // These reads excuse later writes, so they must stay exact. Once there are many, only
            // those are kept that a write would need the excuse for.
            Discipline::FirstWriterWins(snapshot) => self.with_txn(|shard, txn| {
                for target in targets() {
                    if txn.reads.bytes() < FOOTPRINT_BYTES
                        || shard.at(snapshot)?.first_change(
                            &target.to_span(),
                            KEYS_CHECKED_PER_TURN,
                            |_| false,
                        )? != Change::None
                    {
                        txn.reads.insert(&target);
                    }
                }
                Ok(())
            }),
        }
    }

    pub async fn claim_for_writing(&self, targets: Vec<Target>) -> Outcome<()> {
        let claims = targets.iter().cloned().map(|target| Claim { target, mode: Mode::Exclusive });
        match self.member.discipline {
            Discipline::Locking => self.lock(claims).await,
            Discipline::FirstWriterWins(snapshot) => {
                self.lock(claims).await?;
                self.check_unchanged(targets.iter().map(Target::to_span).collect(), snapshot).await
            }
            Discipline::Optimistic(_) => self.with_txn(|_, txn| {
                widen(&mut txn.intents, targets.clone());
                Ok(())
            }),
        }
    }

    pub async fn validate(&self) -> Outcome<()> {
        let Discipline::Optimistic(snapshot) = self.member.discipline else { return Ok(()) };
        let (reads, intents) =
            self.with_txn(|_, txn| Ok((std::mem::take(&mut txn.reads), txn.intents.clone())))?;
        let claims = |set: &SpanSet, mode| {
            set.iter().map(|span| Claim { target: span.clone().into(), mode }).collect_vec()
        };
        let mut claims = [claims(&intents, Mode::Exclusive), claims(&reads, Mode::Shared)].concat();
        claims.sort_by_key(|claim| (claim.target.start().clone(), Reverse(claim.mode)));
        self.lock(claims).await.map_err(|fault| match fault {
            Fault::Failed(error) if error.code == Code::LockTimeout => {
                Fault::Failed(Error { code: Code::Conflict, ..error })
            }
            fault => fault,
        })?;
        self.with_txn(|_, txn| {
            txn.intents = SpanSet::default();
            Ok(())
        })?;
        self.check_unchanged(reads.iter().cloned().collect(), snapshot).await
    }

    /// Fails with a conflict if a key in `spans`, which are locked, was written after `snapshot`.
    /// What remains in the transaction's `reads` is exempt.
    async fn check_unchanged(&self, mut spans: Vec<Span>, snapshot: Timestamp) -> Outcome<()> {
        while let Some(span) = spans.pop() {
            let change = self.with_txn(|shard, txn| {
                if txn.reads.covers(&span.clone().into()) {
                    return Ok(Change::None);
                }
                Ok(shard.at(snapshot)?.first_change(&span, KEYS_CHECKED_PER_TURN, |key| {
                    txn.reads.covers(&Target::Key(key.clone()))
                })?)
            })?;
            match change {
                Change::None => tokio::task::consume_budget().await,
                Change::NoneBefore(rest) => {
                    spans.push(rest);
                    tokio::task::yield_now().await;
                }
                Change::At(key) => return Err(conflict(&key).into()),
            }
        }
        Ok(())
    }
}

/// A coarser footprint can only cause a conflict that was not one, never hide one.
fn widen(footprint: &mut SpanSet, targets: Vec<Target>) {
    targets.iter().for_each(|target| footprint.insert(target));
    if footprint.bytes() > FOOTPRINT_BYTES {
        footprint.coarsen(FOOTPRINT_BYTES / 2, |_| true);
    }
}

fn conflict(key: &Key) -> Error {
    let message = format!(
        "another transaction changed key {} after this one took its snapshot; run it again",
        Quoted(key)
    );
    Error::new(Code::Conflict, message).with_key(key)
}
