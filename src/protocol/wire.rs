//! How a number or a text is laid out in bytes.

use std::ops::RangeInclusive;

use num_traits::ToPrimitive;
use rust_decimal::Decimal;

use super::hex;
use crate::point::parse_decimal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wire {
    pub repr: Repr,
    /// In bytes of the message. Zero for ASCII that runs up to whatever follows it.
    pub size: usize,
    pub order: Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repr {
    Unsigned,
    Signed,
    SignMagnitude,
    Float,
    Bcd,
    /// BCD whose top bit is the sign.
    SignedBcd,
    /// ASCII digits. As an integer it counts units of the last decimal.
    Decimal {
        decimals: u8,
        /// A number that is not negative is sent with `+`.
        plus: bool,
    },
    /// ASCII hex digits.
    Hex,
    /// ASCII hex digits that spell a two's complement.
    SignedHex,
    Text,
    /// Text in a YD/T 1363 frame that is not hex-encoded.
    Plain,
}

/// The order of a number's bytes. A is the most significant of four.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[serde(alias = "ABCD")]
    Abcd,
    #[serde(alias = "DCBA")]
    Dcba,
    /// Low word first.
    #[serde(alias = "CDAB")]
    Cdab,
    /// The bytes of each word swapped.
    #[serde(alias = "BADC")]
    Badc,
    /// The same as `abcd`.
    Big,
    /// The same as `dcba`.
    Little,
    /// ASCII digits from last to first.
    Reversed,
}

impl Order {
    /// Turns bytes in this order into big-endian ones, or back.
    #[inline]
    pub fn rearrange(self, bytes: &mut [u8]) {
        if matches!(self, Self::Dcba | Self::Little | Self::Cdab | Self::Reversed) {
            bytes.reverse();
        }
        if matches!(self, Self::Cdab | Self::Badc) {
            bytes.chunks_exact_mut(2).for_each(<[u8]>::reverse);
        }
    }
}

impl Wire {
    pub const BYTE: Self = Self { repr: Repr::Unsigned, size: 1, order: Order::Big };

    /// Reads a type's name, such as `u16`, `sm16`, `f32`, `bcd8`, `dec5.1`, `hex4` or `text9`.
    pub fn parse(name: &str, order: Order) -> Result<Self, String> {
        let family = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let (count, decimals) =
            name[family.len()..].split_once('.').unwrap_or((&name[family.len()..], "0"));
        let count = if count.is_empty() { Some(0) } else { count.parse::<usize>().ok() };
        let (repr, size) = match (family, count, decimals.parse::<u8>()) {
            ("u", Some(bits @ 8..=64), Ok(0)) if bits % 8 == 0 => (Repr::Unsigned, bits / 8),
            ("i", Some(bits @ 8..=64), Ok(0)) if bits % 8 == 0 => (Repr::Signed, bits / 8),
            ("sm", Some(bits @ 8..=64), Ok(0)) if bits % 8 == 0 => (Repr::SignMagnitude, bits / 8),
            ("f", Some(bits @ (32 | 64)), Ok(0)) => (Repr::Float, bits / 8),
            ("bcd", Some(digits @ 2..=16), Ok(0)) if digits % 2 == 0 => (Repr::Bcd, digits / 2),
            ("sbcd", Some(digits @ 2..=16), Ok(0)) if digits % 2 == 0 => {
                (Repr::SignedBcd, digits / 2)
            }
            ("dec" | "sdec", Some(chars @ 0..=18), Ok(decimals @ 0..=9)) => {
                let plus = family == "sdec";
                let least =
                    usize::from(plus) + usize::from(decimals > 0) * usize::from(decimals + 1);
                if (1..=least).contains(&chars) {
                    return Err(format!(
                        "{name:?} leaves no room for a digit; count the sign and the point too"
                    ));
                }
                (Repr::Decimal { decimals, plus }, chars)
            }
            ("hex", Some(chars @ 1..=16), Ok(0)) => (Repr::Hex, chars),
            ("ihex", Some(chars @ 1..=16), Ok(0)) => (Repr::SignedHex, chars),
            ("text", Some(chars @ 1..=240), Ok(0)) => (Repr::Text, chars),
            ("plain", Some(chars @ 2..=240), Ok(0)) if chars % 2 == 0 => (Repr::Plain, chars / 2),
            _ => {
                return Err(format!(
                    "unknown type {name:?}; use u8 to u64, i8 to i64, sm8 to sm64, f32, f64, bool, \
                     or one with its digits or characters, like bcd4, sbcd6, dec5.1, hex4, ihex4 or text9"
                ));
            }
        };
        Ok(Self { repr, size, order })
    }

