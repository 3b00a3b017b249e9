//! The broker's sockets and its timer.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind::WouldBlock;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Buf;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, oneshot};
use tokio::task::{JoinHandle, spawn_local, yield_now};
use tokio::time::{sleep, sleep_until, timeout};

use super::connection::Connection;
use super::router::Router;
use crate::net::{self, Acceptor};
use crate::task::now;

/// How long clients get to receive the last messages.
pub const LINGER: Duration = Duration::from_millis(50);
/// Sockets that are no client's yet, or any more. One more pushes the oldest out, so that a port
/// scanner keeps nobody from connecting.
const MAX_STRANGERS: usize = 128;
/// How long a peer gets to read why its connection ends.
const FAREWELL: Duration = Duration::from_secs(1);

struct Broker {
    router: RefCell<Router>,
    /// A client has left, so a will or a session may have a new time.
    left: Notify,
}

/// Serves until `stop` is dropped. It must run on a `LocalSet`.
pub async fn run(listener: TcpListener, router: Router, stop: oneshot::Receiver<()>) {
    let broker = Rc::new(Broker { router: RefCell::new(router), left: Notify::new() });
    spawn_local(accept(listener, broker.clone()));
    spawn_local(expire(broker));
    let _ = stop.await;
    sleep(LINGER).await;
}

async fn accept(listener: TcpListener, broker: Rc<Broker>) {
    let mut sockets: Vec<(Rc<Cell<bool>>, JoinHandle<()>)> = Vec::new();
    let mut acceptor = Acceptor::new(listener, "the embedded broker");
    loop {
        let (socket, peer) = acceptor.next().await;
        sockets.retain(|(_, task)| !task.is_finished());
        let mut strangers = sockets.iter().filter(|(is_client, _)| !is_client.get());
        if let Some((_, oldest)) = strangers.next()
            && 1 + strangers.count() >= MAX_STRANGERS
        {
            oldest.abort();
        }
        let is_client = Rc::new(Cell::new(false));
        let task = spawn_local(serve(socket, peer, broker.clone(), is_client.clone()));
        sockets.push((is_client, task));
        // Lets it read its CONNECT before a burst of others can push it out.
        yield_now().await;
    }
}

async fn expire(broker: Rc<Broker>) {
    loop {
        let next = broker.router.borrow_mut().expire(now());
        tokio::select! {
            () = until(next) => {}
            () = broker.left.notified() => {}
        }
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time.into()).await,
        None => std::future::pending().await,
    }
}

async fn serve(
    mut socket: TcpStream,
    peer: SocketAddr,
    broker: Rc<Broker>,
    is_client: Rc<Cell<bool>>,
) {
    let _ = socket.set_nodelay(true);
    net::keep_alive(&socket);
    let mut connection = Connection::new(peer, now());
    while connection.advance(&mut broker.router.borrow_mut(), now()) {
        is_client.set(connection.is_admitted());
        tokio::select! {
            _ = socket.readable(), if connection.has_room() => {}
            _ = socket.writable(), if connection.output.has_remaining() => {}
            () = connection.news.notified() => {}
            () = until(connection.deadline()) => {}
        }
        if !exchange(&socket, &mut connection) {
            connection.on_hang_up(&mut broker.router.borrow_mut(), now());
            break;
        }
        // Subscribers get their turn before a fast publisher is read again.
        yield_now().await;
    }
    is_client.set(false);
    broker.left.notify_one();
    // Closing with input unread would reset the connection, and the peer could lose the reason.
    let farewell = async {
        socket.write_all_buf(&mut connection.output).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    let _ = timeout(FAREWELL, farewell).await;
}

/// Writes and reads what can be without waiting. False once the peer has gone.
fn exchange(socket: &TcpStream, connection: &mut Connection) -> bool {
    if connection.output.has_remaining() {
        match socket.try_write(connection.output.chunk()) {
            Ok(length) => connection.output.advance(length),
            Err(error) if error.kind() == WouldBlock => {}
            // A peer that takes nothing more may still have sent something.
            Err(_) => connection.output = Default::default(),
        }
    }
    if connection.has_room() {
        match socket.try_read_buf(&mut connection.input) {
            Ok(1..) => connection.on_input(now()),
            Err(error) if error.kind() == WouldBlock => {}
            Ok(0) | Err(_) => return false,
        }
    }
    true
}
