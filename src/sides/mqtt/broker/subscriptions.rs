//! One session's topic filters, and what they ask of a message.

use std::collections::BTreeMap;
use std::rc::Rc;

use rumqttc5::{
    QoS, RetainForwardRule, SubscribeFilter, SubscribeReasonCode, UnsubAckReason, has_wildcards,
    valid_filter,
};

use super::message::Message;
use super::outbox::Parcel;

pub const MAX_SUBSCRIPTIONS: usize = 1000;
/// About what a subscription takes besides its filter.
const OVERHEAD: usize = 128;
/// As in `$share/GROUP/FILTER`. One member of a group gets each message.
const SHARE: &str = "$share/";

pub fn matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}

pub fn is_shared(path: &str) -> bool {
    path.starts_with(SHARE)
}

/// The filter without its group, if both are valid.
fn filter_of(path: &str) -> Option<&str> {
    let filter = match path.strip_prefix(SHARE) {
        Some(rest) => {
            rest.split_once('/').filter(|(group, _)| !group.is_empty() && !has_wildcards(group))?.1
        }
        None => path,
    };
    valid_filter(filter).then_some(filter)
}

#[derive(Clone)]
pub struct Subscription {
    qos: QoS,
    no_local: bool,
    keeps_retain_flag: bool,
    id: Option<usize>,
    /// When it was last its turn in its group.
    pub turn: u64,
}

impl Subscription {
    /// For a message that is passed on as it comes.
    pub fn parcel(&self, message: &Rc<Message>) -> Parcel {
        Parcel {
            message: message.clone(),
            qos: if self.qos < message.qos { self.qos } else { message.qos },
            retain: self.keeps_retain_flag && message.retain,
            subscription_ids: self.id.into_iter().collect(),
        }
    }
}

type ByFilter = BTreeMap<String, Subscription>;

#[derive(Default)]
pub struct Subscriptions {
    /// Apart, so that they are looked up and not tried one by one.
    exact: ByFilter,
    wild: ByFilter,
    shared: ByFilter,
    pub bytes: usize,
}

impl Subscriptions {
    fn like(&mut self, path: &str) -> &mut ByFilter {
        if is_shared(path) {
            &mut self.shared
        } else if has_wildcards(path) {
            &mut self.wild
        } else {
            &mut self.exact
        }
    }

    /// Gives the subscription if it is to get the retained messages.
    pub fn add(
        &mut self,
        filter: &SubscribeFilter,
        id: Option<usize>,
    ) -> Result<Option<Subscription>, SubscribeReasonCode> {
        let SubscribeFilter { path, qos, nolocal, preserve_retain, retain_forward_rule } = filter;
        filter_of(path).ok_or(SubscribeReasonCode::TopicFilterInvalid)?;
        let is_new = !self.like(path).contains_key(path);
        if is_new {
            if self.exact.len() + self.wild.len() + self.shared.len() >= MAX_SUBSCRIPTIONS {
                return Err(SubscribeReasonCode::QuotaExceeded);
            }
            self.bytes += OVERHEAD + path.len();
        }
        let subscription = Subscription {
            qos: *qos,
            no_local: *nolocal,
            keeps_retain_flag: *preserve_retain,
            id,
            turn: 0,
        };
        self.like(path).insert(path.clone(), subscription.clone());
        let wants_retained = match retain_forward_rule {
            RetainForwardRule::OnEverySubscribe => true,
            RetainForwardRule::OnNewSubscribe => is_new,
            RetainForwardRule::Never => false,
        };
        Ok((wants_retained && !is_shared(path)).then_some(subscription))
    }

    pub fn remove(&mut self, path: &str) -> UnsubAckReason {
        if self.like(path).remove(path).is_none() {
            return UnsubAckReason::NoSubscriptionExisted;
        }
        self.bytes -= OVERHEAD + path.len();
        UnsubAckReason::Success
    }

    /// One parcel however many filters match, because a command that came twice could run twice.
    pub fn parcel(&self, message: &Rc<Message>, is_from_here: bool) -> Option<Parcel> {
        let wild = self.wild.iter().filter(|(filter, _)| matches(filter, &message.topic));
        (self.exact.get(&*message.topic).into_iter())
            .chain(wild.map(|(_, subscription)| subscription))
            .filter(|subscription| !(subscription.no_local && is_from_here))
            .map(|subscription| subscription.parcel(message))
            .reduce(Parcel::merge)
    }

    /// The shared subscriptions that match, each with its group and filter.
    pub fn groups<'a>(
        &'a mut self,
        topic: &'a str,
    ) -> impl Iterator<Item = (&'a String, &'a mut Subscription)> {
        let is_match = move |path: &str| filter_of(path).is_some_and(|it| matches(it, topic));
        self.shared.iter_mut().filter(move |(path, _)| is_match(path))
    }

    pub fn in_group(&mut self, path: &str) -> Option<&mut Subscription> {
        self.shared.get_mut(path)
    }
}
