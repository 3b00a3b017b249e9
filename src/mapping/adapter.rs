//! A compiled mapping: all that a bus needs to poll and command one model of device.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use rust_decimal::Decimal;

use super::file::{Example, OptionEntry, Protocol};
use crate::point::{Failure, Model, PointDef, Reading, Value, WriteError};
use crate::protocol::derived::Derived;
use crate::protocol::modbus::{self, Framing, Slot};
use crate::protocol::{Envelope, Found, Line, Query, ydt1363};

#[derive(Clone, Debug)]
pub struct Adapter {
    pub model: Arc<Model>,
    /// What is read but not offered. Their indices follow those of the model's points.
    pub fields: Vec<PointDef>,
    pub derived: Vec<Derived>,
    pub protocol: Protocol,
    pub envelope: Arc<Envelope>,
    pub line: Line,
    pub address: u64,
    pub addresses: RangeInclusive<u64>,
    pub reads: Vec<Arc<Read>>,
    /// Reads that give no point of their own, and are sent only as part of another, or for a write.
    pub helpers: Vec<Arc<Read>>,
    /// By point. Held points have the read that carries them.
    pub writes: BTreeMap<usize, Write>,
    pub exchanges: Vec<Arc<Fixed>>,
    pub handshake: Vec<Arc<Fixed>>,
    /// After so long without a reply, the handshake is due again.
    pub handshake_after: Option<Duration>,
    pub after_reply: Option<Arc<Fixed>>,
    /// The points that a read sends as commands.
    pub held: Vec<usize>,
    /// A held enum, one of its codes, and the held point that this code needs a value for.
    pub needs: Vec<(usize, u16, usize)>,
    /// By point: what to do about a fault.
    pub hints: BTreeMap<usize, String>,
    /// By code; `None` stands for every other.
    pub refusals: BTreeMap<Option<u64>, (Option<String>, Means)>,
    /// The silence that it needs before a request.
    pub pause: Duration,
    /// How long its reply may take to begin, where a site does not say.
    pub timeout: Option<Duration>,
    /// The time without a frame after which it acts by itself.
    pub fail_safe: Option<Duration>,
    pub pause_after_timeout: Duration,
    pub settle: Duration,
    /// Where each point of a Modbus device is.
    pub slots: Vec<Slot>,
    /// What Modbus function 05 sends for "on".
    pub coil_on: u16,
    pub options: IndexMap<String, OptionEntry>,
    pub examples: Vec<Example>,
    pub simulation: BTreeMap<usize, Behaviour>,
}

#[derive(Clone, Debug)]
pub struct Read {
    pub name: String,
    pub query: Arc<Query>,
    /// The requests that go before and after `query`, for values whose parts it does not all give.
    pub first: Vec<Arc<Query>>,
    pub last: Vec<Arc<Query>>,
    /// It gives fields, or parts of a value. Its replies are put together, and it is never split.
    pub linked: bool,
    /// The points that it gives, in rising order.
    pub points: Vec<usize>,
    /// Its own period. Without one it is live, and has the device's.
    pub every: Option<Duration>,
    pub at_least_every: Option<Duration>,
    /// Any device may answer it, so it is for a bus with only one.
    pub alone: bool,
    /// It carries the held values, so it is a command too.
    pub held: bool,
    /// A device may ignore it.
    pub optional: bool,
    /// It asks about one part of the device, which may be lost by itself.
    pub separate: bool,
}

/// An exchange that never changes and gives no value, such as a handshake or an unlock.
#[derive(Debug)]
pub struct Fixed {
    pub name: String,
    pub query: Arc<Query>,
    pub no_reply: bool,
}

impl Read {
    pub fn modbus(read: modbus::Read, every: Option<Duration>) -> Arc<Self> {
        Arc::new(Self::new(read.name(), Arc::new(Query::ModbusRead(read)), every))
    }

    pub fn new(name: String, query: Arc<Query>, every: Option<Duration>) -> Self {
        Self {
            name,
            points: query.points(),
            query,
            first: Vec::new(),
            last: Vec::new(),
            linked: false,
            every,
            at_least_every: None,
            alone: false,
            held: false,
            optional: false,
            separate: false,
        }
    }

    /// Its Modbus block, if that may be read in pieces.
    pub fn block(&self) -> Option<&modbus::Read> {
        match &*self.query {
            Query::ModbusRead(block) if !self.linked => Some(block),
            _ => None,
        }
    }

    /// Its requests, in the order in which they go out.
    pub fn queries(&self) -> impl Iterator<Item = &Arc<Query>> {
        self.first.iter().chain([&self.query]).chain(&self.last)
    }

    pub fn gives(&self, point: usize) -> bool {
        self.points.binary_search(&point).is_ok()
    }
}

#[derive(Clone, Debug)]
pub struct Write {
    /// Points that share a frame share this.
    pub query: Arc<Query>,
    /// The same as Modbus function 22, which is tried first because it needs no read.
    pub masked: Option<Arc<Query>>,
    /// The reads that give what its frame carries besides the written values.
    pub reads: Vec<Arc<Query>>,
    /// What its frame carries and no read gives, so that a command must.
    pub needs: Vec<usize>,
    pub before: Vec<Arc<Fixed>>,
    pub after: Vec<Arc<Fixed>>,
    /// The device does not acknowledge it.
    pub no_reply: bool,
    pub read_back: bool,
    /// The address of a broadcast.
    pub broadcast: Option<u64>,
    /// A point that must read as good first.
    pub guard: Option<usize>,
    /// The numbers that the frame can carry, within which a site may set its own range.
    pub limits: Option<RangeInclusive<Decimal>>,
}

