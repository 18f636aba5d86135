use troth_wire::pb::{self, NodeState};

use super::*;

/// A description of a cluster, from which each case departs in a few words.
struct Case {
    world: World,
    map: pb::Status,
}

fn id(pod: u32) -> String {
    format!("node{pod}")
}

/// A settled cluster of `size` nodes, whose first three hold everything, and whose first leads.
fn settled(size: u32) -> Case {
    let replicas = size.min(3);
    let group = pb::GroupStatus {
        leader: Some(id(0)),
        replicas: (0..replicas).map(id).collect(),
        ..Default::default()
    };
    let node =
        |pod| pb::NodeStatus { id: id(pod), address: id(pod), live: true, ..Default::default() };
    let map = pb::Status {
        cluster: "ours".into(),
        nodes: (0..size).map(node).collect(),
        shards: vec![pb::ShardStatus { group: Some(group.clone()), ..Default::default() }],
        meta: Some(group),
        replicas,
        ..Default::default()
    };
    let pod = Pod { phase: Phase::Ready, is_current: true, view: Ok(map.clone()) };
    let world = World {
        wanted_nodes: size,
        wanted_replicas: replicas,
        identity: Some(identity(false)),
        size,
        pods: (0..size).map(|ordinal| (ordinal, pod.clone())).collect(),
        ordinals: (0..size).map(|pod| (id(pod), pod)).collect(),
        ..World::default()
    };
    Case { world, map }
}

fn identity(awaits_restore: bool) -> Identity {
    Identity { cluster: "ours".into(), awaits_restore }
}

impl Case {
    fn with(mut self, change: impl FnOnce(&mut World)) -> Self {
        change(&mut self.world);
        self
    }

    fn pod(self, pod: u32, change: impl FnOnce(&mut Pod)) -> Self {
        self.with(|world| change(world.pods.get_mut(&pod).unwrap()))
    }

    fn shard(mut self, change: impl FnOnce(&mut pb::GroupStatus)) -> Self {
        change(self.map.shards[0].group.as_mut().unwrap());
        self
    }

    fn wanting(self, nodes: u32) -> Self {
        self.with(|world| world.wanted_nodes = nodes)
    }

    fn unrecorded(self) -> Self {
        self.with(|world| world.identity = None)
    }

    fn emptied(self, pods: impl IntoIterator<Item = u32>) -> Self {
        let empty = |pod: &mut Pod| pod.view = Ok(pb::Status::default());
        pods.into_iter().fold(self, |case, pod| case.pod(pod, empty))
    }

    fn outdated(self, pods: impl IntoIterator<Item = u32>) -> Self {
        pods.into_iter().fold(self, |case, pod| case.pod(pod, |pod| pod.is_current = false))
    }

    /// The store has yet to notice.
    fn silent(self, pod: u32, phase: Phase) -> Self {
        self.pod(pod, |pod| (pod.phase, pod.view) = (phase, Err("silent".into())))
    }

    fn down(mut self, pod: u32) -> Self {
        self.map.nodes[pod as usize].live = false;
        self.silent(pod, Phase::Down)
    }

    fn state(mut self, pod: u32, state: NodeState) -> Self {
        self.map.nodes[pod as usize].set_state(state);
        self
    }

    fn retired(self, pod: u32) -> Self {
        self.with(|world| drop(world.retired.insert(pod, id(pod))))
    }

    fn removed(mut self, pod: u32) -> Self {
        self.map.nodes.retain(|node| node.id != id(pod));
        self.silent(pod, Phase::Down)
    }

    fn sized(self, size: u32) -> Self {
        self.with(|world| {
            world.size = size;
            world.pods.retain(|&pod, _| pod < size);
        })
    }

    fn restoring(self, job: Option<JobState>) -> Self {
        self.with(|world| {
            (world.identity, world.wants_restore) = (Some(identity(true)), true);
            world.restore_job = job;
        })
    }
}

