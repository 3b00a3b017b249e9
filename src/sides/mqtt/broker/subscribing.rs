//! A SUBSCRIBE, taken one filter at a time.
//!
//! A wildcard may have to be tried on every retained topic. A packet can hold a thousand, and the
//! other clients must not wait for them all.

use std::collections::HashSet;
use std::time::Instant;

use rumqttc5::{
    DisconnectReasonCode as Reason, Packet, SubAck, Subscribe, SubscribeFilter, SubscribeReasonCode,
};

use super::router::Router;
use super::session::Client;
use super::subscriptions::is_shared;

pub struct Subscribing {
    pkid: u16,
    id: Option<usize>,
    left: std::vec::IntoIter<SubscribeFilter>,
    return_codes: Vec<SubscribeReasonCode>,
    /// A filter that one packet repeats gets its retained messages once.
    replayed: HashSet<String>,
}

impl Subscribing {
    pub fn new(Subscribe { pkid, filters, properties }: Subscribe) -> Result<Self, Reason> {
        if filters.iter().any(|filter| filter.nolocal && is_shared(&filter.path)) {
            return Err(Reason::ProtocolError);
        }
        Ok(Self {
            pkid,
            id: properties.and_then(|given| given.id),
            left: filters.into_iter(),
            return_codes: Vec::new(),
            replayed: HashSet::new(),
        })
    }

    /// Takes the next filter, and tells how many retained topics it was tried on.
    pub fn go_on(&mut self, client: &Client, router: &mut Router, now: Instant) -> usize {
        let Some(filter) = self.left.next() else { return 0 };
        let added = router.subscribe(client, &filter, self.id);
        let code = added.as_ref().err().copied();
        self.return_codes.push(code.unwrap_or(SubscribeReasonCode::Success(filter.qos)));
        match added {
            Ok(Some(subscription)) if self.replayed.insert(filter.path.clone()) => {
                router.replay(client, &filter.path, &subscription, now)
            }
            _ => 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.left.len() == 0
    }

    pub fn finish(self, router: &mut Router, now: Instant) -> Packet {
        router.make_room(now);
        Packet::SubAck(SubAck {
            pkid: self.pkid,
            return_codes: self.return_codes,
            properties: None,
        })
    }
}
