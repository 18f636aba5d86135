//! Listing the transactions that hold locks, and aborting one.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use tokio::time::Instant;
use troth_engine::lock_table::{Claim, Mode};
use troth_engine::shard::{Decider, Standing};
use troth_engine::{Key, Target, TxnId};
use troth_wire::pb::{self, lock_status};
use troth_wire::{Error, Result};

use super::read::range_of;
use crate::cluster::ClusterMap;
use crate::participant::{Holder, ShardRequest};
use crate::peer::Notice;
use crate::{Node, settle};

/// Keeps a listing within one message. These are the oldest, which are the ones that matter.
const LISTED_TRANSACTIONS: usize = 1_000;

/// Each with the first key of its shard.
async fn holders(node: &Arc<Node>, deadline: Instant) -> Result<Vec<(Key, Holder)>> {
    let ask_all = |map: Arc<ClusterMap>| {
        try_join_all(map.shards().map(|shard| {
            let (id, start) = (shard.id, shard.span.start.clone());
            async move {
                let holders: Vec<Holder> =
                    node.ask_leader(id, deadline, ShardRequest::ListHolders).await?;
                Ok(holders.into_iter().map(move |holder| (start.clone(), holder)))
            }
        }))
    };
    Ok(node.across_splits(deadline, ask_all).await?.into_iter().flatten().collect())
}

pub(super) async fn list_transactions(
    node: &Arc<Node>,
    deadline: Instant,
) -> Result<pb::TransactionList> {
    let mut listed: BTreeMap<TxnId, pb::TransactionStatus> = BTreeMap::new();
    for (_, holder) in holders(node, deadline).await? {
        let fresh = || pb::TransactionStatus { id: holder.txn.to_string(), ..Default::default() };
        let status = listed.entry(holder.txn).or_insert_with(fresh);
        status.xid = status.xid.take().or(holder.xid);
        if !holder.is_active {
            status.set_state(match status.xid {
                Some(_) => pb::TransactionState::Prepared,
                None => pb::TransactionState::Committing,
            });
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
    for (key, _) in holders {
        match settle::resolve(node, txn, &key, deadline).await? {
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
