//! One point's bytes to its reading, and back.

use std::ops::RangeInclusive;

use super::Values;
use super::format::Format;
use super::wire::{Order, Repr, Wire};
use crate::point::{Quality, Reading, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// The point's index in its model.
    pub point: usize,
    pub wire: Wire,
    /// The bits that are this point's, where it shares its bytes with others.
    pub mask: Option<u64>,
    /// Raw values that stand for no value.
    pub markers: Vec<(i64, Quality)>,
    pub meaning: Meaning,
    /// A reply in which this point has another value is about something else.
    pub require: Option<i64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Meaning {
    /// With both codes any other value is a fault; with one, any other is the opposite.
    Bool {
        on: Option<i64>,
        off: Option<i64>,
    },
    /// Enums are these too.
    Steps(Steps),
    Float {
        scale: f64,
        offset: f64,
        valid: RangeInclusive<f64>,
    },
    Text,
    Formatted(Format),
}

/// steps = raw × `times` ÷ `over` + `plus`, to the nearest.
#[derive(Clone, Debug, PartialEq)]
pub struct Steps {
    pub times: i64,
    pub over: i64,
    pub plus: i64,
    /// Steps outside this are a fault, unless they are among `also_valid`.
    pub valid: RangeInclusive<i64>,
    pub also_valid: Vec<i64>,
}

impl Steps {
    /// An enum's codes.
    pub const CODES: Self =
        Self { times: 1, over: 1, plus: 0, valid: 0..=0xFFFE, also_valid: Vec::new() };

    #[inline(always)]
    pub fn of(&self, raw: i64) -> Option<i64> {
        let steps = self.unchecked(raw)?;
        (self.valid.contains(&steps) || self.also_valid.contains(&steps)).then_some(steps)
    }

    /// The steps, whether they are valid or not.
    #[inline(always)]
    pub fn unchecked(&self, raw: i64) -> Option<i64> {
        let scaled = match self.over {
            1 => raw.checked_mul(self.times)?,
            over => nearest(raw, self.times, over)?,
        };
        scaled.checked_add(self.plus)
    }

    /// The raw value that comes nearest to these steps.
    pub fn raw(&self, steps: i64) -> i64 {
        nearest(steps.saturating_sub(self.plus), self.over, self.times).unwrap_or(0)
    }
}

/// `number` × `times` ÷ `over`. A tie goes away from zero.
fn nearest(number: i64, times: i64, over: i64) -> Option<i64> {
    let (product, over) = (i128::from(number) * i128::from(times), i128::from(over));
    (product + product.signum() * (over.abs() / 2)).checked_div(over)?.try_into().ok()
}

impl Field {
    #[inline]
    pub fn decode(&self, bytes: &[u8]) -> Reading {
        self.decode_with_bits(bytes).0
    }

    /// Also gives all the bits of its bytes, those of other points included.
    #[inline(always)]
    pub fn decode_with_bits(&self, bytes: &[u8]) -> (Reading, Option<u64>) {
        if matches!(self.meaning, Meaning::Text) {
            return (Ok(Value::Text(self.text(bytes).into())), None);
        }
        match self.wire.bits(bytes) {
            Some(bits) => (self.reading(bits), Some(bits)),
            None => (Err(Quality::Fault), None),
        }
    }

    /// The bits of its bytes that are its own.
    pub fn own_bits(&self) -> u64 {
        self.mask.unwrap_or(if self.meaning == Meaning::Text { u64::MAX } else { self.wire.mask() })
    }

    /// A raw code in the place of its own bits.
    pub fn place(&self, code: u64) -> u64 {
        code << self.own_bits().trailing_zeros() & self.own_bits()
    }

    #[inline(always)]
    pub fn reading(&self, bits: u64) -> Reading {
        let (bits, raw) = match self.mask {
            Some(mask) if self.wire.repr == Repr::Signed => {
                let at_top = ((bits & mask) << mask.leading_zeros()) as i64;
                ((bits & mask) >> mask.trailing_zeros(), Some(at_top >> mask.count_zeros()))
            }
            Some(mask) => {
                let own = (bits & mask) >> mask.trailing_zeros();
                (own, i64::try_from(own).ok())
            }
            None => (bits, self.wire.integer(bits)),
        };
        for (marker, quality) in &self.markers {
            // A marker may be given as the number or as its bits: -32768 or 0x8000.
            let same_number = match self.wire.repr {
                Repr::Float => self.float(bits) == *marker as f64,
                _ => raw == Some(*marker),
            };
            if same_number || (bits == *marker as u64 && self.marks_by_bits(*marker)) {
                return Err(*quality);
            }
        }
        let value = match &self.meaning {
            Meaning::Steps(steps) => steps.of(raw.ok_or(Quality::Fault)?).map(Value::Int),
            Meaning::Bool { on, off } => raw.and_then(|raw| match (*on, *off) {
                (Some(on), Some(off)) if raw != on && raw != off => None,
                (Some(on), _) => Some(Value::Int((raw == on).into())),
                (None, off) => Some(Value::Int((raw != off.unwrap_or(0)).into())),
            }),
            Meaning::Float { scale, offset, valid } => {
                let number = self.float(bits) * scale + offset;
                let number = if self.wire.size == 4 { (number as f32).into() } else { number };
                valid.contains(&number).then_some(Value::Float(number))
            }
            Meaning::Formatted(format) => Some(Value::Text(format.show(bits).into())),
            Meaning::Text => None,
        };
        value.ok_or(Quality::Fault)
    }

    /// A BCD marker that is a number the field can hold means that number alone: 99 is not 0x63.
    fn marks_by_bits(&self, marker: i64) -> bool {
        !matches!(self.wire.repr, Repr::Bcd | Repr::SignedBcd)
            || !self.wire.limits().contains(&marker)
    }

    /// Appends the bytes for a reading. One that cannot be expressed becomes zeros or spaces.
    pub fn encode(&self, reading: &Reading, out: &mut Vec<u8>) {
        match (&self.meaning, reading) {
            (Meaning::Text, Ok(Value::Text(text))) => {
                let start = out.len();
                let size = self.wire.characters().unwrap_or(0);
                out.extend(text.bytes().chain(std::iter::repeat(b' ')).take(size));
                if self.wire.order == Order::Badc {
                    Order::Badc.rearrange(&mut out[start..]);
                }
            }
            _ => self.wire.push_bits(self.bits(reading), out),
        }
    }

    /// Appends the bytes that several points share. Where a bool and a code tell of the same bits,
    /// the code is the more exact, unless only the bool is set.
    pub fn encode_shared(fields: &[&Self], values: Values, out: &mut Vec<u8>) {
        if let [only] = fields {
            return only.encode(&values(only.point), out);
        }
        let (bools, codes): (Vec<&Self>, Vec<_>) =
            fields.iter().partition(|field| matches!(field.meaning, Meaning::Bool { .. }));
        let bits = codes.into_iter().chain(bools).fold(0, |bits, field| {
            let taken = bits & field.mask.unwrap_or(u64::MAX) != 0;
            if taken { bits } else { bits | field.bits(&values(field.point)) }
        });
        fields[0].wire.push_bits(bits, out);
    }

    /// The bits for a reading, in their place among those of the whole field.
    pub fn bits(&self, reading: &Reading) -> u64 {
        let place = |raw: i64| match self.mask {
            Some(mask) => (raw as u64) << mask.trailing_zeros() & mask,
            None if self.wire.limits().contains(&raw) => self.wire.bits_of(raw),
            None => raw as u64 & self.wire.mask(),
        };
        match (&self.meaning, reading) {
            (Meaning::Steps(steps), Ok(Value::Int(value))) => place(steps.raw(*value)),
            (Meaning::Bool { on, off }, Ok(Value::Int(0))) => {
                place(off.unwrap_or((*on == Some(0)).into()))
            }
            (Meaning::Bool { on, off }, Ok(_)) => place(on.unwrap_or((*off != Some(1)).into())),
            (Meaning::Float { scale, offset, .. }, Ok(Value::Float(number))) => {
                self.float_bits((number - offset) / scale)
            }
            (Meaning::Formatted(format), Ok(Value::Text(text))) => {
                format.read(text).unwrap_or(0) << self.mask.map_or(0, u64::trailing_zeros)
            }
            (Meaning::Float { .. }, Err(Quality::Fault)) => self.float_bits(f64::NAN),
            (meaning, Err(quality)) => match self.markers.iter().find(|(_, q)| q == quality) {
                Some((marker, _)) if matches!(meaning, Meaning::Float { .. }) => {
                    self.float_bits(*marker as f64)
                }
                Some((marker, _)) => place(*marker),
                None => 0,
            },
            (_, Ok(_)) => 0,
        }
    }

    fn float(&self, bits: u64) -> f64 {
        if self.wire.size == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) }
    }

    fn float_bits(&self, number: f64) -> u64 {
        if self.wire.size == 4 { (number as f32).to_bits().into() } else { number.to_bits() }
    }

    /// Bytes that are not UTF-8 become one `?` each, so that text never outgrows its registers.
    fn text(&self, bytes: &[u8]) -> String {
        let mut bytes = bytes.to_vec();
        if self.wire.order == Order::Badc {
            Order::Badc.rearrange(&mut bytes);
        }
        let mend = |chunk: std::str::Utf8Chunk| {
            chunk.valid().to_owned() + &"?".repeat(chunk.invalid().len())
        };
        let text: String = bytes.utf8_chunks().map(mend).collect();
        text.trim_end_matches([' ', '\0']).to_owned()
    }
}
