//! Reads the rows of a list as points, and passes over its titles and filler.

use rust_decimal::Decimal;

use super::point::Point;
use super::report::Notes;
use super::{checks, limits, names};
use crate::input::table::{
    Addresses, Answer, Area, Fault, Faults, Hints, Notation, Question, Refusal, Row, Scaling,
    Spelled, Table, Type, fold, quote, step_in_unit, usable,
};
use crate::point::Access;

/// The longest text that a mapping can hold.
const MOST_WORDS: u16 = 120;

struct Reader<'t> {
    table: &'t Table,
    hints: &'t Hints,
    addresses: Addresses,
    has_offsets: bool,
    /// What the column `length` counts for one register.
    length_per_word: Option<u16>,
    /// The latest title between the rows.
    section: Option<&'t str>,
}

pub fn read<'t>(
    table: &'t Table,
    hints: &'t Hints,
    faults: &mut Faults<'t>,
    notes: &mut Notes,
) -> Result<Vec<Point<'t>>, Refusal> {
    let addresses = Addresses::of(table).map_err(|question| table.refuse(vec![question]))?;
    table.settle(ask_for_tables(table, hints).into_iter().collect())?;
    let has_offsets = !offsets_are_addresses(table, addresses);
    if !has_offsets {
        notes.add("the offsets follow the addresses, so they are not added to the values");
    }
    let length_per_word = checks::length_per_word(table);
    let mut reader =
        Reader { table, hints, addresses, has_offsets, length_per_word, section: None };
    let mut points = Vec::new();
    for row in table.rows() {
        let is_reserved = row.is_reserved("name");
        let spare = || reader.point(row).ok().filter(|point| !point.is_reserved);
        if let Some(point) = is_reserved.then(spare).flatten() {
            points.push(point);
            continue;
        }
        let is_nameless = row.get("name").is_none();
        if is_reserved
            || (is_nameless
                && (row.get("address").is_none() || row.get("type").is_none())
                && title(row).is_none())
        {
            notes.on(row, "reserved, or without a name and an address or type, so skipped");
            points.extend(reader.point(row).ok().filter(|_| is_reserved));
        } else if let Some(title) = title(row) {
            notes.on(row, format!("{} is taken as a title, not a point", quote(title)));
            reader.section = Some(title);
        } else {
            match reader.point(row) {
                Ok(point) => points.push(point),
                Err(fault) => reader.all_faults(row, fault).for_each(|each| faults.push(row, each)),
            }
        }
    }
    let assumed = hints.addresses.is_none() && addresses.notation() == Notation::ZeroBased;
    if assumed && points.iter().all(|point| point.address > 0) {
        notes.add("the addresses are taken to count from 0, as on the wire; see --addresses");
    }
    Ok(points)
}

/// Words alone in a row. A lone address, or a row with another separator, is a bad row instead.
pub fn title(row: Row<'_>) -> Option<&str> {
    row.lone_cell().filter(|text| {
        let separators = text.matches([',', ';', '\t', '|', '，']).count();
        text.contains(char::is_alphabetic) && !text.starts_with("0x") && separators < 2
    })
}

/// Some lists put the zero-based address under "Offset", beside the register's number.
fn offsets_are_addresses(table: &Table, addresses: Addresses) -> bool {
    let pair =
        |row: Row| Some((addresses.read(row).ok()?.address, row.whole("offset", 0, 0xFFFF).ok()??));
    let rows = table.rows().filter(|row| row.lone_cell().is_none() && addresses.read(*row).is_ok());
    let distance = |(address, offset): &(u16, u16)| address.wrapping_sub(*offset);
    rows.map(pair).collect::<Option<Vec<_>>>().is_some_and(|pairs| {
        pairs.iter().any(|pair| pair.0 != pairs[0].0)
            && pairs.iter().all(|pair| distance(pair) == distance(&pairs[0]))
    })
}

