//! The gateway's side of committing.
//!
//! ```text
//!   wrote nothing     confirm that the locks held; log nothing
//!   one participant   it logs the commit
//!   several           all log a prepare, in parallel; that is the commit, and the client is told
//!                     at once. The commit records follow behind. See `settle`.
//! ```

use std::sync::OnceLock;

use futures::future::try_join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use troth_engine::shard::{Decider, Standing};
use troth_engine::{GroupId, Key, Span, Value};
use troth_wire::{Code, Error, Result, limits, pb};

use super::session::{Session, cut_in_two, lost, split_at_the_end};
use super::write::WritesByShard;
use crate::participant::{Finish, Member, Operation, ShardRequest, Vote};
use crate::peer::{Fault, Notice, Outcome};
use crate::planted::Bug;
use crate::{failpoint, settle};

impl Session {
    /// `sum` is kept with the outcome, for a client that loses the answer. Returns the one that was
    /// kept, which differs if the add was blind.
    pub async fn commit(&mut self, commit: pb::Commit, sum: Option<i64>) -> Result<Option<i64>> {
        limits::check_mutations(&commit.mutations)?;
        if commit.mutations.is_empty() && !self.parts.values().any(|part| part.has_written) {
            return self.confirm_locks().await.map(|()| sum);
        }
        let _timer = self.node.metrics.commit_duration.start_timer();
        let deadline = self.deadline();
        let outcome = loop {
            let attempt = self.try_to_commit(&commit, sum).await;
            if let Some(outcome) = self.unless_moved(attempt, deadline).await.transpose() {
                break outcome;
            }
        };
        outcome.map_err(|error| match error.code {
            Code::CommitUnknown => {
                Error { key: commit.anchor, ..error }.with_txn(self.txn.as_bytes().to_vec().into())
            }
            _ => error,
        })
    }

    /// If it meets a split, it has logged nothing.
    async fn try_to_commit(
        &mut self,
        commit: &pb::Commit,
        sum: Option<i64>,
    ) -> Result<Option<i64>> {
        let mut last_writes = self.by_shard(commit.mutations.clone())?;
        if let Some(anchor) = &commit.anchor {
            last_writes.entry(self.map.shard_of(anchor).id.group).or_default();
        }
        let timer = self.node.metrics.commit_phases.lock.start_timer();
        self.gather(&mut last_writes).await?;
        timer.observe_duration();
        match self.groups()[..] {
            [only] => {
                self.commit_in_one(only, last_writes.remove(&only).unwrap_or_default(), sum).await
            }
            _ if self.blind.is_some() => Err(split_at_the_end()),
            _ => self.commit_in_several(last_writes, sum).await.map(|()| sum).map_err(cut_in_two),
        }
    }

    /// For a transaction that logs nothing. An optimistic one has read a snapshot, which is enough.
    pub async fn confirm_locks(&mut self) -> Result<()> {
        if !self.rules.optimistic {
            let session = &*self;
            let confirmations = self.parts.iter().map(|(&group, part)| async move {
                session
                    .ask_part::<()>(group, ShardRequest::Confirm(part.stint))
                    .await
                    .map_err(|fault| lost(group, fault))
            });
            try_join_all(confirmations).await?;
            self.parts.clear();
        }
        Ok(())
    }

    /// Makes a participant of every shard in `last_writes`, and has an optimistic transaction
    /// take its locks, shard by shard in key order.
    pub async fn gather(&mut self, last_writes: &mut WritesByShard) -> Result<()> {
        self.take_snapshot(false).await?;
        let groups = self.parts.keys().chain(last_writes.keys()).copied();
        for group in
            groups.sorted_by_key(|group| &self.map.groups[group].span.start).dedup().collect_vec()
        {
            let operation = match self.rules.optimistic {
                true => Operation::Validate,
                false if self.parts.contains_key(&group) => continue,
                false => Operation::Write,
            };
            self.operate_in(group, operation(last_writes.remove(&group).unwrap_or_default()))
                .await?;
        }
        Ok(())
    }

