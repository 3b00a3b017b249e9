//! What the broker tells the log. Each kind has one line in ten minutes, however often it happens.

use std::net::SocketAddr;

use rumqttc5::{ConnectReturnCode, DisconnectReasonCode as Reason};

use super::router;
use super::session::Client;
use super::subscriptions::MAX_SUBSCRIPTIONS;
use crate::net::Seldom;

#[derive(Default)]
pub struct Warnings(Vec<(String, Seldom)>);

impl Warnings {
    pub fn refused(&mut self, peer: SocketAddr, code: ConnectReturnCode) {
        let what = match code {
            ConnectReturnCode::BadUserNamePassword => "a wrong user name or password",
            ConnectReturnCode::QuotaExceeded => {
                &format!("more than {} clients", router::MAX_CLIENTS)
            }
            ConnectReturnCode::UnsupportedProtocolVersion => {
                "a client that speaks neither MQTT 3.1.1 nor 5"
            }
            ConnectReturnCode::PacketTooLarge => "a CONNECT of more than 128 KiB",
            _ => &format!("a CONNECT ({code:?})"),
        };
        self.log(&peer.to_string(), format!("refused {what}"));
    }

    pub fn dropped(&mut self, client: &Client, reason: Reason) {
        let why = match reason {
            // Clients come and go, and one that comes back finds its old connection still open.
            Reason::NormalDisconnection
            | Reason::UnspecifiedError
            | Reason::KeepAliveTimeout
            | Reason::SessionTakenOver => return,
            Reason::PacketTooLarge => "a packet of more than 1 MiB",
            Reason::QuotaExceeded => "too many user properties, or topic aliases of too much text",
            _ => &format!("a bad packet ({reason:?})"),
        };
        self.log(&format!("{} {}", client.peer, client.id), format!("dropped a client for {why}"));
    }

    pub fn not_retained(&mut self, client: &str) {
        self.log(client, "has no room for more retained messages; clear some".to_owned());
    }

    pub fn too_many_subscriptions(&mut self, client: &str) {
        self.log(client, format!("refused more than {MAX_SUBSCRIPTIONS} subscriptions"));
    }

    pub fn too_many_away(&mut self, client: &str) {
        let most = router::MAX_AWAY;
        self.log(client, format!("ended a session, because more than {most} clients are away"));
    }

    pub fn out_of_memory(&mut self, client: &str) {
        let mib = router::MAX_BYTES >> 20;
        self.log(
            client,
            format!("dropped messages for a client, because over {mib} MiB are waiting"),
        );
    }

    fn log(&mut self, client: &str, what: String) {
        let at = self.0.iter().position(|(known, _)| *known == what).unwrap_or_else(|| {
            self.0.push((what.clone(), Seldom::default()));
            self.0.len() - 1
        });
        if let Some(times) = self.0[at].1.is_due() {
            let client = &client[..client.floor_char_boundary(100)];
            tracing::warn!(client, times, "the embedded broker {what}");
        }
    }
}
