//! The site's own map: a table that places points at units and addresses of its choice.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::format::Format;
use super::layout::Item;
use crate::input::table::{
    Addresses, Answer, Area, Fault, Faults, Hints, Layout, Question, Refusal, Row, Spelled, Table,
    Type, fold, is_fine_unit, quote, shorten,
};
use crate::input::{FileError, suggest, text};
use crate::point::{Access, DeviceInfo, Kind, Model, PointDef, Scale};

const LAYOUT: Layout = Layout {
    roles: "unit_id address device point table function item type words bytes scale divisor \
            decimals exponent scale_note raw_min raw_max scaled_min scaled_max offset signed bit \
            order access",
    required: &["unit_id", "address", "device", "point"],
    also: &[("unit_id", "unit"), ("words", "length"), ("words", "长度")],
    // The other columns of `coldbridge map --format csv`.
    harmless: "reference min max floataddress floatreference qualityaddress qualityreference \
               bitaddress label labelzh choices",
    in_service: true,
};

/// Suggesting names is slow, so reading stops at this many mistakes.
const MOST_FAULTS: usize = 200;

/// The longest text that one read can fetch.
const MOST_WORDS: u16 = 125;

/// One row. It names its device and point, so that it outlasts a reload of either.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub unit: u8,
    pub area: Area,
    pub address: u16,
    pub item: Item,
    pub device: Option<String>,
    pub point: Option<String>,
    pub format: Format,
    pub writable: bool,
}

#[derive(Debug, PartialEq)]
pub struct CustomMap {
    /// By unit, table and address. None overlaps another.
    pub(super) placements: Vec<Placement>,
}

type Devices = [(DeviceInfo, Arc<Model>)];

impl CustomMap {
    pub fn read(path: &Path, hints: &Hints, devices: &Devices) -> Result<Self, FileError> {
        Self::parse(path, &text::read_bytes(path)?, hints, devices)
    }

    /// What `import` would ask with flags, the error asks with keys of the site file.
    pub(super) fn parse(
        path: &Path,
        bytes: &[u8],
        hints: &Hints,
        devices: &Devices,
    ) -> Result<Self, FileError> {
        let attempt = |hints: &Hints| {
            let table = Table::parse(&path.display().to_string(), bytes, &LAYOUT, hints)?;
            Ok((Self::of_table(&table, devices)?, table.guessed_encoding))
        };
        let ((map, slight), guessed) = attempt(hints).map_err(|refusal: Refusal| {
            let mut refusal = refusal.look_ahead(hints, attempt);
            if refusal.answers().next().is_none() {
                refusal.columns.clear();
            }
            let next = format!(
                "These are the first answers. Check them, and put them under [modbus] in the site file:{}",
                keys(&refusal, hints)
            );
            refusal.into_error(Answer::as_key, &next)
        })?;
        if let Some(encoding) = guessed {
            text::warn_of_guess(path, encoding);
        }
        for doubt in slight {
            let doubt = doubt.show(Answer::as_key).replace("\n   ", "");
            text::warn_once(format!(
                "{doubt}. Until [modbus] says, a scale multiplies and an unread column changes nothing"
            ));
        }
        Ok(map)
    }

    /// Also gives the doubts that are too slight to keep a running site from starting.
    fn of_table(table: &Table, devices: &Devices) -> Result<(Self, Vec<Question>), Refusal> {
        let models: HashMap<_, _> =
            devices.iter().map(|(info, model)| (info.name.as_str(), &**model)).collect();
        let def = |row: Row| {
            let model = *models.get(row.text("device"))?;
            model.points.get(model.find(row.text("point"))?)
        };
        let own_scale = |row: Row| def(row).map_or(Scale::ONE, |def| def.kind.scale()).step();
        // Nobody serves a temperature that is measured in tenths in tens of degrees.
        let is_fine = |row: Row| {
            own_scale(row) < 1.into()
                && def(row).and_then(|def| def.unit.as_deref()).is_some_and(is_fine_unit)
        };
        let (mut slight, mut grave) = (Vec::new(), Vec::new());
        for doubt in table.doubts(&own_scale, &is_fine) {
            if doubt.is_slight { &mut slight } else { &mut grave }.push(doubt.question);
        }
        table.settle(grave)?;
        let reader = Reader {
            table,
            addresses: Addresses::of(table).map_err(|question| table.refuse(vec![question]))?,
            models,
            owners: devices
                .iter()
                .filter_map(|(d, _)| Some((d.unit_id?, d.name.as_str())))
                .collect(),
            names_tables: table.heading("table").or(table.heading("function")).is_some(),
        };
        let (mut placed, mut faults) = (Vec::new(), Faults::default());
        for row in table.rows().filter(|row| !is_filler(*row)) {
            match reader.placement(row) {
                Ok(placement) => placed.push((placement, row)),
                Err(fault) => faults.push(row, fault),
            }
            if faults.count() == MOST_FAULTS {
                break;
            }
        }
        placed.sort_by_key(|(each, _)| (each.unit, each.area, each.address));
        for [(one, one_row), (next, row)] in placed.array_windows() {
            let free = u32::from(one.address) + u32::from(one.format.words);
            if (one.unit, one.area) == (next.unit, next.area) && u32::from(next.address) < free {
                faults.push(*row, format!(
                    "{} address {} of unit {} overlaps line {}, which takes {} to {} (zero-based); move one of them",
                    next.area.name(), next.address, next.unit, one_row.line(), one.address, free - 1
                ));
            }
        }
        let (mut questions, mut mistakes) = faults.grouped();
        shorten(&mut mistakes);
        questions.append(&mut mistakes);
        table.settle(questions)?;
        let placements = placed.into_iter().map(|(placement, _)| placement).collect();
        Ok((Self { placements }, slight))
    }

