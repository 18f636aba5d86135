//! Accepting connections, with TLS or without.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tonic::transport::server::Connected;

use super::certificates::is_of_a_node;
use super::security::Security;
use crate::Node;

/// One more is closed at once.
const MAX_CONNECTIONS: u64 = 10_000;
/// Connections must leave this many file descriptors, or the log could not start its next file.
const DESCRIPTORS_KEPT: u64 = 512;
const HTTP_CONNECTIONS: usize = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Accepting fails while the process has no file descriptors left.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub(super) struct Connection {
    stream: Either<TcpStream, Box<tokio_rustls::server::TlsStream<TcpStream>>>,
    caller: Caller,
    _slot: OwnedSemaphorePermit,
}

/// What the handshake showed.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub may_be_peer: bool,
}

pub(super) fn accept(
    node: &Arc<Node>,
    listener: TcpListener,
    security: Arc<Security>,
) -> impl Stream<Item = io::Result<Connection>> + use<> {
    let (accepted, mut connections) = mpsc::channel(1);
    let (life, slots) = (node.life.clone(), Arc::new(Semaphore::new(connection_limit())));
    node.life.spawn(async move {
        loop {
            let Ok((tcp, _)) = listener.accept().await else {
                sleep(PAUSE_AFTER_FAILURE).await;
                continue;
            };
            let Ok(slot) = slots.clone().try_acquire_owned() else { continue };
            let (accepted, security) = (accepted.clone(), security.clone());
            life.spawn(async move {
                if let Ok(Ok(connection)) =
                    timeout(HANDSHAKE_TIMEOUT, greet(tcp, &security, slot)).await
                {
                    let _ = accepted.send(Ok(connection)).await;
                }
            });
        }
    });
    futures::stream::poll_fn(move |cx| connections.poll_recv(cx))
}

/// Raises the limit on open files as far as is of use, and returns the connections that it allows.
fn connection_limit() -> usize {
    let (limit, wanted) = (getrlimit(Resource::Nofile), MAX_CONNECTIONS + DESCRIPTORS_KEPT);
    if limit.current.is_some_and(|current| current < wanted) {
        let current = Some(limit.maximum.map_or(wanted, |most| most.min(wanted)));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(wanted);
    files.saturating_sub(DESCRIPTORS_KEPT).max(files / 4).min(MAX_CONNECTIONS) as usize
}

/// The listener for metrics and health. A connection beyond its few waits to be accepted.
pub(super) struct HttpListener(TcpListener, Arc<Semaphore>);

impl HttpListener {
    pub fn new(listener: TcpListener) -> Self {
        Self(listener, Arc::new(Semaphore::new(HTTP_CONNECTIONS)))
    }
}

impl axum::serve::Listener for HttpListener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        let _slot = self.1.clone().acquire_owned().await.expect("the semaphore is never closed");
        let (tcp, address) = axum::serve::Listener::accept(&mut self.0).await;
        (
            Connection { stream: Either::Left(tcp), caller: Caller { may_be_peer: false }, _slot },
            address,
        )
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

async fn greet(
    tcp: TcpStream,
    security: &Security,
    _slot: OwnedSemaphorePermit,
) -> io::Result<Connection> {
    tcp.set_nodelay(true)?;
    let Some(certificates) = &security.certificates else {
        return Ok(Connection {
            stream: Either::Left(tcp),
            caller: Caller { may_be_peer: true },
            _slot,
        });
    };
    let stream = certificates.acceptor().accept(tcp).await?;
    let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let caller = Caller { may_be_peer: shown.is_some_and(is_of_a_node) };
    Ok(Connection { stream: Either::Right(Box::new(stream)), caller, _slot })
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
