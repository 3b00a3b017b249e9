//! The `[bacnet]` side: a BACnet/IP router to a virtual network, on which every device is a BACnet
//! device of its own.
//!
//! `server` and `sockets` own the sockets and the clock. Everything else takes bytes and gives bytes.

mod codec;
mod cov;
pub mod ede;
mod foreign;
mod node;
mod object;
mod outbox;
mod property;
mod read;
mod resend;
mod segments;
mod server;
mod settings;
mod sockets;
mod stack;
mod status;
#[cfg(test)]
mod tests;
mod units;
mod write;

use std::sync::Arc;

use parking_lot::Mutex;

use crate::input::FileError;
use crate::point::{Download, Plant, Posted};
use crate::sides::{Context, Devices, StartError};
use crate::task::Task;
use server::Server;
pub use settings::{Settings, Table};

/// How often a segment or a confirmed notification is repeated.
const RETRIES: u8 = 3;
const BRIDGE_DESCRIPTION: &str = "Bridge to the site's cooling plant";

pub struct Side {
    server: Arc<Mutex<Server>>,
    plant: Arc<Plant>,
    task: Task,
    _posted: Posted,
}

impl super::Side for Side {
    type Table = Table;
    type Settings = Settings;

    fn check(table: Table, context: &Context) -> Result<Settings, Vec<FileError>> {
        Ok(table.check(context)?)
    }

    async fn start(settings: &Settings, plant: Arc<Plant>) -> Result<Self, StartError> {
        let server = Arc::new(Mutex::new(Server::bind(settings, &plant)?));
        let work = server::run(server.clone(), plant.watch_roster());
        let task = Task::vital("the BACnet server", work);
        Ok(Self { _posted: plant.board.post(server.clone()), server, plant, task })
    }

    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        Ok(self.server.lock().reload(settings, &self.plant.roster())?)
    }

    async fn stop(self) {
        drop(self.task);
        server::stop(&self.server).await;
    }

    /// None while the side is off, because the files hold its instance numbers.
    fn downloads(settings: Option<&Settings>, devices: &Arc<Devices>) -> Vec<Download> {
        let Some(settings) = settings else { return Vec::new() };
        let offer = |file, label, write: ede::Render| {
            let (settings, devices) = (settings.clone(), devices.clone());
            let render = Arc::new(move || {
                let mut bytes = Vec::new();
                // A Vec takes every write.
                let _ = write(&settings, &devices, &mut bytes);
                bytes
            });
            Download { file, label, media_type: "text/csv; charset=utf-8", render }
        };
        vec![
            offer("bacnet_EDE.csv", ["BACnet EDE", "BACnet EDE 点表"], ede::objects),
            offer("bacnet_StateTexts.csv", ["EDE state texts", "EDE 状态文本"], ede::state_texts),
        ]
    }
}

/// Answers datagrams from loopback without a socket, a second apart. `between` runs after each.
#[cfg(any(test, fuzzing))]
pub fn answer_datagrams<'d>(
    plant: &Plant,
    datagrams: impl Iterator<Item = &'d [u8]>,
    mut between: impl FnMut(),
) -> Vec<Vec<u8>> {
    let mut now = std::time::Instant::now();
    let password = Some(settings::Password("fuzz".to_owned()));
    let settings = Settings { password, ..Settings::new("fuzz") };
    let client = std::net::SocketAddrV4::new(*settings.listen.ip(), 47809);
    let mut stack = stack::Stack::new(settings, &plant.roster(), now);
    for datagram in datagrams {
        stack.receive(client, datagram, now);
        between();
        plant
            .roster()
            .devices
            .iter()
            .flat_map(|it| it.info.unit_id)
            .for_each(|unit| stack.on_change(unit));
        stack.work(&mut std::task::Context::from_waker(std::task::Waker::noop()), now);
        now += std::time::Duration::from_secs(1);
    }
    stack.out.ready.into_iter().map(|(_, datagram)| datagram).collect()
}
