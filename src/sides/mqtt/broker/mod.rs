//! The embedded broker, for MQTT 3.1.1 and 5. It has a thread of its own, so that its clients never
//! delay a bus, and a budget of memory, so that they cannot have the bridge killed.
//!
//! The [`server`] moves bytes between each socket and its [`connection`]. That hands packets to the
//! one [`router`], which keeps the [`retained`] messages and every client's [`session`]. All but the
//! server are handed the bytes and the time, so their tests need no socket.

mod connection;
mod message;
mod outbox;
mod output;
mod packet;
mod retained;
mod router;
#[cfg(any(test, fuzzing))]
mod script;
mod server;
mod session;
mod subscribing;
mod subscriptions;
#[cfg(test)]
mod tests;
mod warnings;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use self::router::{Credentials, Router};
#[cfg(any(test, fuzzing))]
pub use self::script::answer_streams;
use crate::net;
use crate::sides::StartError;
use crate::sides::mqtt::settings::{Connection, Settings};

/// All that cannot change without a restart.
#[derive(Clone, PartialEq)]
struct Setup {
    address: SocketAddr,
    credentials: Credentials,
}

impl Setup {
    fn of(settings: &Settings) -> Option<Self> {
        let Connection { embedded, username, password, .. } = settings.connection.clone();
        Some(Self { address: embedded?, credentials: Credentials { username, password } })
    }

    fn is_in_the_way_of(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.address.ip(), other.address.ip());
        self.address.port() == other.address.port()
            && (ours == theirs || ours.is_unspecified() || theirs.is_unspecified())
    }
}

/// The broker, if the settings ask for one.
#[derive(Default)]
pub struct Embedded(Option<Running>);

struct Running {
    setup: Setup,
    /// The client id of the bridge itself.
    own_id: Arc<Mutex<String>>,
    /// Dropping it stops the broker.
    stop: oneshot::Sender<()>,
    /// Closed once the port is free.
    stopped: oneshot::Receiver<()>,
}

impl Embedded {
    pub fn start(settings: &Settings) -> Result<Self, StartError> {
        let launch = |setup| Running::launch(setup, settings.connection.client_id.clone());
        Setup::of(settings).map(launch).transpose().map(Self)
    }

    /// Runs what the new settings ask for, and hands back the earlier broker to be stopped.
    /// One that was in the new one's way is gone, also after an error.
    pub async fn replace(&mut self, settings: &Settings) -> Result<Self, StartError> {
        if let (Some(old), Some(new)) = (&self.0, Setup::of(settings)) {
            if old.setup == new {
                old.own_id.lock().clone_from(&settings.connection.client_id);
                return Ok(Self::default());
            }
            if old.setup.is_in_the_way_of(&new) {
                std::mem::take(self).stop().await;
            }
        }
        Ok(std::mem::replace(self, Self::start(settings)?))
    }

    pub async fn stop(self) {
        if let Some(Running { stop, stopped, .. }) = self.0 {
            drop(stop);
            let _ = tokio::time::timeout(3 * server::LINGER, stopped).await;
        }
    }
}

impl Running {
    fn launch(setup: Setup, own_id: String) -> Result<Self, StartError> {
        let fail = |why| StartError::Other(format!("cannot start the embedded broker: {why}"));
        let listener = net::bind(setup.address)?.into_std().map_err(fail)?;
        let own_id = Arc::new(Mutex::new(own_id));
        let (stop, stopping) = oneshot::channel();
        let (ended, stopped) = oneshot::channel::<()>();
        let (credentials, shared_id) = (setup.credentials.clone(), own_id.clone());
        let work = move || {
            let serve = async {
                let router = Router::new(credentials, shared_id);
                server::run(TcpListener::from_std(listener)?, router, stopping).await;
                Ok(())
            };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.and_then(|it| LocalSet::new().block_on(&it, serve)) {
                tracing::error!("the embedded broker cannot run ({error}); exiting");
                std::process::exit(1);
            }
            drop(ended);
        };
        std::thread::Builder::new().name("mqtt-broker".to_owned()).spawn(work).map_err(fail)?;
        tracing::info!(address = %setup.address, "the embedded MQTT broker is listening");
        Ok(Self { setup, own_id, stop, stopped })
    }
}
