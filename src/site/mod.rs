//! The site file: which devices are on which buses, and which outward sides are on.

mod buses;
mod devices;
mod environment;
pub mod file;
mod findings;
mod health;
pub mod load;
mod mistake;
mod points;
mod sides;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use buses::SiteBus;
pub use devices::{DEFAULT_POLL, SiteDevice};
use file::SiteFile;
use findings::Findings;
pub use health::listen_address;
pub use sides::{SideSettings, Visitor, each_side};

use crate::held::Holder;
use crate::input::{Document, FileError, text};
use crate::point::check_name;
use crate::sides::{Context, Devices};

/// A site file that has passed every check.
pub struct Site {
    pub name: String,
    pub state_dir: PathBuf,
    pub buses: Vec<SiteBus>,
    pub devices: Vec<SiteDevice>,
    /// What is probably a mistake, each with its place.
    pub warnings: Vec<String>,
    pub sides: SideSettings,
}

impl Site {
    /// Reads the file, with the process's `COLDBRIDGE__` variables laid over it.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::load_or_list(path).map_err(first)
    }

    /// As [`Self::load`], but it gives every mistake that it can find, which is at least one.
    pub fn load_or_list(path: &Path) -> Result<Self, Vec<FileError>> {
        let folder = path.parent().unwrap_or(Path::new(""));
        Self::parse(
            &path.display().to_string(),
            &text::read(path)?,
            folder,
            &environment::of_process()?,
        )
    }

    /// As [`Self::load`], for a site that has no file.
    pub fn from_text(name: &str, text: &str) -> Result<Self, FileError> {
        Self::parse(name, text, Path::new(""), &environment::of_process()?).map_err(first)
    }

    fn parse(
        name: &str,
        text: &str,
        folder: &Path,
        variables: &[(String, String)],
    ) -> Result<Self, Vec<FileError>> {
        let mut document = Document::parse(name, text)?;
        let mut findings = Findings::default();
        let site = environment::lay_over(&mut document, variables, |document, mistake| {
            findings.leave_out(document, mistake)
        })
        .and_then(|file| findings.without_spoiled_sides(&mut document, file))
        .and_then(|file| Self::check(&document, folder, file, &mut findings));
        match findings.note(site) {
            Some(site) if findings.mistakes.is_empty() => {
                Ok(Self { warnings: findings.warnings, ..site })
            }
            _ => Err(findings.mistakes),
        }
    }

    /// Leaves out each table that has a mistake. An error is one that ends the search for more.
    fn check(
        document: &Document,
        folder: &Path,
        mut file: SiteFile,
        findings: &mut Findings,
    ) -> Result<Self, FileError> {
        let name = check_name(&file.name).map_err(|message| document.error(&["name"], message));
        let name = findings.note(name).map_or("site", |_| &file.name).to_owned();
        let state_dir = folder.join(file.state_dir.as_deref().unwrap_or(Path::new("state")));
        let buses = buses::check(document, folder, &file, findings)?;
        let mut devices = devices::check(document, folder, &file, &buses, findings)?;
        // A side's table may name what is switched off, so that switching off takes one key.
        let whole = |device: &SiteDevice| (device.info.clone(), device.whole_model.clone());
        let models: Vec<_> = devices.iter().map(whole).collect();
        devices.retain(|device| device.is_enabled);
        let known: HashSet<_> = models.iter().map(|(info, _)| &info.name).collect();
        let left_out: Vec<_> = (file.devices.keys().chain(findings.spoiled_in("devices")))
            .filter(|name| !findings.mistakes.is_empty() && !known.contains(name))
            .cloned()
            .collect();
        let serial_ports: Vec<_> = buses.iter().filter_map(SiteBus::serial_port).collect();
        let context = Context {
            document,
            folder,
            name: &name,
            state_dir: &state_dir,
            devices: &models,
            left_out: &left_out,
            serial_ports: &serial_ports,
        };
        let (sides, mistakes) = SideSettings::check(&mut file, &context);
        mistakes.into_iter().for_each(|mistake| findings.add(mistake));
        Ok(Self { name, state_dir, buses, devices, warnings: Vec::new(), sides })
    }

    /// The devices that have held values.
    pub fn holders(&self) -> Vec<Holder> {
        let holder = |SiteDevice { info, adapter, model, .. }: &SiteDevice| {
            let bus = self.buses.iter().find(|bus| bus.settings.name == info.bus)?;
            Some(Holder {
                site: self.name.clone(),
                device: info.name.clone(),
                bus: info.bus.clone(),
                port: bus.settings.endpoint.identity(),
                place: bus.place.clone(),
                address: info.address,
                adapter: adapter.clone(),
                model: model.clone(),
            })
        };
        self.devices
            .iter()
            .filter(|device| !device.adapter.held.is_empty())
            .filter_map(holder)
            .collect()
    }

    pub fn models(&self) -> Arc<Devices> {
        self.devices.iter().map(|device| (device.info.clone(), device.model.clone())).collect()
    }
}

fn first(mut mistakes: Vec<FileError>) -> FileError {
    mistakes.remove(0)
}
