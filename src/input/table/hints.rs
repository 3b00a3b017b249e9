//! What the user says about a table that the table itself leaves open.

use clap::ValueEnum;
use encoding_rs::Encoding;

use unicode_normalization::UnicodeNormalization;

use super::{Area, Notation, Order, Spelled, access};
use crate::input::encoding;

/// What `min` and `max` are in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Limits {
    /// The register's raw numbers
    Counts,
    /// The point's unit
    Units,
}

/// Where two hints disagree, the later holds.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// A role, and the heading of its column.
    pub columns: Vec<(String, String)>,
    pub ignored: Vec<String>,
    /// A role, a cell's text, and what is read in its place.
    pub cells: Vec<[String; 3]>,
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
    pub lines: Option<(usize, usize)>,
    pub addresses: Option<Notation>,
    pub limits: Option<Limits>,
    pub only: Option<regex_lite::Regex>,
    /// The order of values of several registers, where their row gives none.
    pub order: Option<Order>,
    pub read_only_in: Option<Area>,
    /// The roles whose cells hold where another cell of their row says otherwise.
    pub trusted: Vec<String>,
    pub skip_bad_rows: bool,
    pub split_names: bool,
}

impl Hints {
    /// Takes one of `import`'s flags, named without its dashes.
    pub fn add(&mut self, flag: &str, value: &str) -> Result<(), String> {
        // As the cells are, with which it is compared.
        let value = &*value.nfc().collect::<String>();
        let form = |form: &str| format!("write it as {form}");
        match flag {
            "column" => {
                let (role, heading) = value.split_once('=').ok_or(form("ROLE=HEADING"))?;
                self.columns.retain(|(known, _)| known != role);
                self.columns.push((role.to_owned(), heading.to_owned()));
            }
            "ignore" => self.ignored.push(value.to_owned()),
            "type" => {
                let (word, meaning) = value.rsplit_once('=').ok_or(form("WORD=TYPE"))?;
                self.add_cell("type", word, meaning)?;
            }
            "cell" => {
                let parts = value.split_once(':');
                let parts = parts.and_then(|(role, rest)| Some((role, rest.rsplit_once('=')?)));
                let (role, (text, meaning)) = parts.ok_or(form("ROLE:TEXT=MEANING"))?;
                self.add_cell(role, text, meaning)?;
            }
            "encoding" => self.encoding = Some(encoding::named(value)?),
            "sheet" => self.sheet = Some(value.to_owned()),
            "lines" => {
                let end =
                    |text: &str, open| if text.is_empty() { Some(open) } else { text.parse().ok() };
                let ends = value.split_once('-');
                let ends = ends.and_then(|(first, last)| end(first, 1).zip(end(last, usize::MAX)));
                self.lines = Some(ends.ok_or(form("FIRST-LAST, such as 2-500 or 501-"))?);
            }
            "addresses" => self.addresses = Some(Notation::from_str(value, true)?),
            "limits" => self.limits = Some(Limits::from_str(value, true)?),
            "only" => self.only = Some(regex_lite::Regex::new(value).map_err(|e| e.to_string())?),
            "order" => self.order = Some(Order::parse(value)?),
            "read-only-in" => self.read_only_in = Some(Area::parse(value)?),
            "trust" if ["type", "order", "table", "function"].contains(&value) => {
                self.trusted.push(value.to_owned());
            }
            "trust" => return Err("write type, order, table or function".to_owned()),
            "skip-bad-rows" => self.skip_bad_rows = true,
            "split-names" => self.split_names = true,
            _ => return Err(format!("unknown flag {flag:?}")),
        }
        Ok(())
    }

    pub fn add_cell(&mut self, role: &str, text: &str, meaning: &str) -> Result<(), String> {
        match role {
            "type" => drop(Spelled::parse(meaning)?),
            "table" => drop(Area::parse(meaning)?),
            "access" => drop(access(meaning)?),
            "order" => drop(Order::parse(meaning)?),
            _ if ["NUMBER", "UNIT", "MIN..MAX", "CODES", "YES_OR_NO"].contains(&meaning) => {
                return Err(format!("{meaning} is for you to fill in"));
            }
            _ => {}
        }
        self.cells.push([role, text.trim(), meaning.trim()].map(str::to_owned));
        Ok(())
    }

