//! The one task that accepts clients and takes reloads.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};

use super::clients::Clients;
use super::connection::Shared;
use super::listener::{Framing, Listener};
use super::rtu::serial;
use super::status::Status;
use super::units::Units;
use crate::net::Seldom;
use crate::point::{Plant, Posted, Roster};
use crate::sides::StartError;
use crate::sides::modbus::settings::Settings;

/// The pause after a failed accept, which would otherwise fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a client may take over its first request while file descriptors are short.
const GRACE: Duration = Duration::from_millis(500);

pub enum Order {
    Reload(Box<Settings>, oneshot::Sender<Result<(), StartError>>),
    Stop(oneshot::Sender<()>),
}

pub struct Server {
    settings: Settings,
    plant: Arc<Plant>,
    roster: watch::Receiver<Arc<Roster>>,
    shared: Arc<Shared>,
    tcp: Listener,
    rtu: Listener,
    serial: Option<serial::Server>,
    clients: Clients,
    status: Arc<Status>,
    /// `None` while it serves a serial port alone.
    posted: Option<Posted>,
    accept_after: Option<Instant>,
    accept_failures: Seldom,
}

impl Server {
    pub fn bind(settings: Settings, plant: Arc<Plant>) -> Result<Self, StartError> {
        let status = Arc::<Status>::default();
        let roster = plant.watch_roster();
        let units = Units::new(&plant, settings.map.clone()).into();
        let shared = Arc::new(Shared { units, turns: 0.into() });
        let mut server = Self {
            clients: Clients::new(status.clone(), shared.clone()),
            status,
            settings,
            plant,
            roster,
            shared,
            tcp: Listener::closed(Framing::Tcp),
            rtu: Listener::closed(Framing::Rtu),
            serial: None,
            posted: None,
            accept_after: None,
            accept_failures: Seldom::default(),
        };
        server.listen()?;
        Ok(server)
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut looked = Instant::now();
        loop {
            // Looking now and then spares each request a timer. It is late by a fifth at most.
            let timeout = self.settings.idle_timeout.filter(|_| !self.clients.is_empty());
            let look = timeout.map(|time| looked + (time / 10).max(Duration::from_millis(10)));
            tokio::select! {
                biased;
                Ok(()) = self.roster.changed() => self.rebuild(),
                Some(order) = orders.recv() => match order {
                    Order::Reload(settings, reply) => drop(reply.send(self.reload(*settings))),
                    Order::Stop(reply) => {
                        self.stop().await;
                        let _ = reply.send(());
                    }
                },
                () = self.clients.reap() => {}
                () = at(look) => {
                    looked = Instant::now();
                    self.clients.close_idle(timeout.unwrap_or(Duration::MAX));
                }
                accepted = accept(&self.tcp, &self.rtu, self.accept_after) => {
                    self.accepted(accepted);
                    // Lets a replaced client's socket close before the next one is opened.
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn accepted(&mut self, accepted: io::Result<(TcpStream, SocketAddr, Framing)>) {
        self.accept_after = None;
        match accepted {
            Ok((stream, peer, framing)) => {
                self.clients.admit(stream, peer, framing, &self.settings)
            }
            Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                if let Some(times) = self.accept_failures.is_due() {
                    tracing::warn!(%cause, times, "cannot accept Modbus clients; those connected are still served");
                }
                if matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                    self.clients.close_silent(GRACE);
                }
                self.accept_after = Some(Instant::now() + ACCEPT_PAUSE);
            }
        }
    }

    fn rebuild(&mut self) {
        *self.shared.units.lock() = Units::new(&self.plant, self.settings.map.clone());
    }

    fn reload(&mut self, settings: Settings) -> Result<(), StartError> {
        let old = std::mem::replace(&mut self.settings, settings);
        self.rebuild();
        let moved = self.listen();
        if moved.is_err() {
            self.settings.rights.stay_closed(&old.rights);
        }
        self.clients.review(&self.settings);
        moved
    }

    /// Opens, moves and closes the listeners and the serial port, as the settings have them.
    fn listen(&mut self) -> Result<(), StartError> {
        // One that is to close goes first, because the other may want its port.
        if self.settings.listen_rtu.is_none() {
            self.rtu.close();
        }
        let moves =
            [self.tcp.move_to(self.settings.listen), self.rtu.move_to(self.settings.listen_rtu)];
        let rtu = self.rtu.address().map(|address| format!("{address} (RTU)"));
        let tcp = self.tcp.address().map(|address| address.to_string());
        *self.status.listening.lock() = tcp.into_iter().chain(rtu).collect();
        if self.settings.listen.or(self.settings.listen_rtu).is_none() {
            self.posted = None;
        } else if self.posted.is_none() {
            self.posted = Some(self.plant.board.post(self.status.clone()));
        }
        let wanted = self.settings.serial.as_ref();
        if self.serial.as_ref().map(|serial| &serial.settings) != wanted {
            self.serial = None;
            let start =
                |settings| serial::Server::start(settings, self.shared.clone(), &self.plant.board);
            self.serial = wanted.map(start);
        }
        StartError::gather(moves.map(|moved| Ok(moved?)))
    }

    async fn stop(&mut self) {
        self.tcp.close();
        self.rtu.close();
        self.serial = None;
        self.posted = None;
        self.clients.close_all().await;
        // Lets the serial port's cancelled task close it.
        tokio::task::yield_now().await;
    }
}

async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => pending().await,
    }
}

async fn accept(
    tcp: &Listener,
    rtu: &Listener,
    after: Option<Instant>,
) -> io::Result<(TcpStream, SocketAddr, Framing)> {
    if let Some(time) = after {
        sleep_until(time).await;
    }
    tokio::select! {
        accepted = tcp.accept() => accepted,
        accepted = rtu.accept() => accepted,
    }
}
