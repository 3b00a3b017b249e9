//! The MQTT side: states and events go out, commands come in, for each of the site's brokers.
//!
//! The [`feed`] turns changes into records on the buses' own tasks. The [`outbox`] keeps each until
//! the broker has it, in the [`store`] if that takes long, and has the [`format`] word it when its
//! turn comes. One task, the [`uplink`], moves the messages onto the [`link`] and hands what comes
//! back to [`commands`].

#[cfg(feature = "embedded-broker")]
mod broker;
mod bursts;
mod commands;
mod feed;
mod filter;
mod format;
mod home_assistant;
mod link;
mod message;
mod outbox;
mod render;
pub mod request;
pub mod settings;
#[cfg(test)]
mod simulation;
mod status;
mod store;
#[cfg(test)]
mod tests;
mod uplink;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

#[cfg(all(feature = "embedded-broker", any(test, fuzzing)))]
pub use self::broker::answer_streams;
pub use self::settings::{Settings, Table, Tables};
use self::store::Store;
use self::uplink::{Order, Uplink};
use crate::input::FileError;
use crate::point::{Plant, Posted};
use crate::sides::{Context, StartError};
use crate::task::Task;

/// How long a stop may take, whatever the link and the disk do.
const STOP_WITHIN: Duration = Duration::from_millis(1800);

pub struct Side {
    plant: Arc<Plant>,
    uplinks: Vec<Running>,
}

impl super::Side for Side {
    type Table = Tables;
    type Settings = Vec<Settings>;

    fn check(tables: Tables, context: &Context) -> Result<Vec<Settings>, Vec<FileError>> {
        tables.check(context)
    }

    /// Starts to follow the plant. It does not wait for any broker.
    async fn start(settings: &Vec<Settings>, plant: Arc<Plant>) -> Result<Self, StartError> {
        let mut side = Self { plant, uplinks: Vec::new() };
        side.reload(settings).await?;
        Ok(side)
    }

    async fn reload(&mut self, all: &Vec<Settings>) -> Result<(), StartError> {
        let wanted =
            |running: &Running| all.iter().find(|settings| settings.uplink == running.name);
        let gone = self.uplinks.extract_if(.., |running| wanted(running).is_none());
        let replaces = !join_all(gone.map(Running::stop)).await.is_empty();
        let kept = self.uplinks.iter_mut().filter_map(|running| Some((wanted(running)?, running)));
        let mut outcomes = join_all(kept.map(|(settings, running)| running.reload(settings))).await;
        let is_new = |settings: &&Settings| {
            self.uplinks.iter().all(|running| running.name != settings.uplink)
        };
        let starts = all
            .iter()
            .filter(is_new)
            .map(|settings| Running::start(settings, &self.plant, replaces));
        for started in join_all(starts).await {
            outcomes.push(started.map(|running| self.uplinks.push(running)));
        }
        StartError::gather(outcomes)
    }

    async fn stop(self) {
        join_all(self.uplinks.into_iter().map(Running::stop)).await;
    }
}

/// One uplink.
struct Running {
    name: Option<String>,
    _posted: Posted,
    orders: mpsc::Sender<Order>,
    _task: Task,
    #[cfg(feature = "embedded-broker")]
    broker: broker::Embedded,
    /// Those in force.
    #[cfg(feature = "embedded-broker")]
    settings: Settings,
}

impl Running {
    /// `replaces` says that another uplink has just ended, perhaps on the same broker and topics.
    async fn start(
        settings: &Settings,
        plant: &Arc<Plant>,
        replaces: bool,
    ) -> Result<Self, StartError> {
        #[cfg(feature = "embedded-broker")]
        let broker = broker::Embedded::start(settings)?;
        let (orders, inbox) = mpsc::channel(1);
        let (store, first_seq) = Store::open(settings).await?;
        let connector = link::over_the_network();
        let mut uplink = Uplink::new(settings.clone(), plant.clone(), store, first_seq, connector);
        if replaces {
            uplink.outlast_predecessor();
        }
        Ok(Self {
            name: settings.uplink.clone(),
            _posted: plant.board.post(uplink.status.clone()),
            orders,
            _task: Task::vital("MQTT", uplink.run(inbox)),
            #[cfg(feature = "embedded-broker")]
            broker,
            #[cfg(feature = "embedded-broker")]
            settings: settings.clone(),
        })
    }

    #[cfg(not(feature = "embedded-broker"))]
    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        self.order(|done| Order::Reload(Box::new(settings.clone()), done)).await;
        Ok(())
    }

    /// If the embedded broker cannot listen where it should, only the new limits apply.
    #[cfg(feature = "embedded-broker")]
    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        let mut settings = Box::new(settings.clone());
        let (retired, outcome) = match self.broker.replace(&settings).await {
            Ok(retired) => (retired, Ok(())),
            Err(error) => {
                *settings = self.settings.narrowed_by(&settings);
                match self.broker.replace(&settings).await {
                    Ok(retired) => (retired, Err(error)),
                    Err(next) => (Default::default(), StartError::gather([Err(error), Err(next)])),
                }
            }
        };
        self.settings.clone_from(&settings);
        self.order(|done| Order::Reload(settings, done)).await;
        retired.stop().await;
        outcome
    }

    /// Says goodbye, and saves what the broker has not acknowledged.
    async fn stop(self) {
        if tokio::time::timeout(STOP_WITHIN, self.order(Order::Stop)).await.is_err() {
            tracing::warn!("the disk was too slow to save the last MQTT messages");
        }
        #[cfg(feature = "embedded-broker")]
        self.broker.stop().await;
    }

    async fn order(&self, order: impl FnOnce(oneshot::Sender<()>) -> Order) {
        let (done, wait) = oneshot::channel();
        if self.orders.send(order(done)).await.is_ok() {
            let _ = wait.await;
        }
    }
}