    pub(super) fn unit(&self, id: u8) -> &[Placement] {
        let from = &self.placements[self.placements.partition_point(|each| each.unit < id)..];
        &from[..from.partition_point(|each| each.unit == id)]
    }
}

/// The first answers as lines of the site file. TOML takes `map_ignore` only once.
fn keys(refusal: &Refusal, hints: &Hints) -> String {
    let (ignores, others): (Vec<_>, Vec<_>) =
        refusal.answers().partition(|answer| answer.flags[0].0 == "ignore");
    let mut lines: String =
        others.iter().map(|answer| format!("\n  {}", answer.as_key())).collect();
    if !ignores.is_empty() {
        let all = hints.ignored.iter().chain(ignores.iter().map(|answer| &answer.flags[0].1));
        lines += &format!("\n  map_ignore = {}", serde_json::Value::from_iter(all.cloned()));
    }
    lines
}

/// A row that only keeps an address free. Gaps read as 0 without one.
fn is_filler(row: Row) -> bool {
    let mut said = ["device", "point", "item"].into_iter().filter(|role| row.get(role).is_some());
    said.next().is_some_and(|role| row.is_reserved(role)) && said.next().is_none()
}

struct Reader<'a> {
    table: &'a Table,
    addresses: Addresses,
    models: HashMap<&'a str, &'a Model>,
    /// The devices that have the default map, by unit id.
    owners: HashMap<u8, &'a str>,
    names_tables: bool,
}

