//! The last retained message of each topic.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::message::Message;

/// For the bridge, and once more for all other clients together, so that they cannot crowd it out.
const MAX_TOPICS: usize = 100_000;
/// For the other clients, and for the bridge, whose most topics fit with a kilobyte each.
const MAX_BYTES: usize = 32 << 20;
const MAX_OWN_BYTES: usize = 128 << 20;
/// A full store is searched for expired messages no more often than this.
const SWEEP_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Retained {
    topics: BTreeMap<Rc<str>, Kept>,
    own: Total,
    others: Total,
    swept_at: Option<Instant>,
}

struct Kept {
    message: Rc<Message>,
    is_own: bool,
}

#[derive(Clone, Copy, Default)]
struct Total {
    topics: usize,
    bytes: usize,
}

impl Retained {
    /// False if the message is to be retained and does not fit. `is_own` says that it is the bridge's.
    pub fn has_room_for(&mut self, message: &Message, is_own: bool, now: Instant) -> bool {
        if !message.retain || message.payload.is_empty() || self.fits(message, is_own) {
            return true;
        }
        if self.swept_at.is_none_or(|at| now - at >= SWEEP_EVERY) {
            self.swept_at = Some(now);
            let expired = self.topics.values().filter(|kept| kept.message.has_expired(now));
            for topic in expired.map(|kept| kept.message.topic.clone()).collect::<Vec<_>>() {
                self.remove(&topic);
            }
        }
        self.fits(message, is_own)
    }

    fn fits(&self, message: &Message, is_own: bool) -> bool {
        let Total { mut topics, mut bytes } = if is_own { self.own } else { self.others };
        if let Some(replaced) = self.topics.get(&message.topic).filter(|it| it.is_own == is_own) {
            topics -= 1;
            bytes -= replaced.message.bytes;
        }
        let most = if is_own { MAX_OWN_BYTES } else { MAX_BYTES };
        topics < MAX_TOPICS && bytes + message.bytes <= most
    }

    /// False if it does not fit. The topic's earlier message goes even so, since it is out of date.
    pub fn keep(&mut self, message: &Rc<Message>, is_own: bool, now: Instant) -> bool {
        self.remove(&message.topic);
        let has_room = self.has_room_for(message, is_own, now);
        if has_room && !message.payload.is_empty() {
            let total = self.total(is_own);
            total.topics += 1;
            total.bytes += message.bytes;
            message.set_counted(false);
            self.topics.insert(message.topic.clone(), Kept { message: message.clone(), is_own });
        }
        has_room
    }

    fn remove(&mut self, topic: &str) {
        if let Some(Kept { message, is_own }) = self.topics.remove(topic) {
            let total = self.total(is_own);
            total.topics -= 1;
            total.bytes -= message.bytes;
            message.set_counted(true);
        }
    }

    fn total(&mut self, is_own: bool) -> &mut Total {
        if is_own { &mut self.own } else { &mut self.others }
    }

    /// The messages whose topics start as the filter does, up to its first wildcard.
    pub fn near<'a>(&'a self, filter: &'a str) -> impl Iterator<Item = &'a Rc<Message>> {
        // Without its last slash, because "a/#" matches "a" too.
        let start = filter.split(['+', '#']).next().unwrap_or_default().trim_end_matches('/');
        self.topics
            .range::<str, _>((Bound::Included(start), Bound::Unbounded))
            .take_while(move |(topic, _)| topic.starts_with(start))
            .map(|(_, kept)| &kept.message)
    }
}