fn check(table: impl IntoIterator<Item = (&'static str, Case, Step)>) {
    for (name, Case { mut world, map }, expected) in table {
        for (&pod, Pod { view, .. }) in &mut world.pods {
            if view.as_ref().is_ok_and(|view| view.cluster == map.cluster && view.node.is_empty()) {
                *view = Ok(pb::Status { node: id(pod), ..map.clone() });
            }
        }
        assert_eq!(next_step(&world), expected, "{name}");
    }
}

fn wait_for(pod: u32) -> Step {
    Wait::Pod { pod, why: "silent".into() }.into()
}

fn set(pod: u32, state: NodeState) -> Step {
    Step::SetState { pod, node: id(pod), state }
}

#[test]
fn a_cluster_is_formed_once() {
    let new = |size| settled(size).unrecorded().emptied(0..size);
    let stranger = pb::Status { cluster: "other".into(), ..Default::default() };
    check([
        ("settled", settled(3), Step::Rest),
        ("no pods yet", new(3).sized(0), Step::Resize(3)),
        ("all are empty", new(3), Step::Init { replicas: 3 }),
        ("one node", new(1), Step::Init { replicas: 1 }),
        ("five copies", new(5).with(|w| w.wanted_replicas = 5), Step::Init { replicas: 3 }),
        ("the other copies", settled(5).with(|w| w.wanted_replicas = 5), Step::SetReplicas(5)),
        ("one may hold data", new(5).silent(4, Phase::Running), wait_for(4)),
        ("an old list of founders", new(3).outdated([1]), Step::Restart(1)),
        ("killed after init", settled(3).unrecorded().emptied([0]), Step::Record(identity(false))),
        ("the first volume is new", settled(3).emptied([0]), Wait::Leaders.into()),
        ("every volume is new", settled(3).emptied(0..3), Wait::DataLost.into()),
        ("one volume may be left", settled(3).emptied(0..2).down(2), wait_for(2)),
        (
            "the wrong volumes",
            settled(3).emptied(0..3).pod(1, |pod| pod.view = Ok(stranger)),
            Wait::Stranger(1).into(),
        ),
    ]);
}

#[test]
fn no_part_of_a_rejected_spec_is_carried_out() {
    let rejected = |case: Case| case.with(|world| world.rejection = Some("bad".into()));
    let wait = || Wait::Rejected("bad".into()).into();
    check([
        ("more nodes", rejected(settled(3).wanting(5)), wait()),
        ("fewer", rejected(settled(5).wanting(3)), wait()),
    ]);
}

#[test]
fn only_a_new_cluster_is_restored() {
    let asked = || settled(3).with(|world| world.wants_restore = true);
    let noted = || asked().unrecorded().with(|world| world.owes_restore = true);
    let failed = || settled(3).restoring(Some(JobState::Failed));
    let done = || Step::Record(identity(false));
    check([
        ("it exists", asked(), Step::Rest),
        ("it is about to be formed", asked().unrecorded().emptied(0..3), Step::NoteRestore),
        ("that is noted", noted().emptied(0..3), Step::Init { replicas: 3 }),
        ("it is new", noted(), Step::Record(identity(true))),
        ("it was found on the volumes", asked().unrecorded(), done()),
        ("no job", settled(3).restoring(None), Step::StartRestore),
        ("no leader", settled(3).restoring(None).shard(|s| s.leader = None), Wait::Leaders.into()),
        ("running", settled(3).restoring(Some(JobState::Running)), Wait::Restore.into()),
        ("done", settled(3).restoring(Some(JobState::Succeeded)), done()),
        ("failed", failed(), Wait::RestoreFailed.into()),
        ("given up", failed().with(|world| world.wants_restore = false), done()),
    ]);
}

#[test]
fn scaling_in_drains_first_and_can_be_reversed() {
    use NodeState::{Active, Draining, Removing};
    let draining = || settled(5).wanting(3).state(3, Draining).state(4, Draining);
    let gone = || draining().retired(4).removed(4);
    check([
        ("out", settled(3).wanting(5), Step::Resize(5)),
        ("not yet a member", settled(4).removed(3).emptied([3]), Wait::Joining(3).into()),
        ("in", settled(5).wanting(3), set(4, Draining)),
        ("the other too", settled(5).wanting(3).state(4, Draining), set(3, Draining)),
        ("a copy is left", draining().shard(|s| s.leaving = vec![id(4)]), Wait::Draining(4).into()),
        ("empty", draining(), Step::Retire { pod: 4, node: id(4) }),
        ("marked", draining().retired(4), set(4, Removing)),
        ("leaving", draining().retired(4).state(4, Removing), Wait::Removal(4).into()),
        ("gone", gone(), Step::Resize(4)),
        ("its pod is gone", gone().sized(4), Step::Discard(4)),
        ("gone, on whose word", gone().down(0), wait_for(0)),
        ("reversed early", draining().wanting(5), set(3, Active)),
        ("and more copies", draining().wanting(5).with(|w| w.wanted_replicas = 5), set(3, Active)),
        ("reversed after the mark", draining().retired(4).wanting(5), set(4, Removing)),
        ("reversed late", gone().wanting(5), Step::Discard(4)),
        ("it never joined", settled(4).wanting(3).removed(3), Step::Resize(3)),
        ("a member has no pod", settled(5).wanting(3).sized(3), Step::Resize(5)),
    ]);
}

#[test]
fn an_upgrade_takes_one_node_at_a_time() {
    let all = |size| settled(size).outdated(0..size);
    let begun = || settled(3).outdated([0, 1]);
    let starting = |pod: &mut Pod| pod.phase = Phase::Running;
    let cut_off = |pod: &mut Pod| {
        let view = pb::Status { cluster: "ours".into(), node: id(2), ..Default::default() };
        (pod.phase, pod.view) = (Phase::Running, Ok(pb::Status { replicas: 3, ..view }));
    };
    check([
        ("the last first", all(3), Step::Restart(2)),
        ("a stale revision", all(3).with(|w| w.is_set_behind = true), Wait::Kubernetes.into()),
        ("it is stopping", all(3).silent(2, Phase::Terminating), wait_for(2)),
        ("it is not back", begun().silent(2, Phase::Running), wait_for(2)),
        ("it is not in the Service", begun().pod(2, starting), Wait::Spare(1).into()),
        ("it is behind", begun().shard(|s| s.behind = vec![id(2)]), Wait::Spare(1).into()),
        ("it is back", begun(), Step::Restart(1)),
        ("one is frozen", all(3).silent(1, Phase::Running), Step::Restart(1)),
        ("two are", all(3).silent(1, Phase::Running).silent(2, Phase::Running), wait_for(1)),
        ("one is cut off", settled(3).outdated([2]).pod(2, cut_off), Step::Restart(2)),
        ("none can run", begun().down(0).down(1).down(2), Step::Restart(1)),
        ("one that holds nothing is down", settled(5).outdated(0..4).down(4), wait_for(4)),
        ("a bad image", begun().down(2), wait_for(2)),
        ("and another crashes", begun().down(2).down(1), wait_for(1)),
        ("reverted", settled(3).outdated([2]).down(2), Step::Restart(2)),
        ("all were bad", all(3).down(0).down(1).down(2), Step::Restart(2)),
        ("one is being tried", all(3).down(1).silent(2, Phase::Terminating), wait_for(1)),
        ("one copy", all(1), Step::Restart(0)),
    ]);
}