    async fn commit_in_one(
        &mut self,
        group: GroupId,
        last_writes: Vec<(Key, Value)>,
        sum: Option<i64>,
    ) -> Result<Option<i64>> {
        let (deadline, span) = (self.deadline(), self.map.groups[&group].span.clone());
        let finish = self
            .blind
            .clone()
            .map_or(Finish::Commit, |(key, write)| Finish::CommitBlind(key, write));
        let Vote { standing, is_large } =
            match self.finish_in(group, last_writes, finish, sum).await {
                Ok(vote) => vote,
                Err(Fault::InDoubt) => {
                    let standing =
                        Box::pin(settle::resolve(&self.node, self.txn, &span.start, deadline))
                            .await
                            .map_err(unknown)?;
                    Vote { standing, is_large: true }
                }
                Err(fault) => return Err(lost(group, fault)),
            };
        self.parts.clear();
        failpoint::reach("committed").await;
        match standing {
            Standing::Committed { sum, .. } => {
                if is_large {
                    Box::pin(settle::drain(&self.node, self.txn, &span, self.patience)).await;
                }
                Ok(sum)
            }
            Standing::Aborted => Err(aborted()),
            _ => Err(settle::forgotten()),
        }
    }

    async fn commit_in_several(
        &mut self,
        mut last_writes: WritesByShard,
        sum: Option<i64>,
    ) -> Result<()> {
        let (groups, spans, deadline) = (self.groups(), self.spans(), self.deadline());
        let finish = Finish::Prepare(Decider::Participants(spans.clone()));
        let (cause, large) = (OnceLock::new(), Mutex::new(false));
        failpoint::reach("before-prepare").await;
        let standings = groups.into_iter().enumerate().map(|(index, group)| {
            let (session, span, cause, large) = (&*self, &spans[index], &cause, &large);
            let writes = last_writes.remove(&group).unwrap_or_default();
            let prepare = self.finish_in(group, writes, finish.clone(), sum);
            async move {
                if index > 0 {
                    failpoint::reach("one-prepared").await;
                }
                match prepare.await {
                    Ok(Vote { standing, is_large }) => {
                        *large.lock() |= is_large;
                        Ok(vec![standing])
                    }
                    // Once any prepare has been sent, only a logged refusal aborts.
                    Err(fault) => {
                        let _ = cause.set(lost(group, fault));
                        session.node.ask_span(span, deadline, ShardRequest::Ask(session.txn)).await
                    }
                }
            }
        });
        let at = settle::tally(standings.collect_vec()).await.map_err(unknown)?;
        let parts = std::mem::take(&mut self.parts);
        failpoint::reach("all-prepared").await;

        match at {
            // The outcome is certain either way. Waiting spares the client its own locks.
            _ if large.into_inner() => {
                drop(settle::conclude(&self.node, self.txn, at, &spans, self.patience).await)
            }
            Some(at) if cause.get().is_none() => {
                for (index, (group, part)) in parts.into_iter().enumerate() {
                    if index > 0 {
                        failpoint::reach("one-decided").await;
                    }
                    self.node.tell(part.node, Notice::Committed(group, self.txn, at));
                }
            }
            // A leader may have changed, and has to be looked for.
            _ => {
                let (node, txn, patience) = (self.node.clone(), self.txn, self.patience);
                self.node.life.spawn(async move {
                    let _ = settle::conclude(&node, txn, at, &spans, patience).await;
                });
            }
        }
        at.map(drop).ok_or_else(|| cause.into_inner().unwrap_or_else(aborted))
    }

    pub async fn finish_in(
        &self,
        group: GroupId,
        last_writes: Vec<(Key, Value)>,
        finish: Finish,
        sum: Option<i64>,
    ) -> Outcome<Vote> {
        let member = self.member(group);
        if Bug::CommitUnderAnyLeader.is_planted() {
            let request = |member| ShardRequest::Finish {
                member,
                last_writes: last_writes.clone(),
                finish: finish.clone(),
                sum,
            };
            let vote = self.ask_part(group, request(member.clone())).await;
            let anew = request(Member { is_new: true, ..member });
            return if vote.is_ok() {
                vote
            } else {
                Ok(self.node.ask_leader(self.shard(group), self.deadline(), anew).await?)
            };
        }
        self.ask_part(group, ShardRequest::Finish { member, last_writes, finish, sum }).await
    }

    pub fn groups(&self) -> Vec<GroupId> {
        self.parts.keys().copied().collect()
    }

    /// Participants are named by their spans, which will still name them after a split.
    pub fn spans(&self) -> Vec<Span> {
        self.parts.keys().map(|group| self.map.groups[group].span.clone()).collect()
    }
}

pub(super) fn aborted() -> Error {
    Error::lost("its commit was overtaken by a look-up, a recovery or an operator's abort")
}

pub(super) fn unknown(cause: Error) -> Error {
    Error::new(
        Code::CommitUnknown,
        format!("the commit may or may not have taken effect ({cause}); resolve it"),
    )
}
