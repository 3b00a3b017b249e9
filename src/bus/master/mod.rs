//! The master of one bus, as plain logic: it is handed the time, bytes and commands, and says
//! what to send and when to ask it again.

mod agenda;
mod concluding;
mod connection;
mod courtesy;
mod exchange;
mod hold_off;
mod job;
mod outcome;
mod poller;
mod pollers;
mod read_back;
mod readings;
mod sending;
mod splitting;
mod want;
mod writing;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use agenda::{Agenda, Turn};
use connection::{Connection, State};
use exchange::{Ending, Exchange, Probe, Purpose};
use hold_off::HoldOff;
pub use job::slack;
use poller::Poller;
use pollers::Pollers;
use want::Work;
use writing::Writing;

use super::{Station, Timing};
use crate::point::{BusStatus, Command};
use crate::protocol::{Found, Line, MAX_FRAME};

/// After so many exchanges in a row without a byte, the link itself is in doubt.
const SILENT_EXCHANGES: u32 = 3;
/// How long the line must be silent after stray bytes. USB adapters deliver in lumps 16 ms apart.
const AFTER_STRAY_BYTES: Duration = Duration::from_millis(20);
const MAX_WAIT_FOR_SILENCE: Duration = Duration::from_secs(1);

/// What the task is to do next.
pub enum Step {
    /// Send [`Master::request`] with these line settings.
    Send(Line),
    /// Open the port anew, then call [`Master::on_open`].
    Connect,
    /// Make sure that the port still leads somewhere, and drop what it has not sent.
    CheckLink,
    /// Nothing until then, or until something happens.
    Wait(Option<Instant>),
}

pub struct Master {
    status: Arc<BusStatus>,
    timing: Timing,
    pollers: Pollers,
    agenda: Agenda,
    writings: VecDeque<Writing>,
    exchange: Option<Exchange>,
    /// The turn whose reply is still to be acknowledged.
    owes_acknowledgement: Option<Turn>,
    request: Vec<u8>,
    heard: Vec<u8>,
    found: Vec<Found>,
    transaction: u16,
    connection: Connection,
    /// The turn that a new connection was made for, and when.
    connects_for: Option<(Turn, Instant)>,
    closed_at: Option<Instant>,
    /// They outlast the devices that caused them.
    hold_offs: Vec<HoldOff>,
    /// The longest that one missed reply takes the bus.
    longest_miss: Duration,
    /// The slowest that a gateway on it has said "no reply". No wait is briefer: the gateway would
    /// still be busy when the next request came.
    gateway_wait: Duration,
    /// Since when the line has been silent.
    quiet_since: Instant,
    /// When the next request may go out, and how far stray bytes may put that off.
    free_at: Instant,
    free_by: Option<Instant>,
    /// No value goes stale before this.
    next_stale: Option<Instant>,
    /// Whether a poller still waits for its held values.
    awaits_hand_over: bool,
    /// Whether the line gave the last answered request back. Unknown on a port just opened.
    echoes: Option<bool>,
    silent_exchanges: u32,
    doubts_link: bool,
}

impl Master {
    pub fn new(status: Arc<BusStatus>, now: Instant) -> Self {
        Self {
            status,
            timing: Timing::default(),
            pollers: Pollers::default(),
            agenda: Agenda::new(now),
            writings: VecDeque::new(),
            exchange: None,
            owes_acknowledgement: None,
            request: Vec::new(),
            heard: Vec::new(),
            found: Vec::new(),
            transaction: 0,
            connection: Connection::default(),
            connects_for: None,
            closed_at: None,
            hold_offs: Vec::new(),
            longest_miss: Duration::ZERO,
            gateway_wait: Duration::ZERO,
            quiet_since: now,
            free_at: now,
            free_by: None,
            next_stale: None,
            awaits_hand_over: false,
            echoes: None,
            silent_exchanges: 0,
            doubts_link: false,
        }
    }

    /// Whether no reply is awaited, so that the stations may change.
    pub fn is_idle(&self) -> bool {
        self.exchange.is_none() && self.owes_acknowledgement.is_none()
    }

    /// Whether any device has answered since the port was opened.
    pub fn was_answered(&self) -> bool {
        self.connection.replies > 0
    }