/// Lists with types such as `>f` are written for drivers that choose the table by the access.
fn ask_for_tables(table: &Table, hints: &Hints) -> Option<Question> {
    let is_open = |row: &Row| {
        row.raw("type").starts_with(['>', '<'])
            && row.area() == Ok(None)
            && row.access() == Ok(Some(Access::Read))
    };
    let is_told =
        hints.read_only_in.is_some() || hints.addresses.is_some_and(Notation::names_table);
    let row = table.rows().find(is_open).filter(|_| !is_told)?;
    let answers = vec![
        Answer::new(
            "read-only-in",
            "input",
            "if what is only read is in input registers and discrete inputs, and the rest in holding registers and coils",
        ),
        Answer::new("read-only-in", "holding", "if all is in holding registers"),
    ];
    Some(Question {
        about: row
            .error("no table is given, and in lists of this kind the access often decides it"),
        answers,
    })
}

impl<'t> Reader<'t> {
    /// A row's first fault and its other unknown words, so that one run asks about them all.
    fn all_faults(&self, row: Row<'t>, first: Fault) -> impl Iterator<Item = Fault> + use<> {
        let area = self.addresses.read(row).ok().and_then(|place| place.area).or(row.titled_area());
        let others = [
            self.spelled(row, area.unwrap_or(Area::Holding)).err(),
            row.access().err(),
            row.order(row.spelled().ok().flatten()).err(),
            row.scaling(false).err(),
        ];
        let is_new = |other: &Fault| {
            !first.answers.is_empty() && !other.answers.is_empty() && *other != first
        };
        let others: Vec<_> = others.into_iter().flatten().filter(is_new).collect();
        std::iter::once(first).chain(others)
    }

