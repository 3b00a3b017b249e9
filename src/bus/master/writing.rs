//! Carries commands out: guard, send, confirm. No write is ever sent twice.

use std::time::{Duration, Instant};

use super::Master;
use super::agenda::Turn;
use super::exchange::{Ending, Exchange, Purpose, Request};
use super::poller::Poller;
use super::pollers::WritesDue;
use super::read_back::ReadBack;
use super::sending::Sending;
use super::want::Work;
use crate::bus::Held;
use crate::point::{Command, Failure, Quality, Value, WriteError};
use crate::protocol::{Answer, Found, Line};

/// How long each further step of a command may wait for the bus, beyond one missed reply.
const STEP_WITHIN: Duration = Duration::from_secs(10);
/// No step begins later than this after the command's arrival.
const END_WITHIN: Duration = Duration::from_secs(120);
/// So many writes in a row of the value that a point has are a SCADA that writes in cycles.
const REWRITES: u32 = 10;

/// A command under way. Its values are written frame by frame, its held values first.
pub struct Writing {
    pub command: Command,
    pub poller: usize,
    /// The values still to be confirmed, the next one last.
    pub left: Vec<(usize, Value)>,
    /// So many of the last of them go in the frame that is under way.
    pub in_frame: usize,
    pub stage: Stage,
    /// When it may go on.
    pub at: Instant,
    end_by: Instant,
}

pub enum Stage {
    /// The next value has not been looked at.
    New,
    /// This point must be read first.
    Guard(usize),
    /// The device seems to have the value already. A read tells whether it has.
    Compare,
    /// Held values go out with the read that repeats them.
    Hold,
    Send(Sending),
    Verify(ReadBack),
}

impl Writing {
    pub fn new(now: Instant, command: Command) -> Self {
        let left = command.values.iter().rev().cloned().collect();
        Self {
            command,
            poller: 0,
            left,
            in_frame: 0,
            stage: Stage::New,
            at: now,
            end_by: now + END_WITHIN,
        }
    }

    /// Whether its device is on this bus.
    pub fn find_poller(&mut self, pollers: &[Poller]) -> bool {
        let found =
            pollers.iter().position(|poller| poller.station.device.id == self.command.device.id);
        found.map(|index| self.poller = index).is_some()
    }

    /// The values of the frame that is under way.
    pub fn batch(&self) -> &[(usize, Value)] {
        &self.left[self.left.len() - self.in_frame..]
    }

    /// Makes these values the next, as one frame.
    fn take_batch(&mut self, belongs: impl Fn(&(usize, Value)) -> bool) {
        self.left.sort_by_key(&belongs);
        self.in_frame = self.left.iter().filter(|value| belongs(value)).count();
    }

    /// Whether the device may have the values of the frame that is under way.
    pub fn may_be_sent(&self) -> bool {
        match &self.stage {
            Stage::Send(sending) => sending.may_be_sent(),
            stage => matches!(stage, Stage::Verify(_)),
        }
    }

    /// When it fails if it has not gone on.
    fn expiry(&self, longest_miss: Duration) -> Instant {
        match self.command.started {
            false => self.command.start_by,
            true => self.end_by.min(self.at + STEP_WITHIN + longest_miss),
        }
    }

    /// Whether the device's latest reading is the next value, so that writing it changes nothing.
    fn seems_unchanged(&self, poller: &Poller) -> bool {
        let (Some((point, value)), device) = (self.left.last(), &poller.station.device) else {
            return false;
        };
        let adapter = &poller.station.adapter;
        adapter.reads_back(*point)
            && !device.model.points[*point].trigger
            && self.new_held(poller).is_none()
            && device.state().samples[*point]
                .value()
                .is_some_and(|shown| adapter.shows(*point, value, shown))
    }

    /// The held values once this command's are applied, if it has any left.
    fn new_held(&self, poller: &Poller) -> Option<Held> {
        let own = self.left.iter().filter(|(point, _)| poller.station.adapter.held.contains(point));
        let mut own = own.cloned().peekable();
        own.peek().is_some().then(|| poller.held.clone().into_iter().chain(own).collect())
    }

    /// Readies the frame of the next value, with all of the command's values that it holds.
    fn start_frame(&mut self, poller: &mut Poller) -> Result<Stage, Failure> {
        let (adapter, is_held) = (poller.station.adapter.clone(), self.new_held(poller).is_some());
        let mut points = self.left.iter().rev().map(|(point, _)| *point);
        let next = points.find(|point| !is_held || adapter.held.contains(point));
        let unwritable = || Failure::new(WriteError::ReadOnly, "the point has no write");
        let next = next.ok_or_else(unwritable)?;
        let is_rewrite = !poller.station.tuning.skip_unchanged && self.seems_unchanged(poller);
        self.take_batch(|(point, _)| adapter.share_a_frame(next, *point));
        if is_held {
            return Ok(Stage::Hold);
        }
        count_rewrite(poller, next, is_rewrite);
        Sending::new(poller, self.batch(), true).map(Stage::Send).ok_or_else(unwritable)
    }

