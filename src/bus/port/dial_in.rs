//! Device servers that dial in: one listening socket for each address, shared by the buses on it.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::endpoint::{Caller, Hello};
use crate::net::{self, Acceptor, Seldom};
use crate::protocol::hex;
use crate::task::Task;

const HELLO_WITHIN: Duration = Duration::from_secs(10);
/// How many callers may be waited on for their `hello`. One more replaces the oldest.
const MAX_STRANGERS: usize = 256;

/// A listening socket belongs to the process, so its buses find it here.
static SOCKETS: Mutex<Vec<(SocketAddr, Weak<Socket>)>> = Mutex::new(Vec::new());

struct Socket {
    buses: Arc<Buses>,
    _accepting: Task,
}

#[derive(Default)]
struct Buses {
    lines: Mutex<Vec<(Caller, Weak<Inner>)>>,
    refused: Mutex<Seldom>,
    /// Why the latest caller was turned away.
    last_refusal: Mutex<Option<String>>,
}

/// One bus's place at a listening socket. The socket closes with the last of them.
#[derive(Clone, Default)]
pub struct Line(Arc<Inner>);

#[derive(Default)]
struct Inner {
    socket: Mutex<Option<Arc<Socket>>>,
    /// The latest call that the bus has not taken.
    call: Mutex<Option<TcpStream>>,
    called: Notify,
}

impl Line {
    /// Starts to take this caller's calls, unless it does already.
    pub fn listen(&self, caller: &Caller) -> io::Result<()> {
        let mut own = self.0.socket.lock();
        if own.is_some() {
            return Ok(());
        }
        let mut sockets = SOCKETS.lock();
        sockets.retain(|(_, socket)| socket.strong_count() > 0);
        let shared = sockets.iter().find(|(address, _)| *address == caller.listen);
        let socket = match shared.and_then(|(_, socket)| socket.upgrade()) {
            Some(socket) => socket,
            None => {
                let listener = net::bind(caller.listen).map_err(io::Error::other)?;
                let buses = Arc::<Buses>::default();
                let accepting = Task::spawn(accept(listener, buses.clone()));
                let socket = Arc::new(Socket { buses, _accepting: accepting });
                sockets.push((caller.listen, Arc::downgrade(&socket)));
                socket
            }
        };
        socket.buses.lines.lock().push((caller.clone(), Arc::downgrade(&self.0)));
        *own = Some(socket);
        Ok(())
    }

    /// Safe to cancel.
    pub async fn call_waits(&self) {
        while self.0.call.lock().is_none() {
            self.0.called.notified().await;
        }
    }

    /// Safe to cancel.
    pub async fn next_call(&self) -> TcpStream {
        loop {
            self.call_waits().await;
            if let Some(stream) = self.0.call.lock().take() {
                return stream;
            }
        }
    }

    pub fn why_nobody(&self) -> String {
        let socket = self.0.socket.lock();
        match socket.as_ref().and_then(|socket| socket.buses.last_refusal.lock().clone()) {
            Some(why) => {
                format!("its device server has not dialled in; a caller was turned away: {why}")
            }
            None => "its device server has not dialled in".to_owned(),
        }
    }
}

async fn accept(listener: TcpListener, buses: Arc<Buses>) {
    let mut strangers: VecDeque<Task> = VecDeque::new();
    let mut acceptor = Acceptor::new(listener, "the port for device servers");
    loop {
        let (stream, peer) = acceptor.next().await;
        let expecting = buses.expecting(peer);
        if expecting.is_empty() {
            buses.refuse(peer, format!("{} is not in \"allow_from\"", peer.ip().to_canonical()));
            continue;
        }
        strangers.retain(|task| !task.has_ended());
        strangers.truncate(MAX_STRANGERS - 1);
        let buses = buses.clone();
        strangers.push_front(Task::spawn(async move {
            if let Err(why) = put_through(stream, expecting).await {
                buses.refuse(peer, why);
            }
        }));
    }
}

impl Buses {
    fn expecting(&self, peer: SocketAddr) -> Vec<(Option<Hello>, Weak<Inner>)> {
        let mut lines = self.lines.lock();
        lines.retain(|(_, line)| line.strong_count() > 0);
        let allows =
            |caller: &Caller| caller.allow_from.as_ref().is_none_or(|from| from.contain(peer.ip()));
        let allowing = lines.iter().filter(|(caller, _)| allows(caller));
        allowing.map(|(caller, line)| (caller.hello.clone(), line.clone())).collect()
    }

    fn refuse(&self, peer: SocketAddr, why: String) {
        if let Some(times) = self.refused.lock().is_due() {
            tracing::warn!(%peer, times, "turned a device server away: {why}");
        }
        *self.last_refusal.lock() = Some(why);
    }
}

/// Hands the call to the bus whose `hello` it starts with. It reads no byte beyond that.
async fn put_through(
    mut stream: TcpStream,
    expecting: Vec<(Option<Hello>, Weak<Inner>)>,
) -> Result<(), String> {
    let mut heard = Vec::new();
    let identify = async {
        loop {
            let fits =
                |hello: &Option<Hello>| hello.as_ref().is_none_or(|hello| hello.0.contains(&heard));
            if let Some((_, line)) = expecting.iter().find(|(hello, _)| fits(hello)) {
                return line.upgrade();
            }
            let mut forms =
                expecting.iter().flat_map(|(hello, _)| hello).flat_map(|hello| &hello.0);
            if !forms.any(|form| form.starts_with(&heard)) {
                // The rest shows the user what to write.
                let mut rest = [0; 64];
                let count = stream.try_read(&mut rest).unwrap_or(0);
                heard.extend(&rest[..count]);
                return None;
            }
            heard.push(stream.read_u8().await.ok()?);
        }
    };
    let Ok(Some(line)) = timeout(HELLO_WITHIN, identify).await else {
        return Err(match heard.is_empty() {
            true => "it sent no \"hello\"".to_owned(),
            false => format!("it began with {}, which is no bus's \"hello\"", hex::show(&heard)),
        });
    };
    *line.call.lock() = Some(stream);
    line.called.notify_one();
    Ok(())
}
