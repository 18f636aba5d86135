//! Changes to the cluster's shape, made while all else is going wrong.

use std::time::Duration;

use itertools::Itertools;
use troth_client::{Client, Result};
use troth_wire::pb::NodeState;

use super::faults::Repair;
use super::network::Place;
use super::world::World;
use crate::workload::Workload;

const MOST_HOSTS: usize = 6;
const MOST_SPLITS: usize = 8;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Split,
    Join,
    /// Or the calling off of a drain.
    Drain,
    Remove,
    Replicas,
    /// A node's disk is emptied, and it comes back as a new node at the same address.
    Wipe,
    /// In good order, as on SIGTERM.
    Restart,
    /// All nodes come back at each other's addresses.
    NewAddresses,
}

pub const CHANGES: [Change; 10] = {
    use Change::*;
    [Split, Split, Split, Join, Drain, Remove, Replicas, Wipe, Restart, NewAddresses]
};

/// What has been done to the cluster's shape so far.
#[derive(Default)]
pub struct Shape {
    splits: usize,
    /// Whether a shard may have fewer than three copies, and so could not survive a wipe.
    may_be_thin: bool,
    /// Whether a copy has been lost for good.
    was_wiped: bool,
}

impl World {
    pub fn change(&mut self, change: Change, victim: Place, lasts_ms: u64) {
        let node = self.hosts[victim].address().to_owned();
        let needs_room = matches!(change, Change::Drain | Change::Remove) && self.hosts.len() <= 3;
        if (change == Change::Join || needs_room) && self.hosts.len() < MOST_HOSTS {
            self.add_host();
        }
        match change {
            Change::Split if self.shape.splits < MOST_SPLITS => {
                self.shape.splits += 1;
                let key = Workload::busy_key(&mut self.random);
                self.administer(|admin| async move { admin.split(key).await });
            }
            Change::Drain => {
                let state = [NodeState::Draining, NodeState::Active][self.random.usize(..2)];
                self.administer(
                    move |admin| async move { admin.set_node_state(&node, state).await },
                );
            }
            Change::Remove => {
                (self.shape.may_be_thin, self.hosts[victim].may_be_removed) = (true, true);
                let id = self.hosts[victim].id();
                self.administer(move |admin| async move {
                    admin.set_node_state(&id, NodeState::Removing).await
                });
            }
            Change::Replicas if !self.shape.was_wiped => {
                self.shape.may_be_thin = true;
                let replicas = self.random.u32(1..=5);
                self.administer(move |admin| async move { admin.set_replicas(replicas).await });
            }
            Change::Wipe
                if self.founders >= 3 && !self.shape.may_be_thin && !self.shape.was_wiped =>
            {
                self.shape.was_wiped = true;
                self.crash(victim, lasts_ms / 4);
                self.hosts[victim].wipe();
            }
            Change::Restart => self.hosts[victim].stop(),
            Change::NewAddresses => {
                let places = (0..self.hosts.len())
                    .filter(|&place| !self.hosts[place].may_be_removed)
                    .collect_vec();
                let mut addresses = places
                    .iter()
                    .map(|&place| self.hosts[place].address().to_owned())
                    .collect_vec();
                self.random.shuffle(&mut addresses);
                for (place, address) in places.into_iter().zip(addresses) {
                    self.crash(place, lasts_ms / 4);
                    self.hosts[place].move_to(address);
                }
            }
            _ => {}
        }
    }

    fn add_host(&mut self) {
        let place = self.hosts.len();
        self.hosts.push(self.hosts[0].sibling(place));
        self.repairs.push((self.now_ms, Repair::Boot(place)));
    }

    /// The request may be refused or come to nothing. The cluster must be sound either way.
    fn administer<F>(&mut self, request: impl FnOnce(Client) -> F)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let admin = self.admin.as_ref().expect("the cluster has been formed");
        self.clients.0.spawn(request(admin.with_timeout(ADMIN_TIMEOUT)));
    }
}
