//! A cluster of three nodes, on a network that a test can cut or slow.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::sleep;
use troth_client::Client;
use troth_engine::codec;
use troth_engine::disk::{Disk, MemoryDisk};
use troth_server::{Budget, Config, Node, PeerRequest, PeerResponse};
use troth_wire::link::{DialError, Dialer, Frame, Frames};
use troth_wire::{ClientDialer, pb};

use crate::database::{BUDGET, seams};

/// The least that counts as a large message.
pub const LARGE_BYTES: usize = 2_000;

pub struct Trio {
    pub disks: [Arc<MemoryDisk>; 3],
    pub client: Client,
    network: Arc<Mutex<Network>>,
}

/// A node's address is its number.
#[derive(Default)]
struct Network {
    nodes: BTreeMap<usize, Arc<Node>>,
    ports: [Port; 3],
}

/// How other nodes reach one.
#[derive(Clone, Copy, Default)]
pub struct Port {
    pub is_cut: bool,
    /// How late the answers to large messages are.
    pub delay_of_large: Duration,
    /// The links that have been opened to it.
    pub links: usize,
}

impl Trio {
    pub async fn start() -> Self {
        Self::split_at(Vec::new()).await
    }

    /// With a log that each large write takes a good part of a segment of.
    pub async fn split_at(keys: Vec<Bytes>) -> Self {
        let (disks, network): ([_; 3], Arc<Mutex<Network>>) = Default::default();
        let budget = Budget { segment_bytes: 16 << 10, kept_segments: 1, ..BUDGET };
        for (from, disk) in disks.iter().enumerate() {
            let join = ["0", "1", "2"].map(String::from).into();
            let config = Config { advertise: from.to_string(), join, budget, ..Config::default() };
            let cable = Arc::new(Cable { from, network: network.clone() });
            let node = Node::start(config, seams(disk, cable, from as u64)).await.unwrap();
            network.lock().nodes.insert(from, node);
        }
        let client = connect(&network, |address| address.parse().ok()).await;
        client.init(None, keys).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        Self { disks, client, network }
    }

    /// A client that is told the address "0", and whose dials lead wherever `route` says.
    pub async fn connect(&self, route: impl Route) -> Client {
        connect(&self.network, route).await
    }

    pub fn dialer(&self, route: impl Route) -> Arc<ClientDialer> {
        Arc::new(Outside { network: self.network.clone(), route })
    }

    pub fn node(&self, number: usize) -> Arc<Node> {
        self.network.lock().nodes[&number].clone()
    }

    /// The leader of the shard, and a follower.
    pub fn roles(&self) -> (usize, usize) {
        let leader = (0..3).find(|&number| self.node(number).leads_last_shard()).unwrap();
        (leader, (leader + 2) % 3)
    }

    pub fn port<T>(&self, number: usize, act: impl FnOnce(&mut Port) -> T) -> T {
        act(&mut self.network.lock().ports[number])
    }

    pub fn segments(&self, number: usize) -> usize {
        self.disks[number].list("wal").unwrap().len()
    }
}

pub trait Route: Fn(&str) -> Option<usize> + Send + Sync + 'static {}
impl<F: Fn(&str) -> Option<usize> + Send + Sync + 'static> Route for F {}

async fn connect(network: &Arc<Mutex<Network>>, route: impl Route) -> Client {
    let dialer = Arc::new(Outside { network: network.clone(), route });
    Client::connect_through(dialer, vec!["0".into()], Some(1)).await.unwrap()
}

type Dialing<A> = BoxFuture<'static, Result<Frames<A>, DialError>>;

struct Outside<R> {
    network: Arc<Mutex<Network>>,
    route: R,
}

impl<R: Route> Dialer<pb::Request, pb::Response> for Outside<R> {
    fn dial(&self, address: &str, requests: Frames<pb::Request>) -> Dialing<pb::Response> {
        let node = (self.route)(address).map(|number| self.network.lock().nodes[&number].clone());
        let answers = node.map(|node| node.serve_client(requests));
        ready(answers.ok_or(DialError::new(address, "no route"))).boxed()
    }
}

#[derive(Clone)]
struct Cable {
    from: usize,
    network: Arc<Mutex<Network>>,
}

impl Cable {
    /// How late the answer to a frame is, if the frame arrives.
    fn delay(&self, to: usize, frame: &Frame<PeerRequest>) -> Option<Duration> {
        let ports = self.network.lock().ports;
        let is_large = codec::encode(&frame.body).len() >= LARGE_BYTES;
        let delay = if is_large { ports[to].delay_of_large } else { Duration::ZERO };
        (!ports[self.from].is_cut && !ports[to].is_cut).then_some(delay)
    }
}

impl Dialer<PeerRequest, PeerResponse> for Cable {
    fn dial(&self, address: &str, requests: Frames<PeerRequest>) -> Dialing<PeerResponse> {
        let (cable, to) = (self.clone(), address.parse().unwrap());
        let Some(node) = self.network.lock().nodes.get(&to).cloned() else {
            return ready(Err(DialError::new(address, "it has not started"))).boxed();
        };
        self.network.lock().ports[to].links += 1;
        let delays = Arc::new(Mutex::new(BTreeMap::new()));
        let noted = delays.clone();
        let passing = requests.take_while(move |frame| {
            ready(
                cable.delay(to, frame).map(|delay| noted.lock().insert(frame.id, delay)).is_some(),
            )
        });
        let answers = node.serve_peer(passing.boxed()).map(move |frame| {
            let delay = delays.lock().remove(&frame.id).filter(|delay| !delay.is_zero());
            OptionFuture::from(delay.map(sleep)).map(|_| frame)
        });
        ready(Ok(answers.buffer_unordered(usize::MAX).boxed())).boxed()
    }
}
