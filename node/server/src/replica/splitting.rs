//! Splitting a shard.
//!
//! ```text
//!   1. The map names the key and the new group.             meta leader
//!   2. The split is logged, and each replica forks.         the shard
//!   3. The new group elects a leader, who reports it.       the new half
//!   4. The map sends the keys there, under a new epoch.     meta leader
//! ```
//!
//! From 2 to 4 both halves turn requests away, and their gateways wait for the new map.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use troth_engine::shard::{Command, Floors, Split};
use troth_engine::{GroupId, Key};

use super::{Replica, Term};
use crate::Node;
use crate::cluster::ClusterMap;
use crate::meta::{Change, MetaRequest};
use crate::participant::Gate;
use crate::peer::Outcome;
use crate::raft::Proposal;

const PATIENCE: Duration = Duration::from_secs(10);
/// How long commits under way get to finish. One that lands after the split is run again.
const QUIET_TIME: Duration = Duration::from_millis(100);
const QUIET_POLL_INTERVAL: Duration = Duration::from_millis(2);
const META_PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Reason {
    Size,
    /// This key halves the requests.
    Load(Key),
}

/// Why the shard should be split, if it should. At `unsplittable_bytes` it had no middle.
pub(super) fn reason(
    node: &Node,
    replica: &Replica,
    term: Term,
    unsplittable_bytes: u64,
) -> Option<Reason> {
    if replica.group == GroupId::META || replica.runs_large_transaction() {
        return None;
    }
    let (policy, mut core) = (node.config.policy, replica.core.lock());
    let (shard, leadership) = core.led(term).ok()?;
    let by_load = leadership.load.hot_middle(policy.split_load).map(Reason::Load);
    let limit = policy.split_bytes.map(|limit| limit.max(unsplittable_bytes / 8 * 9 + 1));
    limit.filter(|&limit| shard.checkpoint().bytes() >= limit).map(|_| Reason::Size).or(by_load)
}

pub(super) async fn ask_for_split(
    node: &Arc<Node>,
    replica: &Replica,
    reason: Reason,
    unsplittable_bytes: &mut u64,
) {
    let (key, cause) = match reason {
        Reason::Load(key) => (key, "load"),
        Reason::Size => {
            let checkpoint = replica.core.lock().shard.checkpoint().clone();
            let bytes = checkpoint.bytes();
            let Ok(Some(middle)) = replica.storage.run(move |_| checkpoint.middle()).await else {
                *unsplittable_bytes = bytes;
                return;
            };
            (middle, "size")
        }
    };
    let split = MetaRequest::Change(Change::Split(key));
    match node.ask_meta::<ClusterMap>(Instant::now() + META_PATIENCE, split).await {
        Ok(map) => {
            tracing::info!(cause, "splitting {}", replica.group);
            node.adopt(map).await;
        }
        Err(error) => {
            tracing::warn!(cause, %error, "cannot split {}", replica.group);
            if error.code != troth_wire::Code::Unavailable {
                *unsplittable_bytes = replica.core.lock().shard.checkpoint().bytes();
            }
        }
    }
}

pub(super) async fn split(replica: &Replica, term: Term, at: Key, child: GroupId) -> Outcome<()> {
    // Applying the split takes a checkpoint. This one leaves it little to write.
    let group = replica.group;
    replica.storage.run(move |storage| storage.checkpoint_one(group)).await?;
    let (checkpoint, key) = (replica.core.lock().shard.checkpoint().clone(), at.clone());
    let bytes_before = replica.storage.run(move |_| checkpoint.bytes_before(&key)).await?;

    let deadline = Instant::now() + QUIET_TIME;
    while !narrow(replica, term, Gate::OnlyMembers)? && Instant::now() < deadline {
        sleep(QUIET_POLL_INTERVAL).await;
    }
    narrow(replica, term, Gate::Shut)?;
    // This changes nothing. Once it is applied, so is every decision whose locks have been freed.
    replica.propose(term, Command::RaiseFloors(Floors::default()), PATIENCE).await?;
    let proposal = Proposal::of_split(term.epoch, &Split { at, child, bytes_before });
    replica.submit(term, proposal, PATIENCE).await.map(drop)
}

/// Returns whether no transaction is left.
fn narrow(replica: &Replica, term: Term, gate: Gate) -> Outcome<bool> {
    let mut core = replica.core.lock();
    let (_, leadership) = core.led(term)?;
    leadership.gate = leadership.gate.max(gate);
    Ok(leadership.is_idle())
}
