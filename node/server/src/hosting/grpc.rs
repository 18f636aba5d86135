//! The node's gRPC services, and its way of dialling those of others.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};
use troth_engine::codec;
use troth_wire::grpc::{self, WINDOW_BYTES, frames_of, messages_of};
use troth_wire::limits::MESSAGE_BYTES;
use troth_wire::link::{DialError, Dialer, Frame, Frames};
use troth_wire::pb::{self, peer_client, peer_server, troth_server};

use crate::{Node, PeerRequest, PeerResponse, gateway};

/// A client's message can grow on its way to a shard, and a snapshot's header holds every
/// prepared transaction.
const PEER_MESSAGE_BYTES: usize = 1 << 30;

pub(super) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let clients = troth_server::TrothServer::new(Services(node.clone()))
        .max_decoding_message_size(MESSAGE_BYTES);
    let peers = peer_server::PeerServer::new(Services(node.clone()))
        .max_decoding_message_size(PEER_MESSAGE_BYTES);
    let served = tonic::transport::Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .add_service(clients)
        .add_service(peers)
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    if let Err(error) = served.await {
        node.life.fail(format!("cannot accept connections: {error}"));
    }
}

struct Services(Arc<Node>);

type Answers<M> = BoxStream<'static, Result<M, Status>>;

#[tonic::async_trait]
impl troth_server::Troth for Services {
    type StreamStream = Answers<pb::ResponseFrame>;

    /// It runs as a task, so that a caller who hangs up cannot cut a commit short.
    async fn call(&self, request: Request<pb::Request>) -> Result<Response<pb::Response>, Status> {
        let response =
            tokio::spawn(gateway::respond(self.0.clone(), None, request.into_inner())).await;
        response.map(Response::new).map_err(|_| Status::unavailable("the node is stopping"))
    }

    async fn stream(
        &self,
        frames: Request<Streaming<pb::RequestFrame>>,
    ) -> Result<Response<Self::StreamStream>, Status> {
        let requests = frames_of(frames.into_inner(), |frame| {
            Some(Frame { id: frame.id, body: frame.request })
        });
        let encode = |Frame { id, body }| Ok(pb::ResponseFrame { id, response: body });
        Ok(Response::new(messages_of(self.0.serve_client(requests), encode).boxed()))
    }
}

#[tonic::async_trait]
impl peer_server::Peer for Services {
    type ExchangeStream = Answers<pb::PeerFrame>;

    async fn exchange(
        &self,
        frames: Request<Streaming<pb::PeerFrame>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let answers = self.0.serve_peer(frames_of(frames.into_inner(), decode));
        Ok(Response::new(messages_of(answers, encode).map(Ok).boxed()))
    }
}

fn encode<T: Serialize>(Frame { id, body }: Frame<T>) -> pb::PeerFrame {
    pb::PeerFrame { id, body: body.map(|body| codec::encode(&body).into()) }
}

fn decode<T: DeserializeOwned>(pb::PeerFrame { id, body }: pb::PeerFrame) -> Option<Frame<T>> {
    Some(Frame { id, body: body.map(|bytes| codec::decode(&bytes)).transpose().ok()? })
}

pub(super) struct GrpcPeers;

impl Dialer<PeerRequest, PeerResponse> for GrpcPeers {
    fn dial(
        &self,
        address: &str,
        requests: Frames<PeerRequest>,
    ) -> BoxFuture<'static, Result<Frames<PeerResponse>, DialError>> {
        let (address, messages) = (address.to_owned(), messages_of(requests, encode));
        async move {
            let client = peer_client::PeerClient::new(grpc::connect(&address).await?);
            let answers =
                client.max_decoding_message_size(PEER_MESSAGE_BYTES).exchange(messages).await;
            Ok(frames_of(grpc::accepted(&address, answers)?, decode))
        }
        .boxed()
    }
}
