//! Reaches the broker, and decides when to try again.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::{proxy, websocket};
use crate::sides::mqtt::settings::{Connection, Proxy};

/// The longest time from the start of one attempt to the start of the next.
pub const MAX_GAP: Duration = Duration::from_secs(14);
/// A connection that lasted this long was sound, and its loss starts the delays afresh.
const SOUND_AFTER: Duration = Duration::from_secs(10);

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub type Socket = Box<dyn Duplex>;

/// Opens a stream of bytes to the broker. The simulation has its own.
pub type Connector = Arc<dyn Fn(&Connection) -> BoxFuture<'_, io::Result<Socket>> + Send + Sync>;

pub fn over_the_network() -> Connector {
    Arc::new(|connection| Box::pin(connect(connection)))
}

async fn connect(connection: &Connection) -> io::Result<Socket> {
    let mut socket: Socket = match &connection.proxy {
        Some(proxy) => Box::new(through(proxy, connection).await?),
        None => Box::new(reach(&connection.host, connection.port).await?),
    };
    if let Some(tls) = &connection.tls {
        let connector = TlsConnector::from(tls.config.clone());
        socket = Box::new(connector.connect(tls.server.clone(), socket).await?);
    }
    if let Some(url) = &connection.websocket {
        socket = Box::new(websocket::open(url.reveal(), socket).await?);
    }
    Ok(socket)
}

async fn through(proxy: &Proxy, connection: &Connection) -> io::Result<TcpStream> {
    let attempt = async {
        let mut tcp = reach(&proxy.host, proxy.port).await?;
        proxy::tunnel(&mut tcp, proxy, &connection.host, connection.port).await?;
        io::Result::Ok(tcp)
    };
    let blame =
        |error| io::Error::other(format!("the proxy {}:{}: {error}", proxy.host, proxy.port));
    attempt.await.map_err(blame)
}

async fn reach(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses: Vec<_> = lookup_host((host, port)).await?.collect();
    // An address that swallows packets, as IPv6 often does, must leave time for the others.
    let share = MAX_GAP / addresses.len().clamp(1, 4) as u32;
    let mut failure = io::Error::other("the host has no address");
    for address in addresses {
        match timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(tcp)) => {
                tcp.set_nodelay(true)?;
                // What the kernel holds can neither be overtaken nor, at QoS 0, be stored.
                #[cfg(target_os = "linux")]
                let _ = socket2::SockRef::from(&tcp).set_tcp_notsent_lowat(16 << 10);
                return Ok(tcp);
            }
            Ok(Err(error)) => failure = error,
            Err(elapsed) => failure = elapsed.into(),
        }
    }
    Err(failure)
}

/// Random delays that double, so that a fleet does not return to its broker all at once.
pub struct Backoff {
    /// The longest that the next delay can be.
    ceiling: Duration,
    random: fastrand::Rng,
}

impl Backoff {
    /// Short at first: at boot the broker may be a moment behind.
    pub fn new(random: fastrand::Rng) -> Self {
        Self { ceiling: Duration::from_millis(500), random }
    }

    /// When to try again after an attempt that began at `began`.
    pub fn after_failure(&mut self, began: Instant) -> Instant {
        let delay = self.ceiling.mul_f64(0.1 + 0.9 * self.random.f64());
        self.ceiling = MAX_GAP.min(self.ceiling * 2);
        began + delay
    }

    /// When to try again after losing a connection. Every bridge of a broker loses it at once.
    pub fn after_loss(&mut self, lasted: Duration, now: Instant) -> Instant {
        let first = Duration::from_secs(3);
        self.ceiling = if lasted >= SOUND_AFTER { first } else { self.ceiling.max(first) };
        self.after_failure(now)
    }

    /// When to try again while a message is under suspicion, and all else waits for the verdict.
    pub fn soon(&mut self, now: Instant) -> Instant {
        now + Duration::from_millis(self.random.u64(100..500))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fleet_returns_spread_out_and_never_waits_15_seconds() {
        let lost = Instant::now();
        let mut busiest = [0; 30];
        for seed in 0..1000 {
            let mut backoff = Backoff::new(fastrand::Rng::with_seed(seed));
            let mut at = backoff.after_loss(Duration::from_secs(3600), lost);
            busiest[(at - lost).as_millis() as usize / 100] += 1;
            for _ in 0..20 {
                let next = backoff.after_failure(at);
                assert!(next > at && next - at < Duration::from_secs(15));
                at = next;
            }
        }
        assert!(busiest.iter().all(|count| *count < 70), "{busiest:?}");
    }

    #[test]
    fn a_broker_that_drops_each_connection_is_not_hammered() {
        let mut backoff = Backoff::new(fastrand::Rng::with_seed(1));
        let now = Instant::now();
        let waited: Duration =
            (0..100).map(|_| backoff.after_loss(Duration::ZERO, now) - now).sum();
        assert!(waited > Duration::from_secs(500), "{waited:?}");
    }
}