    pub(super) fn trusts(&self, role: &str) -> bool {
        self.trusted.iter().any(|trusted| trusted == role)
    }

    /// What is read in place of this cell. Case counts first, and always in `>h` and `>H`.
    pub(super) fn meaning(&self, role: &str, cell: &str) -> Option<&str> {
        let told = || self.cells.iter().rev().filter(|[known, ..]| known == role);
        let found = told().find(|[_, text, _]| text == cell);
        let is_packed = role == "type" && cell.starts_with(['<', '>', '!']);
        let any_case = || told().find(|[_, text, _]| !is_packed && text.eq_ignore_ascii_case(cell));
        let found = found.or_else(any_case);
        found.map(|[.., meaning]| meaning.as_str())
    }
}

/// One way to settle a question.
#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    /// Flags with their values, as [`Hints::add`] takes them.
    pub flags: Vec<(&'static str, String)>,
    /// Stands for the end of the first value, where only the user knows it.
    pub blank: Option<&'static str>,
    /// When this answer is the right one. It follows the flags in a sentence.
    pub when: String,
}

impl Answer {
    pub fn new(flag: &'static str, value: impl Into<String>, when: impl Into<String>) -> Self {
        Self { flags: vec![(flag, value.into())], blank: None, when: when.into() }
    }

    pub fn column(role: &str, heading: &str, when: impl Into<String>) -> Self {
        Self::new("column", format!("{role}={heading}"), when)
    }

    pub fn ignore(heading: &str) -> Self {
        Self::new("ignore", heading, "if the column changes nothing")
    }

    pub fn cell(role: &str, text: &str, meaning: &str, when: impl Into<String>) -> Self {
        match role {
            "type" => Self::new("type", format!("{text}={meaning}"), when),
            _ => Self::new("cell", format!("{role}:{text}={meaning}"), when),
        }
    }

    pub fn with_blank(self, blank: &'static str) -> Self {
        Self { blank: Some(blank), ..self }
    }

    /// The answer with this text in its blank.
    pub fn filled(&self, text: &str) -> Self {
        let mut filled = Self { blank: None, ..self.clone() };
        filled.flags[0].1 += text;
        filled
    }

    /// The answer as it is printed, with the blank's name in the blank.
    fn shown(&self) -> Self {
        self.filled(self.blank.unwrap_or_default())
    }

    pub fn apply(&self, hints: &mut Hints) -> Result<(), String> {
        self.flags.iter().try_for_each(|(flag, value)| hints.add(flag, value))
    }

    /// As words of a command line.
    pub fn as_flags(&self) -> String {
        let show = |(flag, value): &(&str, String)| match value.chars().next() {
            None => format!("--{flag}"),
            Some('-') => format!("--{flag}={}", shell_word(value)),
            Some(_) => format!("--{flag} {}", shell_word(value)),
        };
        self.shown().flags.iter().map(show).collect::<Vec<_>>().join(" ")
    }

    /// As a line of the site file's `[modbus]` table.
    pub fn as_key(&self) -> String {
        let (flag, value) = &self.shown().flags[0];
        let text = |text: &str| serde_json::Value::from(text).to_string();
        let (left, right) = value.rsplit_once('=').unwrap_or_default();
        match *flag {
            "column" => {
                let (role, heading) = value.split_once('=').unwrap_or_default();
                format!("map_columns.{role} = {}", text(heading))
            }
            "type" => format!("map_types.{} = {}", text(left), text(right)),
            "cell" => {
                let (role, cell) = left.split_once(':').unwrap_or_default();
                format!("map_cells.{role}.{} = {}", text(cell), text(right))
            }
            "ignore" => format!("map_ignore = [{}]", text(value)),
            _ => format!("map_{flag} = {}", text(value)),
        }
    }
}

/// A word that a shell passes on as it is, whatever a list has put in it.
pub fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "-_./:=,+".contains(c);
    if !word.is_empty() && !word.starts_with('=') && word.chars().all(is_plain) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''").replace(char::is_control, " "))
}
