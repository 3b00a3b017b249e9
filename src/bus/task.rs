//! The task that owns a port: it opens it, moves bytes, and opens it again when it is lost.
//!
//! It lasts as long as its port is in the site, whatever else a reload changes. So what it knows of
//! the line, such as a reply that may still come, is never lost.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};

use super::master::{Master, Step};
use super::port::{DialIn, Endpoint, Port};
use super::{Settings, Station};
use crate::point::{BusStatus, Command};
use crate::protocol::MAX_FRAME;
use crate::serial::PortError;
use crate::task::{Task, now};
use crate::timer::Timer;

/// The pauses before a port is opened again. The third failure in a row makes its devices offline.
const REOPEN_AFTER_MS: [u64; 6] = [0, 250, 500, 1000, 2000, 4000];
/// A port that lasted this long or carried a reply was a success: servers drop idle connections,
/// and some hang up after every reply.
const STEADY_AFTER: Duration = Duration::from_secs(2);
/// How long a stopping bus waits for the exchange under way.
const STOP_WITHIN: Duration = Duration::from_secs(1);

/// A running bus. Dropping it closes the port at once.
pub struct Bus {
    pub settings: Settings,
    pub status: Arc<BusStatus>,
    /// For the devices on it.
    pub commands: mpsc::UnboundedSender<Command>,
    orders: watch::Sender<Order>,
    /// Tells, once it has stopped, whether no reply can come any more.
    stopped: oneshot::Receiver<bool>,
    _task: Task,
}

#[derive(Clone)]
struct Order {
    settings: Settings,
    status: Arc<BusStatus>,
    stations: Vec<Station>,
}

impl Bus {
    /// The port is opened once there are stations. `may_hear_more` says that a killed process, or
    /// another bus, may have left a request unanswered on the line.
    pub fn start(settings: Settings, may_hear_more: bool) -> Self {
        let status = BusStatus::new(settings.name.clone(), settings.endpoint.to_string());
        let (commands, queue) = mpsc::unbounded_channel();
        let order =
            Order { settings: settings.clone(), status: status.clone(), stations: Vec::new() };
        let (orders, changes) = watch::channel(order);
        let runner = Runner {
            master: Master::new(status.clone(), now()),
            settings: settings.clone(),
            status: status.clone(),
            link: Link::Unused,
            dial_in: DialIn::default(),
            failures: 0,
            may_hear_more,
        };
        let (report, stopped) = oneshot::channel();
        let task = Task::spawn(async move {
            let _ = report.send(runner.run(queue, changes).await);
        });
        Self { settings, status, commands, orders, stopped, _task: task }
    }

    /// They apply with the next [`Self::set_stations`].
    pub fn set_settings(&mut self, settings: Settings) {
        let port = settings.endpoint.to_string();
        if (&self.status.name, &self.status.port) != (&settings.name, &port) {
            self.status = BusStatus::new(settings.name.clone(), port);
        }
        self.settings = settings;
    }

    /// Takes effect after the exchange under way. Stations whose device is the same as before carry
    /// on undisturbed.
    pub fn set_stations(&self, stations: Vec<Station>) {
        let (settings, status) = (self.settings.clone(), self.status.clone());
        self.orders.send_replace(Order { settings, status, stations });
    }

    /// Lets the exchange under way end, then closes the port. Tells whether the line is at rest.
    pub async fn stop(self) -> bool {
        drop(self.orders);
        self.stopped.await.unwrap_or(false)
    }
}

enum Link {
    /// No device needs the port, or not yet.
    Unused,
    Opening(Pin<Box<dyn Future<Output = Result<Port, PortError>> + Send>>),
    Open(Port, Instant),
}

enum News {
    Opened(Port),
    Bytes(usize),
}

impl Link {
    async fn next(&mut self, buffer: &mut [u8]) -> Result<News, PortError> {
        match self {
            Self::Unused => std::future::pending().await,
            Self::Opening(opening) => opening.await.map(News::Opened),
            Self::Open(port, _) => port.read(buffer).await.map(News::Bytes),
        }
    }
}

struct Runner {
    settings: Settings,
    status: Arc<BusStatus>,
    master: Master,
    link: Link,
    dial_in: DialIn,
    /// Times in a row that the port could not be opened, or was lost at once.
    failures: usize,
    may_hear_more: bool,
}