    /// Decides how the next value starts, or why it cannot.
    fn prepare(&mut self, poller: &mut Poller) -> Result<Stage, Failure> {
        let (adapter, device) = (&poller.station.adapter, &poller.station.device);
        adapter.check_complete(&self.command.values)?;
        if let Some(held) = self.new_held(poller) {
            adapter.check_held(&held)?;
        }
        // Every guard is looked at before the first value goes out.
        for (point, _) in &self.left {
            let Some(guard) = adapter.writes.get(point).and_then(|write| write.guard) else {
                continue;
            };
            let quality = device.state().samples[guard].quality();
            match (quality, poller.job_giving(guard)) {
                (Quality::Good, _) => {}
                (Quality::Waiting | Quality::Stale, Some(_)) if !matches!(self.stage, Stage::Guard(read) if read == guard) =>
                {
                    return Ok(Stage::Guard(guard));
                }
                _ => {
                    let hint = adapter.hints.get(&guard).filter(|_| quality == Quality::Fault);
                    let hint = hint.map(|hint| format!(": {hint}")).unwrap_or_default();
                    let [name, guard] =
                        [*point, guard].map(|point| &device.model.points[point].name);
                    let message =
                        format!("{name} is not written while {guard} is {}{hint}", quality.name());
                    return Err(Failure::new(WriteError::Refused, message));
                }
            }
        }
        let may_skip = poller.station.tuning.skip_unchanged && self.seems_unchanged(poller);
        if may_skip {
            poller.restart_reads();
            return Ok(Stage::Compare);
        }
        self.start_frame(poller)
    }
}

impl Master {
    /// Each device's first command, by its index among all.
    fn first_writings(&self) -> impl Iterator<Item = (usize, &Writing)> {
        let mut seen = std::collections::BTreeSet::new();
        self.writings.iter().enumerate().filter(move |(_, writing)| seen.insert(writing.poller))
    }

    pub(super) fn writing_of(&self, poller: usize) -> Option<usize> {
        self.writings.iter().position(|writing| writing.poller == poller)
    }

    /// Whether the exchange under way is this command's.
    fn is_on_the_line(&self, index: usize) -> bool {
        let own = |exchange: &Exchange| {
            exchange.turn.work == Work::Write && self.writing_of(exchange.poller) == Some(index)
        };
        self.exchange.as_ref().is_some_and(own)
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        let waiting =
            self.writings.iter().enumerate().filter(|(index, _)| !self.is_on_the_line(*index));
        waiting.map(|(_, writing)| writing.expiry(self.longest_miss)).min()
    }

    /// Ends the commands that have run out of time, and readies new ones.
    pub(super) fn tend_writings(&mut self, now: Instant) {
        if self.writings.is_empty() {
            return;
        }
        for index in (0..self.writings.len()).rev() {
            let writing = &self.writings[index];
            if now < writing.expiry(self.longest_miss) || self.is_on_the_line(index) {
                continue;
            }
            let obstacle = match self.connection.state {
                super::State::Closed => "the port was not open",
                _ if self.pollers[writing.poller].is_silent() => "the device did not answer",
                _ => "the bus was not free",
            };
            if writing.may_be_sent() {
                self.fail_unsure(now, index, &format!("the write was sent, but then {obstacle}"));
            } else if writing.command.started {
                self.fail(
                    index,
                    WriteError::Busy,
                    format!("{obstacle}; the other values were not sent"),
                );
            } else if let Some(writing) = self.writings.remove(index) {
                writing.command.too_late(obstacle);
            }
        }
        loop {
            let is_new = |(_, writing): &(usize, &Writing)| {
                matches!(writing.stage, Stage::New) && self.pollers[writing.poller].has_its_values()
            };
            let Some((index, _)) = self.first_writings().find(is_new) else { return };
            self.ready(index);
        }
    }

    fn ready(&mut self, index: usize) {
        let writing = &mut self.writings[index];
        match writing.prepare(&mut self.pollers[writing.poller]) {
            Ok(stage) => writing.stage = stage,
            Err(failure) => self.fail(index, failure.error, failure.message),
        }
    }

    pub(super) fn writes_due(&self) -> WritesDue {
        if self.writings.is_empty() {
            return WritesDue::new();
        }
        self.first_writings().map(|(_, writing)| (writing.poller, writing.at)).collect()
    }

