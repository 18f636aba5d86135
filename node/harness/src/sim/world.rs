//! The machines, the network and the clients, moved on together one millisecond at a time.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use futures::FutureExt;
use futures::future::BoxFuture;
use troth_client::Client;
use troth_server::{Budget, Node, Policy};
use troth_wire::link::{DialError, Dialer, Frames};
use troth_wire::{ClientDialer, pb};

use super::faults::Repair;
use super::host::{Clockwork, Host};
use super::network::{CLIENTS, Network, Place, Weather};
use super::topology::Shape;

pub struct World {
    pub random: Rng,
    pub now_ms: u64,
    pub hosts: Vec<Host>,
    pub founders: usize,
    pub shape: Shape,
    pub admin: Option<Client>,
    pub network: Network,
    pub fair_weather: Weather,
    pub clients: Clockwork,
    pub repairs: Vec<(u64, Repair)>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let founders = [1, 3, 3, 3, 3, 3, 4, 5][random.usize(..8)];
        // Small, so that a short run checkpoints, frees segments and sends snapshots.
        let budget = Budget {
            memtable_bytes: 1 << random.u32(14..21),
            cache_bytes: 1 << 20,
            traffic_bytes: 1 << random.u32(22..26),
            segment_bytes: 1 << random.u32(13..17),
            kept_segments: random.usize(1..4),
        };
        let policy = Policy {
            rebuild_after: Duration::from_secs([2, 4, 300][random.usize(..3)]),
            split_bytes: (random.u8(..8) == 0).then_some(8 << 10),
            leases: random.u8(..4) > 0,
            ..Policy::default()
        };
        let first = Host::new(0, troth_server::Config { budget, policy, ..Default::default() });
        let mut network = Network::default();
        network.weather.jitter_ms = random.u64(..4);
        let mut world = Self {
            now_ms: 0,
            hosts: (0..founders).map(|place| first.sibling(place)).collect(),
            founders,
            shape: Shape::default(),
            admin: None,
            fair_weather: network.weather,
            network,
            clients: Clockwork::new(&mut random),
            repairs: Vec::new(),
            random,
        };
        (0..founders).for_each(|place| world.boot(place));
        world
    }

    pub fn boot(&mut self, place: Place) {
        let join = (0..self.hosts.len()).map(|address| address.to_string()).collect();
        self.hosts[place].boot(join, &self.network, &mut self.random);
    }

    pub fn step(&mut self) -> Result<()> {
        self.now_ms += 1;
        self.repair(self.now_ms);
        self.clients.step();
        for place in 0..self.hosts.len() {
            tracing::error_span!("node", place, ms = self.now_ms)
                .in_scope(|| self.hosts[place].step());
            let host = &mut self.hosts[place];
            match host.exit() {
                Some(Err(cause))
                    if host.may_be_removed && cause.to_string().contains("been removed") =>
                {
                    host.crash(&mut self.network, &mut self.random)
                }
                Some(Err(cause)) if !host.disk_is_doomed => {
                    bail!("node {place} stopped by itself: {cause}")
                }
                Some(_) => self.crash(place, 300),
                None => {}
            }
        }
        self.network.step(self.now_ms, &self.hosts, &mut self.random);
        Ok(())
    }

    pub fn run_for(&mut self, ms: u64) -> Result<()> {
        (0..ms).try_for_each(|_| self.step())
    }

    pub fn suspend(&mut self, ms: u64) {
        self.hosts.iter_mut().for_each(|host| host.miss(ms));
        self.clients.skip(ms);
    }

    /// Runs `task` among the clients, and the world with it, for at most `limit_ms`.
    pub fn finish<T: Send + 'static>(
        &mut self,
        what: &str,
        limit_ms: u64,
        task: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (task, deadline_ms) = (self.clients.0.spawn(task), self.now_ms + limit_ms);
        while !task.is_finished() {
            ensure!(self.now_ms < deadline_ms, "{what} did not finish within {limit_ms} ms");
            self.step()?;
        }
        task.now_or_never()
            .expect("it is finished")?
            .map_err(|error| error.context(what.to_owned()))
    }

    pub fn connect(&mut self) -> Result<Client> {
        self.connect_through(self.network.dialer(CLIENTS, Node::serve_client))
    }

    /// A client that reaches only the node that has the first address of `place`.
    pub fn connect_only_to(&mut self, place: Place) -> Result<Client> {
        let dialer = self.network.dialer(CLIENTS, Node::serve_client);
        self.connect_through(Arc::new(OnlyTo(place.to_string(), dialer)))
    }

    fn connect_through(&mut self, dialer: Arc<ClientDialer>) -> Result<Client> {
        let addresses = vec![self.random.usize(..self.founders).to_string()];
        let seed = Some(self.random.u64(..));
        self.finish("connecting", 5_000, async move {
            Ok(Client::connect_through(dialer, addresses, seed).await?)
        })
    }
}

struct OnlyTo(String, Arc<ClientDialer>);

impl Dialer<pb::Request, pb::Response> for OnlyTo {
    fn dial(
        &self,
        _: &str,
        requests: Frames<pb::Request>,
    ) -> BoxFuture<'static, Result<Frames<pb::Response>, DialError>> {
        self.1.dial(&self.0, requests)
    }
}
