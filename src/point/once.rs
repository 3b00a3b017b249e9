//! Runs a command that has an id once, however often it is delivered.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use super::command::Pending;
use super::{Device, Input, Model, Outcome};

/// The ids of one kind of sender, and how they are remembered.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct IdSpace {
    pub name: &'static str,
    pub most: usize,
    pub keep_for: Duration,
    /// Whether a known id with other values is a new command, rather than a mistake.
    pub reusable: bool,
}

/// A command's outcome, for each of its deliveries.
#[derive(Clone)]
pub struct Answer {
    /// The model that the outcome's points belong to. A reload may have replaced the device's.
    pub model: Arc<Model>,
    pub outcome: Shared<BoxFuture<'static, Outcome>>,
}

impl Answer {
    pub fn new(device: &Device, pending: Pending) -> Self {
        Self { model: device.model.clone(), outcome: pending.outcome().boxed().shared() }
    }

    /// The outcome, if there is one by now.
    pub fn ready(&self) -> Option<Outcome> {
        tokio::task::unconstrained(self.outcome.clone()).now_or_never()
    }
}

pub enum Recalled {
    /// The same command again, for the how-manieth time.
    Repeat(Answer, usize),
    OtherValues,
}

/// The device's name, the id, and the values' digest where the id is reusable.
type Key = (String, String, Option<u64>);

struct Seen {
    digest: u64,
    answer: Answer,
    repeats: usize,
}

pub struct CommandIds {
    space: IdSpace,
    seen: HashMap<Key, Seen>,
    /// Oldest first.
    arrivals: VecDeque<(Instant, Key)>,
}

impl CommandIds {
    pub(super) fn new(space: IdSpace) -> Self {
        Self { space, seen: HashMap::new(), arrivals: VecDeque::new() }
    }

    /// `None` if the command is new.
    pub fn recall(
        &mut self,
        device: &Device,
        id: &str,
        values: &[(String, Input)],
        now: Instant,
    ) -> Option<Recalled> {
        self.forget(now);
        let digest = digest(values);
        let seen = self.seen.get_mut(&self.key(device, id, digest))?;
        if seen.digest != digest {
            return Some(Recalled::OtherValues);
        }
        seen.repeats += 1;
        Some(Recalled::Repeat(seen.answer.clone(), seen.repeats))
    }

    pub fn remember(
        &mut self,
        device: &Device,
        id: &str,
        values: &[(String, Input)],
        answer: Answer,
        now: Instant,
    ) {
        let digest = digest(values);
        let key = self.key(device, id, digest);
        self.seen.insert(key.clone(), Seen { digest, answer, repeats: 0 });
        self.arrivals.push_back((now, key));
    }

    fn key(&self, device: &Device, id: &str, digest: u64) -> Key {
        (device.info.name.clone(), id.to_owned(), self.space.reusable.then_some(digest))
    }

    /// A command under way is never forgotten. The devices' queues bound how many those are.
    fn forget(&mut self, now: Instant) {
        let mut at = 0;
        while let Some((arrived, key)) = self.arrivals.get(at)
            && (self.arrivals.len() - at > self.space.most || now > *arrived + self.space.keep_for)
        {
            if self.seen.get(key).is_some_and(|seen| seen.answer.ready().is_none()) {
                at += 1;
            } else {
                self.seen.remove(key);
                self.arrivals.remove(at);
            }
        }
    }
}

/// The same for the same values in any order, and for 7 and 7.0.
fn digest(values: &[(String, Input)]) -> u64 {
    let show = |(point, value): &(String, Input)| match value {
        Input::Number(number) => format!("{point:?} {}", number.normalize()),
        other => format!("{point:?} {other:?}"),
    };
    let mut shown: Vec<_> = values.iter().map(show).collect();
    shown.sort_unstable();
    let mut hasher = DefaultHasher::new();
    shown.hash(&mut hasher);
    hasher.finish()
}
