//! One link to each other member, redialled in the background whenever it is down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use troth_wire::link::{Link, Rank};

use super::{Fault, Identity, Notice, Outcome, PeerRequest, PeerResponse, Reply, Request};
use crate::Node;
use crate::cluster::{Condition, Directory, NodeId, Protocols};
use crate::life::every;
use crate::seams::PeerDialer;

const REDIAL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct PeerLink(Link<PeerRequest, PeerResponse>);

impl PeerLink {
    /// Sends `request` at once, so that requests arrive in the order of the calls.
    pub fn ask<T: TryFrom<Reply, Error = Fault>>(
        &self,
        request: Request,
    ) -> impl Future<Output = Outcome<T>> + use<T> {
        let is_for_client = matches!(request, Request::Shard { .. });
        let rank = if is_for_client { Rank::Ordinary } else { Rank::Vital };
        let answer = self.0.call_as(rank, PeerRequest(request));
        async { answer.await?.0?.try_into() }
    }

    pub fn tell(&self, notice: Notice) {
        self.0.tell(PeerRequest(Request::Notice(notice)));
    }
}

enum Slot {
    Dialing,
    Linked(PeerLink),
}

pub(crate) struct Peers {
    directory: Arc<Directory>,
    network: Arc<PeerDialer>,
    slots: RwLock<BTreeMap<NodeId, Slot>>,
    /// Why each address last failed, so that each cause is logged once.
    failures: Mutex<BTreeMap<String, String>>,
}

impl Peers {
    pub fn new(directory: Arc<Directory>, network: Arc<PeerDialer>) -> Self {
        Self { directory, network, slots: RwLock::default(), failures: Mutex::default() }
    }

    /// Never waits: a node that is not linked now counts as out of reach.
    pub fn link(&self, node: NodeId) -> Outcome<PeerLink> {
        match self.slots.read().get(&node) {
            Some(Slot::Linked(link)) if link.0.is_open() => Ok(link.clone()),
            _ => Err(Fault::Elsewhere(None)),
        }
    }

    pub fn reaches(&self, node: NodeId) -> bool {
        node == self.directory.id || self.link(node).is_ok()
    }

    /// Whether `node` has missed a ping, though its link may not have been given up yet.
    pub fn is_quiet(&self, node: NodeId) -> bool {
        self.link(node).is_ok_and(|link| link.0.is_quiet())
    }

    pub fn has_full_disk(&self, node: NodeId) -> bool {
        self.directory.is(node, Condition::DiskFull)
    }

    pub fn reaches_all(&self) -> bool {
        self.directory.members().into_keys().all(|node| self.reaches(node))
    }

    /// Opens a link to whoever is at `address`, of this cluster or not.
    pub async fn greet(&self, address: &str) -> Result<(PeerLink, Identity), String> {
        let greeting = self.say_hello(address).await;
        let mut failures = self.failures.lock();
        match &greeting {
            Ok(_) => drop(failures.remove(address)),
            Err(cause)
                if failures.insert(address.into(), cause.clone()).as_ref() == Some(cause) => {}
            Err(cause) => tracing::warn!(cause, "cannot link to a peer"),
        }
        greeting
    }

    async fn say_hello(&self, address: &str) -> Result<(PeerLink, Identity), String> {
        let link = Link::open(&*self.network, address).await.map_err(|error| error.to_string())?;
        let link = PeerLink(link);
        let hello = Request::Hello {
            protocols: Protocols::OWN,
            node: self.directory.id,
            address: self.directory.address.clone(),
            cluster: self.directory.cluster(),
        };
        match link.ask(hello).await {
            Ok(identity) => Ok((link, identity)),
            Err(Fault::Failed(error)) => Err(format!("{address} refused: {error}")),
            Err(_) => Err(format!("{address} stopped answering")),
        }
    }

    /// Opens a new link to the member `node`.
    pub async fn dial(&self, node: NodeId) -> Option<PeerLink> {
        let (link, identity) = self.greet_member(node).await?;
        self.is_member(&identity, node).then_some(link)
    }

    async fn greet_member(&self, node: NodeId) -> Option<(PeerLink, Identity)> {
        self.greet(&self.directory.members().remove(&node)?).await.ok()
    }

    fn is_member(&self, identity: &Identity, node: NodeId) -> bool {
        let cluster = identity.map.as_ref().map(|map| map.cluster);
        identity.node == node && cluster == self.directory.cluster()
    }
}

pub(crate) async fn keep_linked(node: Arc<Node>) {
    let (peers, mut ticks) = (&node.peers, every(REDIAL_INTERVAL));
    loop {
        ticks.tick().await;
        let members = node.directory.members();
        peers.slots.write().retain(|peer, _| members.contains_key(peer));
        for peer in members.into_keys().filter(|&peer| !peers.reaches(peer)) {
            match peers.slots.write().insert(peer, Slot::Dialing) {
                Some(Slot::Dialing) => continue,
                Some(Slot::Linked(_)) => tracing::warn!(node = %peer, "lost the link to a peer"),
                None => {}
            }
            node.life.spawn(relink(node.clone(), peer));
        }
    }
}

async fn relink(node: Arc<Node>, peer: NodeId) {
    let greeting = node.peers.greet_member(peer).await;
    greeting.iter().for_each(|(_, identity)| node.take_in(identity));
    match greeting.filter(|(_, identity)| node.peers.is_member(identity, peer)) {
        Some((link, _)) => node.peers.slots.write().insert(peer, Slot::Linked(link)),
        None => node.peers.slots.write().remove(&peer),
    };
}

impl Node {
    pub(crate) fn identity(&self) -> Identity {
        let others = self.directory.members().into_iter().filter(|(node, _)| *node != self.id());
        Identity {
            info: self.info(),
            node: self.id(),
            map: self.directory.map().ok().map(|map| (*map).clone()),
            reaches: others.filter(|(node, _)| self.peers.reaches(*node)).collect(),
        }
    }

    /// Learns what it can from a node that has been greeted, if that is of this cluster.
    pub(crate) fn take_in(&self, who: &Identity) {
        let own = self.directory.cluster();
        let Some(map) = who.map.as_ref().filter(|map| Some(map.cluster) == own) else { return };
        self.directory.hear(who.node, who.info.address.clone());
        let unreached = who.reaches.iter().filter(|(node, _)| !self.peers.reaches(*node));
        unreached.for_each(|(node, address)| self.directory.hear(*node, address.clone()));
        self.adopt_soon(map);
    }
}
