//! Reads that take no lock.

use tokio::time::{Instant, timeout_at};
use troth_engine::shard::{Budget, Page, Reader, Shard};
use troth_engine::{Epoch, Target, Timestamp, TxnId};
use troth_wire::Error;

use super::{Found, Leader, Leadership, Query, Sight, Stint};
use crate::peer::{Fault, Outcome};
use crate::replica::Replica;

/// A page ends after this many keys, present or not, so that it never holds the shard for long.
const KEYS_VISITED: usize = 4_096;

impl Query {
    pub(super) fn run(&self, reader: &Reader) -> Outcome<Found> {
        let mut found = Found::default();
        match self {
            Self::Keys { keys, bytes } => {
                let mut room = *bytes;
                for key in keys {
                    let value = reader.get(key)?;
                    room = room.saturating_sub(value.as_ref().map_or(0, |value| value.len()));
                    found.values.push(value);
                    if room == 0 {
                        break;
                    }
                }
            }
            Self::Range { span, direction, rows, bytes } => {
                let budget = Budget { rows: *rows, bytes: *bytes, keys_visited: KEYS_VISITED };
                Page { rows: found.rows, rest: found.rest } =
                    reader.scan(span, *direction, budget)?;
            }
        }
        Ok(found)
    }
}

pub(super) fn read_closed(
    replica: &Replica,
    epoch: Epoch,
    query: &Query,
    at: Timestamp,
) -> Outcome<Found> {
    let core = replica.core.lock();
    if core.shard.state().epoch > epoch {
        return Err(Fault::moved());
    }
    if core.closed() < at || core.shard.state().epoch < epoch {
        return Err(Fault::Elsewhere(None));
    }
    query.run(&core.shard.at(at)?)
}

impl Leader<'_> {
    pub(super) async fn read(
        &self,
        query: &Query,
        sight: Sight,
        own: Option<Stint>,
    ) -> Outcome<Found> {
        match sight {
            Sight::At(at) => self.read_at(query, at, own).await,
            Sight::Uncommitted => self.read_uncommitted(query, own).await,
        }
    }

    pub(super) async fn read_at(
        &self,
        query: &Query,
        at: Timestamp,
        own: Option<Stint>,
    ) -> Outcome<Found> {
        let read = |shard: &Shard, leadership: &mut Leadership| {
            query.run(&match own {
                Some(own) => shard.at(at)?.with(own.txn, &leadership.active(own)?.writes),
                None => shard.at(at)?,
            })
        };
        self.once_settled(&query.targets(), at, read).await
    }

    /// Runs `read` when every commit to `targets` at or before `at` has been applied here.
    ///
    /// Each was marked before `at` was issued, by this leader or an earlier one, since this one is
    /// confirmed afterwards. So it is enough that those marks are gone.
    pub(super) async fn once_settled<T>(
        &self,
        targets: &[Target],
        at: Timestamp,
        read: impl Fn(&Shard, &mut Leadership) -> Outcome<T>,
    ) -> Outcome<T> {
        let deadline = Instant::now() + self.patience;
        let (marks, confirmed) = self.with(|_, lead| Ok((lead.marks_made, lead.confirmed)))?;
        if confirmed < at {
            self.replica.confirm(self.term, self.patience).await?;
        }
        loop {
            let found_or_wait = self.with(|shard, leadership| {
                if at != Timestamp::NEWEST {
                    leadership.confirmed = leadership.confirmed.max(at);
                }
                match leadership.commit_in_the_way(targets, at, marks) {
                    Some(changed) => Ok(Err(changed)),
                    None => read(shard, leadership).map(Ok),
                }
            })?;
            match found_or_wait {
                Ok(found) => return Ok(found),
                Err(changed) => drop(timeout_at(deadline, changed).await.map_err(|_| undecided())?),
            }
        }
    }

    async fn read_uncommitted(&self, query: &Query, own: Option<Stint>) -> Outcome<Found> {
        self.replica.confirm(self.term, self.patience).await?;
        self.with(|shard, leadership| {
            own.map(|own| leadership.active(own)).transpose()?;
            let writers =
                query.targets().into_iter().flat_map(|key| leadership.locks.writers_of(key));
            let writers: std::collections::BTreeSet<TxnId> = writers.collect();
            let writers = writers.into_iter().map(|id| (id, &leadership.txns[&id]));
            // Until an optimistic transaction has all its locks, its writes may overlap another's.
            let writers = writers.filter(|(_, txn)| txn.intents.is_empty());
            let reader =
                writers.fold(shard.newest(), |reader, (id, txn)| reader.with(id, &txn.writes));
            query.run(&reader)
        })
    }
}

fn undecided() -> Error {
    Error::unavailable(
        "a commit to these keys cannot be decided, because a shard or the meta group has no \
         majority; see `troth status`",
    )
}
