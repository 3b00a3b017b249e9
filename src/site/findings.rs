//! Gathers a site file's mistakes, without those that only follow from another.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde_json::Value;
use toml::de::DeValue;

use super::file::SiteFile;
use crate::input::{Document, FileError};
use crate::mapping::prune;

const MAX_MISTAKES: usize = 50;

#[derive(Default)]
pub struct Findings {
    pub mistakes: Vec<FileError>,
    pub warnings: Vec<String>,
    /// The tables that lost a key or are gone, like `["devices", "chiller"]` or `["mqtt"]`.
    spoiled: BTreeSet<Vec<String>>,
}

impl Findings {
    pub fn add(&mut self, mistake: FileError) {
        if !self.is_full() && !self.mistakes.contains(&mistake) {
            self.mistakes.push(mistake);
        }
    }

    pub fn note<T>(&mut self, result: Result<T, FileError>) -> Option<T> {
        result.map_err(|mistake| self.add(mistake)).ok()
    }

    pub fn is_full(&self) -> bool {
        self.mistakes.len() >= MAX_MISTAKES
    }

    /// Whether this table, or one around it, could not be read as it was written.
    pub fn is_spoiled(&self, table: &[&str]) -> bool {
        self.spoiled.iter().any(|path| path.iter().zip(table).all(|(own, step)| own == step))
    }

    /// The names of a section's tables that could not be read as they were written.
    pub fn spoiled_in(&self, section: &str) -> impl Iterator<Item = &String> {
        self.spoiled.iter().filter(move |path| path[0] == section).filter_map(|path| path.get(1))
    }

    /// Notes a key that cannot be read, and takes it out so that the rest can be.
    pub fn leave_out(
        &mut self,
        document: &mut Document,
        mistake: FileError,
    ) -> Result<(), FileError> {
        let is_missing = mistake.message.ends_with("is missing; add it");
        let table = match prune::<SiteFile>(document).pop() {
            _ if self.is_full() => return Err(mistake),
            Some(mut path) => {
                let has_tables = ["buses", "devices", "uplinks"].contains(&path[0].as_str());
                path.truncate(1 + usize::from(has_tables));
                path
            }
            None if is_missing && !document.tree.get_ref().contains_key("name") => {
                let path = vec!["name".to_owned()];
                document.set(&path, DeValue::String("site".into()), "name")?;
                if self.has_stray_section() {
                    return Ok(());
                }
                path
            }
            None => return Err(mistake),
        };
        // A key may be missing only because it was misspelt, or has just been taken out.
        if self.spoiled.insert(table) || !is_missing {
            self.add(mistake);
        }
        Ok(())
    }

    /// Reads the file again without the sides' tables that lost a key. Checking what is left of one
    /// would find mistakes that are not there.
    pub fn without_spoiled_sides(
        &self,
        document: &mut Document,
        file: SiteFile,
    ) -> Result<SiteFile, FileError> {
        if self.spoiled.is_empty() {
            return Ok(file);
        }
        let is_of_a_side = |path: &&Vec<String>| !["name", "buses", "devices"].contains(&&*path[0]);
        for path in self.spoiled.iter().filter(is_of_a_side) {
            document.remove(path);
        }
        document.deserialize()
    }

    /// Whether the file has a section that is not known, which may be a misspelt one that is.
    pub fn has_stray_section(&self) -> bool {
        self.spoiled.iter().any(|path| !is_section(&path[0]))
    }
}

fn is_section(key: &str) -> bool {
    static SCHEMA: LazyLock<Value> =
        LazyLock::new(|| serde_json::from_str(crate::schemas::SITE).unwrap_or_default());
    SCHEMA["properties"].get(key).is_some()
}
