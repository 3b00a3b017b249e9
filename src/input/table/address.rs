//! Modbus addresses in the notations that lists use. Where one could be in two, the user is asked.

use std::sync::LazyLock;

use regex_lite::Regex;

use super::{
    Answer, Area, Fault, Question, Row, Table, Type, fold, narrow, number, pattern, quote,
};

/// How a list writes its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Notation {
    /// As on the wire: the first register is 0.
    ZeroBased,
    /// The first register is 1.
    OneBased,
    /// The first digit names the table: 40001 and 400001 are holding register 0.
    Modicon,
    /// The same, but 40000 is holding register 0.
    ModiconZeroBased,
    /// As on the wire, and hexadecimal even without 0x.
    Hex,
    /// Hexadecimal, and the first register is 1.
    HexOneBased,
}

impl Notation {
    pub fn names_table(self) -> bool {
        matches!(self, Self::Modicon | Self::ModiconZeroBased)
    }
}

/// Where a row's value stands.
pub struct Place {
    /// `None` if nothing in the row names a table.
    pub area: Option<Area>,
    /// Zero-based.
    pub address: u16,
    /// The registers that a range such as `10-11` covers.
    pub span: Option<u16>,
    /// The bit in `40001.3`.
    pub bit: Option<u16>,
}

/// Reads the column `address`.
#[derive(Clone, Copy)]
pub struct Addresses {
    notation: Notation,
    /// Whether bools have their bit after a full stop. A `.0` alone may be a spreadsheet's doing.
    has_bits: bool,
}

impl Addresses {
    /// Takes the notation that was given, or the only one that the addresses can be in.
    pub fn of(table: &Table) -> Result<Self, Question> {
        let has_bits = table.rows().any(|row| split_bit(row).is_some_and(|(_, bit)| bit > 0));
        let with = |notation| Ok(Self { notation, has_bits });
        if let Some(notation) = table.hints.addresses {
            return with(notation);
        }
        let heading = fold(table.heading("address").unwrap_or_default());
        let from_one = ["1based", "onebased", "从1开始"].iter().any(|word| heading.contains(word))
            || ["base1", "from1"].iter().any(|word| heading.ends_with(word));
        if ["hex", "十六进制", "16进制"].iter().any(|word| heading.contains(word)) {
            return with(if from_one { Notation::HexOneBased } else { Notation::Hex });
        }
        // A cell that is no address in any notation is its own row's mistake, and says nothing.
        let rows = table.rows().filter(|row| row.lone_cell().is_none());
        let cells = rows.filter_map(|row| Some((row, parts(row, has_bits)?.0)));
        let cells: Vec<_> = cells.filter(|(_, text)| is_address(text)).collect();
        let only_modicon = |text: &str| text.len() > 5 && !text.starts_with('0');
        if cells.iter().all(|(_, text)| modicon(text).is_some())
            && cells.iter().any(|(_, text)| only_modicon(text))
        {
            return with(Notation::Modicon);
        }
        let answer = |name, when: &str| Answer::new("addresses", name, format!("if it is {when}"));
        let decimal = answer("zero-based", "the decimal address on the wire");
        let unmarked = || cells.iter().filter(|(_, text)| marked_hex(text).is_none());
        let has_letters = |text: &str| is_hex(text) && text.contains(char::is_alphabetic);
        let (row, answers) = if let Some((row, _)) =
            unmarked().find(|(_, text)| has_letters(text) && text.contains(char::is_numeric))
        {
            (
                row,
                vec![
                    answer("hex", "hexadecimal"),
                    answer("zero-based", "a mistake among decimal addresses"),
                ],
            )
        } else if let Some((row, (area, address))) =
            unmarked().find_map(|(row, text)| Some((row, modicon(text)?)))
        {
            let mut answers =
                vec![answer("modicon", &format!("{} address {address}", area.name())), decimal];
            let as_modicon = Self { notation: Notation::Modicon, has_bits };
            let fits = |row: Row| {
                let is_number =
                    row.spelled().is_ok_and(|ty| ty.is_some_and(|ty| ty.ty != Type::Bool));
                as_modicon.read(row).is_ok_and(|place| {
                    place.area.is_some_and(|area| !(area.holds_bits() && is_number))
                }) || row.area().is_err()
            };
            if !cells.iter().all(|(row, text)| fits(*row) && (text.len() > 4 || row.area().is_ok()))
            {
                answers.reverse();
            }
            answers.push(answer("one-based", "one more than that"));
            if cells
                .iter()
                .any(|(_, text)| text.len() > 4 && text[1..].bytes().all(|digit| digit == b'0'))
            {
                let place = format!("{} address {}", area.name(), u32::from(address) + 1);
                answers.push(answer("modicon-zero-based", &place));
            }
            (row, answers)
        } else if let Some((row, _)) = unmarked()
            .find(|(_, text)| text.len() == 4 && text.starts_with('0') && !text.starts_with("000"))
        {
            (row, vec![answer("hex", "hexadecimal"), decimal])
        } else {
            return with(if from_one { Notation::OneBased } else { Notation::ZeroBased });
        };
        let about = row.error(format!("the address {} is ambiguous", quote(row.text("address"))));
        Err(Question { about, answers })
    }