    /// Replaces the settings and the stations while idle. Stations that stay carry on.
    pub fn configure(
        &mut self,
        now: Instant,
        status: Arc<BusStatus>,
        timing: Timing,
        stations: Vec<Station>,
    ) {
        self.status = status;
        self.timing = timing;
        self.connects_for = None;
        let alone = stations.len() == 1;
        let timeout = stations.iter().map(|station| station.timeout).max().unwrap_or_default();
        self.longest_miss = timeout + timeout.max(timing.pause);
        let old = std::mem::take(&mut self.pollers).into_vec().into_iter();
        let mut old: HashMap<_, _> = old.map(|poller| (poller.station.device.id, poller)).collect();
        let mut pollers = Vec::new();
        for station in stations {
            let mut poller = old
                .remove(&station.device.id)
                .unwrap_or_else(|| Poller::new(now, self.held_off_until(now, &station), station));
            poller.set_company(now, alone, self.longest_miss);
            pollers.push(poller);
        }
        self.pollers = Pollers::new(pollers);
        self.awaits_hand_over = true;
        let pollers = &self.pollers;
        self.writings.retain_mut(|writing| writing.find_poller(pollers));
    }

    /// The line settings to open the port with.
    pub fn first_line(&self) -> Line {
        self.pollers.first().map_or(Line::DEFAULT, |poller| poller.station.line)
    }

    pub fn submit(&mut self, now: Instant, command: Command) {
        let mut writing = Writing::new(now, command);
        if writing.find_poller(&self.pollers) {
            self.writings.push_back(writing);
        }
    }

    pub fn on_open(&mut self, now: Instant, after_loss: bool) {
        self.connection.on_open(now);
        if let Some(closed_at) = self.closed_at.take() {
            self.agenda.on_pause(closed_at, now);
        }
        // A peer that hangs up after each reply cannot want a handshake on each connection.
        if !self.connection.is_one_shot(now) {
            self.pollers.iter_mut().for_each(|poller| poller.greeting = Default::default());
        }
        self.quiet_since = now;
        self.free_at = self.free_at.max(now + self.timing.connect_delay);
        if let Some((turn, since)) = self.connects_for {
            self.agenda.on_exchange(turn.queue, since, self.free_at);
        }
        if after_loss {
            self.pollers.iter_mut().for_each(|poller| poller.probe_soon(now));
        }
    }

    /// Ends the exchange under way as failed. `for_good` makes every device offline.
    pub fn on_close(&mut self, now: Instant, for_good: bool) {
        self.connection.on_failure();
        self.connects_for = None;
        self.closed_at.get_or_insert(now);
        self.echoes = None;
        self.owes_acknowledgement = None;
        if let Some(exchange) = self.exchange.take() {
            self.conclude(now, exchange, Ending::Lost);
        }
        if for_good {
            self.pollers.iter_mut().for_each(|poller| poller.give_up(now, "its port is not open"));
        }
    }

    /// Whether the exchange under way is with a device that has missed before, beside one that
    /// answers. Some gateways hang up where they should say that a device is silent.
    pub fn asks_a_suspect(&self) -> bool {
        let answers =
            |poller: &Poller| poller.heard_at.is_some() && poller.misses + poller.failures == 0;
        self.exchange.as_ref().is_some_and(|exchange| !answers(&self.pollers[exchange.poller]))
            && self.pollers.iter().any(answers)
    }

    /// Takes the peer's end of a connection that had worked. A read that met it is still due, and
    /// has not failed.
    pub fn on_hang_up(&mut self, now: Instant) {
        let is_a_miss = self.connection.is_second_try
            || (self.asks_a_suspect() && self.connection.replies == 0);
        self.connection.on_hang_up(now);
        self.owes_acknowledgement = None;
        let Some(exchange) = self.exchange.take() else { return };
        if exchange.purpose.is_a_command() || is_a_miss {
            self.conclude(now, exchange, Ending::Lost);
        } else {
            self.connection.is_second_try = true;
            self.hold_off(now, &exchange);
        }
    }

    pub fn request(&self) -> &[u8] {
        &self.request
    }

