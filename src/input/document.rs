//! A TOML file that remembers where each key stands, so that every mistake gets a line number.

use std::ops::Range;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{FileError, bulk, tree};

pub struct Document<'t> {
    name: String,
    text: &'t str,
    /// Open to changes before it is deserialized; what is moved keeps its place for errors.
    pub tree: Spanned<DeTable<'t>>,
    /// The names of places outside the file. They have the offsets past its end.
    outside: Vec<String>,
}

impl<'t> Document<'t> {
    pub fn parse(name: impl Into<String>, text: &'t str) -> Result<Self, FileError> {
        let tree = Spanned::new(0..0, DeTable::new());
        let mut document = Self { name: name.into(), text, tree, outside: Vec::new() };
        if text.trim().is_empty() {
            return Err(document.error_at(0, "the file is empty"));
        }
        bulk::check(text).map_err(|(offset, message)| document.error_at(offset, message))?;
        document.tree = DeTable::parse(text).map_err(|error| document.syntax_error(&error))?;
        Ok(document)
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        tree::read(&self.tree)
            .map_err(|misfit| self.error_at(misfit.span.unwrap_or_default().start, misfit.message))
    }

    /// Where [`Self::deserialize`] fails, if it does.
    pub fn first_misfit<T: DeserializeOwned>(&self) -> Option<Range<usize>> {
        tree::read::<T>(&self.tree).err()?.span
    }

    /// An error at the key that `path` leads to, or as far along it as the file goes.
    /// A list's items are named by their index.
    pub fn error(&self, path: &[&str], message: impl Into<String>) -> FileError {
        self.error_at(self.span(path).start, message)
    }

    /// An error inside a text of several lines, so many lines above its end.
    pub fn error_in_text(
        &self,
        path: &[&str],
        lines_above: usize,
        message: impl Into<String>,
    ) -> FileError {
        let span = self.span(path);
        let breaks = self.text.get(span.clone()).unwrap_or_default().rmatch_indices('\n');
        let line_start = breaks.map(|(at, _)| at + 1).nth(lines_above).unwrap_or(0);
        self.error_at(span.start + line_start, message)
    }

    fn span(&self, path: &[&str]) -> Range<usize> {
        let mut found: Option<&Spanned<DeValue>> = None;
        for step in path {
            let next = match found.map(Spanned::get_ref) {
                None => self.tree.get_ref().get(*step),
                Some(DeValue::Array(items)) => {
                    step.parse().ok().and_then(|at: usize| items.get(at))
                }
                Some(value) => value.get(*step),
            };
            let Some(next) = next else { break };
            found = Some(next);
        }
        found.map_or(0..0, Spanned::span)
    }

    pub fn error_at(&self, offset: usize, message: impl Into<String>) -> FileError {
        match offset.checked_sub(self.text.len() + 1).and_then(|at| self.outside.get(at)) {
            Some(place) => FileError::new(place, message),
            None => {
                let before = self.text.bytes().take(offset);
                let line = before.filter(|byte| *byte == b'\n').count() + 1;
                FileError::new(format!("{}:{line}", self.name), message)
            }
        }
    }

    /// Sets a value that does not come from the file. Errors in it name `place`.
    pub fn set(
        &mut self,
        path: &[String],
        value: DeValue<'t>,
        place: &str,
    ) -> Result<(), FileError> {
        let offset = self.text.len() + 1 + self.outside.len();
        self.outside.push(place.to_owned());
        let Some((last, parents)) = path.split_last() else { return Ok(()) };
        // The environment's names are in capitals and cannot hold a dash or a dot.
        let key = |table: &DeTable<'t>, step: &str| {
            let alike = |key: &str| key.to_lowercase().replace(['-', '.'], "_") == step;
            let known = table.keys().find(|key| alike(key.get_ref())).cloned();
            known.unwrap_or_else(|| Spanned::new(offset..offset, step.to_owned().into()))
        };
        let mut table = self.tree.get_mut();
        for step in parents {
            let empty = Spanned::new(offset..offset, DeValue::Table(DeTable::new()));
            let inner = table.entry(key(table, step)).or_insert(empty).get_mut();
            table = as_table(inner)
                .ok_or_else(|| FileError::new(place, format!("{step:?} is not a table")))?;
        }
        let mut value = Spanned::new(offset..offset, value);
        relocate(&mut value, offset);
        table.insert(key(table, last), value);
        Ok(())
    }

    /// Takes out the key that `path` leads to, if it is there.
    pub fn remove(&mut self, path: &[String]) {
        let Some((last, parents)) = path.split_last() else { return };
        let mut table = self.tree.get_mut();
        for step in parents {
            match table.get_mut(step.as_str()).map(Spanned::get_mut) {
                Some(DeValue::Table(inner)) => table = inner,
                _ => return,
            }
        }
        table.remove(last.as_str());
    }

    fn syntax_error(&self, error: &toml::de::Error) -> FileError {
        let offset = error.span().unwrap_or_default().start;
        let start = self.text[..self.text.floor_char_boundary(offset)].rfind('\n');
        let line = self.text[start.map_or(0, |at| at + 1)..].lines().next().unwrap_or_default();
        let remedy = if line.starts_with("```") {
            "; remove the ``` lines around the file"
        } else if line.contains(['“', '”', '‘', '’']) {
            "; replace the curly quotes with straight ones"
        } else if line.contains(['\u{A0}', '\u{3000}', '\u{200B}', '\u{FEFF}']) {
            "; the line holds a no-break, wide or invisible space: type it again"
        } else if line.contains(['＝', '，', '［', '］']) {
            "; replace the full-width punctuation with ASCII"
        } else {
            ""
        };
        self.error_at(offset, format!("not valid TOML: {}{remedy}", error.message()))
    }
}

/// Of tables in double brackets it is the last, as in TOML. They are the file's mistake to name.
fn as_table<'a, 't>(value: &'a mut DeValue<'t>) -> Option<&'a mut DeTable<'t>> {
    match value {
        DeValue::Table(table) => Some(table),
        DeValue::Array(items) => as_table(items.last_mut()?.get_mut()),
        _ => None,
    }
}

/// Puts a value and all that is in it at one offset.
fn relocate(value: &mut Spanned<DeValue>, offset: usize) {
    let mut inner = std::mem::replace(value.get_mut(), DeValue::Boolean(false));
    match &mut inner {
        DeValue::Array(items) => items.iter_mut().for_each(|item| relocate(item, offset)),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| relocate(item, offset)),
        _ => {}
    }
    *value = Spanned::new(offset..offset, inner);
}
