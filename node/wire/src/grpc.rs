//! Links over gRPC. Frames that are ready together leave in one write.

use std::future::ready;
use std::iter;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt, stream};
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::{Channel, Endpoint};
use tonic::{Response, Status, Streaming};

use crate::limits::MESSAGE_BYTES;
use crate::link::{DialError, Dialer, Frame, Frames};
use crate::pb::{self, troth_client::TrothClient};
use crate::{Error, Result};

/// HTTP/2's flow-control window. Its default of 64 KiB would throttle large values.
pub const WINDOW_BYTES: u32 = 4 << 20;

const BATCH_FRAMES: usize = 256;

/// Shared among the addresses that a name resolves to.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Dials nodes as a client.
pub struct GrpcDialer {
    authorization: Option<MetadataValue<Ascii>>,
}

impl GrpcDialer {
    pub fn new(token: Option<&str>) -> Result<Self> {
        let header = |token| {
            let mut header = MetadataValue::try_from(format!("Bearer {token}"))
                .map_err(|_| Error::invalid("a token may hold only printable ASCII characters"))?;
            header.set_sensitive(true);
            Result::Ok(header)
        };
        Ok(Self { authorization: token.map(header).transpose()? })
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
        let address = address.to_owned();
        async move {
            let client = TrothClient::new(connect(&address).await?);
            let answers = client.max_decoding_message_size(MESSAGE_BYTES).stream(call).await;
            let answers = accepted(&address, answers)?;
            Ok(frames_of(answers, |frame| Some(Frame { id: frame.id, body: frame.response })))
        }
        .boxed()
    }
}

/// Opens a connection of its own to `address`.
pub async fn connect(address: &str) -> std::result::Result<Channel, DialError> {
    let failed = |error: tonic::transport::Error| DialError {
        address: address.to_owned(),
        cause: root_cause(&error),
    };
    Endpoint::from_shared(format!("http://{address}"))
        .map_err(failed)?
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .connect()
        .await
        .map_err(failed)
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
        Err(status) => root_cause(&status),
    };
    let cause = format!("what listens there is not a Troth node ({detail})");
    Err(DialError { address: address.to_owned(), cause })
}

/// Frames as the messages of a gRPC stream.
///
/// The first frame after a lull waits until the other tasks that are ready have run, so that what
/// they send leaves in the same write. On an idle runtime that takes no time.
pub fn messages_of<T: Send + 'static, M: 'static>(
    frames: Frames<T>,
    encode: fn(Frame<T>) -> M,
) -> impl Stream<Item = M> + Send + use<T, M> {
    let batches = stream::unfold(frames.fuse(), |mut frames| async {
        let mut batch = vec![frames.next().await?];
        tokio::task::yield_now().await;
        batch.extend(iter::from_fn(|| frames.next().now_or_never()?).take(BATCH_FRAMES));
        Some((stream::iter(batch), frames))
    });
    let mut frames = batches.flatten().boxed();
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
