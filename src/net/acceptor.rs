//! Takes a listener's callers, and outlasts a shortage of file descriptors.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use super::Seldom;

/// Without a pause it would fail again at once. Descriptors come back as connections end.
const TRY_AGAIN: Duration = Duration::from_millis(250);

pub struct Acceptor {
    listener: TcpListener,
    /// What the log calls it, such as `the web server`.
    server: &'static str,
    failures: Seldom,
}

impl Acceptor {
    pub fn new(listener: TcpListener, server: &'static str) -> Self {
        Self { listener, server, failures: Seldom::default() }
    }

    pub async fn next(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            match self.listener.accept().await {
                Ok(caller) => return caller,
                Err(error) => {
                    if self.failures.is_due().is_some() {
                        tracing::warn!("{} cannot accept connections: {error}", self.server);
                    }
                    tokio::time::sleep(TRY_AGAIN).await;
                }
            }
        }
    }
}
