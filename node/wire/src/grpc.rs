//! Links over gRPC. Frames that are ready together leave in one write.

use std::future::ready;
use std::path::Path;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt, stream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::{Channel, Endpoint, Server, Uri};
use tonic::{Response, Status, Streaming};
use tower::ServiceExt;

use crate::limits::MESSAGE_BYTES;
use crate::link::{DialError, Dialer, Frame, Frames};
use crate::pb::{self, troth_client::TrothClient};
use crate::tls::Connector;
use crate::{Error, Result};

/// HTTP/2's flow-control window. Its default of 64 KiB would throttle large values.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// h2 hangs up once it holds one unread small frame for each 512 bytes of this. That must be more
/// than the calls that a link may have in flight.
const CONNECTION_WINDOW_BYTES: u32 = 10 << 20;

/// Shared among the addresses that a name resolves to.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Dials nodes as a client.
pub struct GrpcDialer {
    authorization: Option<MetadataValue<Ascii>>,
    tls: Option<Connector>,
}

impl GrpcDialer {
    pub fn new(token: Option<&str>) -> Result<Self> {
        let header = |token| {
            let mut header = MetadataValue::try_from(format!("Bearer {token}"))
                .map_err(|_| Error::invalid("a token may hold only printable ASCII characters"))?;
            header.set_sensitive(true);
            Result::Ok(header)
        };
        Ok(Self { authorization: token.map(header).transpose()?, tls: None })
    }

    /// Speaks TLS, and trusts the certificates in the file `ca`, or else those of the system.
    pub fn with_tls(self, ca: Option<&Path>) -> Result<Self> {
        Ok(self.through(Connector::for_client(ca)?))
    }

    pub fn through(self, tls: Connector) -> Self {
        Self { tls: Some(tls), ..self }
    }
}

impl Dialer<pb::Request, pb::Response> for GrpcDialer {
    fn dial(
        &self,
        address: &str,
        requests: Frames<pb::Request>,
    ) -> BoxFuture<'static, std::result::Result<Frames<pb::Response>, DialError>> {
        let encode = |Frame { id, body }| pb::RequestFrame { id, request: body };
        let mut call = tonic::Request::new(messages_of(requests, encode));
        if let Some(header) = &self.authorization {
            call.metadata_mut().insert("authorization", header.clone());
        }
        let (address, tls) = (address.to_owned(), self.tls.clone());
        async move {
            let client = TrothClient::new(connect(&address, tls).await?);
            let answers = client.max_decoding_message_size(MESSAGE_BYTES).stream(call).await;
            let answers = accepted(&address, answers)?;
            Ok(frames_of(answers, |frame| Some(Frame { id: frame.id, body: frame.response })))
        }
        .boxed()
    }
}

/// Opens a connection of its own to `address`.
pub async fn connect(
    address: &str,
    tls: Option<Connector>,
) -> std::result::Result<Channel, DialError> {
    let failed = |error: tonic::transport::Error| DialError::new(address, root_cause(&error));
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(failed)?
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let Some(tls) = tls else { return endpoint.connect_with_connector(tcp).await.map_err(failed) };
    let secured = tower::service_fn(move |uri: Uri| {
        let (tcp, tls) = (tcp.clone(), tls.clone());
        async move {
            let stream = tcp.oneshot(uri.clone()).await.map_err(std::io::Error::other)?;
            tls.secure(uri.host().unwrap_or_default(), stream.into_inner()).await.map(TokioIo::new)
        }
    });
    endpoint.connect_with_connector(secured).await.map_err(failed)
}

/// The other end of such connections.
pub fn server() -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
}

/// The stream of answers, if what took the connection also took the call.
pub fn accepted<M>(
    address: &str,
    response: std::result::Result<Response<Streaming<M>>, Status>,
) -> std::result::Result<Streaming<M>, DialError> {
    let is_grpc = |kind: &MetadataValue<Ascii>| kind.as_bytes().starts_with(b"application/grpc");
    let detail = match response {
        Ok(response) if response.metadata().get("content-type").is_some_and(is_grpc) => {
            return Ok(response.into_inner());
        }
        Ok(_) => "it speaks plain HTTP".to_owned(),
        Err(status) if status.code() == tonic::Code::Unauthenticated => {
            return Err(DialError { is_denied: true, ..DialError::new(address, status.message()) });
        }
        Err(status) => root_cause(&status),
    };
    let cause = "what listens there is not a Troth node, or is one that wants troths://";
    Err(DialError::new(address, format!("{cause} ({detail})")))
}

/// Frames as the messages of a gRPC stream.
///
/// The first frame after a lull waits until the other tasks that are ready have run, so that what
/// they send leaves in the same write. On an idle runtime that takes no time.
pub fn messages_of<T: Send + 'static, M: 'static>(
    frames: Frames<T>,
    encode: fn(Frame<T>) -> M,
) -> impl Stream<Item = M> + Send + use<T, M> {
    let frames = stream::unfold(frames, |mut frames| async {
        let frame = match frames.next().now_or_never() {
            Some(ready) => ready?,
            None => {
                let first = frames.next().await?;
                tokio::task::yield_now().await;
                first
            }
        };
        Some((frame, frames))
    });
    let mut frames = frames.fuse().boxed();
    stream::poll_fn(move |cx| frames.poll_next_unpin(cx).map(|frame| frame.map(encode)))
}

/// The frames of a gRPC stream, up to its first error or undecodable message.
pub fn frames_of<M: Send + 'static, T: Send + 'static>(
    messages: Streaming<M>,
    decode: fn(M) -> Option<Frame<T>>,
) -> Frames<T> {
    messages.scan((), move |(), message| ready(message.ok().and_then(decode))).boxed()
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use futures::stream::BoxStream;
    use tonic::transport::server::TcpIncoming;

    use super::*;
    use crate::link::CALLS_IN_FLIGHT;
    use crate::peer::PeerFrame;
    use crate::peer::peer_client::PeerClient;
    use crate::peer::peer_server::{Peer, PeerServer};

    struct Echo;

    #[tonic::async_trait]
    impl Peer for Echo {
        type ExchangeStream = BoxStream<'static, std::result::Result<PeerFrame, Status>>;

        async fn exchange(
            &self,
            call: tonic::Request<Streaming<PeerFrame>>,
        ) -> std::result::Result<Response<Self::ExchangeStream>, Status> {
            let singly = call.into_inner().then(|frame| tokio::task::yield_now().map(|()| frame));
            Ok(Response::new(singly.boxed()))
        }
    }

    #[tokio::test]
    async fn a_connection_holds_the_unread_answers_to_all_calls_in_flight() {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = incoming.local_addr().unwrap().to_string();
        tokio::spawn(server().serve_with_incoming(PeerServer::new(Echo), incoming));
        let calls = stream::iter(1..=CALLS_IN_FLIGHT as u64).map(|id| PeerFrame { id, body: None });
        let mut client = PeerClient::new(connect(&address, None).await.unwrap());
        let answers = client.exchange(calls).await.unwrap().into_inner();

        // The runtime has one thread, so each turn lets at most one answer be sent.
        for _ in 0..4 * CALLS_IN_FLIGHT {
            tokio::task::yield_now().await;
        }
        assert_eq!(answers.map(|answer| answer.unwrap()).count().await, CALLS_IN_FLIGHT);
    }
}
