//! One row of a table, read by the roles of its cells.

use rust_decimal::Decimal;

use super::words::{self, Functions};
use super::{
    Answer, Area, Fault, Order, Record, Spelled, Table, Type, fold, is_none, number, quote,
};
use crate::input::FileError;
use crate::point::Access;

#[derive(Clone, Copy)]
pub struct Row<'t> {
    pub(super) table: &'t Table,
    pub(super) record: &'t Record,
}

impl<'t> Row<'t> {
    pub fn line(self) -> usize {
        self.record.line
    }

    pub fn error(self, message: impl Into<String>) -> FileError {
        FileError::new(format!("{}:{}", self.table.name, self.line()), message)
    }

    pub(super) fn cell(self, at: usize) -> &'t str {
        self.record.cells.get(at).map_or("", String::as_str)
    }

    /// The cell as it was written; empty if the row or the table has none.
    pub fn raw(self, role: &str) -> &'t str {
        self.table.position(role).map_or("", |at| self.cell(at))
    }

    /// The cell, or what the user said that it means.
    pub fn text(self, role: &str) -> &'t str {
        let (raw, hints) = (self.raw(role), &self.table.hints);
        let told = hints.meaning(role, raw);
        told.or_else(|| hints.meaning(role, "").filter(|_| is_none(raw))).unwrap_or(raw)
    }

    /// As [`Self::text`], unless it is empty or one of the signs that people use for "none".
    pub fn get(self, role: &str) -> Option<&'t str> {
        Some(self.text(role)).filter(|text| !is_none(text))
    }

    /// The row's text, if only one cell has any.
    pub fn lone_cell(self) -> Option<&'t str> {
        self.record.lone_cell()
    }

    /// The table that the last title of that kind above the row names.
    pub fn titled_area(self) -> Option<Area> {
        self.record.titled_area
    }

    /// Whether the cell only keeps a place, as "Reserved" and "Spare 2" do.
    pub fn is_reserved(self, role: &str) -> bool {
        let word = fold(self.text(role));
        let known =
            "reserved reserve reserviert rsvd unused notused spare 保留 预留 未使用 резерв 予約";
        known.split(' ').any(|known| known == word.trim_end_matches(char::is_numeric))
    }

    /// Asks about a row whose cells go on past the last heading: they may have slipped.
    pub fn check_width(self) -> Result<(), Fault> {
        let (cells, headings) = (self.record.cells.len(), self.table.headings.len());
        if cells <= headings {
            return Ok(());
        }
        let message = format!("the row has {cells} cells under {headings} headings");
        // Digits after digits are a decimal comma that has split a cell.
        let is_digits = |cell: &String| cell.bytes().all(|byte| byte.is_ascii_digit());
        let extra = &self.record.cells[headings..];
        let is_short = |row: Row| row.record.width < cells && row.lone_cell().is_none();
        if extra.iter().all(is_digits) && self.table.rows().take(100).any(is_short) {
            return Err(
                format!("{message}; put quotes around a cell that holds the separator").into()
            );
        }
        let when = "if the last column has no heading and changes nothing (if a cell holds the separator, put quotes around it)";
        Err(Fault { message, answers: vec![Answer::new("ignore", format!("#{cells}"), when)] })
    }

    /// The question of what a cell means. `blank` and `when` describe its answer.
    pub fn unknown(self, role: &str, message: String, blank: &'static str, when: &str) -> Fault {
        let cell = Some(self.raw(role)).filter(|cell| !is_none(cell)).unwrap_or_default();
        // Such a cell could not be named on a command line.
        if cell.len() > 80 || cell.contains(char::is_control) {
            return message.into();
        }
        let mut answers = vec![Answer::cell(role, cell, "", when).with_blank(blank)];
        let is_optional = !self.table.layout.required.contains(&role) && !self.table.is_told(role);
        if let Some(at) = self.table.position(role).filter(|_| is_optional) {
            answers.push(Answer::ignore(&self.table.label(at)));
        }
        Fault { message, answers }
    }

    /// Reads a cell of words. The parser's error is "what is wrong; write what is known".
    fn word<T>(
        self,
        role: &str,
        blank: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Fault> {
        self.get(role).map(parse).transpose().map_err(|why| {
            let (message, known) = why.rsplit_once("; write ").unwrap_or((&why, ""));
            self.unknown(role, message.to_owned(), blank, &format!("with {known}"))
        })
    }

    /// The type, with its sign from the column `signed`. A table's name under "type" gives none.
    pub fn spelled(self) -> Result<Option<Spelled>, Fault> {
        let text = self.text("type");
        if let Some(area) = Area::parse(text).ok().filter(|_| Spelled::parse(text).is_err()) {
            return Ok(area.holds_bits().then_some(Type::Bool.into()));
        }
        let signed = self.word("signed", "YES_OR_NO", |cell| {
            words::is_signed(cell).ok_or(format!("unknown sign {}; write yes or no", quote(cell)))
        })?;
        let Some(mut spelled) = self.word("type", "TYPE", Spelled::parse)? else { return Ok(None) };
        if let Some(signed) = signed {
            spelled.ty = spelled.ty.signed(signed);
        }
        if let Some(words) = self
            .sizes(4)
            .ok()
            .filter(|_| self.has_sizeless_type())
            .and_then(|[words, bytes]| words.or(bytes))
        {
            spelled.ty = spelled.ty.resized(words);
        }
        Ok(Some(spelled))
    }

    /// Whether the type is a word such as "unsigned", whose size another column may give.
    pub fn has_sizeless_type(self) -> bool {
        let words = "int integer uint signed unsigned signedint unsignedint float 整型 有符号整型 \
                     无符号整型 有符号整数 无符号整数 浮点 浮点数";
        words.split(' ').any(|word| word == fold(self.text("type")))
    }

    /// The registers by the columns `words` and `bytes`.
    fn sizes(self, most: u16) -> Result<[Option<u16>; 2], Fault> {
        let bytes = self.whole("bytes", 1, 2 * most)?;
        Ok([self.whole("words", 1, most)?, bytes.map(|bytes| bytes.div_ceil(2))])
    }

    pub fn functions(self) -> Result<Option<Functions>, Fault> {
        match self.word("function", "CODES", Functions::parse) {
            Err(_) if self.get("table").is_some() => Ok(None),
            functions => functions,
        }
    }

    /// Asks about a row whose table is none that its function codes reach.
    pub fn check_functions(self) -> Result<(), Fault> {
        let Some(area) = self.unreached_area()? else { return Ok(()) };
        let function = quote(self.text("function"));
        let message = format!("the table is {}, but the function is {function}", area.name());
        self.trusted(["table", "function"], message).map(drop)
    }

    /// The row's own table, if its own function codes are all for others.
    fn unreached_area(self) -> Result<Option<Area>, Fault> {
        if is_none(self.raw("table")) || is_none(self.raw("function")) {
            return Ok(None);
        }
        let both = self.word("table", "TABLE", Area::parse)?.zip(self.functions()?);
        Ok(both.filter(|(area, functions)| !functions.reach(*area)).map(|(area, _)| area))
    }

    /// Which of two cells that disagree the user believes. The first is the likelier.
    fn trusted(self, roles: [&'static str; 2], message: String) -> Result<&'static str, Fault> {
        match roles.map(|role| self.table.hints.trusts(role)) {
            [true, false] => Ok(roles[0]),
            [false, true] => Ok(roles[1]),
            [false, false] if !self.table.layout.in_service => {
                let answer = |role| Answer::new("trust", role, format!("if the {role} is right"));
                Err(Fault { message, answers: roles.map(answer).into() })
            }
            _ => Err(format!("{message}; correct one of them").into()),
        }
    }

    /// The table that the row's cells name.
    pub fn area(self) -> Result<Option<Area>, Fault> {
        let named = self.word("table", "TABLE", Area::parse)?;
        let by_function = self.functions()?.map(|functions| functions.area);
        let by_type = Area::parse(self.raw("type")).ok();
        // What the user gave for empty cells yields to what the row itself says.
        let own = named.filter(|_| !is_none(self.raw("table")));
        if self.table.hints.trusts("function") && self.unreached_area()?.is_some() {
            return Ok(by_function);
        }
        Ok(own.or(by_function).or(by_type).or(named))
    }

    pub fn access(self) -> Result<Option<Access>, Fault> {
        let heading = self.table.heading("access").unwrap_or_default();
        self.word("access", "ACCESS", |cell| words::access_under(heading, cell))
    }

    /// The order that the column or the type gives. Where both give one, they must agree.
    pub fn order(self, ty: Option<Spelled>) -> Result<Option<Order>, Fault> {
        let listed = self.word("order", "ORDER", Order::parse)?;
        let Some((own, ty)) = ty.and_then(|ty| Some((ty.order?, ty.ty))) else { return Ok(listed) };
        let differs = |listed: &Order| match ty.words() {
            Some(1) => listed.swaps_bytes() != own.swaps_bytes(),
            _ => *listed != own,
        };
        let plain = Some(own).filter(|own| ty.words() != Some(1) || own.swaps_bytes());
        // What the user gave for empty cells yields to what the row itself says.
        let Some(listed) = listed.filter(|it| differs(it) && !is_none(self.raw("order"))) else {
            return Ok(plain);
        };
        let message = format!(
            "the type {} has the order {}, but the row gives {}",
            quote(self.text("type")),
            own.name(),
            listed.name()
        );
        // "Big endian" and `>` may speak of the bytes alone, so a swap is the likelier.
        let roles = if own == Order::Abcd { ["order", "type"] } else { ["type", "order"] };
        Ok(if self.trusted(roles, message)? == "type" { plain } else { Some(listed) })
    }

    pub fn number(self, role: &str) -> Result<Option<Decimal>, Fault> {
        let Some(text) = self.get(role) else { return Ok(None) };
        // What the user has typed is not in the file's own style of numbers.
        let dot_may_group = self.table.dot_may_group && text == self.raw(role);
        number::parse(text, dot_may_group).map(Some).map_err(|why| {
            let message = format!("the {role} {} {why}", quote(text));
            let number::Unread::TwoWays(ways) = why else { return message.into() };
            let answer = |way: &String| Answer::cell(role, self.raw(role), way, "if it is that");
            Fault { message, answers: ways.iter().map(answer).collect() }
        })
    }

    /// A number that is part of a cell.
    pub fn number_in(self, text: &str) -> Option<Decimal> {
        number::parse(text, self.table.dot_may_group).ok()
    }

    /// A whole number from `least` to `most`.
    pub fn whole(self, role: &str, least: u16, most: u16) -> Result<Option<u16>, Fault> {
        let check = |number: Decimal| {
            let whole = u16::try_from(number).ok().filter(|_| number.is_integer());
            whole.filter(|whole| (least..=most).contains(whole)).ok_or_else(|| {
                format!("the {role} must be a whole number from {least} to {most}, not {number}")
                    .into()
            })
        };
        self.number(role)?.map(check).transpose()
    }

    /// The registers that a value takes, on which its type, the columns `words` and `bytes` and
    /// the `span` of a range of addresses must agree. Only a text may have none.
    pub fn words(self, ty: Spelled, span: Option<u16>, most: u16) -> Result<Option<u16>, Fault> {
        let [words, bytes] = self.sizes(most)?;
        let mut sizes = [ty.words(), words, bytes, span].into_iter().flatten();
        match (sizes.next(), sizes) {
            (Some(words), _) if words > most => {
                Err(format!("a value takes at most {most} words, not {words}").into())
            }
            (Some(words), mut others) => match others.find(|other| *other != words) {
                Some(other) => Err(format!(
                    "the type {} takes {words} words, but the row gives it {other}",
                    quote(self.text("type"))
                )
                .into()),
                None => Ok(Some(words)),
            },
            (None, _) => Ok(None),
        }
    }
}
