//! Sending Raft's messages over the links between nodes.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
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
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};
use troth_engine::store::{Checkpoint, Chunk, Cursor};
use troth_engine::{GroupId, LogId};

use super::Types;
use super::encoding::{Ballot, our_entry, our_id, their_id};
use super::rest::{Answered, Progress};
use super::state_machine::SnapshotData;
use crate::cluster::{NodeId, ReplicaId};
use crate::peer::{PeerLink, Peers, Request};
use crate::replica::Lease;
use crate::storage::Storage;

const COMMIT_NEWS_DELAY: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftRequest {
    Append {
        vote: Ballot,
        previous: Option<LogId>,
        entries: Vec<(LogId, Bytes)>,
        committed: Option<LogId>,
    },
    Vote {
        vote: Ballot,
        last: Option<LogId>,
        is_transfer: bool,
        is_trial: bool,
    },
    TakeOver {
        vote: Ballot,
        to: ReplicaId,
        last: Option<LogId>,
    },
    SnapshotChunk(Chunk),
    InstallSnapshot {
        vote: Ballot,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftReply {
    Done,
    Appended(Option<LogId>),
    Conflict(LogId),
    /// The receiver's vote. In answer to an append, it is higher than the sender's.
    Vote {
        vote: Ballot,
        is_granted: bool,
        last: Option<LogId>,
    },
}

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
        let (sent, has_entries) = (Instant::now(), !request.entries.is_empty());
        let reply = self.send(&self.link()?, append(request)).await?;
        if let (RaftReply::Appended(Some(matched)), true) = (&reply, has_entries) {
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
        let link =
            self.link().map(|_| self.peers.dial(self.node))?.await.ok_or_else(unreachable)?;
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

/// Takes a request only once the last has been answered. openraft notes the time when one is taken,
/// and credits an answer to every request that ends at the same entry. With two on their way, an
/// old answer could so confirm a leader that has been replaced since.
fn in_turn<S, R, F>(
    requests: S,
    rest: impl Fn() -> R,
    send: impl Fn(AppendEntriesRequest<Types>) -> F,
) -> impl Stream<Item = F::Output>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin,
    R: Future<Output = ()>,
    F: Future,
{
    let requests = futures::stream::unfold(requests.fuse(), move |mut requests| {
        let rest = rest();
        async {
            rest.await;
            Some((next_worth_sending(&mut requests).await?, requests))
        }
    });
    requests.then(send)
}

/// openraft sends an empty append each time that the commit index moves. The next append carries
/// the same news, so an empty one waits a moment, and is left out if another comes.
async fn next_worth_sending(
    requests: &mut (impl Stream<Item = AppendEntriesRequest<Types>> + Unpin),
) -> Option<AppendEntriesRequest<Types>> {
    let (mut request, mut deadline) = (requests.next().await?, None);
    while request.entries.is_empty() {
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + COMMIT_NEWS_DELAY);
        let Ok(Some(next)) = timeout_at(deadline, requests.next()).await else { break };
        request = next;
    }
    Some(request)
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

#[cfg(test)]
mod tests {
    use super::super::encoding::their_entry;
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn no_request_is_taken_while_one_is_unanswered() {
        let entry =
            troth_engine::wal::Entry { id: LogId { term: 1, index: 1 }, payload: Bytes::new() };
        let request = AppendEntriesRequest {
            vote: VoteOf::<Types>::new_committed(1, ReplicaId::default()),
            prev_log_id: None,
            entries: vec![their_entry(entry).unwrap()],
            leader_commit: None,
        };
        let mut taken = 0;
        let requests = futures::stream::repeat(request).inspect(|_| taken += 1);
        let answers = in_turn(requests, || ready(()), |_| std::future::pending::<()>());
        assert!(tokio::time::timeout(Duration::from_secs(1), answers.count()).await.is_err());
        assert_eq!(taken, 1);
    }
}
