//! The client's connections, and the choice of a node for each transaction.
//!
//! One reachable address is enough. The client also tries the addresses that the nodes advertise,
//! in the background, and where it gets through it sends each transaction to the leader of its
//! first key, which saves a hop.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use troth_wire::Mutex;
use troth_wire::link::{CallError, DialError, Link};
use troth_wire::pb::{self, request, response};
use troth_wire::{ClientDialer, Error, Result};

use crate::ids::Ids;

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
const PATIENCE_AFTER_DENIAL: Duration = Duration::from_millis(250);
/// How long a node that could not reach the cluster is passed over, if there is another.
const SHUN_TIME: Duration = Duration::from_secs(5);

/// A connection to one node.
#[derive(Clone)]
pub(crate) struct Gateway {
    node: Arc<str>,
    link: Link<pb::Request, pb::Response>,
    ids: Arc<Ids>,
}

impl Gateway {
    /// The outer error is the connection's, and the inner one the node's.
    pub async fn call(
        &self,
        kind: request::Kind,
        timeout: Duration,
    ) -> std::result::Result<Result<response::Kind>, CallError> {
        let timeout_ms = timeout.as_millis().clamp(1, u32::MAX.into()) as u32;
        let response = self.link.call(pb::Request { timeout_ms, kind: Some(kind) }).await?;
        self.ids.observe(response.timestamp);
        Ok(match response.kind {
            Some(response::Kind::Error(error)) => Err(error.into()),
            kind => kind.ok_or_else(unexpected_answer),
        })
    }

    pub fn tell(&self, kind: request::Kind) {
        self.link.tell(pb::Request { timeout_ms: 0, kind: Some(kind) });
    }

    async fn topology(&self) -> Option<pb::Status> {
        match self.call(request::Kind::Status(pb::Empty {}), REFRESH_INTERVAL).await {
            Ok(Ok(response::Kind::Status(status))) => Some(status),
            _ => None,
        }
    }
}

pub(crate) fn unexpected_answer() -> Error {
    Error::new(pb::Code::Internal, "the node gave an answer that this client does not understand")
}

pub(crate) struct Gateways {
    dialer: Arc<ClientDialer>,
    seeds: Vec<String>,
    pub ids: Arc<Ids>,
    state: Mutex<State>,
    /// Held while redialling, so that a thousand waiting calls make one attempt.
    dialing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    closed: bool,
    connected: BTreeMap<Arc<str>, Gateway>,
    shunned_until: BTreeMap<Arc<str>, Instant>,
    topology: pb::Status,
    last_failure: String,
}

impl Gateways {
    pub fn start(dialer: Arc<ClientDialer>, seeds: Vec<String>, ids: Ids) -> Arc<Self> {
        let (ids, state, dialing) = (Arc::new(ids), Mutex::default(), Default::default());
        let gateways = Arc::new(Self { dialer, seeds, ids, state, dialing });
        tokio::spawn(keep_fresh(Arc::downgrade(&gateways)));
        gateways
    }

    /// The best connected node for a transaction that starts at `key`, redialling if there is none.
    pub async fn pick(&self, key: Option<&[u8]>, deadline: Instant) -> Result<Gateway> {
        if let Some(gateway) = self.choose(key)? {
            return Ok(gateway);
        }
        timeout_at(deadline, self.redial(key)).await.unwrap_or_else(|_| {
            let cause = match &*self.state.lock().last_failure {
                "" => format!("no Troth node answered at {}", self.seeds.join(", ")),
                failure => failure.to_owned(),
            };
            Err(Error::unavailable(format!("{cause}; check the address and that the node is up")))
        })
    }

    fn choose(&self, key: Option<&[u8]>) -> Result<Option<Gateway>> {
        let state = &mut *self.state.lock();
        if state.closed {
            return Err(Error::new(pb::Code::TransactionClosed, "the database has been closed"));
        }
        state.connected.retain(|_, gateway| gateway.link.is_open());
        state.shunned_until.retain(|_, until| *until > Instant::now());
        let leader = key.and_then(|key| leader_of(&state.topology, key));
        let nearest = |gateway: &&Gateway| {
            let is_leader = leader == Some(&gateway.node);
            (state.shunned_until.get(&gateway.node), !is_leader)
        };
        // Without a better reason, clients spread over the nodes.
        let count = state.connected.len();
        let first = if count > 1 && leader.is_none() { self.ids.index_below(count) } else { 0 };
        Ok(state.connected.values().cycle().skip(first).take(count).min_by_key(nearest).cloned())
    }