    /// Whether this poller's command is between two exchanges of one frame.
    pub(super) fn is_amid_a_write(&self, poller: usize) -> bool {
        let stage = self.writing_of(poller).map(|index| &self.writings[index].stage);
        matches!(stage, Some(Stage::Send(sending)) if sending.is_under_way())
    }

    pub(super) fn start_writing(&mut self, now: Instant, turn: Turn) -> Option<Line> {
        let index = self.writing_of(turn.poller)?;
        let (writing, poller) = (&mut self.writings[index], &self.pollers[turn.poller]);
        let (point, _) = *writing.left.last()?;
        let job = match writing.stage {
            Stage::New => return None,
            Stage::Guard(guard) => poller.job_giving(guard),
            Stage::Verify(_) if !poller.station.adapter.reads_back(point) => poller.plain_job(),
            Stage::Compare | Stage::Verify(_) => poller.job_giving(point),
            Stage::Send(_) => return self.send(now, turn, index),
            Stage::Hold => {
                let job = poller.job_holding(point)?;
                let values =
                    poller.held.clone().into_iter().chain(writing.batch().to_vec()).collect();
                let request =
                    Request::new(Purpose::Write(Some(job)), poller.jobs[job].read.query.clone());
                writing.command.started = true;
                return Some(self.start(now, turn, Request { values, ..request }));
            }
        };
        let Some(job) = job else {
            self.fail_unsure(now, index, "the write was sent, but no read can confirm it");
            return None;
        };
        Some(self.start_read(now, turn, job, Purpose::Check(job)))
    }

    /// Puts the held values that the device has acknowledged in force, ahead of showing them.
    pub(super) fn on_held_ack(&mut self, now: Instant, exchange: &Exchange) {
        let poller = &mut self.pollers[exchange.poller];
        poller.held = exchange.values.clone();
        let device = &poller.station.device;
        device.hold(&poller.held);
        let saved = poller.driver.as_ref().map(|driver| driver.set(&device.model, &poller.held));
        if let Some((index, saved)) = self.writing_of(exchange.poller).zip(saved) {
            self.writings[index].command.await_save(now, saved);
        }
    }

    /// Takes the end of an exchange that sent new held values.
    pub(super) fn on_held_reply(&mut self, now: Instant, poller: usize, ending: &Ending) {
        let Some(index) = self.writing_of(poller) else { return };
        match ending {
            Ending::Reply { answer: Answer::Data, .. } => self.confirm(now, index, |_| true),
            Ending::Reply { answer: Answer::Altered, .. } => {
                self.pollers[poller].read_again(now, |read| read.held);
                self.fail(index, WriteError::NotApplied, "the device acknowledged another value");
            }
            Ending::Reply { answer, .. } => {
                let objection = self.pollers[poller].station.adapter.objection(*answer);
                self.fail(index, WriteError::Refused, format!("the device refused: {objection}"));
            }
            _ => self.fail_unsure(now, index, "the device did not acknowledge"),
        }
    }

    /// Takes the end of a read on a command's behalf, and what it has found.
    pub(super) fn on_check(
        &mut self,
        now: Instant,
        poller: usize,
        ending: &Ending,
        found: &[Found],
    ) {
        let Some(index) = self.writing_of(poller) else { return };
        let (writing, poller) = (&mut self.writings[index], &mut self.pollers[poller]);
        match (&writing.stage, ending) {
            (Stage::Verify(_), _) => self.on_read_back(now, index, ending, found),
            (Stage::Compare, _) => {
                let is_shown = |(point, wanted): &(usize, Value)| {
                    let shown = found
                        .iter()
                        .find(|found| found.point == *point)
                        .map(|found| &found.reading);
                    matches!(shown, Some(Ok(value)) if poller.station.adapter.shows(*point, wanted, value))
                };
                if writing.left.last().is_some_and(is_shown) {
                    writing.in_frame = 1;
                    return self.confirm(now, index, |_| true);
                }
                match writing.start_frame(poller) {
                    Ok(stage) => writing.stage = stage,
                    Err(failure) => self.fail(index, failure.error, failure.message),
                }
            }
            (_, Ending::Reply { .. }) => self.ready(index),
            _ => self.fail(
                index,
                WriteError::Timeout,
                "the device does not answer; the value was not sent",
            ),
        }
    }
}

/// Warns, once for each point, of writes that only wear the device's memory.
fn count_rewrite(poller: &mut Poller, point: usize, is_rewrite: bool) {
    let count = poller.rewrites.entry(point).or_default();
    if *count == REWRITES {
        return;
    }
    *count = if is_rewrite { *count + 1 } else { 0 };
    if *count == REWRITES {
        let device = &poller.station.device;
        tracing::warn!(
            device = device.info.name,
            point = device.model.points[point].name,
            "the point is written again and again with the value that it has, which can wear out the device's EEPROM; set skip_unchanged = true for this device"
        );
    }
}