    pub fn is_integer(self) -> bool {
        !matches!(self.repr, Repr::Float | Repr::Text | Repr::Plain)
    }

    /// The length of a text.
    pub fn characters(self) -> Option<usize> {
        match self.repr {
            Repr::Text => Some(self.size),
            Repr::Plain => Some(2 * self.size),
            _ => None,
        }
    }

    /// Whether its bytes are the bits of a number, as opposed to characters.
    pub fn is_binary(self) -> bool {
        !matches!(
            self.repr,
            Repr::Decimal { .. } | Repr::Hex | Repr::SignedHex | Repr::Text | Repr::Plain
        )
    }

    /// How many bits [`Self::bits`] gives.
    #[inline(always)]
    pub fn bit_count(self) -> u32 {
        match self.repr {
            Repr::Hex | Repr::SignedHex => self.size as u32 * 4,
            Repr::Decimal { .. } | Repr::Text | Repr::Plain => 64,
            _ => self.size as u32 * 8,
        }
    }

    pub fn mask(self) -> u64 {
        u64::MAX >> (64 - self.bit_count())
    }

    /// The integers that it can carry.
    pub fn limits(self) -> RangeInclusive<i64> {
        let half = (self.mask() >> 1) as i64;
        let nines = |digits: usize| 10i64.pow(digits as u32) - 1;
        match self.repr {
            Repr::Signed | Repr::SignedHex => -half - 1..=half,
            Repr::SignMagnitude => -half..=half,
            Repr::Bcd => 0..=nines(self.size * 2),
            Repr::SignedBcd => {
                let most = 8 * 10i64.pow(self.size as u32 * 2 - 1) - 1;
                -most..=most
            }
            Repr::Decimal { .. } if self.size == 0 => -nines(9)..=nines(9),
            Repr::Decimal { decimals, plus } => {
                let digits = self.size - usize::from(decimals > 0);
                -nines(digits - 1)..=nines(digits - usize::from(plus))
            }
            _ => 0..=i64::try_from(self.mask()).unwrap_or(i64::MAX),
        }
    }

    /// The field's bits, most significant first, before any sign or BCD is read from them.
    #[inline(always)]
    pub fn bits(self, bytes: &[u8]) -> Option<u64> {
        match (self.order, bytes) {
            // One register, as most points are.
            (Order::Big | Order::Abcd, &[high, low]) if self.is_binary() => {
                Some(u16::from_be_bytes([high, low]).into())
            }
            _ => self.other_bits(bytes),
        }
    }

    fn other_bits(self, bytes: &[u8]) -> Option<u64> {
        match (self.repr, self.order) {
            (Repr::Hex | Repr::SignedHex | Repr::Decimal { .. }, Order::Reversed) => {
                let forward: Vec<u8> = bytes.iter().rev().copied().collect();
                Self { order: Order::Big, ..self }.bits(&forward)
            }
            (Repr::Hex | Repr::SignedHex, _) => {
                hex::number(bytes).map(|bits| self.reorder_hex(bits))
            }
            (Repr::Decimal { decimals, .. }, _) => {
                let number = parse_decimal(str::from_utf8(bytes).ok()?.trim())?;
                let units = number.checked_mul(10u32.pow(decimals.into()).into())?;
                // With more decimals than its type has, a number could be shown only rounded.
                units.to_i64().filter(|_| units.is_integer()).map(|units| units as u64)
            }
            _ => {
                let mut all = [0; 8];
                let own = &mut all[8usize.checked_sub(bytes.len())?..];
                own.copy_from_slice(bytes);
                self.order.rearrange(own);
                Some(u64::from_be_bytes(all))
            }
        }
    }

