//! The exchanges that no poll or command asks for, but that a device or a line needs: the
//! handshake, the acknowledgement of a reply, and the probe for an echo.
//!
//! A handshake takes the turns of the work that it precedes, one exchange a turn, so the agenda's
//! bounds hold for it. The other two follow their exchange at once, and fit in the time of a miss.

use std::sync::Arc;
use std::time::Instant;

use super::agenda::Turn;
use super::exchange::{Ending, Purpose, Request};
use super::poller::Poller;
use super::want::Work;
use super::{Master, Step};
use crate::mapping::Fixed;
use crate::protocol::{Dialogue, Envelope, Pattern, Query};

/// How far a device's handshake has got.
#[derive(Default)]
pub struct Greeting {
    done: usize,
    at: Option<Instant>,
}

impl Poller {
    /// The exchange of its handshake that must come next, if any.
    fn next_greeting(&mut self, now: Instant) -> Option<Arc<Fixed>> {
        let adapter = &self.station.adapter;
        let awake_at = self.heard_at.max(self.greeting.at);
        let has_dozed =
            adapter.handshake_after.zip(awake_at).is_some_and(|(after, at)| now >= at + after);
        if has_dozed && !self.is_reserved {
            self.greeting = Greeting::default();
        }
        adapter.handshake.get(self.greeting.done).cloned()
    }

    /// Whether its last exchange was the handshake, which a new connection would undo.
    pub fn was_just_greeted(&self) -> bool {
        self.greeting.at.is_some() && self.greeting.at >= self.heard_at
    }
}

impl Master {
    /// Uses this turn for the device's handshake, if that is due.
    pub(super) fn greet(&mut self, now: Instant, turn: Turn) -> Option<crate::protocol::Line> {
        let fixed = self.pollers[turn.poller].next_greeting(now)?;
        Some(self.start(now, turn, Request::fixed(Purpose::Greet, &fixed)))
    }

    pub(super) fn on_greeting(&mut self, now: Instant, turn: Turn, sent: Instant, ending: &Ending) {
        let poller = &mut self.pollers[turn.poller];
        match (ending, turn.work) {
            (Ending::NoReply(_) | Ending::Lost, Work::Write) => {
                self.on_obstacle(now, turn.poller, "the device did not take its handshake");
            }
            // It has had its turn. Else a keep-alive would stay due, and take every next one too.
            (Ending::NoReply(_) | Ending::Lost, Work::Read(job)) => {
                poller.jobs.get_mut(job).into_iter().for_each(|job| job.asked_at = sent);
            }
            _ => poller.greeting = Greeting { done: poller.greeting.done + 1, at: Some(now) },
        }
    }

    /// Sends the acknowledgement of the reply that has just come, if one is owed.
    pub(super) fn acknowledge(&mut self, now: Instant) -> Option<Step> {
        let turn = self.owes_acknowledgement?;
        let station = &self.pollers[turn.poller].station;
        let at = self.quiet_since + station.line.frame_gap();
        if at > now {
            return Some(Step::Wait(Some(at)));
        }
        self.owes_acknowledgement = None;
        let fixed = station.adapter.after_reply.clone()?;
        Some(Step::Send(self.start(now, turn, Request::fixed(Purpose::Acknowledge, &fixed))))
    }
}

/// A request that changes nothing, and whose reply, if it gets one, is not its own bytes. If those
/// come back, the line echoes.
pub fn echo_probe(envelope: &Envelope) -> Option<Query> {
    let dialogue = match envelope {
        // Diagnostics: how many messages the device has had, which is not 0 by now.
        Envelope::Modbus(..) => Dialogue::new(
            Pattern::plain("08 000E 0000")?,
            vec![Pattern::plain("08 ????????")?],
            vec![Pattern::plain("88 <code>")?],
        ),
        // What any device must put up with when a line turns round.
        _ => Dialogue::new(Pattern::plain("bare 00 FF")?, Vec::new(), Vec::new()),
    };
    Some(Query::Dialogue(dialogue))
}
