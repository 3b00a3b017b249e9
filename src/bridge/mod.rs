//! A running site: its buses and its outward sides, started, reloaded and stopped together.

mod buses;
mod running;
mod sides;
#[cfg(test)]
mod simulation;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::held::Store;
use crate::point::Plant;
use crate::sides::StartError;
use crate::site::Site;
use buses::Buses;
use running::Running;
use sides::Sides;

/// How long a start or a reload waits for the disk to give a new device's held values.
const DISK_WITHIN: Duration = Duration::from_secs(30);

pub struct Bridge {
    pub plant: Arc<Plant>,
    state_dir: PathBuf,
    running: Running,
    held: Store,
    buses: Buses,
    sides: Sides,
}

impl Bridge {
    /// No port is opened unless every side has started.
    pub async fn start(site: &Site) -> Result<Self, StartError> {
        let mut bridge = Self {
            plant: Plant::new(),
            state_dir: site.state_dir.clone(),
            running: Running::find(site).await,
            held: Store::new(site.state_dir.clone()),
            buses: Buses::default(),
            sides: Sides::new(),
        };
        bridge.arrange(site, bridge.running.was_killed).await?;
        bridge.sides.start(site, &bridge.plant).await?;
        bridge.running.mark().await;
        bridge.buses.hand_out_stations();
        Ok(bridge)
    }

    /// Connections, and the buses and devices that have not changed, carry on.
    /// A side whose new address is taken stays on its old one.
    pub async fn reload(&mut self, site: &Site) -> Result<(), StartError> {
        if site.state_dir != self.state_dir {
            let message = "state_dir has changed, which needs a restart; move its files while the bridge is stopped";
            return Err(StartError::Other(message.to_owned()));
        }
        self.arrange(site, false).await?;
        self.buses.hand_out_stations();
        self.sides.reload(site, &self.plant).await
    }

    /// The buses go first, so that the results of their last commands still get out.
    pub async fn stop(self) {
        let lines_are_at_rest = self.buses.stop().await;
        self.held.close().await;
        self.sides.stop().await;
        if lines_are_at_rest {
            self.running.unmark().await;
        }
    }

    /// Makes the buses and devices that are new, and shows the sides the roster.
    async fn arrange(&mut self, site: &Site, after_a_kill: bool) -> Result<(), StartError> {
        let adopted =
            tokio::time::timeout(DISK_WITHIN, self.held.adopt(site.holders(), &self.plant));
        let owners = adopted
            .await
            .map_err(|_| {
                format!("cannot read the held values: {:?} does not respond", self.state_dir)
            })
            .and_then(|owners| owners.map_err(|error| error.to_string()))
            .map_err(StartError::Other)?;
        let roster = self.buses.arrange(site, &owners, &self.plant.hub, after_a_kill).await;
        self.plant.set_roster(roster);
        Ok(())
    }
}
