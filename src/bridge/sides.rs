//! The sides of a running site, each started, reloaded or stopped as its table comes and goes.

use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, join_all};

use crate::point::{Download, Plant};
use crate::sides::{Devices, Side, StartError};
use crate::site::file::SiteFile;
use crate::site::{self, Site};

pub struct Sides(Vec<Box<dyn AnySlot>>);

impl Sides {
    pub fn new() -> Self {
        let mut sides = Self(Vec::new());
        site::each_side(&mut sides);
        sides
    }

    /// Stops at the first side that cannot start.
    pub async fn start(&mut self, site: &Site, plant: &Arc<Plant>) -> Result<(), StartError> {
        self.offer_downloads(site, plant);
        for slot in &mut self.0 {
            slot.adjust(site, plant).await?;
        }
        Ok(())
    }

    /// Gives every side its turn, whatever becomes of the others.
    pub async fn reload(&mut self, site: &Site, plant: &Arc<Plant>) -> Result<(), StartError> {
        self.offer_downloads(site, plant);
        let mut outcomes = Vec::new();
        for slot in &mut self.0 {
            outcomes.push(slot.adjust(site, plant).await);
        }
        StartError::gather(outcomes)
    }

    pub async fn stop(mut self) {
        join_all(self.0.iter_mut().map(|slot| slot.stop())).await;
    }

    fn offer_downloads(&self, site: &Site, plant: &Plant) {
        let devices = site.models();
        let downloads = self.0.iter().flat_map(|slot| slot.downloads(site, &devices));
        *plant.board.downloads.lock() = downloads.collect();
    }
}

impl site::Visitor for Sides {
    fn visit<S: Side>(&mut self, _: fn(&mut SiteFile) -> Option<S::Table>) {
        self.0.push(Box::new(Slot::<S> { running: None }));
    }
}

/// The place of one side, which is empty while the site has no table for it.
struct Slot<S: Side> {
    running: Option<S>,
}

/// A [`Slot`] without its side's type.
trait AnySlot {
    fn adjust<'a>(
        &'a mut self,
        site: &'a Site,
        plant: &'a Arc<Plant>,
    ) -> LocalBoxFuture<'a, Result<(), StartError>>;
    fn stop(&mut self) -> LocalBoxFuture<'_, ()>;
    fn downloads(&self, site: &Site, devices: &Arc<Devices>) -> Vec<Download>;
}

impl<S: Side> AnySlot for Slot<S> {
    fn adjust<'a>(
        &'a mut self,
        site: &'a Site,
        plant: &'a Arc<Plant>,
    ) -> LocalBoxFuture<'a, Result<(), StartError>> {
        Box::pin(async move {
            match (&mut self.running, site.sides.of::<S>()) {
                (Some(side), Some(settings)) => side.reload(settings).await?,
                (None, Some(settings)) => {
                    self.running = Some(S::start(settings, plant.clone()).await?)
                }
                (_, None) => self.stop().await,
            }
            Ok(())
        })
    }

    fn stop(&mut self) -> LocalBoxFuture<'_, ()> {
        Box::pin(async move {
            if let Some(side) = self.running.take() {
                side.stop().await;
            }
        })
    }

    fn downloads(&self, site: &Site, devices: &Arc<Devices>) -> Vec<Download> {
        S::downloads(site.sides.of::<S>(), devices)
    }
}