    /// The device that the exchange under way is with.
    #[cfg(test)]
    pub fn addressee(&self) -> Option<&crate::point::Device> {
        Some(&self.pollers[self.exchange.as_ref()?.poller].station.device)
    }

    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        self.silent_exchanges = 0;
        if self.exchange.is_none() {
            // Talking over a late reply would garble both, but endless noise must not stop the bus.
            let limit = *self.free_by.get_or_insert(now.max(self.free_at) + MAX_WAIT_FOR_SILENCE);
            self.quiet_since = limit.min(now);
            self.free_at = self.free_at.max(limit.min(now + AFTER_STRAY_BYTES));
            return self.trace_stray(bytes);
        }
        // Room for an echo, the longest reply, and as much junk again.
        let room = (3 * MAX_FRAME).saturating_sub(self.heard.len());
        self.heard.extend_from_slice(&bytes[..bytes.len().min(room)]);
        self.listen(now, false);
    }

    /// Ends the exchange under way if its time is up.
    pub fn expire(&mut self, now: Instant) {
        if self.exchange.as_ref().is_some_and(|exchange| now >= exchange.deadline) {
            self.listen(now, true);
        }
    }

    pub fn step(&mut self, now: Instant) -> Step {
        self.expire(now);
        if self.next_stale.is_some_and(|at| at <= now) {
            self.pollers.iter_mut().for_each(|poller| poller.age(now));
            self.next_stale = self.pollers.iter().filter_map(Poller::next_stale).min();
        }
        if self.awaits_hand_over {
            let waiting =
                self.pollers.iter_mut().map(|poller| poller.take_over(now)).filter(|done| !done);
            self.awaits_hand_over = waiting.count() > 0;
        }
        self.tend_writings(now);
        match self.next_step(now) {
            Step::Wait(until) => {
                Step::Wait([until, self.next_expiry(), self.next_stale].into_iter().flatten().min())
            }
            step => step,
        }
    }

    fn next_step(&mut self, now: Instant) -> Step {
        if self.exchange.as_ref().is_some_and(|exchange| exchange.probe == Probe::Due)
            && let Some(line) = self.start_probe(now)
        {
            return Step::Send(line);
        }
        if let Some(exchange) = &self.exchange {
            return Step::Wait(Some(exchange.deadline));
        }
        if let Some(step) = self.acknowledge(now) {
            return step;
        }
        if self.connection.state == State::Closed {
            return Step::Wait(None);
        }
        if std::mem::take(&mut self.doubts_link) {
            return Step::CheckLink;
        }
        let writes = self.writes_due();
        let at = now.max(self.free_at);
        // A connection that was made for a write is that write's: it may take only one request.
        let promised = self.connects_for.map(|(turn, _)| turn).filter(|turn| {
            turn.work == Work::Write && writes.get(&turn.poller).is_some_and(|due| *due <= at)
        });
        let outlook = self.pollers.outlook(at, &writes);
        let turn = match promised.map_or_else(|| self.agenda.choose(at, &self.pollers, outlook), Ok)
        {
            Ok(turn) => turn,
            Err(until) => return Step::Wait(until),
        };
        let goes_on =
            self.pollers[turn.poller].was_just_greeted() || self.is_amid_a_write(turn.poller);
        if self.connection.is_spent(now, turn.work == Work::Write && !goes_on) {
            self.connection.state = State::Closed;
            self.connects_for = Some((turn, now));
            return Step::Connect;
        }
        let silence = self.timing.silence_before(&self.pollers[turn.poller].station);
        let at = at.max(self.quiet_since + silence);
        if at > now {
            return Step::Wait(Some(at));
        }
        self.connects_for = None;
        self.take_turn(now, turn)
            .map_or(Step::Wait(Some(now + Duration::from_millis(1))), Step::Send)
    }

    fn take_turn(&mut self, now: Instant, turn: Turn) -> Option<Line> {
        if let Some(line) = self.greet(now, turn) {
            return Some(line);
        }
        match turn.work {
            Work::Read(job) => Some(self.start_read(now, turn, job, Purpose::Poll(job))),
            Work::Write => self.start_writing(now, turn),
        }
    }
}