    pub fn notation(self) -> Notation {
        self.notation
    }

    pub fn read(self, row: Row) -> Result<Place, Fault> {
        let (first, last, bit) = parts(row, self.has_bits).ok_or("the address is missing")?;
        let named = row.area()?;
        let fail = |why: String| format!("the address {} {why}", quote(row.text("address")));
        let (area, address) = self.one(&first, named).map_err(fail)?;
        let span = last.map(|last| {
            let end = self.one(&last, area).ok().and_then(|(_, end)| end.checked_sub(address));
            end.and_then(|end| end.checked_add(1))
                .ok_or_else(|| fail("is no range from a first to a last register".into()))
        });
        Ok(Place { area, address, span: span.transpose()?, bit })
    }

    /// The error continues a sentence about the cell.
    fn one(self, text: &str, named: Option<Area>) -> Result<(Option<Area>, u16), String> {
        if self.notation == Notation::ModiconZeroBased {
            let next = text.parse::<u32>().ok().and_then(|number| number.checked_add(1));
            let next = next.ok_or("is no reference such as 40000")?;
            let modicon = Self { notation: Notation::Modicon, ..self };
            return modicon.one(&format!("{next:0width$}", width = text.len()), named);
        }
        if self.notation == Notation::Modicon {
            // A spreadsheet drops the zeros in front of a coil's reference.
            let short = named == Some(Area::Coil) && text.len() < 5;
            let full = if short { format!("{text:0>5}") } else { text.to_owned() };
            let (area, address) = modicon(&full)
                .ok_or("is no Modicon reference, such as 40001, 30001, 10001 or 00001")?;
            return match named.filter(|named| *named != area) {
                None => Ok((Some(area), address)),
                Some(named) => Err(format!(
                    "is in the table {:?}, but the row says {:?}",
                    area.name(),
                    named.name()
                )),
            };
        }
        let all_hex = matches!(self.notation, Notation::Hex | Notation::HexOneBased);
        let number = match marked_hex(text).or(all_hex.then_some(text)) {
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => text.parse().ok(),
        };
        let first = u32::from(matches!(self.notation, Notation::OneBased | Notation::HexOneBased));
        let address = number.and_then(|number| u16::try_from(number.checked_sub(first)?).ok());
        let range = || format!("is not a whole number from {first} to {}", first + 0xFFFF);
        Ok((named, address.ok_or_else(range)?))
    }
}

/// A bool's register and bit, from `40001.3`.
fn split_bit(row: Row<'_>) -> Option<(&str, u16)> {
    let (register, bit) = row.get("address")?.split_once('.')?;
    let bit = bit.parse().ok().filter(|number| *number < 16 && bit.len() <= 2)?;
    (row.spelled().ok()??.ty == Type::Bool).then_some((register, bit))
}

/// A row's first address, the last of a range, and its bit.
fn parts(row: Row, has_bits: bool) -> Option<(String, Option<String>, Option<u16>)> {
    if let Some((register, bit)) = split_bit(row).filter(|_| has_bits) {
        return Some((plain(register), None, Some(bit)));
    }
    let (first, last) = split_range(row.get("address")?);
    Some((first, last, None))
}

