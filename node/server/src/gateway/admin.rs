//! Changing the cluster's shape, and comparing its replicas.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use itertools::Itertools;
use tokio::time::Instant;
use troth_engine::{Span, Timestamp};
use troth_wire::{Code, Error, Result, limits, pb};

use crate::Node;
use crate::cluster::{ClusterMap, NodeId, NodeState};
use crate::meta::{Change, MetaRequest};
use crate::participant::{Checksum, ShardRequest};
use crate::peer::Fault;

pub(super) async fn make(node: &Arc<Node>, change: Change, deadline: Instant) -> Result<()> {
    let map: ClusterMap = node.ask_meta(deadline, MetaRequest::Change(change)).await?;
    node.adopt(map).await;
    Ok(())
}

pub(super) fn change_of_state(node: &Node, request: &pb::SetNodeState) -> Result<Change> {
    let state = match pb::NodeState::try_from(request.state) {
        Ok(pb::NodeState::Active) => NodeState::Active,
        Ok(pb::NodeState::Draining) => NodeState::Draining,
        Ok(pb::NodeState::Removing) => NodeState::Removing,
        _ => return Err(Error::invalid("a node can only be made active, draining or removing")),
    };
    // A whole id may be that of a node which this one does not know yet, or no longer.
    let id = match NodeId::parse(&request.node) {
        Some(id) => Some(id),
        None => NodeId::parse(&node.status().node_named(&request.node)?.id),
    };
    Ok(Change::NodeState(id.expect("the status gives whole ids"), state))
}

pub(super) async fn checksums(
    node: &Arc<Node>,
    request: pb::Checksum,
    patience: Duration,
) -> Result<pb::Checksums> {
    limits::check_key(request.start.strip_suffix(&[0]).unwrap_or(&request.start))?;
    let (at, deadline) = (Timestamp(request.snapshot), Instant::now() + patience);
    'maps: loop {
        let map = node.directory.map()?;
        let shard = map.shard_of(&request.start);
        let span = Span { start: request.start.clone(), ..shard.span.clone() };
        let question = ShardRequest::Checksum { span, at };
        let voters = shard.placement.voters().collect_vec();
        let asking = voters
            .iter()
            .map(|&voter| node.ask_replica(voter, shard.id, patience, question.clone()));
        let answers = join_all(asking).await;
        let (mut replicas, mut rests) = (Vec::new(), Vec::new());
        for (voter, answer) in voters.into_iter().zip(answers) {
            let mut replica =
                pb::ReplicaChecksum { node: voter.to_string(), digest: None, keys: 0 };
            match answer {
                Ok(Checksum { digest, keys, rest }) => {
                    (replica.digest, replica.keys) = (Some(digest), keys);
                    rests.extend(rest.map(|rest| rest.start));
                }
                Err(Fault::Failed(error)) if error.code == Code::ShardMoved => {
                    node.await_split(map.version, deadline).await?;
                    continue 'maps;
                }
                Err(Fault::Failed(error)) => return Err(error),
                // The replica may have been moved meanwhile.
                Err(_) if node.directory.map()?.groups[&shard.id.group] != *shard => continue 'maps,
                Err(_) => {}
            }
            replicas.push(replica);
        }
        let next = rests.into_iter().min().or(shard.span.end.clone());
        return Ok(pb::Checksums { shard: shard.id.group.0, replicas, next });
    }
}
