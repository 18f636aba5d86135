//! A shard as openraft's state machine. Its snapshot is simply its last checkpoint.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{
    EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf,
};
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot};
use troth_engine::shard::{Command, Effect, Split};
use troth_engine::store::{Checkpoint, Cursor, Incoming};
use troth_engine::{GroupId, LogId};

use super::Types;
use super::encoding::{Order, inherited_membership, our_id, our_membership, snapshot_meta};
use crate::failpoint;
use crate::storage::{SharedCore, Storage};

#[derive(Clone)]
pub(crate) struct StateMachine {
    pub group: GroupId,
    pub core: SharedCore,
    pub storage: Arc<Storage>,
}

pub(crate) enum SnapshotData {
    Stored(Checkpoint),
    Received(Box<Incoming>),
}

pub(crate) struct SnapshotBuilder {
    machine: StateMachine,
    /// Whether the last checkpoint will not do.
    must_be_current: bool,
}

fn loses(commands: &[Command]) -> bool {
    let is_commit =
        |it: &Command| matches!(it, Command::Commit { .. } | Command::CommitBlind { .. });
    failpoint::is_set("lose-commits") && commands.iter().any(is_commit)
}

impl StateMachine {
    async fn apply_entry(&self, entry: EntryOf<Types>) -> io::Result<Option<Vec<Effect>>> {
        let id = our_id(entry.log_id);
        let membership = match entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Membership(members) => Some(our_membership(id, &members)),
            EntryPayload::Normal(proposal) => {
                let (epoch, order) = proposal.open()?;
                // What was drawn up for the whole shard must not land in one half of it.
                let is_current = epoch == self.core.lock().shard.state().epoch;
                match order {
                    _ if !is_current => None,
                    Order::Commands(commands) if loses(&commands) => None,
                    Order::Commands(commands) => return self.run(id, commands).map(Some),
                    Order::Split(split) => {
                        return self.split(id, split).await.map(|()| Some(Vec::new()));
                    }
                }
            }
        };
        self.core.lock().skip(id, membership);
        Ok(None)
    }

    /// All under one lock, so that no checkpoint holds a part of an entry.
    fn run(&self, id: LogId, commands: Vec<Command>) -> io::Result<Vec<Effect>> {
        let mut core = self.core.lock();
        let before = core.shard.active_bytes();
        let effects = commands.into_iter().map(|command| core.apply(id, command)).collect();
        let effects = self.storage.or_stop(effects);
        core.wake_watchers();
        self.storage.note_applied(core.shard.active_bytes() - before);
        effects.map_err(io::Error::other)
    }

    async fn split(&self, id: LogId, split: Split) -> io::Result<()> {
        let membership = inherited_membership(self.core.lock().shard.state())?;
        let (group, core) = (self.group, self.core.clone());
        let splitting =
            self.storage.run(move |storage| storage.split((group, &core), id, &split, membership));
        splitting.await.map_err(io::Error::other)
    }

    fn last_checkpoint(&self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let checkpoint = self.core.lock().shard.checkpoint().clone();
        Ok(Snapshot {
            meta: snapshot_meta(checkpoint.state())?,
            snapshot: SnapshotData::Stored(checkpoint),
        })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        snapshot_meta(self.core.lock().shard.state())
            .map(|meta| (meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            // Everything waits for timestamps, so the meta group must not wait for a checkpoint.
            if self.group != GroupId::META {
                self.storage.room_to_apply().await;
            }
            let effect = self.apply_entry(entry).await?;
            if let Some(responder) = responder {
                responder.send(effect);
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder> {
        Some(SnapshotBuilder { machine: self.clone(), must_be_current: force })
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder { machine: self.clone(), must_be_current: true }
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let (group, core) = (self.group, self.core.clone());
        let installing = self.storage.run(move |storage| match data {
            SnapshotData::Received(incoming) => storage.install(group, &core, *incoming),
            // openraft's own tests hand a snapshot over without a network between.
            SnapshotData::Stored(checkpoint) => {
                let (mut copy, mut cursor) =
                    (Incoming::new(storage.store.clone()), Cursor::default());
                while let Some(chunk) = checkpoint.next_chunk(&mut cursor)? {
                    copy.add(chunk)?;
                }
                storage.install(group, &core, copy)
            }
        });
        installing.await.map_err(io::Error::other)?;
        tracing::info!("caught up by snapshot in {group}");
        Ok(())
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        Ok(Some(self.last_checkpoint()?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        if self.must_be_current {
            self.machine.storage.run(Storage::checkpoint).await.map_err(io::Error::other)?;
        }
        self.machine.last_checkpoint()
    }
}
