//! One link to each other member, redialled in the background whenever it is down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use troth_wire::link::Link;

use super::messages::PROTOCOL_VERSION;
use super::{Fault, Identity, Notice, Outcome, PeerRequest, PeerResponse, Reply, Request};
use crate::cluster::{Directory, NodeId};
use crate::life::{Life, every};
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
        let answer = self.0.call(PeerRequest(request));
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
}

impl Peers {
    pub fn new(directory: Arc<Directory>, network: Arc<PeerDialer>) -> Self {
        Self { directory, network, slots: RwLock::default() }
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

    pub fn reaches_all(&self) -> bool {
        self.directory.members().into_keys().all(|node| self.reaches(node))
    }

    /// Opens a link to whoever is at `address`, of this cluster or not.
    pub async fn greet(&self, address: &str) -> Result<(PeerLink, Identity), String> {
        let link = Link::open(&*self.network, address).await.map_err(|error| error.to_string())?;
        let link = PeerLink(link);
        let hello = Request::Hello {
            protocol: PROTOCOL_VERSION,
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
        let address = self.directory.members().remove(&node)?;
        let (link, identity) = self.greet(&address).await.ok()?;
        let cluster = identity.map?.cluster;
        (identity.node == node && Some(cluster) == self.directory.cluster()).then_some(link)
    }

    pub async fn keep_linked(self: Arc<Self>, life: Life) {
        let mut ticks = every(REDIAL_INTERVAL);
        loop {
            ticks.tick().await;
            for node in self.directory.members().into_keys().filter(|&node| !self.reaches(node)) {
                match self.slots.write().insert(node, Slot::Dialing) {
                    Some(Slot::Dialing) => continue,
                    Some(Slot::Linked(_)) => tracing::warn!(%node, "lost the link to a peer"),
                    None => {}
                }
                life.spawn(self.clone().relink(node));
            }
        }
    }

    async fn relink(self: Arc<Self>, node: NodeId) {
        let link = self.dial(node).await;
        match link {
            Some(link) => self.slots.write().insert(node, Slot::Linked(link)),
            None => self.slots.write().remove(&node),
        };
    }
}
