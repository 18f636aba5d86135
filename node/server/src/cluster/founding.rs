//! Forming a cluster, and finding one's own again.
//!
//! `init` asks every node of the join list who it is, draws up a map, and hands it to the node
//! with the lowest id. That node keeps the first map it is given, so two inits at once, or one
//! that is cut short and repeated, still make one cluster. The others copy the map from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use itertools::Itertools;
use tokio::time::sleep;
use troth_engine::Key;
use troth_wire::{Error, Result};

use super::{ClusterId, ClusterMap};
use crate::Node;
use crate::peer::{Identity, PeerLink, Request};

const POLL_BEFORE_FOUNDING: Duration = Duration::from_millis(100);
const POLL_AFTER_FOUNDING: Duration = Duration::from_secs(1);

/// Returns whether this call is the one that formed the cluster.
pub(crate) async fn init(
    node: &Arc<Node>,
    replicas: Option<usize>,
    split_at: &[Key],
) -> Result<bool> {
    if node.directory.cluster().is_some() {
        return Ok(false);
    }
    let mut founders = BTreeMap::new();
    for greeting in greet_join_list(node).await {
        let (link, identity) = greeting.map_err(|cause| {
            Error::unavailable(format!("not all nodes of the --join list are up: {cause}"))
        })?;
        founders.insert(identity.node, (link, identity));
    }
    if founders.values().any(|(_, identity)| identity.map.is_some()) {
        return Err(Error::unavailable(
            "a node of the --join list is in a cluster that this one has yet to join",
        ));
    }
    if !founders.is_empty() && !founders.contains_key(&node.id()) {
        return Err(Error::invalid(format!(
            "the node at {} is not in its own --join list; founding nodes all share one list",
            node.directory.address
        )));
    }
    let nodes = founders.iter().map(|(&id, (_, founder))| (id, founder.info.clone()));
    let nodes = nodes.chain([(node.id(), node.info())]).collect();
    let map = ClusterMap::plan(ClusterId(node.seams.random.next()), nodes, replicas, split_at)?;
    let proposed = map.cluster;
    let kept = match founders.first_key_value() {
        Some((_, (first, _))) => {
            let answer = first.ask::<Identity>(Request::Found(map)).await;
            answer.ok().and_then(|identity| identity.map)
        }
        None => Some(map),
    };
    node.adopt(kept.ok_or_else(|| Error::unavailable("a founding node stopped answering"))?).await;
    Ok(node.directory.map()?.cluster == proposed)
}

/// Watches the join list: for a map until this node has one, then for strangers and for
/// members that have moved.
pub(crate) async fn discover(node: Arc<Node>) {
    let mut is_vetted = false;
    loop {
        let own = node.directory.cluster();
        if !is_vetted || !node.peers.reaches_all() {
            let answers = greet_join_list(&node).await.into_iter().flatten();
            let answers = answers.map(|(_, identity)| identity).collect_vec();
            let is_ours =
                |who: &&Identity| who.map.as_ref().is_some_and(|map| Some(map.cluster) == own);
            is_vetted =
                own.is_some() && answers.iter().filter(is_ours).count() == node.config.join.len();
            learn(&node, own, answers).await;
        }
        sleep(if own.is_none() { POLL_BEFORE_FOUNDING } else { POLL_AFTER_FOUNDING }).await;
    }
}

async fn learn(node: &Arc<Node>, own: Option<ClusterId>, answers: Vec<Identity>) {
    answers.iter().for_each(|who| node.take_in(who));
    let members =
        answers.into_iter().filter_map(|who| Some((who.map?, who.node, who.info.address)));
    let Some(own) = own else {
        let maps = members.map(|(map, ..)| map).collect_vec();
        if !maps.iter().map(|map| map.cluster).all_equal() {
            return node.life.fail("the --join list names nodes of different clusters");
        }
        if let Some(map) = maps.into_iter().max_by_key(|map| map.version) {
            node.adopt(map).await;
        }
        return;
    };
    let (ours, strangers): (Vec<_>, Vec<_>) = members.partition(|(map, ..)| map.cluster == own);
    let others = ours.iter().filter(|(_, id, _)| *id != node.id()).count();
    let is_listed = ours.len() > others;
    let Some((theirs, _, address)) = strangers.first() else { return };
    let complaint = format!(
        "this data folder belongs to cluster {own}, but the node at {address} belongs to cluster \
         {}; correct --join or --data",
        theirs.cluster
    );
    // One stranger among the members is the stranger's mistake. Among strangers, it is ours.
    let listed_others = node.config.join.len() - usize::from(is_listed);
    if others == 0 && 2 * strangers.len() > listed_others {
        node.life.fail(complaint);
    } else {
        tracing::error!("{complaint}");
    }
}

async fn greet_join_list(node: &Node) -> Vec<std::result::Result<(PeerLink, Identity), String>> {
    join_all(node.config.join.iter().map(|address| node.peers.greet(address))).await
}