fn split_range(cell: &str) -> (String, Option<String>) {
    static RANGE: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"^(\w+) ?(?:[-–—~～…+]|\.\.\.?| to ) ?(\w+)$"));
    static BREAK: LazyLock<Regex> = LazyLock::new(|| pattern(r"\s*(?:\n|<br ?/?>)\s*"));
    // A cell may have a line for each register of its value.
    let mut lines = BREAK.split(cell).map(once);
    if let (Some(first), Some(last)) = (lines.next(), lines.last()) {
        return (plain(first), Some(plain(last)));
    }
    let cell = once(cell);
    // "63,64" names both registers of a value.
    let pair = cell.split_once(',').map(|(first, last)| (first, last.trim()));
    let is_next = |(first, last): &(&str, &str)| {
        let [first, last] = [first, last].map(|digits| u32::from_str_radix(digits, 16).ok());
        // In decimal, 10 follows 09.
        first.zip(last).is_some_and(|(first, last)| matches!(last.checked_sub(first), Some(1 | 7)))
    };
    if let Some((first, last)) = pair.filter(|pair| pair.0.len() == pair.1.len() && is_next(pair)) {
        return (plain(first), Some(plain(last)));
    }
    match RANGE.captures(cell) {
        Some(ends) if number::parse(cell, false).is_err() => {
            let (first, last) = (plain(&ends[1]), plain(&ends[2]));
            // "3001–02" leaves out the digits that stay.
            let kept = first.get(..first.len().saturating_sub(last.len())).unwrap_or_default();
            let full = format!("{kept}{last}");
            let is_short = full > first && full.bytes().all(|byte| byte.is_ascii_digit());
            (first, Some(if is_short { full } else { last }))
        }
        _ => (plain(cell), None),
    }
}

/// "0x0010 (16)" and "31001 (1000)" give one address in two ways.
fn once(cell: &str) -> &str {
    let value = |text: &str| number::parse(text.trim(), false).ok();
    let is_same = |(one, other): &(&str, &str)| {
        let on_wire = modicon(one.trim()).map(|(_, address)| address.into());
        value(other).is_some() && [value(one), on_wire].contains(&value(other))
    };
    let twice = cell.strip_suffix(')').and_then(|cell| cell.split_once('('));
    twice.filter(is_same).map_or(cell, |(one, _)| one.trim())
}

/// In lower case, without the decimals or the grouping that a spreadsheet may have added.
fn plain(cell: &str) -> String {
    let text: String = cell.chars().map(narrow).flat_map(char::to_lowercase).collect();
    let formatted = text.contains([',', '.', ' ', '\'', '’']);
    match number::parse(&text, true) {
        Ok(number) if formatted && number.is_integer() => number.to_string(),
        // An address is whole, so 2,010 has no decimals. 2.000 may still be a formatted 2.
        Err(number::Unread::TwoWays([whole, _])) if !text.ends_with(".000") => whole,
        _ => text,
    }
}

fn is_address(text: &str) -> bool {
    is_hex(text) || marked_hex(text).is_some() || modicon(text).is_some()
}

/// Whether a cell is an address in some notation.
pub fn looks_like_one(cell: &str) -> bool {
    let (first, _) = split_range(cell);
    let is_type = ["f32", "f64"].contains(&&*first);
    is_address(first.split('.').next().unwrap_or_default())
        && first.contains(char::is_numeric)
        && !first.starts_with("0.")
        && !is_type
}

fn is_hex(digits: &str) -> bool {
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The digits of `0x1F`, `1FH` and their like.
fn marked_hex(text: &str) -> Option<&str> {
    let prefixed = ["0x", "16#", "&h", "$"].iter().find_map(|mark| text.strip_prefix(mark));
    prefixed.or(text.strip_suffix('h')).filter(|digits| is_hex(digits))
}

/// Reads `40001`, `400001` or `4x0001`. `0x0001` is always hexadecimal.
pub fn modicon(text: &str) -> Option<(Area, u16)> {
    let (digit, rest) = text.split_at_checked(1)?;
    let area = Area::ALL.into_iter().find(|area| digit.parse() == Ok(area.digit()))?;
    let marked = rest.strip_prefix(['x', ':']).filter(|_| area != Area::Coil);
    let digits = marked.or((4..=5).contains(&rest.len()).then_some(rest))?;
    let number: u32 = digits.parse().ok().filter(|_| !digits.starts_with('+'))?;
    Some((area, u16::try_from(number.checked_sub(1)?).ok()?))
}
