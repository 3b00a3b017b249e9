//! The one task that joins the sockets, the clock and the point store to the stack.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::SocketAddrV4;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::ReadBuf;
use tokio::sync::watch;
use tokio::time::{Sleep, sleep};

use super::outbox::{BEAT, To};
use super::settings::Settings;
use super::sockets::Sockets;
use super::stack::Stack;
use crate::net::{ListenError, Seldom};
use crate::point::{Device, Event, Observer, Plant, Roster, State};

/// More than the longest BACnet/IP datagram. A longer one is cut, and fails its length check.
const DATAGRAM_BYTES: usize = 2048;
/// How many datagrams are answered before the buses get the thread.
const TURN: usize = 16;
/// How long a stop waits for the last notifications to leave.
const STOP_WITHIN: Duration = Duration::from_secs(2);

pub struct Server {
    pub stack: Stack,
    /// `None` once stopped, or if a reload has lost both the old address and the new.
    pub sockets: Option<Sockets>,
    changes: Arc<Changes>,
    send_warnings: Seldom,
}

/// The devices whose samples have changed since the task last ran.
#[derive(Default)]
struct Changes {
    /// False while nobody subscribes, so that polling does not wake the task for nothing.
    are_wanted: AtomicBool,
    units: Mutex<BTreeSet<u8>>,
    task: AtomicWaker,
}

impl Observer for Changes {
    fn changed(&self, device: &Arc<Device>, _: &State, _: &[Event]) {
        if self.are_wanted.load(Ordering::Relaxed) {
            self.units.lock().extend(device.info.unit_id);
            self.task.wake();
        }
    }
}

pub async fn run(server: Arc<Mutex<Server>>, mut roster: watch::Receiver<Arc<Roster>>) {
    let mut timer = pin!(sleep(Duration::ZERO));
    loop {
        tokio::select! {
            biased;
            Ok(()) = roster.changed() => server.lock().stack.set_roster(&roster.borrow()),
            () = poll_fn(|context| server.lock().poll(context, timer.as_mut())) => {
                tokio::task::yield_now().await;
            }
        }
    }
}

/// Answers the writes that the stopping buses have ended, tells the subscribers, and frees the port.
/// Its task must have ended, so that it takes no new subscription.
pub async fn stop(server: &Mutex<Server>) {
    server.lock().stack.end_subscriptions();
    let until = Instant::now() + STOP_WITHIN;
    while server.lock().flush() && Instant::now() < until {
        sleep(BEAT).await;
    }
    server.lock().sockets = None;
}

impl Server {
    pub fn bind(settings: &Settings, plant: &Plant) -> Result<Self, ListenError> {
        let sockets = Some(Sockets::bind(settings.listen)?);
        let changes = Arc::<Changes>::default();
        plant.hub.observe(Arc::<Changes>::downgrade(&changes));
        let stack = Stack::new(settings.clone(), &plant.roster(), Instant::now());
        Ok(Self { stack, sockets, changes, send_warnings: Seldom::default() })
    }

    /// If the new address cannot be listened on, the other settings apply at the old one.
    pub fn reload(&mut self, settings: &Settings, roster: &Roster) -> Result<(), ListenError> {
        let moved = self.move_to(settings.listen);
        let listen = self.sockets.as_ref().map_or(settings.listen, |sockets| sockets.listen);
        let mut settings = Settings { listen, ..settings.clone() };
        if moved.is_err() {
            settings.rights.stay_closed(&self.stack.settings.rights);
        }
        self.stack.reload(settings, roster, Instant::now());
        self.changes.task.wake();
        moved
    }

    fn move_to(&mut self, new: SocketAddrV4) -> Result<(), ListenError> {
        let old = self.sockets.as_ref().map(|sockets| sockets.listen);
        if old == Some(new) {
            return Ok(());
        }
        let mut bound = Sockets::bind(new);
        // From 127.0.0.1 to 0.0.0.0, it is our own socket that is in the way.
        if let (Err(ListenError { cause, .. }), Some(old)) = (&bound, old)
            && cause.kind() == ErrorKind::AddrInUse
            && old.port() == new.port()
        {
            self.sockets = None;
            bound = Sockets::bind(new);
            if bound.is_err() {
                self.sockets = Some(Sockets::bind(old)?);
            }
        }
        self.sockets = Some(bound?);
        Ok(())
    }

    /// Sends what the pace allows. Tells whether last notifications are left.
    fn flush(&mut self) -> bool {
        let now = Instant::now();
        self.stack.work(&mut Context::from_waker(Waker::noop()), now);
        self.send(now);
        self.stack.out.has_farewells()
    }

    /// Does what there is to do. It is ready if more is left after one turn.
    fn poll(&mut self, context: &mut Context, mut timer: Pin<&mut Sleep>) -> Poll<()> {
        self.changes.task.register(context.waker());
        let now = Instant::now();
        let has_more = self.receive(context, now);
        self.changes.are_wanted.store(self.stack.subscriptions.count() > 0, Ordering::Relaxed);
        let changed = std::mem::take(&mut *self.changes.units.lock());
        changed.into_iter().for_each(|unit| self.stack.on_change(unit));
        let next = self.stack.work(context, now);
        self.send(now);
        let is_due = next.is_some_and(|next| {
            if timer.deadline() != next.into() {
                timer.as_mut().reset(next.into());
            }
            timer.poll(context).is_ready()
        });
        if has_more || is_due { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Tells whether it stopped before the sockets were empty.
    fn receive(&mut self, context: &mut Context, now: Instant) -> bool {
        let Some(sockets) = &mut self.sockets else { return false };
        let mut bytes = [0; DATAGRAM_BYTES];
        for _ in 0..TURN {
            let mut buffer = ReadBuf::new(&mut bytes);
            match sockets.poll_receive(context, &mut buffer) {
                Poll::Pending => return false,
                Poll::Ready(Some(from)) => self.stack.receive(from, buffer.filled(), now),
                Poll::Ready(None) => {}
            }
        }
        true
    }

    fn send(&mut self, now: Instant) {
        for (to, datagram) in std::mem::take(&mut self.stack.out.ready) {
            let Some(sockets) = &mut self.sockets else { return };
            if to == To::Subnets {
                sockets.refresh(now);
                self.stack.own_addresses = sockets.own_addresses();
            }
            if let Err(cause) =
                sockets.send(to, &datagram, self.stack.settings.rights.allow_from.as_ref())
            {
                self.stack.out.dropped += 1;
                if let Some(times) = self.send_warnings.is_due() {
                    tracing::warn!(?to, %cause, times, "cannot send a BACnet datagram");
                }
            }
        }
    }
}
