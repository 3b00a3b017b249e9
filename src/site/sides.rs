//! The table of the sides: which there are, and what this site has set for each.

use std::any::Any;

use super::file::SiteFile;
use crate::input::FileError;
use crate::sides::{self, Context, Side};

/// Shows `visitor` every side, and the way to its part of the site file.
///
/// This is the order of their start. Those that only need a port go first, so that a taken port
/// ends the start before any broker has been told `online`. BACnet leads, because the demo tries
/// again when its port is taken, and no other port may be held by then.
pub fn each_side(visitor: &mut impl Visitor) {
    visitor.visit::<sides::bacnet::Side>(|file| file.bacnet.take());
    visitor.visit::<sides::modbus::Side>(|file| file.modbus.take());
    visitor.visit::<sides::web::Side>(|file| file.http.take());
    visitor.visit::<sides::mqtt::Side>(|file| {
        sides::mqtt::Tables::of(file.mqtt.take(), std::mem::take(&mut file.uplinks))
    });
}

pub trait Visitor {
    /// `take` gives `None` where the file leaves the side off.
    fn visit<S: Side>(&mut self, take: fn(&mut SiteFile) -> Option<S::Table>);
}

/// The settings of the sides that are on.
#[derive(Default)]
pub struct SideSettings(Vec<Box<dyn Any + Send + Sync>>);

impl SideSettings {
    /// Takes the sides' tables out of the file. A side with a mistake stays off.
    pub(super) fn check(file: &mut SiteFile, context: &Context) -> (Self, Vec<FileError>) {
        let mut check = Check { file, context, settings: Self::default(), mistakes: Vec::new() };
        each_side(&mut check);
        (check.settings, check.mistakes)
    }

    pub fn of<S: Side>(&self) -> Option<&S::Settings> {
        self.0.iter().find_map(|settings| settings.downcast_ref())
    }

    /// `None` switches the side off.
    pub fn set<S: Side>(&mut self, settings: Option<S::Settings>) {
        self.0.retain(|settings| !settings.is::<S::Settings>());
        if let Some(settings) = settings {
            self.0.push(Box::new(settings));
        }
    }
}

struct Check<'a> {
    file: &'a mut SiteFile,
    context: &'a Context<'a>,
    settings: SideSettings,
    mistakes: Vec<FileError>,
}

impl Visitor for Check<'_> {
    fn visit<S: Side>(&mut self, take: fn(&mut SiteFile) -> Option<S::Table>) {
        match take(self.file).map(|table| S::check(table, self.context)).transpose() {
            Ok(settings) => self.settings.set::<S>(settings),
            Err(mistakes) => self.mistakes.extend(mistakes),
        }
    }
}
