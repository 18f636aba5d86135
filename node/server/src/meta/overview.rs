//! What the meta leader makes of the nodes' reports.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;
use troth_engine::shard::Floors;
use troth_engine::{GroupId, Timestamp};

use super::{Orders, Report};
use crate::cluster::{ClusterMap, NodeId};

/// A node that has been silent this long no longer holds back the purging of old versions.
const SNAPSHOTS_KEPT_FOR: Duration = Duration::from_secs(15);
/// How long after a transaction began its outcome can be looked up, at least.
pub(super) const OUTCOMES_KEPT_FOR: Duration = Duration::from_secs(600);
const LIVE_FOR: Duration = Duration::from_millis(1_500);
/// A node is given leaderships only after it has been live this long.
const STEADY_AFTER: Duration = Duration::from_secs(2);
/// The time for one hand-over to show in the reports before the next is ordered.
const BETWEEN_HAND_OVERS: Duration = Duration::from_millis(1_200);

pub(super) struct Overview {
    began: Instant,
    nodes: BTreeMap<NodeId, Heard>,
    settled_below: BTreeMap<GroupId, Timestamp>,
    last_hand_over: Instant,
}

struct Heard {
    report: Report,
    at: Instant,
    live_since: Instant,
}

impl Overview {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            began: now,
            nodes: BTreeMap::new(),
            settled_below: BTreeMap::new(),
            last_hand_over: now,
        }
    }

    pub fn orders_for(&mut self, report: Report, map: ClusterMap, now: Timestamp) -> Orders {
        let (from, map_version) = (report.node, report.map_version);
        self.note(report);
        let leaders = self.leaders();
        let steady = self.nodes.iter().filter(|(_, heard)| {
            heard.at.elapsed() < LIVE_FOR && heard.live_since.elapsed() >= STEADY_AFTER
        });
        let steady: Vec<NodeId> = steady.map(|(&node, _)| node).collect();
        let hand_over = next_hand_over(&map, &leaders, &steady, from)
            .filter(|_| self.last_hand_over.elapsed() >= BETWEEN_HAND_OVERS);
        if hand_over.is_some() {
            self.last_hand_over = Instant::now();
        }
        let (purge_floor, floors) = self.floors(&map, now);
        Orders {
            map: (map.version > map_version).then_some(map),
            leaders,
            purge_floor,
            floors,
            hand_over,
        }
    }

    fn note(&mut self, report: Report) {
        for &(group, below) in &report.settled_below {
            let known = self.settled_below.entry(group).or_default();
            *known = below.max(*known);
        }
        let at = Instant::now();
        let unbroken = self.nodes.get(&report.node).filter(|heard| heard.at.elapsed() < LIVE_FOR);
        let live_since = unbroken.map_or(at, |heard| heard.live_since);
        self.nodes.insert(report.node, Heard { report, at, live_since });
    }

    fn leaders(&self) -> BTreeMap<GroupId, NodeId> {
        let live = self.nodes.values().filter(|heard| heard.at.elapsed() < LIVE_FOR);
        let claims = live.flat_map(|Heard { report, .. }| {
            report.leads.iter().map(|&(group, term)| (term, group, report.node))
        });
        // The latest term comes last, and so is the one that stays.
        itertools::sorted(claims).map(|(_, group, node)| (group, node)).collect()
    }

    /// The purge floor, and the floors of outcomes. Nothing moves until every node has reported
    /// or has had its time to. No outcome is forgotten while any shard might still ask for it.
    fn floors(&self, map: &ClusterMap, now: Timestamp) -> (Timestamp, Floors) {
        let all_heard = map.nodes.keys().all(|node| self.nodes.contains_key(node));
        if !all_heard && self.began.elapsed() < SNAPSHOTS_KEPT_FOR {
            return Default::default();
        }
        let reports = || {
            self.nodes
                .values()
                .filter(|heard| heard.at.elapsed() < SNAPSHOTS_KEPT_FOR)
                .map(|heard| &heard.report)
        };
        let purge_floor = reports().map(|report| report.oldest_snapshot).fold(now, Timestamp::min);
        let admit = reports()
            .filter_map(|report| report.oldest_writer)
            .fold(now, Timestamp::min)
            .minus(OUTCOMES_KEPT_FOR);
        let settled = map
            .shards
            .iter()
            .map(|shard| self.settled_below.get(&shard.group).copied().unwrap_or_default());
        (purge_floor, Floors { admit, forget: settled.fold(admit, Timestamp::min) })
    }
}

/// A shard that `from` should hand to a `steady` node that leads at least two fewer.
fn next_hand_over(
    map: &ClusterMap,
    leaders: &BTreeMap<GroupId, NodeId>,
    steady: &[NodeId],
    from: NodeId,
) -> Option<(GroupId, NodeId)> {
    let led_by = |node: NodeId| {
        map.shards.iter().filter(move |shard| leaders.get(&shard.group) == Some(&node))
    };
    let moves =
        led_by(from).flat_map(|shard| shard.placement.values().map(|&to| (shard.group, to)));
    let (group, to) =
        moves.filter(|(_, to)| steady.contains(to)).min_by_key(|&(_, to)| led_by(to).count())?;
    (led_by(from).count() >= led_by(to).count() + 2).then_some((group, to))
}