    /// Whether its order can apply: to whole bytes, and an order of words to whole words.
    pub fn fits_order(self) -> bool {
        let words = matches!(self.order, Order::Cdab | Order::Badc);
        match (self.repr, self.order) {
            (_, Order::Big | Order::Abcd) => true,
            (repr, Order::Reversed) => {
                matches!(repr, Repr::Decimal { .. } | Repr::Hex | Repr::SignedHex)
            }
            (Repr::Text, Order::Badc) => self.size.is_multiple_of(2),
            (Repr::Text | Repr::Plain | Repr::Decimal { .. }, _) => false,
            _ => self.bit_count().is_multiple_of(if words { 16 } else { 8 }),
        }
    }

    /// Turns the bytes that hex digits spell into big-endian ones, or back.
    fn reorder_hex(self, bits: u64) -> u64 {
        let mut all = bits.to_be_bytes();
        if self.fits_order() {
            self.order.rearrange(&mut all[8 - self.size / 2..]);
        }
        u64::from_be_bytes(all)
    }

    /// The integer that the bits stand for; none for bad BCD or one beyond 63 bits.
    #[inline(always)]
    pub fn integer(self, bits: u64) -> Option<i64> {
        let sign = 1 << (self.bit_count() - 1);
        let signed = |magnitude: i64| if bits & sign == 0 { magnitude } else { -magnitude };
        match self.repr {
            Repr::Signed | Repr::SignedHex => Some((bits ^ sign).wrapping_sub(sign) as i64),
            Repr::SignMagnitude => Some(signed((bits & !sign) as i64)),
            Repr::Bcd => from_bcd(bits),
            Repr::SignedBcd => from_bcd(bits & !sign).map(signed),
            Repr::Decimal { .. } => Some(bits as i64),
            _ => i64::try_from(bits).ok(),
        }
    }

    /// The bits for an integer within [`Self::limits`].
    pub fn bits_of(self, integer: i64) -> u64 {
        let sign = u64::from(integer < 0) << (self.bit_count() - 1);
        let bits = match self.repr {
            Repr::SignMagnitude => integer.unsigned_abs() | sign,
            Repr::Bcd | Repr::SignedBcd => to_bcd(integer.unsigned_abs()) | sign,
            _ => integer as u64,
        };
        bits & self.mask()
    }

    pub fn push_bits(self, bits: u64, out: &mut Vec<u8>) {
        let size = self.size;
        match self.repr {
            Repr::Hex | Repr::SignedHex | Repr::Decimal { .. } if self.order == Order::Reversed => {
                let start = out.len();
                Self { order: Order::Big, ..self }.push_bits(bits, out);
                out[start..].reverse();
            }
            Repr::Hex | Repr::SignedHex => {
                out.extend(format!("{:0size$X}", self.reorder_hex(bits & self.mask())).bytes())
            }
            Repr::Decimal { decimals, plus } => {
                let number = Decimal::new(bits as i64, decimals.into());
                let sign = match (number.is_sign_negative(), plus) {
                    (true, _) => "-",
                    (false, true) => "+",
                    (false, false) => "",
                };
                let width = size.saturating_sub(sign.len());
                out.extend(format!("{sign}{:0>width$}", number.abs().to_string()).bytes());
            }
            Repr::Text | Repr::Plain => out.resize(out.len() + size, b' '),
            _ => {
                let own = &mut bits.to_be_bytes()[8 - size..];
                self.order.rearrange(own);
                out.extend_from_slice(own);
            }
        }
    }

    pub fn read(self, bytes: &[u8]) -> Option<i64> {
        self.integer(self.bits(bytes)?)
    }

    pub fn push(self, integer: i64, out: &mut Vec<u8>) {
        self.push_bits(self.bits_of(integer), out);
    }
}

