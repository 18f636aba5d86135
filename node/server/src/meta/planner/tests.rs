use itertools::Itertools;
use troth_engine::Key;

use super::*;
use crate::cluster::{ClusterId, Membership, NodeInfo, Role};

/// A cluster whose groups do at once whatever the map asks of them.
struct Cluster {
    map: ClusterMap,
    health: BTreeMap<NodeId, Health>,
}

impl Cluster {
    /// Nodes 1, 2... in the `zones`, with five shards and the meta group.
    fn new(zones: &str) -> Self {
        let node = |(id, zone): (u64, char)| {
            (
                NodeId(id),
                NodeInfo { address: id.to_string(), zone: zone.into(), ..NodeInfo::default() },
            )
        };
        let (nodes, cuts) = ((1..).zip(zones.chars()).map(node).collect(), ["b", "c", "d", "e"]);
        let map = ClusterMap::plan(ClusterId(1), nodes, None, &cuts.map(Key::from)).unwrap();
        Self { map, health: BTreeMap::new() }
    }

    fn survey(&self) -> Survey {
        let health = |&id| (id, self.health.get(&id).copied().unwrap_or(Health::Steady));
        let mut survey =
            Survey { nodes: self.map.nodes.keys().map(health).collect(), groups: BTreeMap::new() };
        for (&group, entry) in &self.map.groups {
            let votes = |node, role: Role| {
                role == Role::Voter || (role.is_joining() && survey.health(node) < Health::Full)
            };
            let voters = entry.placement.seats().filter(|&(_, node, role)| votes(node, role));
            let voters = voters.map(|(id, ..)| id).collect();
            let seats = entry.placement.seats().map(|(id, ..)| id);
            let gone = seats.filter(|&id| entry.placement.is_dismissed(id)).collect();
            let membership = Some(Membership { index: 1, voters, gone });
            let led = Led { group, term: 1, bytes: 0, behind: Vec::new(), membership };
            if survey.has_live_majority(entry.placement.voters()) {
                let leader = entry.placement.voters().find(|&node| survey.is_live(node)).unwrap();
                survey.groups.insert(group, (leader, led));
            }
        }
        survey
    }

    fn join(&mut self, id: u64, address: u64, zone: &str) {
        let info =
            NodeInfo { address: address.to_string(), zone: zone.into(), ..NodeInfo::default() };
        admit(&mut self.map, NodeId(id), &info);
    }

    fn set(&mut self, node: u64, state: NodeState) -> troth_wire::Result<()> {
        let survey = self.survey();
        Change::NodeState(NodeId(node), state).make(&mut self.map, &survey)
    }

    fn step(&mut self) -> bool {
        let (before, survey) = (self.map.clone(), self.survey());
        revise(&mut self.map, &survey);
        self.map != before
    }

    /// Returns each node's id and its number of replicas.
    fn settle(&mut self) -> Vec<(u64, usize)> {
        assert!((0..100).any(|_| !self.step()), "replicas keep moving");
        assert!(self.map.groups.values().all(|group| group.placement.is_settled()));
        let voters = self.map.groups.values().flat_map(|group| group.placement.voters()).counts();
        self.map.nodes.keys().map(|id| (id.0, voters.get(id).copied().unwrap_or(0))).collect()
    }
}

#[test]
fn one_node_grows_to_three_copies_and_more_nodes_share_them() {
    let mut cluster = Cluster::new("a");
    (2..=3).for_each(|id| cluster.join(id, id, "a"));
    assert_eq!(cluster.settle(), [(1, 6), (2, 6), (3, 6)]);
    (4..=6).for_each(|id| cluster.join(id, id, "a"));
    assert!(cluster.settle().iter().all(|&(_, replicas)| replicas == 3));
}

#[test]
fn zones_count_before_evenness() {
    let mut cluster = Cluster::new("aabb");
    cluster.join(5, 5, "c");
    assert_eq!(cluster.settle(), [(1, 3), (2, 3), (3, 3), (4, 3), (5, 6)]);
}

#[test]
fn a_silent_node_keeps_its_replicas_until_it_is_lost() {
    let mut cluster = Cluster::new("aaaa");
    let before = cluster.settle();
    cluster.health.insert(NodeId(1), Health::Down);
    assert_eq!(cluster.settle(), before);
    cluster.health.insert(NodeId(1), Health::Lost);
    assert_eq!(cluster.settle(), [(1, 0), (2, 6), (3, 6), (4, 6)]);
}