impl Runner {
    async fn run(
        mut self,
        mut queue: mpsc::UnboundedReceiver<Command>,
        mut orders: watch::Receiver<Order>,
    ) -> bool {
        let mut buffer = vec![0; MAX_FRAME];
        // A coarse timer would lose half a frame gap at every exchange. Modbus TCP has no gaps.
        let mut timer =
            if self.settings.endpoint.is_line() { Timer::fine() } else { Timer::coarse() };
        // While an order waits for the master to be idle, commands wait too: their device may be new.
        // So they do before the first order, while the sides are starting.
        let (mut ordered, mut takes_commands) = (false, false);
        let mut stop_by = None;
        loop {
            let time = now();
            self.master.expire(time);
            if ordered && orders.has_changed().is_err() {
                if self.master.is_idle() || time >= *stop_by.get_or_insert(time + STOP_WITHIN) {
                    return !self.master.may_hear_more(time);
                }
            } else if ordered && self.master.is_idle() {
                ordered = false;
                takes_commands = true;
                let order = orders.borrow_and_update().clone();
                self.obey(time, order);
            }
            let until = match self.master.step(time) {
                Step::Wait(until) => until.into_iter().chain(stop_by).min(),
                step => {
                    self.carry_out(step).await;
                    continue;
                }
            };
            self.status.counters.lock().due_by = until;
            // Bytes go ahead of the timer, so that a reply that is here is not timed out.
            tokio::select! {
                biased;
                _ = orders.changed(), if !ordered => ordered = true,
                Some(command) = queue.recv(), if takes_commands && !ordered => self.master.submit(now(), command),
                news = self.link.next(&mut buffer) => match news {
                    Ok(News::Bytes(count)) => self.master.receive(now(), &buffer[..count]),
                    Ok(News::Opened(port)) => self.on_open(port),
                    Err(error) => self.on_loss(&error),
                },
                () = timer.wait(until) => {}
            }
        }
    }

    fn obey(&mut self, now: Instant, Order { settings, status, stations }: Order) {
        let is_unused = stations.is_empty();
        let is_other_port =
            (&settings.endpoint, settings.rs485) != (&self.settings.endpoint, self.settings.rs485);
        if !Arc::ptr_eq(&status, &self.status) {
            *status.counters.lock() = self.status.counters.lock().clone();
        }
        self.master.configure(now, status.clone(), settings.timing, stations);
        self.settings = settings;
        self.status = status;
        if std::mem::take(&mut self.may_hear_more) {
            self.master.wait_out_unknown_request(now);
        }
        if is_unused || is_other_port {
            self.link = Link::Unused;
            self.dial_in = DialIn::default();
            self.failures = 0;
            self.master.on_close(now, false);
            self.status.counters.lock().open = false;
        }
        if !is_unused && matches!(self.link, Link::Unused) {
            self.reopen(Duration::ZERO);
        }
    }

    async fn carry_out(&mut self, step: Step) {
        match (step, &mut self.link) {
            (Step::Send(line), Link::Open(port, _)) => {
                if let Err(error) = port.send(line, self.master.request()).await {
                    self.on_loss(&error);
                }
            }
            (Step::Connect, _) => self.reopen(Duration::ZERO),
            (Step::CheckLink, Link::Open(port, _)) if port.needs_reopening() => {
                self.master.on_close(now(), false);
                self.reopen(Duration::ZERO);
            }
            _ => {}
        }
    }

    fn reopen(&mut self, pause: Duration) {
        if self.has_worked() {
            self.failures = 0;
        }
        let (endpoint, rs485, line) =
            (self.settings.endpoint.clone(), self.settings.rs485, self.master.first_line());
        let dial_in = self.dial_in.clone();
        self.link = Link::Opening(Box::pin(async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            Port::open(&endpoint, line, rs485, dial_in).await
        }));
    }

    fn on_open(&mut self, port: Port) {
        let now = now();
        self.link = Link::Open(port, now);
        let was_lost = {
            let mut counters = self.status.counters.lock();
            counters.open = true;
            counters.port_error.take().is_some()
        };
        // One failed connection is no reason to ask dead devices sooner.
        self.master.on_open(now, was_lost && self.failures > 1);
    }

    fn has_worked(&self) -> bool {
        matches!(self.link, Link::Open(_, since) if now() >= since + STEADY_AFTER || self.master.was_answered())
    }

    fn on_loss(&mut self, error: &PortError) {
        // A setting that the port refuses will be refused again, whatever else worked.
        let has_worked = self.has_worked() && !matches!(error, PortError::Setting { .. });
        let can_call_back = matches!(self.link, Link::Open(Port::Tcp(_), _));
        self.link = Link::Unused;
        if has_worked {
            self.failures = 0;
        }
        if can_call_back && (has_worked || self.master.asks_a_suspect()) {
            return self.master.on_hang_up(now());
        }
        // One line when it goes; the devices say when they are back.
        if self.failures == 2 {
            tracing::warn!(bus = self.settings.name, port = self.status.port, cause = %error, "cannot use the port; trying on");
        }
        {
            let mut counters = self.status.counters.lock();
            counters.open = false;
            counters.port_error = Some(error.to_string());
            counters.port_errors += 1;
        }
        let pause = match self.settings.endpoint {
            // Its caller sets the pace. The pause is for an address that is in use.
            Endpoint::Listen(_) => REOPEN_AFTER_MS[self.failures.min(1)],
            _ => REOPEN_AFTER_MS[self.failures.min(REOPEN_AFTER_MS.len() - 1)],
        };
        self.reopen(Duration::from_millis(pause));
        self.failures += 1;
        self.master.on_close(now(), self.failures > 2);
    }
}
