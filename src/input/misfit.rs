//! A value that does not fit its key, in our words instead of serde's.

use std::fmt::Display;
use std::ops::Range;

use serde::de::{self, Expected, Unexpected};

use super::suggest;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Misfit {
    pub message: String,
    /// Where the innermost key or value that is at fault stands.
    pub span: Option<Range<usize>>,
}

impl Misfit {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), span: None }
    }

    /// The value itself is left out: it may be a password.
    pub fn expected(what: &dyn Expected) -> Self {
        let what = what.to_string();
        let what = match what.as_str() {
            "u8" => "a whole number from 0 to 255",
            "u16" => "a whole number from 0 to 65535",
            "u32" | "u64" | "usize" => "a whole number, 0 or more",
            "i64" => "a whole number",
            "a string" | "path string" => "text in quotes",
            "a boolean" => "true or false, without quotes",
            "a sequence" => "a list in [brackets]",
            other if other.starts_with("struct ") || other == "a map" => "a table",
            other => other,
        };
        Self::new(format!("expected {what}"))
    }

    /// Gives it its place, unless something further in has. `key` is that of the value at fault.
    pub fn at(mut self, span: Range<usize>, key: Option<&str>) -> Self {
        if self.span.is_none() {
            self.span = Some(span);
            if let Some(key) = key {
                self.message = format!("{key:?}: {}", self.message);
            }
        }
        self
    }
}

impl de::Error for Misfit {
    fn custom<T: Display>(message: T) -> Self {
        let escaped = message.to_string().escape_debug().to_string();
        Self::new(escaped.replace("\\\"", "\"").replace("\\'", "'"))
    }

    fn invalid_type(_: Unexpected, what: &dyn Expected) -> Self {
        Self::expected(what)
    }

    fn invalid_value(_: Unexpected, what: &dyn Expected) -> Self {
        Self::expected(what)
    }

    fn invalid_length(_: usize, what: &dyn Expected) -> Self {
        Self::expected(what)
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown value {name:?}; {}", suggest(name, known)))
    }

    fn unknown_field(name: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown key {name:?}; {}", suggest(name, known)))
    }

    fn missing_field(name: &'static str) -> Self {
        Self::new(format!("the key {name:?} is missing; add it"))
    }
}
