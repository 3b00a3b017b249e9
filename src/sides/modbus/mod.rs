//! The `[modbus]` side: a Modbus TCP and RTU server that shows every device as registers.
//!
//! `server`, `listener`, `clients`, `connection` and two files of `rtu` own the sockets and the port.
//! Everything else takes bytes and gives bytes.

mod clients;
mod connection;
mod custom;
mod format;
mod frame;
mod identity;
mod layout;
mod listener;
pub mod listing;
mod request;
mod respond;
mod rtu;
mod server;
pub mod settings;
mod status;
#[cfg(test)]
mod tests;
mod unit;
mod units;
mod write;

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

pub use custom::CustomMap;

use crate::input::FileError;
use crate::point::{Download, Plant};
use crate::sides::{Context, Devices, StartError};
use crate::task::Task;
use server::{Order, Server};
pub use settings::{Settings, Table};

pub struct Side {
    orders: mpsc::Sender<Order>,
    _task: Task,
}

impl super::Side for Side {
    type Table = Table;
    type Settings = Settings;

    fn check(table: Table, context: &Context) -> Result<Settings, Vec<FileError>> {
        Ok(table.check(context)?)
    }

    async fn start(settings: &Settings, plant: Arc<Plant>) -> Result<Self, StartError> {
        let server = Server::bind(settings.clone(), plant)?;
        let (orders, inbox) = mpsc::channel(1);
        let task = Task::vital("the Modbus server", server.run(inbox));
        Ok(Self { orders, _task: task })
    }

    /// Keeps the connections that are still allowed. If the new address cannot be listened on, the
    /// old one stays and the other settings still apply.
    async fn reload(&mut self, settings: &Settings) -> Result<(), StartError> {
        let (reply, done) = oneshot::channel();
        let _ = self.orders.send(Order::Reload(Box::new(settings.clone()), reply)).await;
        done.await
            .unwrap_or_else(|_| Err(StartError::Other("the Modbus server has stopped".into())))
    }

    /// Returns once the port is free and the connections are closed.
    async fn stop(self) {
        let (reply, done) = oneshot::channel();
        let _ = self.orders.send(Order::Stop(reply)).await;
        let _ = done.await;
    }

    /// The map is offered while the side is off too, to plan the SCADA with.
    fn downloads(settings: Option<&Settings>, devices: &Arc<Devices>) -> Vec<Download> {
        let (settings, devices) = (settings.cloned(), devices.clone());
        vec![Download {
            file: "register-map.csv",
            label: ["Register map", "寄存器点表"],
            media_type: "text/csv; charset=utf-8",
            render: Arc::new(move || listing::to_bytes(listing::csv, settings.as_ref(), &devices)),
        }]
    }
}

/// Answers a client's bytes without a socket. Writes are queued, and get no reply.
#[cfg(any(test, fuzzing))]
pub fn answer_stream(plant: &Plant, mut input: &[u8]) -> Vec<u8> {
    let caller = write::Caller { source: "fuzz", may_write: true, is_backed_up: false };
    let (mut units, mut out) = (units::Units::new(plant, None), Vec::new());
    while let Ok(Some(frame)) = frame::take(&mut input) {
        let write = respond::respond(&frame, &mut units, &caller, &mut out);
        drop(write.map(|write| write.submit(std::time::Instant::now())));
    }
    out
}

/// Answers what a serial line carries, with a silence after each part. Gives each reply.
#[cfg(any(test, fuzzing))]
pub fn answer_line<'b>(plant: &Plant, parts: impl Iterator<Item = &'b [u8]>) -> Vec<Vec<u8>> {
    let caller = write::Caller { source: "fuzz", may_write: true, is_backed_up: false };
    let char_time = Some(std::time::Duration::ZERO);
    let mut session =
        rtu::Session::new(rtu::Medium { char_time, echoes: None, reply_within: None });
    let mut units = units::Units::new(plant, None);
    let answer = |part| {
        let mut out = Vec::new();
        session.on_bytes(part, true);
        session.answer(&mut units, &caller, std::time::Instant::now(), &mut out);
        out
    };
    parts.map(answer).filter(|reply| !reply.is_empty()).collect()
}
