//! A participant's side of committing: mark, fetch a timestamp, log.
//!
//! The mark comes first. A reader whose timestamp was issued before it is safe, since the commit's
//! will be higher. Any other reader sees the mark, and waits if the commit may fall before it.

use troth_engine::shard::{Command, Decider, Effect, Prepared, Standing, Work};
use troth_engine::{Key, Timestamp, TxnId, Value};
use troth_wire::limits;

use super::leadership::{Gate, Phase, Txn};
use super::operate::Guest;
use super::{Finish, Leader, Stint, Vote};
use crate::failpoint;
use crate::peer::{Fault, Outcome};
use crate::planted::Bug;
use crate::replica::{Core, Replica};

/// Prepared transactions are kept in memory and rewritten by every checkpoint.
const PREPARED_PER_SHARD: usize = 10_000;

impl Guest<'_> {
    pub async fn finish(
        &self,
        last_writes: Vec<(Key, Value)>,
        finish: Finish,
        sum: Option<i64>,
    ) -> Outcome<Vote> {
        let txn = self.member.stint.txn;
        if !last_writes.is_empty() {
            self.write(last_writes).await?;
        }
        let work = Work { sum, ..self.seal(&finish)? };
        let is_large = work.writes.is_staged();
        let logged = async {
            let command = match finish {
                Finish::Commit => Command::Commit { txn, at: self.timestamp().await?, work },
                Finish::CommitBlind(key, write) => {
                    Command::CommitBlind { txn, at: self.timestamp().await?, key, write }
                }
                Finish::Prepare(decider) => {
                    let is_xa = matches!(decider, Decider::Xa(_));
                    let at = if is_xa { None } else { Some(self.timestamp().await?) };
                    Command::Prepare { txn, prepared: Prepared { at, decider, work } }
                }
            };
            let _timer = self.leader.node.metrics.commit_phases.replicate.start_timer();
            self.leader.log(command).await
        };
        let standing = logged.await.inspect_err(|fault| {
            // Unless the entry may be in the log, nothing else will free the locks.
            if !matches!(fault, Fault::InDoubt) {
                let _ = self.leader.change(|leadership| leadership.end(txn));
            }
        })?;
        Ok(Vote { standing, is_large })
    }

    /// From here on the transaction cannot simply be rolled back.
    fn seal(&self, finish: &Finish) -> Outcome<Work> {
        let stint = self.member.stint;
        self.leader.with(|shard, leadership| {
            let txn = leadership.active(stint)?;
            let mut work = Work { writes: txn.writes.clone(), ..Work::default() };
            match finish {
                Finish::Prepare(_) if shard.state().prepared.len() >= PREPARED_PER_SHARD => {
                    let limit = format!("{PREPARED_PER_SHARD} in a shard; decide some of them");
                    return Err(
                        limits::exceeded("the number of prepared transactions", limit).into()
                    );
                }
                Finish::Prepare(Decider::Xa(_)) => txn.phase = Phase::Holding,
                _ => leadership.mark(stint.txn, self.leader.node.timestamps.latest().next()),
            }
            if matches!(finish, Finish::Prepare(_)) || work.writes.is_staged() {
                work.locks = leadership.locks.held_by(stint.txn);
            }
            Ok(work)
        })
    }

    async fn timestamp(&self) -> Outcome<Timestamp> {
        let timer = self.leader.node.metrics.commit_phases.timestamp.start_timer();
        let at = self.leader.node.timestamps.fetch(self.leader.patience).await?;
        timer.observe_duration();
        self.leader.change(|leadership| leadership.mark(self.member.stint.txn, at))?;
        failpoint::reach("marked").await;
        Ok(at)
    }
}

impl Leader<'_> {
    /// Logs a command about a transaction, and returns where that leaves it.
    pub(super) async fn log(&self, command: Command) -> Outcome<Standing> {
        match self.replica.propose(self.term, command, self.patience).await? {
            Effect::Txn(_, standing) => Ok(standing),
            Effect::Done | Effect::Mismatch => Err(Fault::InDoubt),
        }
    }

    pub(super) async fn confirm_locks(&self, stint: Stint) -> Outcome<()> {
        self.with(|_, leadership| leadership.active(stint).map(drop))?;
        // The locks held until now if this leader is still the leader at any later moment.
        self.change(|leadership| leadership.release(stint))?;
        self.replica.confirm(self.term, self.patience).await
    }

    /// Every standing but `Open` is a fact of the log, so even a deposed leader may report it.
    pub(super) async fn ask(&self, txn: TxnId) -> Outcome<Standing> {
        let standing = self.with(|shard, leadership| {
            let standing = shard.standing(txn)?;
            // A floor can bar a transaction without any entry that would free its locks.
            leadership.note_standing(txn, &standing, shard.state().holds_locks(txn));
            Ok(standing)
        });
        match standing? {
            Standing::Open if Bug::AbortWithoutBar.is_planted() => Ok(Standing::Aborted),
            Standing::Committed { .. } if Bug::ForgetOutcomeEarly.is_planted() => {
                Ok(Standing::Aborted)
            }
            Standing::Open => self.log(Command::Refuse { txn }).await,
            standing => Ok(standing),
        }
    }

    pub(super) async fn stamp(&self, txn: TxnId) -> Outcome<Standing> {
        let standing = self.with(|shard, leadership| {
            let standing = shard.standing(txn)?;
            let is_unmarked =
                matches!(leadership.txns.get(&txn), Some(Txn { phase: Phase::Holding, .. }));
            if is_unmarked && matches!(standing, Standing::Prepared { at: None, .. }) {
                leadership.mark(txn, self.node.timestamps.latest().next());
            }
            Ok(standing)
        })?;
        if !matches!(standing, Standing::Prepared { at: None, .. }) {
            return Ok(standing);
        }
        let at = self.node.timestamps.fetch(self.patience).await?;
        self.log(Command::Stamp { txn, at }).await
    }

    /// Returns whether the transaction is finished here.
    pub(super) async fn drain(&self, txn: TxnId) -> Outcome<bool> {
        let is_finished = || {
            self.with(|shard, leadership| {
                leadership.renew(&[txn]);
                Ok(!shard.state().draining.contains_key(&txn))
            })
        };
        if !is_finished()? {
            self.replica.storage.room_for_bulk().await;
            self.log(Command::Drain { txn }).await?;
        }
        is_finished()
    }
}

/// Acts on the news that all the participants of `txn` have prepared, and so that it commits `at`.
/// That is certain, so its locks go at once, and the record rides with the next entry.
pub(crate) fn heed_commit(replica: &Replica, txn: TxnId, at: Timestamp) {
    let Core { shard, leadership, .. } = &mut *replica.core.lock();
    let Some(leadership) = leadership.as_mut().filter(|it| it.gate != Gate::Shut) else { return };
    let before = shard.active_bytes();
    if shard.commit_ahead(txn, at) {
        leadership.unlock_committed(txn);
        leadership.watchers.wake(shard.state());
        replica.storage.note_applied(shard.active_bytes() - before);
    }
    leadership.outbox.add_rider(&Command::Decide { txn, at: Some(at) });
    replica.outbox_filled.notify_one();
}
