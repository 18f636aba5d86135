//! One timer for all the Rafts of a node, so that idle groups cost little.
//!
//! A follower's own timer runs only while it misses its leader, and a leader's never does. The
//! round that closes a timestamp four times a second serves as the heartbeat, and this sends one
//! only when that is late. Nothing here bears on safety.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures::FutureExt;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use super::Replica;
use crate::Node;
use crate::cluster::Condition;
use crate::life::every;

const BEAT: Duration = Duration::from_millis(50);
const HEARTBEAT_IS_LATE: Duration = Duration::from_millis(280);
/// A follower's timer starts after this many beats without a word, well before it would run out.
const MISSED_AFTER_BEATS: u32 = 10;
/// If the link to the leader is broken, it does not wait for that timer. The first follower stands
/// as soon as all promises have run out, and each next one a little later.
const BEREFT_AFTER_BEATS: u32 = 12;
const BEATS_BETWEEN_HEIRS: u32 = 2;
/// A leader that no majority answers falls silent for these beats out of every `HUSHED.end`. The
/// followers that still hear it would otherwise never vote for another.
const HUSHED: Range<u32> = 12..42;
const LEARNER_BEATS: u32 = 5;

pub(crate) struct Pulse {
    beats_unled: AtomicU32,
    beats_unanswered: AtomicU32,
}

impl Pulse {
    pub(super) fn new() -> Self {
        Self { beats_unled: MISSED_AFTER_BEATS.into(), beats_unanswered: 0.into() }
    }

    pub fn note_leader(&self) {
        self.beats_unled.store(0, Relaxed);
    }

    pub(super) fn is_hushed(&self) -> bool {
        HUSHED.contains(&(self.beats_unanswered.load(Relaxed) % HUSHED.end))
    }
}

pub(crate) async fn keep_pulse(node: Arc<Node>) {
    let mut ticks = every(BEAT);
    for beat in (0..LEARNER_BEATS).cycle() {
        ticks.tick().await;
        node.replicas().iter().for_each(|replica| replica.beat(&node, beat == 0));
    }
}

impl Replica {
    fn beat(&self, node: &Node, is_learners_turn: bool) {
        let Pulse { beats_unled, beats_unanswered } = &self.pulse;
        let role = self.raft.server_metrics();
        let (leads, voters, members) = {
            let role = role.borrow_watched();
            let members = role.membership_config.membership();
            let voters =
                members.get_joint_config().iter().map(|voters| voters.len()).sum::<usize>();
            (role.state == ServerState::Leader, voters, members.nodes().count())
        };
        let unled = beats_unled.load(Relaxed);
        beats_unled.fetch_add(u32::from(unled < u32::MAX), Relaxed);
        let misses_leader = !leads && unled >= MISSED_AFTER_BEATS;
        self.raft.runtime_config().tick(misses_leader);
        if misses_leader && self.turn_to_stand(node) == Some(unled) {
            tokio::task::unconstrained(self.raft.trigger().elect(true)).now_or_never();
        }

        let is_due = if leads && voters > 1 && !self.was_answered_within(HEARTBEAT_IS_LATE) {
            beats_unanswered.fetch_add(1, Relaxed).is_multiple_of(2) && !self.pulse.is_hushed()
        } else {
            beats_unanswered.store(0, Relaxed);
            // A lone voter confirms itself without a message.
            leads && voters == 1 && members > 1 && is_learners_turn
        };
        if is_due {
            // A Raft that is too busy to take this must not hold up the others.
            tokio::task::unconstrained(self.raft.trigger().heartbeat()).now_or_never();
        }
    }

    /// After how many beats this replica stands for election, if its leader is out of reach.
    fn turn_to_stand(&self, node: &Node) -> Option<u32> {
        let role = self.raft.server_metrics().borrow_watched().clone();
        let members = &role.membership_config;
        let is_reached = |id: &_| members.get_node(id).is_some_and(|&it| node.peers.reaches(it));
        role.current_leader.filter(|leader| !is_reached(leader))?;
        let is_stopping = |&it: &_| node.directory.is(it, Condition::Stopping);
        let is_heir = |id: &_| is_reached(id) && !members.get_node(id).is_some_and(is_stopping);
        let rank = members.voter_ids().filter(is_heir).position(|id| id == self.id)?;
        Some(BEREFT_AFTER_BEATS + BEATS_BETWEEN_HEIRS * rank as u32)
    }
}