    fn point(&self, row: Row<'t>) -> Result<Point<'t>, Fault> {
        row.check_width()?;
        let name = row.text("name");
        if name.strip_prefix('#').is_some_and(|rest| !rest.starts_with(char::is_numeric)) {
            return Err(format!("{} starts like a comment", quote(name)).into());
        }
        let place = self.addresses.read(row)?;
        row.check_functions()?;
        let functions = row.functions()?;
        let implied =
            functions.filter(|functions| functions.writes && place.area == Some(functions.area));
        let access = row.access()?.or(implied.map(|_| Access::Write)).unwrap_or(Access::Read);
        let named = place.area.or_else(|| self.implied_area(row, access));
        let area = named.unwrap_or(Area::Holding);
        let mut ty = self.spelled(row, area)?;
        if let Some(span) = place.span.filter(|_| row.has_sizeless_type()) {
            ty.ty = ty.ty.resized(span);
        }
        let words = self.words(row, ty, place.span)?;
        let order = row.order(Some(ty))?;
        let scaling = row.scaling(ty.ty.is_float())?;
        let offset = if self.has_offsets { row.number("offset")? } else { None };
        let is_write_only = ["w", "wo", "writeonly", "只写"].contains(&&*fold(row.text("access")))
            && !self
                .table
                .heading("access")
                .is_some_and(|heading| fold(heading).starts_with("writ"));
        let mut point = Point {
            row,
            name: names::of_row(row, self.hints)
                .unwrap_or_else(|| format!("{}_{}", area.name(), place.address)),
            area,
            address: place.address,
            ty: ty.ty,
            is_byte: ty.is_byte,
            words,
            bit: row.whole("bit", 0, (16 * words - 1).min(63))?.or(place.bit),
            order: order.or(self.hints.order.filter(|_| words > 1 && ty.ty != Type::Text)),
            names_table: named.is_some(),
            scale: scaling.map_or(Decimal::ONE, |scaling| scaling.step.step()),
            unit: row
                .get("unit")
                .map(|unit| unit.replace(char::is_control, " "))
                .or(row.unit_in_scale()),
            offset: scaling
                .map_or(Decimal::ZERO, |each| each.offset)
                .saturating_add(offset.unwrap_or_default()),
            access,
            write_only: is_write_only
                || (row.get("access").is_none() && implied.is_some_and(|each| !each.reads)),
            only_multiple: implied.is_some_and(|functions| functions.only_multiple),
            limits: [None; 2],
            is_narrow: false,
            range: scaling.and_then(|Scaling { span, .. }| span).filter(|_| access != Access::Read),
            group: row.get("group").or(self.section),
            // A spare input works, and a reserve may be a quantity.
            is_reserved: row.is_reserved("name")
                && !["spare", "reserve"].contains(&fold(name).trim_end_matches(char::is_numeric)),
        };
        if point.is_number() {
            take_step_from_unit(&mut point)?;
            point.limits = limits::read(row, access)?;
        }
        Ok(point)
    }

    /// The table that follows from a title above the row, or from `--read-only-in`.
    fn implied_area(&self, row: Row, access: Access) -> Option<Area> {
        let is_bool = row.spelled().is_ok_and(|ty| ty.is_none_or(|ty| ty.ty == Type::Bool));
        let titled = row.titled_area().filter(|area| is_bool || !area.holds_bits());
        titled.or(self.hints.read_only_in.map(|area| match (area, is_bool, access) {
            (Area::Input, false, Access::Read) => Area::Input,
            (Area::Input, true, Access::Read) => Area::Discrete,
            (Area::Input, true, _) => Area::Coil,
            _ => Area::Holding,
        }))
    }

    fn words(&self, row: Row, ty: Spelled, span: Option<u16>) -> Result<u16, Fault> {
        let words = row.words(ty, span, MOST_WORDS).map_err(|mut fault| {
            // Some lists have one word for all sizes, and give the size by the row's addresses.
            let is_signed = ty.ty.signed(true) == ty.ty;
            if span.is_some_and(|span| ty.ty.resized(span) != ty.ty) && !ty.ty.is_float() {
                let (word, sizeless) =
                    (row.raw("type"), if is_signed { "signed" } else { "unsigned" });
                let when = "if it is a whole number of as many registers as its addresses name";
                fault.answers.push(Answer::cell("type", word, sizeless, when));
            }
            fault
        });
        if let Some(words) = words? {
            return Ok(words);
        }
        let length = checks::length(row).zip(self.length_per_word);
        let words =
            row.whole("count", 1, MOST_WORDS)?.or(length.map(|(all, each)| all.div_ceil(each)));
        words.filter(|words| (1..=MOST_WORDS).contains(words)).ok_or_else(|| {
            let message = "a text needs a length".to_owned();
            match checks::length(row).filter(|_| length.is_none()) {
                Some(_) => Fault { message, answers: checks::length_answers(self.table) },
                None => row.unknown(
                    "type",
                    message,
                    "text[REGISTERS]",
                    "if all such texts have one length",
                ),
            }
        })
    }

    fn spelled(&self, row: Row, area: Area) -> Result<Spelled, Fault> {
        // A type for the rows that have none is meant for registers.
        if area.holds_bits() && (row.raw("type") != row.text("type") || row.get("type").is_none()) {
            return Ok(Type::Bool.into());
        }
        row.spelled()?.ok_or_else(|| {
            let has_column = self.table.heading("type").is_some();
            let message = match row.get("type") {
                Some(word) => format!("{} names a table, but no type", quote(word)),
                None if has_column => "the type is missing".to_owned(),
                None => "the column \"type\" is missing".to_owned(),
            };
            let mut fault =
                row.unknown("type", message, "TYPE", "with i16, u16, f32, bool or the like");
            let column = Answer::column("type", "", "for a column of types").with_blank("HEADING");
            fault.answers.extend((!has_column).then_some(column));
            fault
        })
    }
}

/// Many lists have no scale, and give the unit as `0.1°C` or `10mA`.
fn take_step_from_unit(point: &mut Point) -> Result<(), Fault> {
    let Some(cell) = point.row.get("unit") else { return Ok(()) };
    let Some((step, unit)) = step_in_unit(cell) else { return Ok(()) };
    let step = match step.settle(point.row, "unit", &unit) {
        // Beside a scale, "V ×10" only says it again.
        Err(_) if point.scale != Decimal::ONE => point.scale,
        step => usable(step?)?.step(),
    };
    if point.scale == Decimal::ONE && step != Decimal::ONE && point.offset.is_zero() {
        point.scale = step;
    } else if step > Decimal::ONE && point.scale != step {
        // The scaled value counts tens of that unit, which is what the cell says.
        return Ok(());
    } else if step != point.scale && step != Decimal::ONE {
        let other = if point.scale == Decimal::ONE { "offset" } else { "scale" };
        let message = format!("the {other} and the step in the unit {} disagree", quote(cell));
        return Err(point.row.unknown(
            "unit",
            message,
            "UNIT",
            &format!("with the bare unit, if the {other} is right"),
        ));
    }
    point.unit = Some(unit.replace(char::is_control, " ")).filter(|unit| !unit.is_empty());
    Ok(())
}
