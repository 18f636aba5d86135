//! Handing the messages of other replicas to this one's Raft.

use std::sync::Arc;

use openraft::Snapshot;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use parking_lot::Mutex;
use troth_engine::store::Incoming;
use troth_engine::wal;

use super::encoding::{Ballot, our_id, snapshot_meta, their_entry, their_id};
use super::state_machine::SnapshotData;
use super::{RaftReply, RaftRequest};
use crate::peer::{Fault, Outcome};
use crate::replica::Replica;

/// The snapshot that is arriving on a link. It is dropped if the link closes first.
#[derive(Clone, Default)]
pub(crate) struct Arrival(Arc<Mutex<Option<Incoming>>>);

fn refused<E>(_: E) -> Fault {
    Fault::Elsewhere(None)
}

fn own_vote(vote: impl Into<Ballot>) -> RaftReply {
    RaftReply::Vote { vote: vote.into(), is_granted: false, last: None }
}

pub(crate) async fn answer(
    replica: &Replica,
    arrival: &Arrival,
    request: RaftRequest,
) -> Outcome<RaftReply> {
    let raft = &replica.raft;
    match request {
        RaftRequest::Append { vote, previous, entries, committed } => {
            let last = entries.last().map(|(id, _)| *id).or(previous);
            let entries =
                entries.into_iter().map(|(id, payload)| their_entry(wal::Entry { id, payload }));
            let request = AppendEntriesRequest {
                vote: vote.into(),
                prev_log_id: previous.map(their_id),
                entries: entries.collect::<Result<_, _>>().map_err(refused)?,
                leader_commit: committed.map(their_id),
            };
            let response = raft.append_entries(request).await.map_err(refused)?;
            if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
                replica.pulse.note_leader();
            }
            Ok(match response {
                AppendEntriesResponse::Success => RaftReply::Appended(last),
                AppendEntriesResponse::PartialSuccess(last) => {
                    RaftReply::Appended(last.map(our_id))
                }
                AppendEntriesResponse::Conflict => {
                    previous.map_or(RaftReply::Done, RaftReply::Conflict)
                }
                AppendEntriesResponse::HigherVote(vote) => own_vote(vote),
            })
        }
        RaftRequest::Vote { vote, last, is_transfer, is_trial } => {
            let last_log_id = last.map(their_id);
            let request =
                VoteRequest { vote: vote.into(), last_log_id, leadership_transfer: is_transfer };
            let response =
                if is_trial { raft.pre_vote(request).await } else { raft.vote(request).await };
            let response = response.map_err(refused)?;
            let last = response.last_log_id.map(our_id);
            Ok(RaftReply::Vote {
                vote: response.vote.into(),
                is_granted: response.vote_granted,
                last,
            })
        }
        RaftRequest::TakeOver { vote, to, last } => {
            let request = TransferLeaderRequest::new(vote.into(), to, last.map(their_id));
            raft.handle_transfer_leader(request).await.map_err(refused)?.map_err(refused)?;
            Ok(RaftReply::Done)
        }
        RaftRequest::SnapshotChunk(_) if replica.is_out_of_room() => Err(Fault::Elsewhere(None)),
        RaftRequest::SnapshotChunk(chunk) => {
            let Arrival(slot) = arrival.clone();
            let adding = replica.storage.run(move |storage| {
                slot.lock().get_or_insert_with(|| Incoming::new(storage.store.clone())).add(chunk)
            });
            adding.await?;
            Ok(RaftReply::Done)
        }
        RaftRequest::InstallSnapshot { vote } => {
            let incoming = arrival.0.lock().take().ok_or(Fault::Elsewhere(None))?;
            let meta =
                snapshot_meta(incoming.state().ok_or(Fault::Elsewhere(None))?).map_err(refused)?;
            let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(Box::new(incoming)) };
            Ok(own_vote(
                raft.install_full_snapshot(vote.into(), snapshot).await.map_err(refused)?.vote,
            ))
        }
    }
}
