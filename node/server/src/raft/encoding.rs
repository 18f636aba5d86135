//! Troth's own forms of openraft's types, which change between its releases.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io};

use bytes::Bytes;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::vote::RaftLeaderId;
use openraft::{EntryPayload, Membership};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use troth_engine::shard::{Command, Split, State};
use troth_engine::{Epoch, LogId, codec, wal};

use super::Types;
use crate::cluster::{self, NodeId, Placement, ReplicaId};

/// The first byte of an entry's payload. A blank entry has none.
const MEMBERS_TAG: u8 = 1;
const COMMAND_TAG: u8 = 2;
const SPLIT_TAG: u8 = 3;

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    codec::decode(bytes).map_err(io::Error::other)
}

/// An order, encoded once by the leader, with the epoch that it was drawn up in.
#[derive(Clone, Debug)]
pub(crate) struct Proposal(Bytes);

pub(super) enum Order {
    Commands(Vec<Command>),
    Split(Split),
}

impl Proposal {
    /// Each of the `parts` is any number of encoded commands.
    pub fn of<'a>(epoch: Epoch, parts: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut bytes = codec::encode(&(COMMAND_TAG, epoch));
        parts.for_each(|part| bytes.extend(part));
        Self(bytes.into())
    }

    pub fn of_split(epoch: Epoch, split: &Split) -> Self {
        Self(codec::encode(&(SPLIT_TAG, epoch, split)).into())
    }

    pub(super) fn open(&self) -> io::Result<(Epoch, Order)> {
        let mut rest = &self.0[..];
        let (tag, epoch): (u8, _) = codec::decode_next(&mut rest).map_err(io::Error::other)?;
        if tag == SPLIT_TAG {
            return Ok((epoch, Order::Split(decode(rest)?)));
        }
        let mut commands = Vec::new();
        while !rest.is_empty() {
            commands.push(codec::decode_next(&mut rest).map_err(io::Error::other)?);
        }
        Ok((epoch, Order::Commands(commands)))
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

pub(super) fn our_id(id: LogIdOf<Types>) -> LogId {
    LogId { term: id.leader_id.term, index: id.index }
}

pub(super) fn their_id(id: LogId) -> LogIdOf<Types> {
    let leader =
        openraft::type_config::alias::LeaderIdOf::<Types>::new(id.term, ReplicaId::default());
    openraft::LogId::new(leader.to_committed(), id.index)
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Ballot {
    term: u64,
    candidate: ReplicaId,
    is_elected: bool,
}

impl Ballot {
    pub(super) fn decode(bytes: &[u8]) -> io::Result<Self> {
        decode(bytes)
    }
}

impl From<VoteOf<Types>> for Ballot {
    fn from(vote: VoteOf<Types>) -> Self {
        Self {
            term: vote.leader_id.term,
            candidate: vote.leader_id.voted_for,
            is_elected: vote.committed,
        }
    }
}

impl From<Ballot> for VoteOf<Types> {
    fn from(Ballot { term, candidate, is_elected }: Ballot) -> Self {
        if is_elected { Self::new_committed(term, candidate) } else { Self::new(term, candidate) }
    }
}

#[derive(Serialize, Deserialize)]
struct Members {
    /// Two sets during a change.
    voters: Vec<BTreeSet<ReplicaId>>,
    nodes: BTreeMap<ReplicaId, NodeId>,
}

impl Members {
    fn of(membership: &Membership<ReplicaId, NodeId>) -> Self {
        let nodes = membership.nodes().map(|(&replica, &node)| (replica, node)).collect();
        Self { voters: membership.get_joint_config().clone(), nodes }
    }

    fn membership(self) -> io::Result<Membership<ReplicaId, NodeId>> {
        Membership::new(self.voters, self.nodes).map_err(io::Error::other)
    }
}

/// The form in which a shard's state holds the membership that entry `id` set.
pub(super) fn our_membership(id: LogId, membership: &Membership<ReplicaId, NodeId>) -> Bytes {
    codec::encode(&(id, Members::of(membership))).into()
}

/// The membership that a new half starts with: that of the shard with this `state`.
pub(super) fn inherited_membership(state: &State) -> io::Result<Bytes> {
    let (_, members): (LogId, Members) = decode(&state.membership)?;
    Ok(codec::encode(&(Split::ORIGIN, members)).into())
}

/// `None` in the middle of a change.
pub(crate) fn applied_membership(
    state: &State,
    placement: &Placement,
) -> Option<cluster::Membership> {
    let (id, Members { voters, nodes }): (LogId, _) = decode(&state.membership).ok()?;
    let [voters] = voters.try_into().ok()?;
    let seats = placement.seats().map(|(id, ..)| id);
    let gone = seats.filter(|id| placement.is_dismissed(*id) && !nodes.contains_key(id)).collect();
    Some(cluster::Membership { index: id.index, voters, gone })
}

pub(super) fn snapshot_meta(state: &State) -> io::Result<SnapshotMetaOf<Types>> {
    let last_membership = if state.membership.is_empty() {
        StoredMembershipOf::<Types>::default()
    } else {
        let (id, members): (LogId, Members) = decode(&state.membership)?;
        StoredMembershipOf::<Types>::new(Some(their_id(id)), members.membership()?)
    };
    Ok(openraft::SnapshotMeta { last_log_id: state.applied.map(their_id), last_membership })
}

pub(super) fn our_entry(entry: EntryOf<Types>) -> wal::Entry {
    let payload = match entry.payload {
        EntryPayload::Blank => Bytes::new(),
        EntryPayload::Membership(members) => {
            codec::encode(&(MEMBERS_TAG, Members::of(&members))).into()
        }
        EntryPayload::Normal(Proposal(bytes)) => bytes,
    };
    wal::Entry { id: our_id(entry.log_id), payload }
}

pub(super) fn their_entry(wal::Entry { id, payload }: wal::Entry) -> io::Result<EntryOf<Types>> {
    let payload = match *payload {
        [] => EntryPayload::Blank,
        [MEMBERS_TAG, ..] => {
            EntryPayload::Membership(decode::<Members>(&payload[1..])?.membership()?)
        }
        [COMMAND_TAG | SPLIT_TAG, ..] => EntryPayload::Normal(Proposal(payload)),
        [tag, ..] => {
            return Err(io::Error::other(format!("a log entry has the unknown tag {tag}")));
        }
    };
    Ok(openraft::Entry { log_id: their_id(id), payload })
}
