//! Which replica goes where. A copy is always made before the one that it replaces is dropped.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use itertools::Itertools;
use troth_engine::GroupId;

use super::{Health, Survey, is_active};
use crate::cluster::{ClusterMap, NodeId, NodeState, Placement, ReplicaId, Role};

/// Groups that may be copying their data at one time. Balancing leaves half of that for repairs.
const COPIES_AT_ONCE: usize = 8;

#[derive(Clone, Copy, Debug)]
enum Move {
    Add { to: NodeId, replaces: Option<ReplicaId> },
    Dismiss(ReplicaId),
}

/// Starts the moves that are due: repairs first, and balancing with the capacity that is left.
pub(super) fn place(map: &mut ClusterMap, survey: &Survey) {
    let movable = map.serving().filter(|group| group.child.is_none()).map(|group| group.id.group);
    let movable: Vec<GroupId> = movable.filter(|group| survey.groups.contains_key(group)).collect();
    let mut loads = loads(map);
    let joining = |group| map.groups[group].placement.nodes_where(Role::is_joining);
    let mut copies = movable.iter().flat_map(joining).count();
    for (is_balancing, most_copies) in [(false, COPIES_AT_ONCE), (true, COPIES_AT_ONCE / 2)] {
        for &group in &movable {
            let view =
                View { map, survey, loads: &loads, placement: &map.groups[&group].placement };
            match if is_balancing { view.balance() } else { view.repair() } {
                Some(Move::Add { to, replaces }) if copies < most_copies => {
                    tracing::info!(node = %to, "adding a replica of {group}");
                    map.group_mut(group).placement.add(to, replaces);
                    (loads, copies) = (self::loads(map), copies + 1);
                }
                Some(Move::Dismiss(replica)) => {
                    let node = map.group_mut(group).placement.dismiss(replica);
                    node.and_then(|node| loads.get_mut(&node))
                        .into_iter()
                        .for_each(|load| *load -= 1);
                }
                _ => {}
            }
        }
    }
}

/// How many replicas each node will have when the moves under way are done.
fn loads(map: &ClusterMap) -> BTreeMap<NodeId, usize> {
    let mut loads: BTreeMap<_, _> = map.nodes.keys().map(|&node| (node, 0)).collect();
    for seats in map.groups.values().map(|group| group.placement.seats()) {
        for (id, node, role) in seats.clone() {
            let is_replaced =
                seats.clone().any(|(.., role)| role == Role::Joining { replaces: Some(id) });
            *loads.entry(node).or_default() += usize::from(role != Role::Leaving && !is_replaced);
        }
    }
    loads
}

struct View<'a> {
    map: &'a ClusterMap,
    survey: &'a Survey,
    loads: &'a BTreeMap<NodeId, usize>,
    placement: &'a Placement,
}

impl View<'_> {
    fn repair(&self) -> Option<Move> {
        if let Some((id, node, _)) = self.placement.seats().find(|(.., role)| role.is_joining()) {
            let is_hopeless = !is_active(self.map, node)
                || matches!(self.survey.health(node), Health::Full | Health::Down | Health::Lost);
            return is_hopeless.then_some(Move::Dismiss(id));
        }
        let (id, worst) = self.voters().max_by_key(|&(_, node)| self.badness(node))?;
        let others = self.placement.voters().filter(|&node| node != worst);
        let dismissal = self.survey.has_live_majority(others).then_some(Move::Dismiss(id));
        let voters = self.voters().count();
        if voters > self.map.replicas {
            return dismissal;
        }
        if self.is_unwanted(worst) {
            let is_written_off = !self.survey.is_live(worst)
                && self.map.nodes.get(&worst).is_some_and(|node| node.state == NodeState::Removing);
            let replacement =
                self.best_place(Some(worst)).map(|to| Move::Add { to, replaces: Some(id) });
            return replacement.or(dismissal.filter(|_| is_written_off));
        }
        let to = self.best_place(None).filter(|_| voters < self.map.replicas)?;
        Some(Move::Add { to, replaces: None })
    }

    /// A move that spreads the group over more zones, or else evens out two nodes.
    fn balance(&self) -> Option<Move> {
        let is_sound =
            self.placement.voters().all(|node| self.survey.is_dependable(self.map, node));
        if !is_sound || !self.placement.is_settled() || self.voters().count() != self.map.replicas {
            return None;
        }
        let mut worst_first = self.voters().sorted_by_key(|&(_, node)| Reverse(self.badness(node)));
        worst_first.find_map(|(id, from)| {
            let to = self.best_place(Some(from))?;
            let before = (self.neighbours(from, Some(from)), self.loads[&from]);
            let after = (self.neighbours(to, Some(from)), self.loads[&to] + 1);
            (after < before).then_some(Move::Add { to, replaces: Some(id) })
        })
    }

    fn voters(&self) -> impl Iterator<Item = (ReplicaId, NodeId)> {
        let voters = self.placement.seats().filter(|&(.., role)| role == Role::Voter);
        voters.map(|(id, node, _)| (id, node))
    }

    fn is_unwanted(&self, node: NodeId) -> bool {
        !is_active(self.map, node) || self.survey.health(node) == Health::Lost
    }

    /// Orders the voters by which should go first.
    fn badness(&self, node: NodeId) -> impl Ord + use<> {
        let is_down = !self.survey.is_live(node);
        (self.is_unwanted(node), is_down, self.neighbours(node, Some(node)), self.loads[&node])
    }

    /// How many of the voters, but for `except`, are in the zone of `node`.
    fn neighbours(&self, node: NodeId, except: Option<NodeId>) -> usize {
        let zone = |node| self.map.nodes.get(&node).map(|node| &node.zone);
        self.placement.voters().filter(|&v| Some(v) != except && zone(v) == zone(node)).count()
    }

    /// Where a new replica should go, if that on `leaving` is to go away.
    fn best_place(&self, leaving: Option<NodeId>) -> Option<NodeId> {
        let nodes = self.map.nodes.keys().copied().filter(|&node| {
            self.survey.health(node) == Health::Steady
                && is_active(self.map, node)
                && self.placement.seat_of(node).is_none()
        });
        nodes.min_by_key(|&node| (self.neighbours(node, leaving), self.loads[&node]))
    }
}
