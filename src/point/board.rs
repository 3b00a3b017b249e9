//! Where the sides show how they are doing, and the files that they offer. The page, the API and
//! the metrics read it without knowing any side.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use parking_lot::Mutex;

/// A text for the page, in English and in Chinese.
pub type Words = [&'static str; 2];

/// A server or a connection of a side. It is asked only when someone looks.
pub trait Report: Send + Sync {
    fn status(&self) -> SideStatus;
}

#[derive(Default)]
pub struct SideStatus {
    /// Its table in the site file, such as `mqtt`.
    pub name: String,
    pub title: Words,
    /// Where it listens or connects to, without credentials.
    pub address: String,
    /// Whether it is connected or listening.
    pub up: bool,
    /// What the page calls its state, where that is not "Connected" or "Disconnected".
    pub state: Option<Words>,
    /// What is wrong, each under a key such as `error`.
    pub problems: Vec<(&'static str, String)>,
    pub figures: Vec<(&'static Figure, u64)>,
    /// The labels of its metrics, which tell several of one kind apart.
    pub labels: Vec<(&'static str, String)>,
    /// `None` unless clients stay connected to it.
    pub clients: Option<Vec<Arc<Client>>>,
}

/// A number that a side keeps.
pub struct Figure {
    /// Its name in the API.
    pub key: &'static str,
    /// Its name in the metrics, after `coldbridge_`. One that ends in `_total` is a counter.
    pub metric: &'static str,
    pub help: &'static str,
    /// `None` keeps it off the page.
    pub label: Option<Words>,
}

#[derive(Debug)]
pub struct Client {
    pub peer: SocketAddr,
    pub since: Instant,
    pub may_write: bool,
    pub requests: AtomicU64,
}

#[derive(Clone)]
pub struct Download {
    /// The file's name, such as `register-map.csv`.
    pub file: &'static str,
    pub label: Words,
    pub media_type: &'static str,
    /// May take long, so it is not called on the runtime's thread.
    pub render: Arc<dyn Fn() -> Vec<u8> + Send + Sync>,
}

type Reports = Arc<Mutex<Vec<Arc<dyn Report>>>>;

#[derive(Default)]
pub struct Board {
    reports: Reports,
    pub downloads: Mutex<Vec<Download>>,
}

impl Board {
    pub fn post(&self, report: Arc<dyn Report>) -> Posted {
        self.reports.lock().push(report.clone());
        Posted { reports: self.reports.clone(), report }
    }

    pub fn statuses(&self) -> Vec<SideStatus> {
        self.reports.lock().iter().map(|report| report.status()).collect()
    }

    pub fn clients_of(&self, side: &str) -> Vec<Arc<Client>> {
        let status = self.statuses().into_iter().find(|status| status.name == side);
        status.and_then(|status| status.clients).unwrap_or_default()
    }
}

/// Keeps a report on the board until it is dropped.
#[must_use = "dropping it takes the report off the board"]
pub struct Posted {
    reports: Reports,
    report: Arc<dyn Report>,
}

impl Drop for Posted {
    fn drop(&mut self) {
        self.reports.lock().retain(|report| !Arc::ptr_eq(report, &self.report));
    }
}
