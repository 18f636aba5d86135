//! Handing the messages of other replicas to this one's Raft.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::Snapshot;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use parking_lot::Mutex;
use tokio::time::timeout;
use troth_engine::store::Incoming;
use troth_engine::{LogId, wal};

use super::encoding::{Ballot, our_id, snapshot_meta, their_entry, their_id};
use super::state_machine::SnapshotData;
use super::{RaftReply, RaftRequest, Types};
use crate::peer::{Fault, Outcome};
use crate::replica::Replica;

const SPLIT_PATIENCE: Duration = Duration::from_secs(10);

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
    let Replica { raft, lease, .. } = replica;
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
            lease.promise();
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
        RaftRequest::Vote { is_transfer: false, .. } if lease.is_promised() => Err(refused(())),
        RaftRequest::Vote { vote, last, is_transfer, is_trial } => {
            let last_log_id = last.map(their_id);
            let request = VoteRequest::<Types> {
                vote: vote.into(),
                last_log_id,
                leadership_transfer: is_transfer,
            };
            if !is_trial {
                lease.give_up_through(request.vote.leader_id.term.saturating_sub(1));
            }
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
        RaftRequest::SnapshotChunk(_) if replica.storage.is_disk_full.load(Relaxed) => {
            Err(Fault::Elsewhere(None))
        }
        RaftRequest::SnapshotChunk(chunk) => {
            let Arrival(slot) = arrival.clone();
            let adding = replica.storage.run(move |storage| {
                slot.lock().get_or_insert_with(|| Incoming::new(storage.store.clone())).add(chunk)
            });
            adding.await?;
            Ok(RaftReply::Done)
        }
        RaftRequest::InstallSnapshot { vote } => {
            lease.promise();
            let incoming = arrival.0.lock().take().ok_or(Fault::Elsewhere(None))?;
            let state = incoming.state().ok_or(Fault::Elsewhere(None))?;
            let (meta, last_split) = (snapshot_meta(state).map_err(refused)?, state.last_split);
            if let Some(split) = last_split {
                apply_through(replica, vote, split).await?;
            }
            let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(Box::new(incoming)) };
            Ok(own_vote(
                raft.install_full_snapshot(vote.into(), snapshot).await.map_err(refused)?.vote,
            ))
        }
    }
}

/// A snapshot from after a split holds only one half. A replica that has the `split` in its log is
/// among the majority that must keep the other, so it first applies that entry, which the snapshot
/// shows to be committed.
async fn apply_through(replica: &Replica, vote: Ballot, split: LogId) -> Outcome<()> {
    let logged = replica.storage.wal.entries(replica.group, split.index..split.index + 1, 0)?;
    if logged.first().is_none_or(|entry| entry.id != split) {
        return Ok(());
    }
    let split = Some(their_id(split));
    let news = AppendEntriesRequest {
        vote: vote.into(),
        prev_log_id: split,
        entries: Vec::new(),
        leader_commit: split,
    };
    if replica.raft.append_entries(news).await.map_err(refused)? == AppendEntriesResponse::Success {
        let mut applied = replica.raft.watch_apply_progress();
        timeout(SPLIT_PATIENCE, applied.wait_until_ge(&split))
            .await
            .map_err(refused)?
            .map_err(refused)?;
    }
    Ok(())
}
