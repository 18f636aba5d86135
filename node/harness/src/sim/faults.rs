//! What goes wrong, and when it is put right.

use std::sync::atomic::Ordering::Relaxed;

use itertools::Itertools;

use super::network::{CLIENTS, Place, Weather};
use super::topology::{CHANGES, Change};
use super::world::World;

/// Longer than outcomes and idle snapshots are kept.
pub const LONG_SUSPENSION_MS: u64 = 11 * 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The others are told at once, as when a process is killed.
    Kill,
    /// The others hear only silence.
    PowerLoss,
    KillAll,
    /// After a few more writes, so that it strikes in the middle of something.
    DiskFailure,
    Pause,
    Isolate,
    /// Whichever node leads the last shard, until the others have long replaced it.
    IsolateLeader,
    /// Some directions between some places.
    Partition,
    ResetConnections,
    BadWeather,
    WallClockJump,
    /// Of everything at once, as on a laptop whose lid is closed.
    LongSuspension,
    Topology(Change),
}

const COMMON: [Fault; 11] = [
    Fault::Kill,
    Fault::PowerLoss,
    Fault::KillAll,
    Fault::DiskFailure,
    Fault::Pause,
    Fault::Isolate,
    Fault::IsolateLeader,
    Fault::Partition,
    Fault::ResetConnections,
    Fault::BadWeather,
    Fault::WallClockJump,
];

pub enum Repair {
    Boot(Place),
    Resume(Place),
    Unblock(Vec<(Place, Place)>),
    Calm(Weather),
}

impl World {
    /// A few kinds for each run. All at once would mostly mask each other.
    pub fn choose_faults(&mut self) -> Vec<Fault> {
        let mut faults = (0..self.random.usize(1..6))
            .map(|_| COMMON[self.random.usize(..COMMON.len())])
            .collect_vec();
        faults.extend((self.random.u8(..12) == 0).then_some(Fault::LongSuspension));
        let changes =
            (0..self.random.usize(..5)).map(|_| CHANGES[self.random.usize(..CHANGES.len())]);
        faults.extend(changes.map(Fault::Topology));
        faults
    }

    pub fn inject(&mut self, fault: Fault) {
        let leader = (fault == Fault::IsolateLeader).then(|| self.last_leader()).flatten();
        let victim = leader.unwrap_or(self.random.usize(..self.hosts.len()));
        let places = (0..self.hosts.len()).chain([CLIENTS]).collect_vec();
        let around_victim = places.iter().flat_map(|&other| [(victim, other), (other, victim)]);
        let longest_ms = [200, 1_500, 6_000][self.random.usize(..3)];
        let lasts_ms = leader.map_or(self.random.u64(..longest_ms), |_| 3_000);
        tracing::warn!(at_ms = self.now_ms, ?fault, victim, lasts_ms, "fault");
        match fault {
            Fault::Kill => self.crash(victim, lasts_ms),
            Fault::PowerLoss => {
                self.crash(victim, lasts_ms);
                self.block(around_victim.collect(), lasts_ms);
            }
            Fault::KillAll => {
                (0..self.hosts.len()).for_each(|place| self.crash(place, lasts_ms / 4))
            }
            Fault::DiskFailure => {
                self.hosts[victim].disk.fail_after(self.random.u32(..60));
                self.hosts[victim].disk_is_doomed = true;
            }
            Fault::Pause => {
                self.hosts[victim].is_paused = true;
                self.repair_in(lasts_ms, Repair::Resume(victim));
            }
            Fault::Isolate | Fault::IsolateLeader => {
                let from_nodes = around_victim.filter(|&(a, b)| a != CLIENTS && b != CLIENTS);
                self.block(from_nodes.collect(), lasts_ms);
            }
            Fault::Partition => {
                let ways = places.iter().copied().cartesian_product(places.clone());
                let ways = ways.filter(|_| self.random.u8(..4) == 0).collect();
                self.block(ways, lasts_ms);
            }
            Fault::ResetConnections => self.network.reset_some(self.now_ms, &mut self.random),
            Fault::BadWeather => {
                self.network.weather =
                    Weather { jitter_ms: self.random.u64(..40), stalls: 0.005, duplicates: 0.05 };
                self.repair_in(lasts_ms, Repair::Calm(self.fair_weather));
            }
            Fault::WallClockJump => {
                self.hosts[victim].wall_clock_secs.store(self.random.u64(..1 << 33), Relaxed)
            }
            Fault::LongSuspension => self.suspend(LONG_SUSPENSION_MS),
            Fault::Topology(change) => self.change(change, victim, lasts_ms),
        }
    }

    fn last_leader(&self) -> Option<Place> {
        self.hosts.iter().position(|host| {
            host.with_node(|node| node.is_some_and(|node| node.leads_last_shard()))
        })
    }

    pub fn crash(&mut self, place: Place, down_ms: u64) {
        self.hosts[place].crash(&mut self.network, &mut self.random);
        self.repair_in(down_ms, Repair::Boot(place));
    }

    fn block(&mut self, ways: Vec<(Place, Place)>, lasts_ms: u64) {
        self.network.blocked.extend(&ways);
        self.repair_in(lasts_ms, Repair::Unblock(ways));
    }

    fn repair_in(&mut self, ms: u64, repair: Repair) {
        self.repairs.push((self.now_ms + ms, repair));
    }

    /// Makes the repairs that are due by `now_ms`.
    pub fn repair(&mut self, now_ms: u64) {
        for (_, repair) in
            self.repairs.extract_if(.., |(due_ms, _)| *due_ms <= now_ms).collect_vec()
        {
            match repair {
                Repair::Boot(place) if self.hosts[place].is_up() => {}
                Repair::Boot(place) => self.boot(place),
                Repair::Resume(place) => self.hosts[place].is_paused = false,
                Repair::Unblock(ways) => self.network.blocked.retain(|way| !ways.contains(way)),
                Repair::Calm(weather) => self.network.weather = weather,
            }
        }
    }

    pub fn repair_all(&mut self) {
        for place in
            (0..self.hosts.len()).filter(|&place| self.hosts[place].disk_is_doomed).collect_vec()
        {
            self.crash(place, 0);
        }
        self.repair(u64::MAX);
    }
}
