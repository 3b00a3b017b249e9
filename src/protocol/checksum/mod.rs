//! Checksums: any CRC of up to 32 bits, and the sums and XORs of 8 or 16.

use std::fmt;

use catalogue::CRCS;

mod catalogue;

#[derive(Clone, Debug, PartialEq)]
pub enum Checksum {
    Crc(Crc),
    Sum {
        bits: u8,
    },
    /// The sum's two's complement; Modbus calls it LRC.
    NegatedSum {
        bits: u8,
    },
    /// The sum's ones' complement.
    InvertedSum {
        bits: u8,
    },
    /// Of bytes, or of 16-bit words with the high byte first.
    Xor {
        bits: u8,
    },
}

/// A CRC by the parameters of the catalogue.
///
/// The `crc` crate takes only `'static` parameters, which a mapping that is reloaded cannot give.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Crc {
    /// In bits, 1 to 32.
    pub width: u8,
    pub poly: u32,
    #[serde(default)]
    pub init: u32,
    #[serde(default)]
    pub refin: bool,
    #[serde(default)]
    pub refout: bool,
    #[serde(default)]
    pub xorout: u32,
}

impl Crc {
    fn of(self, bytes: &[u8]) -> u64 {
        let unused = 32 - u32::from(self.width);
        let mut state = self.init << unused;
        for byte in bytes {
            state ^= u32::from(if self.refin { byte.reverse_bits() } else { *byte }) << 24;
            for _ in 0..8 {
                state = (state << 1) ^ ((self.poly << unused) * (state >> 31));
            }
        }
        let crc = if self.refout { state.reverse_bits() } else { state >> unused };
        ((crc ^ self.xorout) & u32::MAX >> unused).into()
    }
}

const SIMPLE: [(&str, Checksum); 10] = [
    ("sum8", Checksum::Sum { bits: 8 }),
    ("sum16", Checksum::Sum { bits: 16 }),
    ("negated-sum8", Checksum::NegatedSum { bits: 8 }),
    ("negated-sum16", Checksum::NegatedSum { bits: 16 }),
    ("inverted-sum8", Checksum::InvertedSum { bits: 8 }),
    ("inverted-sum16", Checksum::InvertedSum { bits: 16 }),
    ("xor8", Checksum::Xor { bits: 8 }),
    ("xor16", Checksum::Xor { bits: 16 }),
    ("lrc8", Checksum::NegatedSum { bits: 8 }),
    ("lrc16", Checksum::NegatedSum { bits: 16 }),
];

impl Checksum {
    /// Every checksum that has a name, the simple ones first.
    pub fn named() -> impl Iterator<Item = (String, Self)> {
        let simple = SIMPLE.into_iter().map(|(name, checksum)| (name.to_owned(), checksum));
        // CRC_16_IBM_3740 is crc-16/ibm-3740 in the catalogue.
        let name = |constant: &str| constant.to_lowercase().replace('_', "-").replacen('-', "_", 1);
        let name = move |constant| name(constant).replacen('-', "/", 1).replace('_', "-");
        simple.chain(CRCS.iter().map(move |(constant, crc, _)| (name(constant), Self::Crc(*crc))))
    }

    /// Case and punctuation do not count.
    pub fn by_name(name: &str) -> Option<Self> {
        let letters =
            |name: &str| name.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        let wanted = match letters(name).as_str() {
            "crc8" => "crc8smbus".to_owned(),
            "crc8maxim" => "crc8maximdow".to_owned(),
            "crc16ccittfalse" => "crc16ibm3740".to_owned(),
            "crc16x25" => "crc16ibmsdlc".to_owned(),
            "crc32" => "crc32isohdlc".to_owned(),
            "lrc" => "lrc8".to_owned(),
            other => other.to_owned(),
        };
        Self::named().find(|(name, _)| letters(name) == wanted).map(|(_, checksum)| checksum)
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        let (Self::Crc(Crc { width: bits, .. })
        | Self::Sum { bits }
        | Self::NegatedSum { bits }
        | Self::InvertedSum { bits }
        | Self::Xor { bits }) = self;
        usize::from(*bits).div_ceil(8)
    }

    pub fn of(&self, bytes: &[u8]) -> u64 {
        let sum = || bytes.iter().map(|byte| u64::from(*byte)).sum::<u64>();
        let check = match self {
            Self::Crc(crc) => crc.of(bytes),
            Self::Sum { .. } => sum(),
            Self::NegatedSum { .. } => sum().wrapping_neg(),
            Self::InvertedSum { .. } => !sum(),
            Self::Xor { bits } => bytes.iter().enumerate().fold(0, |check, (at, byte)| {
                check ^ u64::from(*byte) << if *bits == 16 && at % 2 == 0 { 8 } else { 0 }
            }),
        };
        check & ((1 << (8 * self.size())) - 1)
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Self::named().find(|(_, checksum)| checksum == self).map(|(name, _)| name);
        out.write_str(name.as_deref().unwrap_or("a CRC of its own"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_crc_gives_the_catalogues_check_value() {
        assert!(CRCS.len() > 100);
        for (name, crc, check) in CRCS {
            assert_eq!(crc.of(b"123456789"), u64::from(*check), "{name}");
        }
    }

    #[test]
    fn names_are_found_in_any_spelling() {
        for (name, check) in [
            ("CRC-16/MODBUS", 0x4B37),
            ("crc16_ccitt_false", 0x29B1),
            ("crc-8/smbus", 0xF4),
            ("sum8", 0xDD),
            ("sum16", 0x01DD),
            ("lrc8", 0x23),
            ("negated-sum16", 0xFE23),
            ("inverted-sum8", 0x22),
            ("xor8", 0x31),
            ("xor16", 0x3908),
        ] {
            assert_eq!(Checksum::by_name(name).unwrap().of(b"123456789"), check, "{name}");
        }
        assert_eq!(Checksum::by_name("crc16ibm3740").unwrap().to_string(), "crc-16/ibm-3740");
    }
}
