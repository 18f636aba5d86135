//! Looking into the cluster and its transactions.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use tokio::time::Instant;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::shard::{Decider, Standing};
use troth_engine::{GroupId, Target, TxnId};
use troth_wire::pb::{self, lock_status};
use troth_wire::{Error, Result};

use super::read::range_of;
use crate::cluster::Placement;
use crate::participant::{Holder, ShardRequest};
use crate::peer::Notice;
use crate::{Node, settle};

/// Keeps a listing within one message. These are the oldest, which are the ones that matter.
const LISTED_TRANSACTIONS: usize = 1_000;

impl Node {
    /// The cluster as this node sees it. It asks nobody, so it answers without a majority too.
    pub(crate) fn status(&self) -> pb::Status {
        let node = self.id().to_string();
        let Ok(map) = self.directory.map() else {
            return pb::Status { node, ..pb::Status::default() };
        };
        let nodes = self.directory.members().into_iter().map(|(id, address)| pb::NodeStatus {
            id: id.to_string(),
            address,
            live: self.peers.reaches(id),
        });
        let shards = map.shards.iter().map(|shard| pb::ShardStatus {
            id: shard.group.0,
            epoch: shard.epoch.0,
            range: Some(range_of(shard.span.clone())),
            group: Some(self.group_status(shard.group, &shard.placement)),
        });
        let meta = Some(self.group_status(GroupId::META, &map.meta));
        pb::Status {
            cluster: map.cluster.to_string(),
            node,
            nodes: nodes.collect(),
            meta,
            shards: shards.collect(),
        }
    }

    fn group_status(&self, group: GroupId, placement: &Placement) -> pb::GroupStatus {
        let serves = |leader| match self.replica(group) {
            Ok(replica) if leader == self.id() => replica.term().is_ok() && replica.is_in_touch(),
            _ => self.peers.reaches(leader),
        };
        pb::GroupStatus {
            leader: self
                .directory
                .leader(group)
                .filter(|&leader| serves(leader))
                .map(|leader| leader.to_string()),
            replicas: placement.values().map(ToString::to_string).collect(),
        }
    }
}

async fn holders(node: &Arc<Node>, deadline: Instant) -> Result<Vec<(GroupId, Holder)>> {
    let map = node.directory.map()?;
    let asking = map.shards.iter().map(|shard| async {
        let holders: Vec<Holder> =
            node.ask_leader(shard.group, deadline, ShardRequest::ListHolders).await?;
        Result::Ok(holders.into_iter().map(|holder| (shard.group, holder)))
    });
    Ok(try_join_all(asking).await?.into_iter().flatten().collect())
}

pub(super) async fn list_transactions(
    node: &Arc<Node>,
    deadline: Instant,
) -> Result<pb::TransactionList> {
    let mut listed: BTreeMap<TxnId, pb::TransactionStatus> = BTreeMap::new();
    for (_, holder) in holders(node, deadline).await? {
        let fresh = || pb::TransactionStatus {
            id: holder.txn.to_string(),
            state: "active".into(),
            ..Default::default()
        };
        let status = listed.entry(holder.txn).or_insert_with(fresh);
        status.xid = status.xid.take().or(holder.xid);
        if !holder.is_active {
            status.state = if status.xid.is_some() { "prepared" } else { "committing" }.into();
        }
        status.holds.extend(holder.first_locks.into_iter().map(lock_status));
        status.lock_count += holder.lock_count as u64;
        if let Some(wait) = holder.wait {
            status.wants = Some(lock_status(wait.claim));
            status.waits_for = wait.blockers.iter().map(ToString::to_string).collect();
        }
    }
    Ok(pb::TransactionList {
        transactions: listed.into_values().take(LISTED_TRANSACTIONS).collect(),
    })
}

fn lock_status(Claim { target, mode }: Claim) -> pb::LockStatus {
    let target = match target {
        Target::Key(key) => lock_status::Target::Key(key),
        Target::Range(span) => lock_status::Target::Range(range_of(span)),
    };
    let mode = if mode == Mode::Shared { pb::Lock::Share } else { pb::Lock::Update };
    pb::LockStatus { target: Some(target), mode: mode.into() }
}

/// Aborts by the same asking as any recovery, so it can never contradict a commit.
pub(super) async fn abort_transaction(node: &Arc<Node>, id: &str, deadline: Instant) -> Result<()> {
    let unknown = || {
        Error::invalid(format!(
            "no transaction {id:?} holds or awaits a lock; `troth txn list` shows those that do"
        ))
    };
    let txn: TxnId = id.trim().parse().map_err(|_| unknown())?;
    let mut holders = holders(node, deadline).await?;
    holders.retain(|(_, holder)| holder.txn == txn);
    if holders.is_empty() {
        return Err(unknown());
    }
    for (group, _) in holders {
        match settle::resolve(node, txn, group, deadline).await? {
            Standing::Prepared { decider: Decider::Xa(xid), .. } => {
                return Err(Error::invalid(format!(
                    "transaction {txn} is prepared as {xid:?}; use `troth xa rollback`"
                )));
            }
            Standing::Committed { .. } => {
                return Err(Error::invalid(format!("transaction {txn} has committed")));
            }
            _ => {}
        }
    }
    node.tell_all(&Notice::Abort(txn));
    Ok(())
}
