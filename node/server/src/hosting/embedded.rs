//! A cluster of one node, in this process. It opens no socket.

use std::future::ready;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::oneshot;
use troth_engine::Key;
use troth_engine::disk::OsDisk;
use troth_wire::link::{DialError, Dialer, Frames};
use troth_wire::{ClientDialer, pb};

use crate::cluster::{ClusterMap, founding};
use crate::life::Life;
use crate::seams::Seams;
use crate::{Config, Node, NodeError, PeerRequest, PeerResponse};

const READY_TIMEOUT: Duration = Duration::from_secs(60);

/// An open data folder. It lives on the runtime that opened it.
pub struct Embedded {
    node: Arc<Node>,
    folder_is_free: oneshot::Receiver<()>,
}

impl Embedded {
    /// The address to give a client, with [`Self::dialer`].
    pub const ADDRESS: &str = "embedded";

    /// Opens or creates the database in `folder`. `split_at` counts only if it is new.
    pub fn open<'a>(
        folder: &'a Path,
        split_at: &'a [Key],
    ) -> BoxFuture<'a, Result<Self, NodeError>> {
        Box::pin(async move {
            ClusterMap::spans(split_at).map_err(NodeError::new)?;
            let (witness, folder_is_free) = oneshot::channel();
            let seams = Seams::real(OsDisk::lock(folder, witness)?, Arc::new(NoNetwork))?;
            let config = Config { advertise: Self::ADDRESS.into(), ..Config::default() };
            let embedded =
                Self { node: Node::start_if(config, seams, stands_alone).await?, folder_is_free };
            let ready = async {
                founding::init(&embedded.node, None, split_at).await?;
                embedded.node.timestamps.fetch(READY_TIMEOUT).await
            };
            let error = match embedded.node.life.guard(Box::pin(ready)).await {
                Some(Ok(_)) => return Ok(embedded),
                Some(Err(error)) => NodeError::new(error),
                None => embedded.node.failed().await,
            };
            embedded.close().await;
            Err(error)
        })
    }

    pub fn dialer(&self) -> Arc<ClientDialer> {
        Arc::new(InProcess { node: Arc::downgrade(&self.node), life: self.node.life.clone() })
    }

    /// Rolls back what is open, and returns once the folder can be opened again.
    pub async fn close(self) {
        let Self { node, folder_is_free } = self;
        node.shut_down().await;
        drop(node);
        let _ = folder_is_free.await;
    }
}

fn stands_alone(map: &ClusterMap) -> Result<(), NodeError> {
    match map.nodes.len() {
        1 => Ok(()),
        nodes => Err(NodeError::new(format!(
            "the folder belongs to a cluster of {nodes} nodes, so it cannot be opened on its own; \
             run `troth serve` on it and connect"
        ))),
    }
}

type Dialing<A> = BoxFuture<'static, Result<Frames<A>, DialError>>;

struct InProcess {
    node: Weak<Node>,
    life: Life,
}

impl Dialer<pb::Request, pb::Response> for InProcess {
    fn dial(&self, _: &str, requests: Frames<pb::Request>) -> Dialing<pb::Response> {
        let answers = match (self.life.failure(), self.node.upgrade()) {
            (None, Some(node)) => Ok(node.serve_client(requests)),
            (Some(failure), _) => Err(format!("it has stopped: {failure}")),
            (None, None) => Err("it has been closed".to_owned()),
        };
        ready(answers.map_err(|cause| DialError::new("the embedded database", cause))).boxed()
    }
}

pub(crate) struct NoNetwork;

impl Dialer<PeerRequest, PeerResponse> for NoNetwork {
    fn dial(&self, address: &str, _: Frames<PeerRequest>) -> Dialing<PeerResponse> {
        ready(Err(DialError::new(address, "an embedded node has no network"))).boxed()
    }
}
