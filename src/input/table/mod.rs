//! Tables as people keep them, in CSV or xlsx. The headings are found, every row keeps its line,
//! and what could mean two things becomes a question for the user.

mod address;
mod columns;
mod delimited;
mod doubts;
mod heading;
mod hints;
mod number;
mod refusal;
mod remarks;
mod roles;
mod row;
mod scaling;
#[cfg(test)]
mod tests;
mod types;
mod words;
mod workbook;

use encoding_rs::Encoding;
use unicode_normalization::UnicodeNormalization;

pub use address::{Addresses, Notation};
pub use doubts::is_fine_unit;
pub use hints::{Answer, Hints, Limits, shell_word};
pub use refusal::{Fault, Faults, Question, Refusal, lines, shorten};
pub use roles::{Layout, fold, split_camel_case};
pub use row::Row;
pub use scaling::{Scaling, step_in_unit, usable};
pub use types::{Spelled, Type};
pub use words::{Area, Order, access};

use super::{FileError, encoding, text};
use heading::Sought;

const MAX_ROWS: usize = 100_000;
const MAX_COLUMNS: usize = 256;

/// One row that is not blank.
struct Record {
    line: usize,
    /// Without the empty ones at the end, so that rows of separators cost no memory.
    cells: Vec<String>,
    /// How many cells the file has for it.
    width: usize,
    titled_area: Option<Area>,
}

pub struct Table {
    /// The file's name, for errors.
    name: String,
    layout: &'static Layout,
    hints: Hints,
    /// The line of the headings.
    line: usize,
    headings: Vec<String>,
    /// Each role's column.
    positions: Vec<(&'static str, usize)>,
    ignored: Vec<usize>,
    records: Vec<Record>,
    /// The titles and comments, with their lines.
    prose: Vec<(usize, String)>,
    /// Whether a full stop may group thousands in this file, so that 1.000 is unclear.
    dot_may_group: bool,
    /// The encoding that was taken, if it is not Unicode and the user did not name it.
    pub guessed_encoding: Option<&'static Encoding>,
}

impl Table {
    /// Reads the rows under the headings, and gives the columns their roles.
    pub fn parse(
        name: &str,
        bytes: &[u8],
        layout: &'static Layout,
        hints: &Hints,
    ) -> Result<Self, Refusal> {
        let sought = Sought { layout, hints };
        let mut guessed_encoding = None;
        let (mut records, semicolons) = if bytes.starts_with(b"PK\x03\x04") {
            (workbook::read(name, bytes, sought)?, false)
        } else if bytes.starts_with(b"\xD0\xCF\x11\xE0") {
            let message = "this is an old or encrypted Excel file; save it as .xlsx or CSV";
            return Err(FileError::new(name, message).into());
        } else {
            let taken =
                hints.encoding.map_or_else(|| delimited::identify(name, bytes, sought), Ok)?;
            guessed_encoding =
                (hints.encoding.is_none() && !encoding::is_unicode(taken)).then_some(taken);
            let text = text::decode(bytes, taken).map_err(|why| FileError::new(name, why))?;
            delimited::read(name, &text, sought)?
        };
        let Some((line, headings)) = sought.find(&records) else {
            let wanted = layout.required.join(", ");
            let message = format!("found no row of headings; add one with the columns {wanted}");
            return Err(FileError::new(name, message).into());
        };
        let (mut area, mut prose) = (None, Vec::new());
        for record in &mut records {
            // A separator may have cut a title or a comment into cells.
            let is_prose = record.line < line || record.cells[0].starts_with("# ");
            let title = record.lone_cell().map(str::to_owned);
            if let Some(title) = title.or_else(|| is_prose.then(|| record.cells.join(" "))) {
                area = Area::in_title(&title).or(area);
                prose.push((record.line, title));
            }
            record.titled_area = area;
        }
        let (first, last) = hints.lines.unwrap_or((0, usize::MAX));
        let wanted = first.max(line + 1)..=last;
        records.retain(|record| wanted.contains(&record.line) && !record.is_decoration(&headings));
        if records.is_empty() {
            let message = "there are no rows under these headings; add some";
            return Err(FileError::new(format!("{name}:{line}"), message).into());
        }
        let shows = |mark| {
            let mut cells = records.iter().flat_map(|record| &record.cells);
            cells.any(|cell| number::has_decimal_mark(cell, mark))
        };
        let mut table = Self {
            dot_may_group: shows(',') || (semicolons && !shows('.')),
            name: name.to_owned(),
            layout,
            hints: hints.clone(),
            line,
            headings,
            positions: Vec::new(),
            ignored: Vec::new(),
            records,
            prose,
            guessed_encoding,
        };
        let questions = table.assign_roles()?;
        table.settle(questions)?;
        Ok(table)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.records.iter().map(|record| Row { table: self, record })
    }

    pub fn retain(&mut self, keep: impl Fn(Row) -> bool) {
        let mut kept = self.rows().map(keep).collect::<Vec<_>>().into_iter();
        self.records.retain(|_| kept.next() == Some(true));
    }

