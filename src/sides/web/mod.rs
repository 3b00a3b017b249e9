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
use tokio::sync::Semaphore;

use crate::input::FileError;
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
        side.listen(settings.listen)?;
        Ok(side)
    }

    /// Connections carry on unless the address or the token changes. After an error the old
    /// settings stay in force.
    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        let old = self.web.settings();
        if self.server.is_none() || (old.listen, &old.token) != (settings.listen, &settings.token) {
            // The old socket goes first: it may hold the port that the new address needs.
            self.close().await;
            if let Err(error) = self.listen(settings.listen) {
                self.listen(old.listen)?;
                return Err(error);
            }
        }
        *self.web.settings.lock() = Arc::new(settings.clone());
        self.web.follow_roster();
        Ok(())
    }

    async fn stop(mut self) {
        self.close().await;
    }
}

impl Side {
    fn listen(&mut self, address: SocketAddr) -> Result<(), StartError> {
        let server = Server::start(address, api::router(self.web.clone()))?;
        tracing::info!("serving the web page on http://{}", server.address);
        self.server = Some(server);
        Ok(())
    }

    async fn close(&mut self) {
        if let Some(server) = self.server.take() {
            server.stop().await;
        }
    }
}
