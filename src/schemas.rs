//! The descriptions in `schemas/`, of the site file, the mapping file and the API.
//!
//! Tests derive them from the types and keep the files current, so the program holds only their text.

pub const SITE: &str = include_str!("../schemas/site.schema.json");
pub const MAPPING: &str = include_str!("../schemas/mapping.schema.json");
pub const OPENAPI: &str = include_str!("../schemas/openapi.json");

/// With `REGENERATE=1` it rewrites the file instead of failing on it.
#[cfg(test)]
pub fn assert_current(file: &str, wanted: &serde_json::Value) {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("schemas").join(file);
    let wanted = format!("{wanted:#}\n");
    if std::env::var_os("REGENERATE").is_some() {
        std::fs::write(&path, &wanted).unwrap();
    }
    let is_current = std::fs::read_to_string(path).is_ok_and(|text| text == wanted);
    assert!(is_current, "schemas/{file} is stale; run: REGENERATE=1 cargo test current");
}
