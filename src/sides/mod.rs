//! The outward sides, which serve the points to other systems and take their commands.
//!
//! A side is one folder with its settings, its server and its status. It imports `point` and the
//! shared utilities, and never `site`, `bus`, a device protocol or another side.

pub mod bacnet;
pub mod modbus;
pub mod mqtt;
pub mod web;

use std::path::Path;
use std::sync::Arc;

use crate::input::{Document, FileError};
use crate::net::ListenError;
use crate::point::{DeviceInfo, Download, Model, Plant};

/// The devices as a side knows them before they run.
pub type Devices = [(DeviceInfo, Arc<Model>)];

/// What the site and the bridge do with a side. To be seen on the page, in the API and in the metrics, a
/// side puts a [`crate::point::Report`] on the plant's board.
pub trait Side: Sized + 'static {
    /// Its part of the site file, as it was read.
    type Table;
    /// That part once it is checked. No other side may have the same type.
    type Settings: Send + Sync + 'static;

    /// Gives the settings, or at least one mistake.
    fn check(table: Self::Table, context: &Context) -> Result<Self::Settings, Vec<FileError>>;

    /// Starts to serve. It does not wait for any peer.
    async fn start(settings: &Self::Settings, plant: Arc<Plant>) -> Result<Self, StartError>;

    /// Takes new settings, and keeps the connections that they still allow.
    /// If it cannot listen on the new address, it stays on the old one. Rights that the new
    /// settings take away go there too, and a guard that they leave out stays.
    async fn reload(&mut self, settings: &Self::Settings) -> Result<(), StartError>;

    /// Returns once its ports are free.
    async fn stop(self);

    /// The files that it offers on the page. `settings` is `None` while the side is off.
    fn downloads(_settings: Option<&Self::Settings>, _devices: &Arc<Devices>) -> Vec<Download> {
        Vec::new()
    }
}

/// What a side's table is checked against.
pub struct Context<'a> {
    pub document: &'a Document<'a>,
    /// Where relative paths start.
    pub folder: &'a Path,
    pub name: &'a str,
    pub state_dir: &'a Path,
    pub devices: &'a Devices,
    /// The devices that `devices` lacks because of a mistake. Naming them is no further one.
    pub left_out: &'a [String],
    /// The buses that have a serial port, and where it leads.
    pub serial_ports: &'a [(&'a str, &'a Path)],
}

#[cfg(test)]
impl<'a> Context<'a> {
    /// For a site "plant" that keeps its state beside its file.
    fn of(document: &'a Document<'a>, folder: &'a Path, devices: &'a Devices) -> Self {
        Self {
            document,
            folder,
            name: "plant",
            state_dir: folder,
            devices,
            left_out: &[],
            serial_ports: &[],
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("{0}")]
    Other(String),
}

impl StartError {
    /// One outcome that names every failure.
    pub fn gather(outcomes: impl IntoIterator<Item = Result<(), Self>>) -> Result<(), Self> {
        let errors = outcomes.into_iter().filter_map(Result::err);
        errors.reduce(|first, next| Self::Other(format!("{first}; {next}"))).map_or(Ok(()), Err)
    }
}
