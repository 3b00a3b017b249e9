//! Serial ports, for the buses and for the sides that serve on one.

pub mod ioctl;
mod keys;
mod line;
mod port;
mod pty;

use std::io;
use std::path::{Path, PathBuf};

pub use ioctl::Rs485;
pub use line::{CharFormat, Line, Parity};
pub use port::Serial;
pub use pty::Pty;

#[derive(Debug, thiserror::Error)]
pub enum PortError {
    #[error("another program holds the port, probably a running coldbridge")]
    Held,
    #[error("there is no such port; is the adapter plugged in?")]
    Missing,
    #[error("permission denied; add the user to the port's group, usually dialout")]
    Denied,
    #[error("the other end has gone")]
    Closed,
    #[error("timed out")]
    TimedOut,
    #[error("it takes no more bytes")]
    Stuck,
    #[error("the port does not take {what}: {cause}")]
    Setting { what: String, cause: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Where a port's path leads. It may be a link, such as the one in `/dev/serial/by-id`. This looks
/// at the disk.
pub fn place_of(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}