#[test]
fn a_new_node_replaces_the_one_at_its_address_but_a_member_that_moves_there_does_not() {
    let mut cluster = Cluster::new("aaa");
    cluster.health.insert(NodeId(1), Health::Absent);
    cluster.join(2, 1, "a");
    assert_eq!(cluster.settle(), [(1, 6), (2, 6), (3, 6)]);
    cluster.join(2, 2, "a");
    cluster.join(4, 1, "a");
    assert_eq!(cluster.settle(), [(2, 6), (3, 6), (4, 6)]);

    cluster.health.clear();
    cluster.join(1, 5, "a");
    assert_eq!(cluster.settle()[0], (1, 4));
    cluster.set(1, NodeState::Removing).unwrap();
    cluster.settle();
    cluster.join(1, 5, "a");
    assert_eq!(cluster.settle(), [(2, 6), (3, 6), (4, 6)]);
}

#[test]
fn emptying_a_node_is_refused_if_it_would_cost_a_copy_or_a_majority() {
    let mut cluster = Cluster::new("aaa");
    assert!(cluster.set(1, NodeState::Draining).unwrap_err().message.contains("one of its copies"));
    cluster.health.insert(NodeId(2), Health::Absent);
    assert!(cluster.set(1, NodeState::Removing).unwrap_err().message.contains("its majority"));
    cluster.health.insert(NodeId(3), Health::Absent);
    assert!(cluster.set(2, NodeState::Removing).unwrap_err().message.contains("no live majority"));
    cluster.health.remove(&NodeId(3));
    cluster.set(2, NodeState::Removing).unwrap();
    assert_eq!(cluster.settle(), [(1, 6), (3, 6)]);
    cluster.join(4, 4, "a");
    assert_eq!(cluster.settle(), [(1, 6), (3, 6), (4, 6)]);
}

#[test]
fn a_drain_can_be_called_off_at_any_step() {
    for steps in 0..6 {
        let mut cluster = Cluster::new("aaaaaa");
        (5..=6).for_each(|node| cluster.set(node, NodeState::Draining).unwrap());
        let _ = (0..steps).all(|_| cluster.step());
        (5..=6).for_each(|node| cluster.set(node, NodeState::Active).unwrap());
        assert!(cluster.settle().iter().all(|&(_, replicas)| replicas == 3));
    }
}

#[test]
fn a_copy_to_a_node_that_went_down_or_filled_its_disk_is_made_elsewhere() {
    for trouble in [Health::Down, Health::Full] {
        let mut cluster = Cluster::new("a");
        (2..=4).for_each(|id| cluster.join(id, id, "a"));
        cluster.step();
        cluster.health.insert(NodeId(2), trouble);
        assert_eq!(cluster.settle(), [(1, 6), (2, 0), (3, 6), (4, 6)]);
    }
}

#[test]
fn a_node_hands_over_shards_until_it_leads_no_more_than_its_share() {
    let cluster = Cluster::new("aaa");
    let mut survey = cluster.survey();
    survey.groups.values_mut().for_each(|(leader, _)| *leader = NodeId(1));
    let heirs = |survey: &Survey| {
        hand_overs(&cluster.map, survey, NodeId(1))
            .into_iter()
            .map(|(_, to)| to.0)
            .sorted()
            .collect_vec()
    };
    assert_eq!(heirs(&survey).len(), 3);
    survey.nodes.insert(NodeId(2), Health::Live);
    assert_eq!(heirs(&survey), [3, 3]);
}

#[test]
fn the_protocol_of_a_cluster_rises_only_when_its_last_member_has_been_upgraded() {
    let mut cluster = Cluster::new("abc");
    let mut upgrade = |id| {
        let mut info = cluster.map.nodes[&NodeId(id)].clone();
        info.software.protocols.newest += 1;
        admit(&mut cluster.map, NodeId(id), &info);
        cluster.map.protocol()
    };
    assert_eq!([1, 2, 3].map(&mut upgrade), [1, 1, 2]);
}

#[test]
fn a_cluster_cannot_be_formed_with_more_copies_than_it_could_be_given_later() {
    let nodes = (1..=10).map(|id| (NodeId(id), NodeInfo::default())).collect();
    let refusal = ClusterMap::plan(ClusterId(1), nodes, Some(10), &[]).unwrap_err();
    assert_eq!(refusal.message, "10 replicas exceeds the limit of 9");
}
