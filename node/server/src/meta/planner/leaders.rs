//! Spreading the leaders of the shards over the nodes.

use std::collections::BTreeMap;

use troth_engine::GroupId;

use super::{Survey, is_active};
use crate::cluster::{ClusterMap, NodeId};

const HAND_OVERS_AT_ONCE: usize = 16;

/// The shards that `from` should hand to nodes that lead at least two fewer. If it is being
/// emptied, it should hand over all.
pub(in crate::meta) fn hand_overs(
    map: &ClusterMap,
    survey: &Survey,
    from: NodeId,
) -> Vec<(GroupId, NodeId)> {
    let shards =
        map.shards().filter_map(|shard| Some((shard, survey.groups.get(&shard.id.group)?)));
    let (mut led, mut own) = (BTreeMap::<NodeId, usize>::new(), Vec::new());
    for (shard, (leader, report)) in shards {
        *led.entry(*leader).or_default() += 1;
        own.extend((*leader == from && shard.child.is_none()).then_some((shard, report)));
    }
    let mut orders = Vec::new();
    while orders.len() < HAND_OVERS_AT_ONCE {
        let count = |node| led.get(&node).copied().unwrap_or_default();
        let heirs = own.iter().enumerate().flat_map(|(index, (shard, report))| {
            let voters = shard.placement.voters().filter(|to| !report.behind.contains(to));
            voters
                .filter(|&to| to != from && survey.is_dependable(map, to))
                .map(move |to| (index, to))
        });
        let best = heirs.min_by_key(|&(_, to)| count(to));
        let is_due =
            |&(_, to): &(usize, NodeId)| !is_active(map, from) || count(from) >= count(to) + 2;
        let Some((index, to)) = best.filter(is_due) else { break };
        orders.push((own.remove(index).0.id.group, to));
        led.entry(from).and_modify(|count| *count -= 1);
        *led.entry(to).or_default() += 1;
    }
    orders
}