    /// Asks which is meant if the file goes on with other headings, under which cells mean other things.
    pub fn second_table(&self) -> Option<Question> {
        let sought = Sought { layout: self.layout, hints: &self.hints };
        let row = self.rows().find(|row| sought.heads_a_table(row.record))?;
        let (first, line) = (self.records[0].line, row.line());
        let answers = vec![
            Answer::new("lines", format!("{first}-{}", line - 1), "for the table above it"),
            Answer::new("lines", format!("{}-", line + 1), "for what follows it"),
        ];
        // Right under the headings, it is their translation.
        let about = row.error("another table starts here, with other headings");
        (line > first).then_some(Question { about, answers })
    }

    fn position(&self, role: &str) -> Option<usize> {
        self.positions.iter().find(|(known, _)| *known == role).map(|(_, at)| *at)
    }

    /// Whether the user has named this role's column.
    fn is_told(&self, role: &str) -> bool {
        self.hints.columns.iter().any(|(told, _)| told == role)
    }

    /// The column's heading as the file has it, if the file has the column.
    pub fn heading(&self, role: &str) -> Option<&str> {
        self.position(role).map(|at| self.headings[at].as_str())
    }

    /// How the user names the role's column.
    pub fn label_of(&self, role: &str) -> Option<String> {
        self.position(role).map(|at| self.label(at))
    }

    /// An error in the table as a whole.
    pub fn error(&self, message: impl Into<String>) -> FileError {
        FileError::new(&self.name, message)
    }

    /// A question about the columns.
    pub fn ask(&self, message: String, answers: Vec<Answer>) -> Question {
        let about = FileError::new(format!("{}:{}", self.name, self.line.max(1)), message);
        Question { about, answers }
    }

    /// Refuses the table if there are any questions or mistakes.
    pub fn settle(&self, questions: Vec<Question>) -> Result<(), Refusal> {
        if questions.is_empty() { Ok(()) } else { Err(self.refuse(questions)) }
    }

    pub fn refuse(&self, questions: Vec<Question>) -> Refusal {
        Refusal { questions, columns: self.describe_columns() }
    }
}

impl Record {
    /// `None` for a blank row.
    fn new(line: usize, cells: impl Iterator<Item = impl AsRef<str>>) -> Option<Self> {
        let mut cells: Vec<_> = cells.map(|cell| clean(cell.as_ref())).collect();
        let width = cells.len();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        cells.shrink_to_fit();
        Some(Self { line, cells, width, titled_area: None })
    }

    /// Whether the row is a comment, a rule, or the headings again after a page break.
    fn is_decoration(&self, headings: &[String]) -> bool {
        let is_rule = |cell: &String| cell.chars().all(|c| "-=:+`".contains(c));
        headings.strip_prefix(&self.cells[..]).is_some_and(|rest| rest.iter().all(String::is_empty))
            || self.cells.iter().all(is_rule)
            || self.lone_cell().is_some_and(|text| text.starts_with('#'))
    }

    fn lone_cell(&self) -> Option<&str> {
        let mut filled = self.cells.iter().filter(|cell| !cell.is_empty());
        filled.next().filter(|_| filled.next().is_none()).map(String::as_str)
    }
}

/// Drops invisible characters, outer space, and the wrappings that keep text from being a formula.
fn clean(cell: &str) -> String {
    if cell.is_empty() {
        return String::new();
    }
    let invisible = ['\0', '\u{FEFF}', '\u{200B}', '\u{200E}', '\u{200F}', '\u{2060}', '\u{AD}'];
    let cell = cell.replace(invisible, "").replace(['\u{A0}', '\u{202F}'], " ");
    // macOS may save an accent apart from its letter.
    let cell: String = cell.trim().nfc().collect();
    let cell = &*cell;
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
    let quoted = quoted.and_then(|rest| rest.strip_suffix('"')).filter(|rest| !rest.contains('"'));
    let guards = |rest: &&str| rest.starts_with(|c: char| "=+-@".contains(c) || c.is_ascii_digit());
    quoted.or(cell.strip_prefix('\'').filter(guards)).unwrap_or(cell).trim().to_owned()
}

/// A cell for a message: quoted, escaped and cut short.
pub fn quote(cell: &str) -> String {
    format!("{:?}", &cell[..cell.floor_char_boundary(80)])
}

/// Full-width letters, digits and signs as ASCII.
pub fn narrow(c: char) -> char {
    match c {
        '！'..='～' => char::from_u32(u32::from(c) - 0xFEE0).unwrap_or(c),
        _ => c,
    }
}

/// Whether the cell is empty, or holds one of the signs that people use for "none".
fn is_none(cell: &str) -> bool {
    let signs = ["", "-", "--", "–", "—", "——", "/", "\\", "n/a", "null", "none", "无"];
    signs.iter().any(|sign| cell.eq_ignore_ascii_case(sign))
}

/// One of this program's own patterns.
pub fn pattern(text: &str) -> regex_lite::Regex {
    regex_lite::Regex::new(text).expect("the pattern is fixed, and valid")
}

fn too_large(name: &str, wide: bool) -> FileError {
    let limit = if wide { format!("{MAX_COLUMNS} columns") } else { format!("{MAX_ROWS} rows") };
    FileError::new(
        name,
        format!("the table is over the limit of {limit}; keep only the list in it"),
    )
}
