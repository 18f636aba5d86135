//! Sending Raft's messages over the links between nodes.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{AnyError, RaftNetworkFactory};
use parking_lot::Mutex;
use tokio::time::Instant;
use troth_engine::store::{Checkpoint, Cursor};
use troth_engine::{GroupId, LogId};

use super::encoding::{Ballot, our_entry, our_id, their_id};
use super::pace::in_turn;
use super::rest::{Answered, Progress};
use super::state_machine::SnapshotData;
use super::{RaftReply, RaftRequest, Types};
use crate::cluster::{NodeId, ReplicaId};
use crate::peer::{PeerLink, Peers, Request};
use crate::replica::Lease;
use crate::storage::{Storage, upkeep};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Network {
    pub group: GroupId,
    pub peers: Arc<Peers>,
    pub storage: Arc<Storage>,
    pub lease: Arc<Lease>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Route;

    async fn new_client(&mut self, to: ReplicaId, node: &NodeId) -> Route {
        let Self { group, peers, storage, lease } = self.clone();
        Route { group, to, node: *node, peers, storage, lease, in_vain: Mutex::default() }
    }
}

/// The way to one other replica.
pub(crate) struct Route {
    group: GroupId,
    to: ReplicaId,
    node: NodeId,
    peers: Arc<Peers>,
    storage: Arc<Storage>,
    lease: Arc<Lease>,
    /// The replica's last answer, if no commit needed it.
    in_vain: Mutex<Option<Answered>>,
}

type Sent<T> = Result<T, Unreachable<Types>>;

fn unreachable() -> Unreachable<Types> {
    Unreachable::new(&AnyError::error("the replica did not answer"))
}

impl Route {
    fn link(&self) -> Sent<PeerLink> {
        self.peers.link(self.node).map_err(|_| unreachable())
    }

    fn send(
        &self,
        link: &PeerLink,
        request: RaftRequest,
    ) -> impl Future<Output = Sent<RaftReply>> + use<> {
        let answer = link.ask(Request::Raft { group: self.group, to: self.to, request });
        answer.map(|reply| reply.map_err(|_| unreachable()))
    }

    async fn append(&self, request: AppendEntriesRequest<Types>) -> Sent<RaftReply> {
        let (sent, first) = (Instant::now(), request.entries.first().map(|it| it.log_id.index));
        // openraft purges nothing that a stream is yet to send. Once that fails, it sends a snapshot.
        if first.is_some_and(|index| upkeep::is_overdue(&self.storage, self.group, index)) {
            return Err(unreachable());
        }
        let reply = self.send(&self.link()?, append(request)).await?;
        if let (RaftReply::Appended(Some(matched)), Some(_)) = (&reply, first) {
            *self.in_vain.lock() = Answered::in_vain(sent, matched.index, self.progress());
        }
        Ok(reply)
    }

    async fn rest(&self) {
        let answer = self.in_vain.lock().take();
        if let Some(answer) = answer {
            answer.rest(|| self.progress()).await;
        }
    }

    fn progress(&self) -> Progress {
        let log = self.storage.wal.group_state(self.group);
        let index = |id: Option<LogId>| id.map_or(0, |id| id.index);
        Progress { last: index(log.last), committed: index(log.committed) }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        is_trial: bool,
    ) -> Sent<VoteResponse<Types>> {
        // A promise covers this replica's vote for itself, which is worth nothing without others.
        if self.lease.is_promised() && !request.leadership_transfer {
            return Err(unreachable());
        }
        let (vote, last) = (request.vote.into(), request.last_log_id.map(our_id));
        let request =
            RaftRequest::Vote { vote, last, is_transfer: request.leadership_transfer, is_trial };
        let RaftReply::Vote { vote, is_granted, last } = self.send(&self.link()?, request).await?
        else {
            return Err(unreachable());
        };
        Ok(VoteResponse {
            vote: vote.into(),
            vote_granted: is_granted,
            last_log_id: last.map(their_id),
        })
    }

    /// It takes a connection of its own, so that it holds up no heartbeat.
    async fn send_snapshot(
        &self,
        vote: Ballot,
        checkpoint: Checkpoint,
    ) -> Sent<SnapshotResponse<Types>> {
        if !self.peers.reaches(self.node) || self.peers.has_full_disk(self.node) {
            return Err(unreachable());
        }
        let link = self.peers.dial(self.node).await.ok_or_else(unreachable)?;
        let mut cursor = Cursor::default();
        loop {
            let checkpoint = checkpoint.clone();
            let reading =
                self.storage.run(move |_| Ok((checkpoint.next_chunk(&mut cursor)?, cursor)));
            let (Some(chunk), moved) = reading.await.map_err(|_| unreachable())? else { break };
            cursor = moved;
            self.send(&link, RaftRequest::SnapshotChunk(chunk)).await?;
        }
        match self.send(&link, RaftRequest::InstallSnapshot { vote }).await? {
            RaftReply::Vote { vote, .. } => Ok(SnapshotResponse::new(vote.into())),
            _ => Err(unreachable()),
        }
    }
}

impl NetStreamAppend<Types> for Route {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        // openraft backs off inside `requests`. To fail without taking one would make it spin.
        let route = &*self;
        let replies = in_turn(requests, || route.rest(), |request| route.append(request));
        ready(Ok(replies.map(appended).boxed())).boxed()
    }
}

fn append(request: AppendEntriesRequest<Types>) -> RaftRequest {
    let entries = request.entries.into_iter().map(our_entry);
    RaftRequest::Append {
        vote: request.vote.into(),
        previous: request.prev_log_id.map(our_id),
        entries: entries.map(|entry| (entry.id, entry.payload)).collect(),
        committed: request.leader_commit.map(our_id),
    }
}

fn appended(reply: Sent<RaftReply>) -> Result<StreamAppendResult<Types>, RPCError<Types>> {
    Ok(match reply? {
        RaftReply::Appended(last) => Ok(last.map(their_id)),
        RaftReply::Conflict(id) => Err(StreamAppendError::Conflict(their_id(id))),
        RaftReply::Vote { vote, .. } => Err(StreamAppendError::HigherVote(vote.into())),
        RaftReply::Done => return Err(unreachable().into()),
    })
}

impl NetVote<Types> for Route {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask_for_vote(request, false).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask_for_vote(request, true).await?)
    }
}

impl NetSnapshot<Types> for Route {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Stored(checkpoint) = snapshot.snapshot else {
            return Err(unreachable().into());
        };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            response = self.send_snapshot(vote.into(), checkpoint) => Ok(response?),
        }
    }
}

impl NetTransferLeader<Types> for Route {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        self.lease.give_up_through(request.from_leader().leader_id.term);
        let (vote, to) = ((*request.from_leader()).into(), *request.to_node_id());
        let last = request.last_log_id().copied().map(our_id);
        self.send(&self.link()?, RaftRequest::TakeOver { vote, to, last }).await?;
        Ok(Ok(()))
    }
}

impl NetBackoff<Types> for Route {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_PAUSE)))
    }
}
