//! The node's gRPC services, and its way of dialling those of others.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Response, Status, Streaming};
use troth_engine::codec;
use troth_wire::grpc::{self, frames_of, messages_of};
use troth_wire::limits::MESSAGE_BYTES;
use troth_wire::link::{DialError, Dialer, Frame, Frames};
use troth_wire::pb::{self, troth_server};
use troth_wire::peer::{PeerFrame, peer_client, peer_server};

use super::certificates::Certificates;
use super::connections::{self, Caller};
use super::security::Security;
use super::tokens::Fingerprint;
use crate::overload::LONGEST_QUEUEING;
use crate::{Node, PeerRequest, PeerResponse, gateway};

/// A client's message can grow on its way to a shard, and a snapshot's header holds every
/// prepared transaction.
const PEER_MESSAGE_BYTES: usize = 1 << 30;
/// Calls and streams on one connection. More wait at the caller.
const STREAMS_A_CONNECTION: u32 = 128;
/// A connection that no longer answers HTTP/2's own pings is closed.
const KEEPALIVE: Duration = Duration::from_secs(15);

pub(super) async fn serve(node: Arc<Node>, listener: TcpListener, security: Arc<Security>) {
    let services = Services { node: node.clone(), security: security.clone() };
    let clients =
        troth_server::TrothServer::new(services.clone()).max_decoding_message_size(MESSAGE_BYTES);
    let peers = peer_server::PeerServer::new(services.clone())
        .max_decoding_message_size(PEER_MESSAGE_BYTES);
    // Both are checked before any message is read, so a stranger cannot fill the node's memory.
    let served = grpc::server()
        .max_concurrent_streams(STREAMS_A_CONNECTION)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .add_service(InterceptedService::new(clients, move |call| services.check_token(call)))
        .add_service(InterceptedService::new(peers, check_peer))
        .serve_with_incoming(connections::accept(&node, listener, security));
    if let Err(error) = served.await {
        node.life.fail(format!("cannot accept connections: {error}"));
    }
}

fn check_peer(call: Request<()>) -> Result<Request<()>, Status> {
    match call.extensions().get() {
        Some(Caller { may_be_peer: true }) => Ok(call),
        _ => Err(Status::unauthenticated("only a node's certificate opens the peer service")),
    }
}

fn token_of<T>(call: &Request<T>) -> Option<Fingerprint> {
    let (scheme, token) = call.metadata().get("authorization")?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| Fingerprint::of(token.as_bytes()))
}

#[derive(Clone)]
struct Services {
    node: Arc<Node>,
    security: Arc<Security>,
}

impl Services {
    fn check_token(&self, call: Request<()>) -> Result<Request<()>, Status> {
        match token_of(&call) {
            token if self.security.role_of(token).is_some() => Ok(call),
            Some(_) => Err(Status::unauthenticated("the token is not one of this cluster's")),
            None => Err(Status::unauthenticated(
                "this cluster needs a token; give one, or set TROTH_TOKEN",
            )),
        }
    }
}

type Answers<M> = BoxStream<'static, Result<M, Status>>;

#[tonic::async_trait]
impl troth_server::Troth for Services {
    type StreamStream = Answers<pb::ResponseFrame>;

    /// It runs as a task, so that a caller who hangs up cannot cut a commit short.
    async fn call(&self, request: Request<pb::Request>) -> Result<Response<pb::Response>, Status> {
        let caller =
            gateway::Caller { stream: None, role: self.security.role_of(token_of(&request)) };
        let arrival =
            gateway::Arrival::of(&self.node, request.into_inner(), LONGEST_QUEUEING).await;
        let responding = gateway::respond(self.node.clone(), caller, arrival);
        let stopping = |_| Status::unavailable("the node is stopping");
        Ok(Response::new(tokio::spawn(responding).await.map_err(stopping)?.0))
    }

    async fn stream(
        &self,
        frames: Request<Streaming<pb::RequestFrame>>,
    ) -> Result<Response<Self::StreamStream>, Status> {
        let (security, token) = (self.security.clone(), token_of(&frames));
        let requests = frames_of(frames.into_inner(), |frame| {
            Some(Frame { id: frame.id, body: frame.request })
        });
        let encode = |Frame { id, body }| Ok(pb::ResponseFrame { id, response: body });
        let answers = gateway::serve(&self.node, requests, move || security.role_of(token));
        Ok(Response::new(messages_of(answers, encode).boxed()))
    }
}

#[tonic::async_trait]
impl peer_server::Peer for Services {
    type ExchangeStream = Answers<PeerFrame>;

    async fn exchange(
        &self,
        frames: Request<Streaming<PeerFrame>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let answers = self.node.serve_peer(frames_of(frames.into_inner(), decode));
        Ok(Response::new(messages_of(answers, encode).map(Ok).boxed()))
    }
}

fn encode<T: Serialize>(Frame { id, body }: Frame<T>) -> PeerFrame {
    PeerFrame { id, body: body.map(|body| codec::encode(&body).into()) }
}

fn decode<T: DeserializeOwned>(PeerFrame { id, body }: PeerFrame) -> Option<Frame<T>> {
    Some(Frame { id, body: body.map(|bytes| codec::decode(&bytes)).transpose().ok()? })
}

pub(super) struct GrpcPeers(pub Arc<Security>);

impl Dialer<PeerRequest, PeerResponse> for GrpcPeers {
    fn dial(
        &self,
        address: &str,
        requests: Frames<PeerRequest>,
    ) -> BoxFuture<'static, Result<Frames<PeerResponse>, DialError>> {
        let (address, messages) = (address.to_owned(), messages_of(requests, encode));
        let tls = self.0.certificates.as_ref().map(Certificates::connector);
        async move {
            let client = peer_client::PeerClient::new(grpc::connect(&address, tls).await?);
            let answers =
                client.max_decoding_message_size(PEER_MESSAGE_BYTES).exchange(messages).await;
            Ok(frames_of(grpc::accepted(&address, answers)?, decode))
        }
        .boxed()
    }
}
