//! Accepts connections, and bounds their number and the time that a client may stall.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use axum::http::Request;
use axum::http::header::CONTENT_TYPE;
use axum::response::Response;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio_io_timeout::TimeoutWriter;

use crate::net;
use crate::task::Task;

pub const MAX_CONNECTIONS: usize = 64;
/// How long a request's head may take. It is also how long an idle connection is kept.
const HEAD_WITHIN: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 32 * 1024;
/// How long a client may take nothing of an answer.
const STALL: Duration = Duration::from_secs(30);

pub struct Server {
    pub address: SocketAddr,
    task: Task,
    closed: oneshot::Receiver<()>,
}

impl Server {
    pub fn start(listener: TcpListener, address: SocketAddr, router: Router) -> Self {
        let (open, closed) = oneshot::channel();
        let task = Task::vital("the web server", async move {
            let _open = open;
            accept(listener, router).await;
        });
        Self { address, task, closed }
    }

    /// Ends every connection, and returns once the port is free.
    pub async fn stop(self) {
        drop(self.task);
        let _ = self.closed.await;
    }
}

/// What a connection is doing. At the limit, the oldest of the least busy makes room, so idle
/// sockets shut out neither a health check nor an open page.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Closed,
    Unused,
    Idle,
    Answering,
    Streaming,
}

async fn accept(listener: TcpListener, router: Router) {
    let mut connections: Vec<(Arc<Mutex<Activity>>, Task)> = Vec::new();
    let mut acceptor = net::Acceptor::new(listener, "the web server");
    loop {
        let (socket, peer) = acceptor.next().await;
        connections.retain(|(activity, _)| *activity.lock() != Activity::Closed);
        if connections.len() >= MAX_CONNECTIONS {
            let least = (0..connections.len()).min_by_key(|at| *connections[*at].0.lock());
            drop(connections.remove(least.unwrap_or_default()));
        }
        let activity = Arc::new(Mutex::new(Activity::Unused));
        let task = Task::spawn(serve(socket, peer, router.clone(), activity.clone()));
        connections.push((activity, task));
        // Lets it read its request before a burst of others can push it out.
        tokio::task::yield_now().await;
    }
}

async fn serve(socket: TcpStream, peer: SocketAddr, router: Router, doing: Arc<Mutex<Activity>>) {
    let _ = socket.set_nodelay(true);
    // A phone that leaves the network would hold its stream until the send buffer filled.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(STALL));
    let mut socket = TimeoutWriter::new(socket);
    socket.set_timeout(Some(STALL));

    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<_>| {
        *doing.lock() = Activity::Answering;
        request.extensions_mut().insert(ConnectInfo(peer));
        router.call(request).inspect_ok(|response: &Response| {
            let kind = response.headers().get(CONTENT_TYPE);
            let streams = kind.is_some_and(|kind| kind == "text/event-stream");
            *doing.lock() = if streams { Activity::Streaming } else { Activity::Idle };
        })
    });
    // A client that breaks off or talks nonsense is no news for the log.
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_WITHIN)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(2 * MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(Box::pin(socket)), service)
        .await;
    *doing.lock() = Activity::Closed;
}
