//! A client whose traffic a test can watch and cut.

use std::future::ready;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use troth_client::Client;
use troth_engine::TxnId;
use troth_server::Node;
use troth_wire::link::{DialError, Dialer, Frame, Frames};
use troth_wire::pb;

#[derive(Clone)]
pub struct Connection {
    pub client: Client,
    tap: Arc<Tap>,
}

struct Tap {
    node: Arc<Mutex<Arc<Node>>>,
    traffic: Arc<Mutex<Traffic>>,
    cut: Mutex<CancellationToken>,
}

#[derive(Default)]
struct Traffic {
    begun: Vec<TxnId>,
    round_trips: usize,
}

impl Connection {
    pub async fn open(node: Arc<Mutex<Arc<Node>>>, seed: u64) -> Self {
        let tap = Arc::new(Tap { node, traffic: Arc::default(), cut: Mutex::default() });
        let client = Client::connect_through(tap.clone(), vec!["alone".into()], Some(seed));
        Self { client: client.await.unwrap(), tap }
    }

    /// For requests that the client would never send.
    pub fn dialer(&self) -> Arc<troth_wire::ClientDialer> {
        self.tap.clone()
    }

    /// The transactions that the client has begun, in order.
    pub fn begun(&self) -> Vec<TxnId> {
        self.tap.traffic.lock().begun.clone()
    }

    /// How many requests of transactions have awaited an answer since this was last asked.
    pub fn take_round_trips(&self) -> usize {
        std::mem::take(&mut self.tap.traffic.lock().round_trips)
    }

    /// Breaks the link in both directions. The client is free to dial again.
    pub fn cut(&self) {
        std::mem::take(&mut *self.tap.cut.lock()).cancel();
    }
}

impl Traffic {
    fn note(&mut self, frame: &Frame<pb::Request>) {
        let kind = frame.body.as_ref().and_then(|request| request.kind.as_ref());
        if let Some(pb::request::Kind::Execute(execute)) = kind {
            self.round_trips += usize::from(frame.id != 0);
            self.begun.extend(TxnId::from_bytes(&execute.txn).filter(|_| execute.begin.is_some()));
        }
    }
}

impl Dialer<pb::Request, pb::Response> for Tap {
    fn dial(
        &self,
        _: &str,
        requests: Frames<pb::Request>,
    ) -> BoxFuture<'static, Result<Frames<pb::Response>, DialError>> {
        let (traffic, cut) = (self.traffic.clone(), self.cut.lock().clone());
        let requests = requests.inspect(move |frame| traffic.lock().note(frame));
        let requests = requests.take_until(cut.clone().cancelled_owned()).boxed();
        let answers = self.node.lock().serve_client(requests);
        ready(Ok(answers.take_until(cut.cancelled_owned()).boxed())).boxed()
    }
}
