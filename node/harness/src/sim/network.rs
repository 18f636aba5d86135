//! A network of ordered streams that can be slow, cut, reset and repetitive.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use fastrand::Rng;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use troth_server::Node;
use troth_wire::link::{DialError, Dialer, Frame, Frames};

use super::host::Host;

/// A node by its index, or [`CLIENTS`]. Addresses are numbers too, but can change hands.
pub type Place = usize;
pub const CLIENTS: Place = usize::MAX;

#[derive(Default)]
pub struct Network {
    dials: Arc<Mutex<Vec<Dial>>>,
    connections: Vec<Connection>,
    /// Nothing passes from the first to the second. What is sent waits, as TCP would have it.
    pub blocked: BTreeSet<(Place, Place)>,
    pub weather: Weather,
    pub frames_delivered: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Weather {
    pub jitter_ms: u64,
    /// The chance that a frame, and so all behind it, is held up for a long time.
    pub stalls: f64,
    pub duplicates: f64,
}

struct Dial {
    from: Place,
    address: String,
    complete: Box<Completion>,
}

/// Connects to the node, or fails if that is down.
type Completion = dyn FnOnce(Option<&Arc<Node>>) -> Option<Pipes> + Send;

/// Requests, then answers.
type Pipes = [Box<dyn Flow>; 2];

struct Connection {
    ends: [Place; 2],
    pipes: Pipes,
}

impl Network {
    /// The way out from `from`, to the service that `serve` stands for.
    pub fn dialer<Q, A>(
        &self,
        from: Place,
        serve: fn(&Arc<Node>, Frames<Q>) -> Frames<A>,
    ) -> Arc<Socket<Q, A>> {
        Arc::new(Socket { from, serve, dials: self.dials.clone() })
    }

    pub fn step(&mut self, now_ms: u64, hosts: &[Host], random: &mut Rng) {
        let dials = std::mem::take(&mut *self.dials.lock());
        for dial @ Dial { from, .. } in dials {
            let Some(to) = hosts.iter().position(|host| host.address() == dial.address) else {
                continue;
            };
            if self.blocked.contains(&(from, to)) || self.blocked.contains(&(to, from)) {
                self.dials.lock().push(dial);
            } else if let Some(pipes) = hosts[to].with_node(dial.complete) {
                self.connections.push(Connection { ends: [from, to], pipes });
            }
        }
        self.connections.retain_mut(|Connection { ends: [caller, node], pipes }| {
            for (pipe, way) in pipes.iter_mut().zip([(*caller, *node), (*node, *caller)]) {
                pipe.collect(now_ms, self.weather, random);
                if !self.blocked.contains(&way) {
                    self.frames_delivered += pipe.deliver(now_ms);
                }
            }
            pipes.iter().any(|pipe| pipe.is_open())
        });
    }

    /// Takes nothing more from `place`. What it has sent may still arrive.
    pub fn unplug(&mut self, place: Place) {
        self.dials.lock().retain(|dial| dial.from != place);
        for Connection { ends, pipes } in &mut self.connections {
            pipes
                .iter_mut()
                .zip(ends)
                .filter(|(_, end)| **end == place)
                .for_each(|(pipe, _)| pipe.unplug());
        }
    }

    /// Breaks some connections. The caller hears of it at once and its answers are lost, but the
    /// requests that it has sent may yet arrive, much later.
    pub fn reset_some(&mut self, now_ms: u64, random: &mut Rng) {
        for Connection { pipes: [requests, answers], .. } in &mut self.connections {
            if random.bool() {
                answers.lose_all();
                requests.unplug();
                if random.bool() {
                    requests.lose_all()
                } else {
                    requests.hold_until(now_ms + random.u64(..1_500))
                }
            }
        }
    }
}

pub struct Socket<Q, A> {
    from: Place,
    serve: fn(&Arc<Node>, Frames<Q>) -> Frames<A>,
    dials: Arc<Mutex<Vec<Dial>>>,
}

impl<Q: Clone + Send + 'static, A: Clone + Send + 'static> Dialer<Q, A> for Socket<Q, A> {
    fn dial(
        &self,
        address: &str,
        requests: Frames<Q>,
    ) -> BoxFuture<'static, Result<Frames<A>, DialError>> {
        let (connected, answers) = oneshot::channel();
        let serve = self.serve;
        let complete = Box::new(move |node: Option<&Arc<Node>>| {
            let node = node.filter(|_| !connected.is_closed())?;
            let (outward, requests) = Pipe::after(requests);
            let (homeward, answers) = Pipe::after(serve(node, requests));
            connected.send(answers).ok().map(|()| [outward, homeward])
        });
        self.dials.lock().push(Dial { from: self.from, address: address.into(), complete });
        let refused = DialError::new(address, "connection refused");
        answers.map(|answers| answers.map_err(|_| refused)).boxed()
    }
}

/// One direction of a connection, whatever it carries.
trait Flow {
    fn collect(&mut self, now_ms: u64, weather: Weather, random: &mut Rng);
    /// Returns how many frames arrived.
    fn deliver(&mut self, now_ms: u64) -> u64;
    fn is_open(&self) -> bool;
    fn unplug(&mut self);
    fn lose_all(&mut self);
    fn hold_until(&mut self, due_ms: u64);
}

struct Pipe<T> {
    source: Option<Frames<T>>,
    in_flight: VecDeque<(u64, Frame<T>)>,
    sink: Option<mpsc::UnboundedSender<Frame<T>>>,
}

impl<T: Clone + Send + 'static> Pipe<T> {
    fn after(source: Frames<T>) -> (Box<dyn Flow>, Frames<T>) {
        let (sink, mut arrivals) = mpsc::unbounded_channel();
        let pipe = Self { source: Some(source), in_flight: VecDeque::new(), sink: Some(sink) };
        (Box::new(pipe), futures::stream::poll_fn(move |cx| arrivals.poll_recv(cx)).boxed())
    }
}

impl<T: Clone> Flow for Pipe<T> {
    fn collect(&mut self, now_ms: u64, weather: Weather, random: &mut Rng) {
        let mut cx = Context::from_waker(Waker::noop());
        while let Some(Poll::Ready(frame)) =
            self.source.as_mut().map(|s| s.poll_next_unpin(&mut cx))
        {
            let Some(frame) = frame else { return self.unplug() };
            let longest_ms = if random.f64() < weather.stalls { 1_200 } else { weather.jitter_ms };
            let due_ms = now_ms + random.u64(..=longest_ms);
            if random.f64() < weather.duplicates {
                self.in_flight.push_back((due_ms, frame.clone()));
            }
            self.in_flight.push_back((due_ms, frame));
        }
    }

    fn deliver(&mut self, now_ms: u64) -> u64 {
        let mut delivered = 0;
        while let Some((_, frame)) = self.in_flight.pop_front_if(|(due_ms, _)| *due_ms <= now_ms) {
            delivered += u64::from(self.sink.as_ref().is_some_and(|sink| sink.send(frame).is_ok()));
        }
        self.sink.take_if(|sink| {
            sink.is_closed() || (self.source.is_none() && self.in_flight.is_empty())
        });
        delivered
    }

    fn is_open(&self) -> bool {
        self.sink.is_some()
    }

    fn unplug(&mut self) {
        self.source = None;
    }

    fn lose_all(&mut self) {
        (self.source, self.sink) = (None, None);
    }

    fn hold_until(&mut self, due_ms: u64) {
        self.in_flight.iter_mut().for_each(|(due, _)| *due = due_ms);
    }
}
