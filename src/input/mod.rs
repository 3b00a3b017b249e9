//! Files that people wrote: their encodings, TOML with line numbers, and errors that say where.

mod bulk;
mod document;
pub mod encoding;
mod misfit;
mod scalar;
pub mod table;
pub mod text;
mod tree;

use std::fmt;

pub use document::Document;
pub use scalar::{Number, Size, Span, TextOr};

use crate::point::Model;

/// A mistake in a user's file. The program exits with 2 on one.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{place}: {message}")]
pub struct FileError {
    /// `site.toml:14`, a file's name alone, or an environment variable.
    pub place: String,
    /// What is wrong, and what to do.
    pub message: String,
}

impl FileError {
    pub fn new(place: impl fmt::Display, message: impl Into<String>) -> Self {
        Self { place: place.to_string(), message: message.into() }
    }
}

/// The index of the point that a user named, or the message for a name that the model lacks.
pub fn find_point(model: &Model, name: &str) -> Result<usize, String> {
    let names = model.points.iter().map(|def| &def.name);
    model.find(name).ok_or_else(|| format!("unknown point {name:?}; {}", suggest(name, names)))
}

/// The remedy for an unknown name: the nearest known one, or else a list of them.
pub fn suggest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<_> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    let unknown: String = unknown.to_lowercase().chars().take(100).collect();
    let likeness = |name: &&String| strsim::jaro_winkler(&unknown, &name.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "none is defined".to_owned(),
        Some(nearest) if likeness(&nearest) > 0.8 => format!("did you mean {nearest:?}?"),
        Some(nearest) if known.len() > 30 => format!("the nearest is {nearest:?}"),
        Some(_) => format!("use one of: {}", known.join(", ")),
    }
}
