//! What all our servers share: the address to listen on, and who may come in.

mod acceptor;
mod allow;
mod seldom;

use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub use acceptor::Acceptor;
pub use allow::{Networks, Rights, is_loopback};
pub use seldom::Seldom;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    pub address: SocketAddr,
    pub cause: std::io::Error,
}

/// Reads the value of a `listen` key. `example` is shown after a mistake.
pub fn parse_listen(text: &str, example: &str) -> Result<SocketAddr, String> {
    let address = text.trim().replace("localhost:", "127.0.0.1:").parse();
    address
        .map_err(|_| format!("{text:?} is not an IP address and port; write it like {example:?}"))
}

/// Listens, also on a port that a killed bridge has just left.
pub fn bind(address: SocketAddr) -> Result<TcpListener, ListenError> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(512)
    };
    listen().map_err(|cause| ListenError { address, cause })
}

/// Keeps a quiet connection in a firewall's table, and ends it within a minute once its peer has
/// vanished. A socket that does not take the option still works.
pub fn keep_alive(stream: &TcpStream) {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10))
        .with_retries(3);
    let _ = SockRef::from(stream).set_tcp_keepalive(&probes);
}
