//! The `[http]` side: the page, the API under `/api/v1`, the health checks and the metrics.
//!
//! It has no timer of its own. Without a client, its only work is to note changes for the trends.

mod api;
mod assets;
mod guard;
mod metrics;
#[cfg(test)]
mod openapi;
mod problem;
mod rates;
mod server;
pub mod settings;
mod stream;
#[cfg(test)]
mod tests;
mod trend;
mod view;
mod write;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::input::FileError;
use crate::net::{self, ListenError};
use crate::point::Plant;
use crate::sides::{Context, StartError};
use crate::task::Task;
use server::Server;
pub use settings::{Settings, Table};

/// What the handlers share.
struct Web {
    plant: Arc<Plant>,
    settings: Mutex<Arc<Settings>>,
    trends: Arc<trend::Trends>,
    rates: rates::Rates,
    streams: Arc<Semaphore>,
}

impl Web {
    fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    fn follow_roster(&self) {
        let roster = self.plant.roster();
        self.trends.follow(&roster, self.settings().trend_points);
        self.rates.follow(&roster);
    }
}

pub struct Side {
    web: Arc<Web>,
    /// `None` only after a reload that could listen on neither address.
    server: Option<Server>,
    _follower: Task,
}

impl super::Side for Side {
    type Table = Table;
    type Settings = Settings;

    fn check(table: Table, context: &Context) -> Result<Settings, Vec<FileError>> {
        Ok(table.check(context)?)
    }

    async fn start(settings: &Settings, plant: Arc<Plant>) -> Result<Self, StartError> {
        let mut roster = plant.watch_roster();
        let web = Arc::new(Web {
            trends: trend::Trends::new(&plant),
            plant,
            settings: Mutex::new(Arc::new(settings.clone())),
            rates: rates::Rates::default(),
            streams: Arc::new(Semaphore::new(stream::MAX_STREAMS)),
        });
        web.follow_roster();
        let follower = Task::vital("the web side's roster", {
            let web = web.clone();
            async move {
                while roster.changed().await.is_ok() {
                    web.follow_roster();
                }
            }
        });
        let mut side = Self { web, server: None, _follower: follower };
        side.serve(None)?;
        Ok(side)
    }

    /// Connections carry on unless the address or the token changes.
    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        let old = self.web.settings();
        let (new, listener, outcome) = match self.bind_if_moved(old.listen, settings.listen).await {
            Ok(listener) => (settings.clone(), listener, Ok(())),
            Err(error) => (old.narrowed_by(settings), None, Err(error.into())),
        };
        if listener.is_some() || new.token != old.token {
            self.close().await;
        }
        *self.web.settings.lock() = Arc::new(new);
        self.web.follow_roster();
        if self.server.is_none() {
            self.serve(listener)?;
        }
        outcome
    }

    async fn stop(mut self) {
        self.close().await;
    }
}

impl Side {
    async fn bind_if_moved(
        &mut self,
        old: SocketAddr,
        new: SocketAddr,
    ) -> Result<Option<TcpListener>, ListenError> {
        if old == new {
            return Ok(None);
        }
        // From 127.0.0.1 to 0.0.0.0, our own socket is in the way.
        if self.server.as_ref().is_some_and(|server| server.address.port() == new.port()) {
            self.close().await;
        }
        net::bind(new).map(Some)
    }

    /// Serves at the address of the settings in force, which `bound` may hold already.
    fn serve(&mut self, bound: Option<TcpListener>) -> Result<(), ListenError> {
        let wanted = self.web.settings().listen;
        let listener = bound.map_or_else(|| net::bind(wanted), Ok)?;
        let address = listener.local_addr().unwrap_or(wanted);
        self.server = Some(Server::start(listener, address, api::router(self.web.clone())));
        tracing::info!("serving the web page on http://{address}");
        Ok(())
    }

    async fn close(&mut self) {
        if let Some(server) = self.server.take() {
            server.stop().await;
        }
    }
}
