//! What becomes of a message once the broker has taken or refused it.

use tokio::time::Instant;

use super::bans::{Entry, Pardon};
use super::parcel::Kind;
use super::queue::Refused;
use super::{MAX_RESULTS, Outbox, Receipt, Subject, Trial};
use crate::sides::mqtt::link::Refusal;
use crate::sides::mqtt::message::{Purpose, Stream};

impl Outbox {
    pub fn on_answer(&mut self, receipt: Receipt, outcome: Result<(), Refusal>, now: Instant) {
        if self.trial == Trial::UnderWay {
            self.trial = Trial::None;
        }
        if let Err(refusal) = outcome {
            self.refusals.on_refused(&receipt.label, &refusal, now);
            return self.set_aside(receipt);
        }
        self.refusals.on_taken(&receipt.label, now);
        match receipt.subject {
            Subject::Record(stream, id) => {
                self.published += 1;
                self.settle(stream, id, true);
            }
            Subject::Note(note) if note.purpose == Purpose::Withdraw => {
                self.withdrawals -= 1;
                if self.withdrawals == 0 {
                    self.store.withdrawn();
                }
            }
            Subject::Note(_) | Subject::Result(_) | Subject::Nothing => {}
        }
    }

    /// Says whether the record is a live one that has been refused.
    fn settle(&mut self, stream: Stream, id: i64, taken: bool) -> bool {
        let refused = self.queues[stream as usize].on_answer(id, taken, self.needs.in_order);
        let Some(Refused { device, old, in_part }) = refused else { return false };
        self.format.on_refused(&device);
        let live = &mut self.queues[Stream::States as usize].live;
        match stream {
            // In such a format an alarm is a value, which the states after it do not repeat.
            Stream::Events if self.needs.in_order => live.start_afresh(&device),
            Stream::States if !old && in_part => live.on_refused_in_part(&device),
            Stream::Events | Stream::States => {}
        }
        !old && !in_part
    }

    pub(super) fn set_aside(&mut self, Receipt { label, subject }: Receipt) {
        match subject {
            Subject::Record(stream, id) => {
                let aside_before = self.queue(stream).aside;
                let live = self.settle(stream, id, false);
                let old = self.queue(stream).aside > aside_before;
                // A live event is counted when it comes from the store, and none at a second try.
                let counted = &mut self.counted[stream as usize];
                self.refused +=
                    u64::from(if old { id > *counted } else { !live || stream == Stream::States });
                if old {
                    *counted = id.max(*counted);
                }
                return;
            }
            Subject::Result(_) if !self.refusals.bans.of(&label).is_some_and(Entry::may_pass) => {}
            Subject::Result(_) if self.aside.len() >= MAX_RESULTS => {}
            Subject::Note(note) if note.purpose == Purpose::Goodbye => {}
            Subject::Result(_) | Subject::Note(_) => self.aside.push(subject),
            Subject::Nothing => {}
        }
        self.refused += u64::from(label.kind != Kind::Subscription);
    }

    /// Gives what was set aside another try, if a ban has run out or `all` are to end.
    pub fn pardon(&mut self, all: bool, now: Instant) {
        match self.refusals.bans.expire(all, now) {
            None => return,
            Some(Pardon::Events) if !self.needs.shared_topics => {
                return self.queue(Stream::Events).rewind();
            }
            Some(_) => {}
        }
        for subject in std::mem::take(&mut self.aside) {
            match subject {
                Subject::Result(reply) => self.reply(*reply),
                Subject::Note(note) => {
                    self.withdrawals -= usize::from(note.purpose == Purpose::Withdraw);
                    self.note(*note);
                }
                Subject::Record(..) | Subject::Nothing => {}
            }
        }
        self.queue(Stream::States).live.retry();
        self.rewind();
    }
}