    async fn redial(&self, key: Option<&[u8]>) -> Result<Gateway> {
        let _dialing = self.dialing.lock().await;
        loop {
            if let Some(gateway) = self.choose(key)? {
                return Ok(gateway);
            }
            let mut addresses = self.seeds.clone();
            let advertised = self.unconnected_addresses();
            addresses
                .extend(advertised.into_iter().filter(|address| !self.seeds.contains(address)));
            let mut dials: FuturesUnordered<_> = addresses.iter().map(|a| self.dial(a)).collect();
            let mut failures = Vec::new();
            while let Some(Err(failure)) = dials.next().await {
                if failure.is_denied {
                    // Another node may have been given the token already.
                    let mut others = dials.filter(|dialed| ready(dialed.is_ok()));
                    let _ = timeout(PATIENCE_AFTER_DENIAL, others.next()).await;
                    return self
                        .choose(key)?
                        .ok_or(Error::new(pb::Code::PermissionDenied, failure.cause));
                }
                failures.push(failure.to_string());
                self.state.lock().last_failure = failures.join("; ");
            }
            if failures.len() == addresses.len() {
                sleep(REDIAL_PAUSE).await;
            }
        }
    }

    async fn dial(&self, address: &str) -> std::result::Result<(), DialError> {
        let link = Link::open(&*self.dialer, address).await?;
        let unnamed = Gateway { node: "".into(), link, ids: self.ids.clone() };
        let topology = unnamed.topology().await;
        let topology = topology.ok_or_else(|| DialError::new(address, "it stopped answering"))?;
        let gateway = Gateway { node: topology.node.as_str().into(), ..unnamed };
        let mut state = self.state.lock();
        // Behind a port forward, an advertised address may well belong to somebody else.
        let cluster = &state.topology.cluster;
        if !cluster.is_empty() && *cluster != topology.cluster {
            return Err(DialError::new(address, format!("it is not a node of cluster {cluster}")));
        }
        state.topology = topology;
        if !state.closed && !state.connected.get(&gateway.node).is_some_and(|g| g.link.is_open()) {
            state.connected.insert(gateway.node.clone(), gateway);
        }
        Ok(())
    }

    fn unconnected_addresses(&self) -> Vec<String> {
        let state = self.state.lock();
        let nodes = state.topology.nodes.iter();
        let unconnected = nodes.filter(|node| !state.connected.contains_key(node.id.as_str()));
        unconnected.map(|node| node.address.clone()).collect()
    }

    /// Notes that `gateway` could not reach the rest of the cluster.
    pub fn shun(&self, gateway: &Gateway) {
        self.state.lock().shunned_until.insert(gateway.node.clone(), Instant::now() + SHUN_TIME);
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        std::mem::take(&mut state.connected).values().for_each(|gateway| gateway.link.close());
    }
}

fn leader_of<'a>(topology: &'a pb::Status, key: &[u8]) -> Option<&'a str> {
    let starts_by_key = |s: &pb::ShardStatus| s.range.as_ref().is_some_and(|r| r.start <= key);
    let index = topology.shards.partition_point(starts_by_key).checked_sub(1)?;
    topology.shards[index].group.as_ref()?.leader.as_deref()
}

async fn keep_fresh(gateways: Weak<Gateways>) {
    let mut pause = REDIAL_PAUSE;
    loop {
        sleep(std::mem::replace(&mut pause, REFRESH_INTERVAL)).await;
        let Some(gateways) = gateways.upgrade() else { return };
        let Ok(chosen) = gateways.choose(None) else { return };
        let Some(gateway) = chosen else { continue };
        if let Some(topology) = gateway.topology().await {
            gateways.state.lock().topology = topology;
        }
        let mut addresses = gateways.unconnected_addresses();
        if gateways.state.lock().shunned_until.contains_key(&gateway.node) {
            // Even the best is cut off. A load balancer may lead to another node this time.
            addresses.extend_from_slice(&gateways.seeds);
        }
        futures::future::join_all(addresses.iter().map(|address| gateways.dial(address))).await;
    }
}
