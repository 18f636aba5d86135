//! Loopback ports that nobody else is given.

use std::io;
use std::net::Ipv4Addr;

use tokio::net::TcpSocket;

/// A reserved port. It refuses connections until a process listens on it.
///
/// The reservation is a socket that is bound but never listens. Linux then hands the port to
/// nobody who asks for a free one, even while its node is down, yet lets the node bind it by
/// number, since both sockets set `SO_REUSEADDR`.
pub struct Port {
    address: String,
    _reservation: TcpSocket,
}

impl Port {
    /// Takes any free port.
    pub fn reserve() -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        socket.set_reuseaddr(true)?;
        Ok(Self { address: socket.local_addr()?.to_string(), _reservation: socket })
    }

    /// As `host:port`.
    pub fn address(&self) -> &str {
        &self.address
    }
}
