//! Takes an unreadable key out of a document, so that one run can name the mistakes behind it too.

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::input::Document;

/// Removes what [`Document::deserialize`] fails at, and gives the paths that are gone, if any.
pub fn prune<T: DeserializeOwned>(document: &mut Document) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    if let Some(span) = document.first_misfit::<T>() {
        remove(document.tree.get_mut(), &span, &mut Vec::new(), &mut paths);
    }
    paths
}

/// Removes the innermost keys that stand at `span`. A template's key stands in all who use it.
fn remove(
    table: &mut DeTable,
    span: &std::ops::Range<usize>,
    path: &mut Vec<String>,
    removed: &mut Vec<Vec<String>>,
) {
    let mut gone = Vec::new();
    for (key, value) in table.iter_mut() {
        let (before, own) = (removed.len(), value.span());
        path.push(key.get_ref().to_string());
        match value.get_mut() {
            DeValue::Table(inner) => remove(inner, span, path, removed),
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    if let DeValue::Table(inner) = item.get_mut() {
                        remove(inner, span, path, removed);
                    }
                }
            }
            _ => {}
        }
        let holds = !span.is_empty() && own.start <= span.start && span.end <= own.end;
        if removed.len() == before && (key.span() == *span || holds) {
            removed.push(path.clone());
            gone.push(key.clone());
        }
        path.pop();
    }
    for key in gone {
        table.remove(&key);
    }
}