fn from_bcd(bits: u64) -> Option<i64> {
    let mut digits = (0..16).rev().map(|place| (bits >> (4 * place) & 15) as i64);
    digits.try_fold(0, |sum, digit| (digit < 10).then_some(sum * 10 + digit))
}

fn to_bcd(number: u64) -> u64 {
    (0..16).fold(0, |bits, place| bits | (number / 10u64.pow(place) % 10) << (4 * place))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_type_has_its_known_bytes() {
        for (name, order, integer, bytes) in [
            ("u24", Order::Big, 0x010040, "01 00 40"),
            ("i16", Order::Big, -123, "FF 85"),
            ("sm16", Order::Big, -50, "80 32"),
            ("u32", Order::Abcd, 0x0A0B0C0D, "0A 0B 0C 0D"),
            ("u32", Order::Dcba, 0x0A0B0C0D, "0D 0C 0B 0A"),
            ("u32", Order::Cdab, 0x0A0B0C0D, "0C 0D 0A 0B"),
            ("u32", Order::Badc, 0x0A0B0C0D, "0B 0A 0D 0C"),
            ("i64", Order::Cdab, -2, "FF FE FF FF FF FF FF FF"),
            ("bcd8", Order::Little, 12345678, "78 56 34 12"),
            ("sbcd6", Order::Little, -1234, "34 12 80"),
            ("dec4", Order::Big, 42, "'0042'"),
            ("dec6.1", Order::Big, -55, "'-005.5'"),
            ("dec.2", Order::Big, 2350, "'23.50'"),
            ("hex4", Order::Big, 0xBEE, "'0BEE'"),
            ("ihex4", Order::Big, -2000, "'F830'"),
            ("ihex4", Order::Little, -2000, "'30F8'"),
            ("dec4", Order::Reversed, -137, "'731-'"),
            ("sdec4", Order::Reversed, 185, "'581+'"),
            ("hex4", Order::Reversed, 0x3A52, "'25A3'"),
        ] {
            let (wire, bytes) = (Wire::parse(name, order).unwrap(), hex::parse(bytes).unwrap());
            let mut out = Vec::new();
            wire.push(integer, &mut out);
            assert_eq!((wire.read(&bytes), &out), (Some(integer), &bytes), "{name}");
        }
    }

    #[test]
    fn every_integer_type_round_trips_between_its_limits() {
        let mut random = fastrand::Rng::with_seed(1);
        let names = "u8 u48 u64 i8 i24 i64 sm8 sm32 sm64 bcd2 bcd16 sbcd4 sbcd16 dec1 dec18 dec7.3 sdec2 sdec6.2 dec hex3 hex16 ihex1 ihex4 ihex16";
        for name in names.split(' ') {
            for order in [Order::Abcd, Order::Dcba, Order::Cdab, Order::Badc] {
                let wire = Wire::parse(name, order).unwrap();
                if wire.size % 2 == 1 && matches!(order, Order::Cdab | Order::Badc) {
                    continue; // the loader refuses word orders for an odd number of bytes
                }
                let limits = wire.limits();
                let inside = (0..200).map(|_| random.i64(limits.clone()));
                for integer in inside.chain([*limits.start(), *limits.end()]) {
                    let mut out = Vec::new();
                    wire.push(integer, &mut out);
                    assert_eq!(wire.read(&out), Some(integer), "{name} {order:?}");
                    assert!(wire.size == 0 || out.len() == wire.size, "{name} {integer}");
                }
            }
        }
    }

    #[test]
    fn bytes_that_are_no_number_give_none() {
        for (name, bytes) in [
            ("bcd4", "1A 00"),
            ("dec3", "'1x2'"),
            ("dec3", "'   '"),
            ("dec4.1", "'2.25'"),
            ("u64", "FF FF FF FF FF FF FF FF"),
        ] {
            let wire = Wire::parse(name, Order::Big).unwrap();
            assert_eq!(wire.read(&hex::parse(bytes).unwrap()), None, "{name}");
        }
    }
}
