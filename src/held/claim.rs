//! Locks that keep a second bridge from a running one's held values, and from its machines.
//!
//! `<device>.json.lock` is locked while a bridge runs, and says where that bridge's machine is.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Holder;
use crate::serial::place_of;

#[derive(Debug, thiserror::Error)]
#[error(
    "device {device:?}: another running coldbridge{} holds its values, in {}; stop that one, or give this site another \"name\" and its own devices",
    site.as_ref().map(|site| format!(" (site {site:?})")).unwrap_or_default(),
    file.display()
)]
pub struct InUse {
    device: String,
    file: PathBuf,
    pub(super) site: Option<String>,
}

/// It counts only while its file is locked, so it never has to be migrated.
#[derive(PartialEq, Serialize, Deserialize)]
struct Note {
    version: u32,
    site: String,
    port: String,
    address: u64,
    process: u32,
}

impl Note {
    fn of(holder: &Holder) -> Self {
        let (site, port) = (holder.site.clone(), holder.port.clone());
        Self { version: 1, site, port, address: holder.address, process: std::process::id() }
    }

    fn read(lock: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(lock).ok()?).ok()
    }
}

pub struct Claim {
    /// Of the held values.
    pub path: PathBuf,
    /// `None` where the folder cannot be written, so that nothing can be taken from it either.
    lock: Option<File>,
    note: Option<Note>,
}

fn lock_path(path: &Path) -> PathBuf {
    path.with_extension("json.lock")
}

pub fn is_one_port(one: &str, other: &str) -> bool {
    one == other || place_of(Path::new(one)) == place_of(Path::new(other))
}

fn is_locked(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

impl Claim {
    pub fn take(path: PathBuf, holder: &Holder) -> Result<Self, InUse> {
        let _ = path.parent().map(fs::create_dir_all);
        let name = lock_path(&path);
        let writable = File::options().write(true).create(true).truncate(false).open(&name);
        let lock = writable.or_else(|_| File::open(&name)).ok();
        if lock.as_ref().is_some_and(is_locked) {
            let site = Note::read(&name).map(|note| note.site);
            return Err(InUse { device: holder.device.clone(), file: path, site });
        }
        let mut claim = Self { path, lock, note: None };
        claim.write_note(holder);
        Ok(claim)
    }

    /// False once its folder has vanished, or has been replaced.
    fn is_held(&self) -> bool {
        let node = |file: fs::Metadata| (file.dev(), file.ino());
        let own = self.lock.as_ref().and_then(|lock| lock.metadata().ok()).map(node);
        own.is_some() && own == lock_path(&self.path).metadata().ok().map(node)
    }

    /// Tells whether it is still held.
    pub fn renew(&mut self, holder: &Holder) -> bool {
        let serves = self.is_held();
        if serves {
            self.write_note(holder);
        }
        serves
    }

    fn write_note(&mut self, holder: &Holder) {
        let note = Some(Note::of(holder));
        if let (Some(lock), Ok(bytes)) = (&self.lock, serde_json::to_vec(&note))
            && self.note != note
            && lock.write_all_at(&bytes, 0).and_then(|()| lock.set_len(bytes.len() as u64)).is_ok()
        {
            self.note = note;
        }
    }
}

/// A bridge that has the same machine under other names would wait for its port, and then send
/// values that have long been replaced.
pub fn check_place_is_free(folder: &Path, holder: &Holder) -> Result<(), InUse> {
    let own = Note::of(holder);
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    for lock in paths.filter(|path| path.extension().is_some_and(|extension| extension == "lock")) {
        if let Some(note) = Note::read(&lock)
            && note.address == own.address
            && is_one_port(&note.port, &own.port)
            // In containers every bridge may be process 1, so the site tells them apart too.
            && (note.process, &note.site) != (own.process, &own.site)
            && File::open(&lock).is_ok_and(|file| is_locked(&file))
        {
            let file = lock.with_extension("");
            return Err(InUse { device: holder.device.clone(), file, site: Some(note.site) });
        }
    }
    Ok(())
}
