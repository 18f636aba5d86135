//! What the meta leader makes of the nodes' reports.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::Itertools;
use tokio::time::Instant;
use troth_engine::shard::Floors;
use troth_engine::{GroupId, Timestamp};

use super::planner::{self, Health, Survey};
use super::{Orders, Report};
use crate::Node;
use crate::cluster::{ClusterMap, Condition, News, NodeId, ShardId};

/// A node that has been silent this long no longer holds back the purging of old versions.
const SNAPSHOTS_KEPT_FOR: Duration = Duration::from_secs(15);
/// How long after a transaction began its outcome can be looked up, at least.
pub(super) const OUTCOMES_KEPT_FOR: Duration = Duration::from_secs(600);
const LIVE_FOR: Duration = Duration::from_millis(1_500);
/// A node is given replicas and leaderships only after it has been live this long.
const STEADY_AFTER: Duration = Duration::from_secs(2);
/// A node that is silent for less than this may only be restarting.
const BRIEF_ABSENCE: Duration = Duration::from_secs(10);
const CROWDED_FOR: Duration = Duration::from_secs(600);
/// The time for hand-overs to show in the reports before more are ordered.
const BETWEEN_HAND_OVERS: Duration = Duration::from_millis(1_200);

pub(super) struct Overview {
    began: Instant,
    nodes: BTreeMap<NodeId, Heard>,
    settled_below: BTreeMap<ShardId, Timestamp>,
    last_hand_over: Instant,
}

struct Heard {
    report: Report,
    at: Instant,
    live_since: Instant,
    last_full: Option<Instant>,
}

impl Overview {
    pub fn new() -> Self {
        let (now, nodes, settled_below) = (Instant::now(), BTreeMap::new(), BTreeMap::new());
        Self { began: now, nodes, settled_below, last_hand_over: now }
    }

    pub fn orders_for(&mut self, node: &Node, report: Report, map: ClusterMap) -> Orders {
        let (from, map_version) = (report.node, report.map_version);
        self.note(report, node.directory.is(from, Condition::DiskFull));
        self.nodes.retain(|id, _| map.nodes.contains_key(id));
        let survey = self.survey(node, &map);
        let mut hand_overs = Vec::new();
        if self.last_hand_over.elapsed() >= BETWEEN_HAND_OVERS {
            hand_overs = planner::hand_overs(&map, &survey, from);
        }
        if !hand_overs.is_empty() {
            self.last_hand_over = Instant::now();
        }
        let (purge_floor, floors) = self.floors(&map, node.timestamps.latest());
        let news = survey.groups.into_iter().map(|(group, (leader, led))| {
            (group, News { leader, bytes: led.bytes, behind: led.behind })
        });
        let map = (map.version > map_version).then_some(map);
        Orders { map, news: news.collect(), purge_floor, floors, hand_overs }
    }

    fn note(&mut self, report: Report, is_full: bool) {
        for &(shard, below) in &report.settled_below {
            let known = self.settled_below.entry(shard).or_default();
            *known = below.max(*known);
        }
        let at = Instant::now();
        let unbroken = self.nodes.get(&report.node).filter(|heard| heard.at.elapsed() < LIVE_FOR);
        let live_since = unbroken.map_or(at, |heard| heard.live_since);
        let last_full = is_full
            .then_some(at)
            .or(self.nodes.get(&report.node).and_then(|heard| heard.last_full));
        self.nodes.insert(report.node, Heard { report, at, live_since, last_full });
    }

    /// Whether every node that is live has had the time to report.
    pub fn is_complete(&self, map: &ClusterMap) -> bool {
        self.has_heard_all(map) || self.began.elapsed() >= LIVE_FOR
    }

    fn has_heard_all(&self, map: &ClusterMap) -> bool {
        map.nodes.keys().all(|node| self.nodes.contains_key(node))
    }

    pub fn survey(&self, node: &Node, map: &ClusterMap) -> Survey {
        let live = self.nodes.values().filter(|heard| heard.at.elapsed() < LIVE_FOR);
        let claims =
            live.flat_map(|Heard { report, .. }| report.leads.iter().map(|led| (report.node, led)));
        // The latest term comes last, and so is the one that stays.
        let claims = claims.sorted_by_key(|(_, led)| led.term);
        let groups: BTreeMap<GroupId, _> =
            claims.map(|(by, led)| (led.group, (by, led.clone()))).collect();
        Survey { nodes: map.nodes.keys().map(|&id| (id, self.health(node, id))).collect(), groups }
    }

    /// Silence is counted from when this leadership began, at the earliest.
    fn health(&self, node: &Node, id: NodeId) -> Health {
        let heard = self.nodes.get(&id);
        let silence = heard.map_or(self.began, |heard| heard.at).elapsed();
        let is = |condition| node.directory.is(id, condition);
        match heard.filter(|_| silence < LIVE_FOR && node.peers.reaches(id)) {
            Some(_) if is(Condition::DiskFull) => Health::Full,
            Some(heard) if is(Condition::Stopping) || heard.live_since.elapsed() < STEADY_AFTER => {
                Health::Live
            }
            Some(Heard { last_full: Some(at), .. }) if at.elapsed() < CROWDED_FOR => {
                Health::Crowded
            }
            Some(_) => Health::Steady,
            None if silence >= node.config.policy.rebuild_after.max(LIVE_FOR) => Health::Lost,
            None if silence >= BRIEF_ABSENCE => Health::Down,
            None => Health::Absent,
        }
    }

    /// The purge floor, and the floors of outcomes. Nothing moves until every node has reported
    /// or has had its time to. No outcome is forgotten while any shard might still ask for it.
    fn floors(&self, map: &ClusterMap, now: Timestamp) -> (Timestamp, Floors) {
        if !self.has_heard_all(map) && self.began.elapsed() < SNAPSHOTS_KEPT_FOR {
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
        // What a shard says after a split does not speak for its other half, hence the epoch.
        let settled = map
            .shards()
            .map(|shard| self.settled_below.get(&shard.id).copied().unwrap_or_default());
        (purge_floor, Floors { admit, forget: settled.fold(admit, Timestamp::min) })
    }
}
