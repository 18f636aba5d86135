//! One group's view of the shared log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use troth_engine::{GroupId, codec};

use super::Types;
use super::encoding::{Ballot, our_entry, our_id, their_entry, their_id};
use crate::planted::Bug;
use crate::storage::Storage;

/// How much is read at once to be applied.
const READ_BYTES: usize = 1 << 20;
/// Several times what a leader logs in a round, so that a follower that is behind gains on it.
const APPEND_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub(crate) struct LogStore {
    pub group: GroupId,
    pub storage: Arc<Storage>,
}

impl LogStore {
    fn read(&self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<EntryOf<Types>>> {
        let entries = self.storage.or_stop(self.storage.wal.entries(self.group, range, max_bytes));
        entries.map_err(io::Error::other)?.into_iter().map(their_entry).collect()
    }

    async fn sync(&self) -> io::Result<()> {
        self.storage.sync().await.map_err(io::Error::other)
    }
}

fn indexes(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(&last) => start..last.saturating_add(1),
        Bound::Excluded(&end) => start..end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(indexes(&range), usize::MAX)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(start..end, APPEND_BYTES)
    }

    /// A replica that is far behind applies more than fits in memory.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let parts = stream::try_unfold(indexes(&range), move |rest| async move {
            let part =
                if rest.is_empty() { Vec::new() } else { log.read(rest.clone(), READ_BYTES)? };
            let rest = part.last().map(|last| last.log_id.index + 1..rest.end);
            io::Result::Ok(rest.map(|rest| (stream::iter(part.into_iter().map(Ok)), rest)))
        });
        parts.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        let vote = self.storage.wal.group_state(self.group).vote;
        vote.map(|bytes| Ballot::decode(&bytes).map(Into::into)).transpose()
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.storage.wal.group_state(self.group);
        Ok(LogState {
            last_purged_log_id: state.purged.map(their_id),
            last_log_id: state.last.map(their_id),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.storage.wal.save_vote(self.group, &codec::encode(&Ballot::from(*vote)));
        self.sync().await
    }

    /// It rides with the next sync. If it is lost, a restart learns it from the leader instead.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        committed.inspect(|&id| self.storage.wal.save_committed(self.group, our_id(id)));
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.storage.wal.group_state(self.group).committed.map(their_id))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        self.storage.wal.append(self.group, entries.into_iter().map(our_entry));
        if Bug::AcknowledgeBeforeSync.is_planted() {
            self.storage.when_synced(drop);
            flushed.io_completed(Ok(()));
            return Ok(());
        }
        self.storage.when_synced(|result| flushed.io_completed(result.map_err(io::Error::other)));
        Ok(())
    }

    /// It is synced, or a crash could bring the entries back beside a snapshot that contradicts them.
    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.storage.wal.truncate(self.group, last.map_or(0, |id| id.index + 1));
        self.sync().await
    }

    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        self.storage.wal.purge(self.group, our_id(through));
        Ok(())
    }
}