impl Write {
    pub(super) fn new(query: Arc<Query>, limits: Option<RangeInclusive<Decimal>>) -> Self {
        Self {
            no_reply: query.gets_no_reply(),
            query,
            masked: None,
            reads: Vec::new(),
            needs: Vec::new(),
            before: Vec::new(),
            after: Vec::new(),
            read_back: false,
            broadcast: None,
            guard: None,
            limits,
        }
    }
}

/// What a refusal of a read says about its points.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Means {
    /// Try again; they are stale if it goes on.
    #[default]
    Retry,
    /// The device does not have them.
    Absent,
    /// The controller has lost the machine behind it: all its values are stale.
    Stale,
    /// It comes from a gateway, and counts as no reply.
    Silence,
    /// The device has taken a write, and is still at it. The read-back decides.
    Accepted,
}

/// How a point moves in the simulator.
#[derive(Clone, Debug)]
pub struct Behaviour {
    pub target: Target,
    /// Another point, and the targets that apply instead while it has certain values.
    pub cases: Option<(usize, Vec<(Reading, Target)>)>,
    pub wander: f64,
    pub per_second: f64,
}

#[derive(Clone, Debug)]
pub enum Target {
    Fixed(Reading),
    Follows(usize),
}

impl Adapter {
    /// A point of the model, or one of the fields behind them.
    pub fn def(&self, point: usize) -> &PointDef {
        let points = &self.model.points;
        points.get(point).unwrap_or_else(|| &self.fields[point - points.len()])
    }

    /// The model's points, then the fields.
    pub fn defs(&self) -> impl Iterator<Item = &PointDef> + Clone {
        self.model.points.iter().chain(&self.fields)
    }

    /// Adds the values that can be made of the parts in `found`.
    #[inline]
    pub fn derive(&self, found: &mut Vec<Found>) {
        for derived in &self.derived {
            let reading = derived.among(found);
            found.extend(reading.map(|reading| Found::new(derived.point, reading, 0..0)));
        }
    }

    /// The frames for this device where a site or a bus asks for a Modbus framing of its own.
    pub fn envelope_for(&self, framing: Option<Framing>) -> Result<Arc<Envelope>, String> {
        match (framing, &*self.envelope) {
            (None, _) => Ok(self.envelope.clone()),
            (Some(framing), Envelope::Modbus(_, quirks)) => {
                Ok(Arc::new(Envelope::Modbus(framing, *quirks)))
            }
            (Some(_), _) => Err(format!(
                "{} is not a Modbus device; reach it by a serial port or tcp://, without a Modbus framing",
                self.model.name
            )),
        }
    }

    pub fn check_address(&self, address: u64) -> Result<u64, String> {
        let (name, first, last) = (&self.model.name, self.addresses.start(), self.addresses.end());
        match self.addresses.contains(&address) {
            true => Ok(address),
            false if first == last => {
                Err(format!("{name} always has address {first}, not {address}"))
            }
            false => Err(format!("{name} takes an address from {first} to {last}, not {address}")),
        }
    }

    /// A refusal in words, and what it means.
    pub fn refusal(&self, code: Option<u64>) -> (String, Means) {
        let (standard, means) = match (self.protocol, code) {
            (Protocol::Modbus, Some(code @ 2)) => (modbus::exception(code), Means::Absent),
            (Protocol::Modbus, Some(code @ 5)) => (modbus::exception(code), Means::Accepted),
            (Protocol::Modbus, Some(code @ (0x0A | 0x0B))) => {
                (modbus::exception(code), Means::Silence)
            }
            (Protocol::Modbus, Some(code)) => (modbus::exception(code), Means::Retry),
            (Protocol::Ydt1363, Some(code @ 4)) => (ydt1363::return_code(code), Means::Absent),
            (Protocol::Ydt1363, Some(code)) => (ydt1363::return_code(code), Means::Retry),
            _ => (None, Means::Retry),
        };
        let other = self.refusals.get(&None).filter(|_| standard.is_none());
        let own = self.refusals.get(&code).or(other);
        let text =
            own.and_then(|(text, _)| text.as_deref()).or(standard).unwrap_or("no reason known");
        let words =
            code.map_or_else(|| text.to_owned(), |code| format!("{text} (code {code:02X})"));
        (words, own.map_or(means, |(_, means)| *means))
    }

    /// Checks that held values make a whole command: each mode, and the value that it uses.
    pub fn check_held(&self, held: &BTreeMap<usize, Value>) -> Result<(), Failure> {
        let name = |point: usize| &self.model.points[point].name;
        let optional = |point: &usize| self.needs.iter().any(|(.., needed)| needed == point);
        let unmet = |(mode, code, needed): &&(usize, u16, usize)| {
            held.get(mode) == Some(&Value::Int((*code).into())) && !held.contains_key(needed)
        };
        let message =
            if let Some(point) = self.held.iter().find(|p| !held.contains_key(p) && !optional(p)) {
                format!("{} needs a value", name(*point))
            } else if let Some((mode, _, needed)) = self.needs.iter().find(unmet) {
                let choice = self.model.points[*mode].kind.show(&held[mode]);
                format!("{} = {choice:?} needs a value for {}", name(*mode), name(*needed))
            } else {
                return Ok(());
            };
        Err(Failure::new(WriteError::BadRequest, message))
    }
}