impl Reader<'_> {
    fn placement(&self, row: Row) -> Result<Placement, Fault> {
        row.check_width()?;
        if let Some(text) = row.lone_cell() {
            return Err(format!(
                "{} stands alone; complete the row, or start it with # as a comment",
                quote(text)
            )
            .into());
        }
        let unit = row.whole("unit_id", 0, 255)?.ok_or("the unit_id is missing; add it")? as u8;
        if let Some(owner) = self.owners.get(&unit) {
            return Err(format!(
                "unit {unit} already shows the default map of device {owner:?}; use another unit id here, or remove that device's \"unit_id\""
            ).into());
        }
        self.check_unsupported(row)?;
        let place = self.addresses.read(row)?;
        if place.bit.is_some() {
            return Err("a value takes whole registers here, not one bit of one".into());
        }
        let address = place.address;
        let area = place.area.or((!self.names_tables).then_some(Area::Holding));
        let area = area.ok_or("the table is missing; write holding, input, coil or discrete")?;
        let (item, def) = self.subject(row)?;
        let value = def.filter(|_| item == Item::Value);
        let format = format(row, area, place.span, item, value)?;
        if address.checked_add(format.words - 1).is_none() {
            return Err(
                format!("its {} registers go past address 65535; move it", format.words).into()
            );
        }
        let can_write = area.is_writable() && value.is_some_and(|def| def.access != Access::Read);
        let writable = match row.access()? {
            Some(Access::Read) => false,
            Some(_) if !can_write => {
                return Err("this can only be read; leave \"access\" empty, or place a writable point's value in a holding register or coil".into());
            }
            _ => can_write,
        };
        let (device, point) =
            (row.get("device").map(str::to_owned), def.map(|def| def.name.clone()));
        Ok(Placement { unit, area, address, item, device, point, format, writable })
    }

    /// Other gateways' maps have these, and the values would be wrong without them.
    fn check_unsupported(&self, row: Row) -> Result<(), Fault> {
        let has_offset = row.number("offset") != Ok(Some(0.into()));
        for (role, matters) in [("offset", has_offset), ("bit", true)] {
            if let Some(label) =
                self.table.label_of(role).filter(|_| matters && row.get(role).is_some())
            {
                let message = format!(
                    "the column {} cannot be followed: a value is register × scale, in whole registers",
                    quote(&label)
                );
                return Err(Fault { message, answers: vec![Answer::ignore(&label)] });
            }
        }
        Ok(())
    }

    /// What the row shows, and of which point.
    fn subject(&self, row: Row) -> Result<(Item, Option<&PointDef>), String> {
        let name = row.get("item").unwrap_or("value");
        let Some(&(item, name)) = Item::NAMED.iter().find(|(_, known)| fold(known) == fold(name))
        else {
            let known = Item::NAMED.map(|(_, name)| name);
            return Err(format!("unknown item {}; {}", quote(name), suggest(name, known)));
        };
        let model = row.get("device").map(|name| {
            self.models.get(name).ok_or_else(|| {
                let mut known: Vec<_> = self.models.keys().collect();
                known.sort();
                format!("unknown device {}; {}", quote(name), suggest(name, known))
            })
        });
        match (model.transpose()?, row.get("point")) {
            (Some(model), Some(point)) if item.is_of_point() => match model.find(point) {
                Some(at) => Ok((item, Some(&model.points[at]))),
                None => {
                    let known = model.points.iter().map(|def| &def.name);
                    Err(format!("unknown point {}; {}", quote(point), suggest(point, known)))
                }
            },
            _ if item.is_of_point() => Err(format!(
                "the item {name:?} needs a device and a point; add them, or name a status such as \"online\" in the column \"item\""
            )),
            (_, Some(_)) => {
                Err(format!("the item {name:?} is not about a point; leave the point empty"))
            }
            (None, _) if item == Item::Age => Err("the item \"age\" needs a device; add it".into()),
            (Some(_), _) if item == Item::DevicesOffline => {
                Err(format!("the item {name:?} is the bridge's own; leave the device empty"))
            }
            _ => Ok((item, None)),
        }
    }
}

/// The row's type, length, scale and order. `value` is the point, if the row shows its value.
fn format(
    row: Row,
    area: Area,
    span: Option<u16>,
    item: Item,
    value: Option<&PointDef>,
) -> Result<Format, Fault> {
    let own = match value {
        Some(def) => Format::of(&def.kind),
        None if matches!(item, Item::Good | Item::Online) => Format::BOOL,
        None => Format::U16,
    };
    let spelled = row.spelled()?.unwrap_or(Spelled::from(own.ty));
    let ty = spelled.ty;
    let what = value.map_or(item.name(), |def| &def.name);
    if area.holds_bits() && (own.ty, ty) != (Type::Bool, Type::Bool) {
        return Err(format!(
            "the table {:?} holds only bools, and this row shows {what:?} as a number or text; use the table \"holding\" or \"input\"",
            area.name()
        ).into());
    }
    if (ty == Type::Text) != (own.ty == Type::Text) || (ty == Type::Bool && own.ty != Type::Bool) {
        let (ty, own) = (ty.name(), own.ty.name());
        return Err(format!(
            "{what:?} cannot be shown as {ty}; write {own}, or leave the type empty"
        )
        .into());
    }
    let words = row.words(spelled, span, MOST_WORDS)?.unwrap_or(own.words);
    let scaling = row.scaling(ty.is_float())?;
    if scaling.is_some_and(|scaling| !scaling.offset.is_zero()) {
        return Err("its two ranges need an offset, but a value here is register × scale".into());
    }
    let scale = scaling.map(|scaling| scaling.step).unwrap_or(if ty.is_float() {
        Scale::ONE
    } else {
        own.scale
    });
    let is_number =
        value.is_some_and(|def| matches!(def.kind, Kind::Number { .. } | Kind::Float { .. }));
    if scale != Scale::ONE && !is_number {
        return Err(format!(
            "{what:?} is no measurement, so it takes no scale; leave the scale empty"
        )
        .into());
    }
    let order = row.order(Some(spelled))?.filter(|_| !area.holds_bits());
    Ok(Format { ty, words, scale, order: order.unwrap_or_default() })
}
