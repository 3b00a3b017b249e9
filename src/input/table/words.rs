//! The words that lists use for Modbus tables, functions, byte orders and access.

use std::sync::LazyLock;

use regex_lite::Regex;

use super::{fold, narrow, pattern, quote};
use crate::point::Access;

/// Finds a cell among rows of folded spellings.
pub fn look_up<T: Copy>(cell: &str, spellings: &[(T, &str)]) -> Option<T> {
    let word = fold(cell);
    let found = spellings.iter().find(|(_, words)| words.split(' ').any(|known| known == word));
    found.map(|(value, _)| *value)
}

pub fn access(cell: &str) -> Result<Access, String> {
    let spellings = [
        (Access::Read, "r ro read readonly readable lesen чтение толькочтение 只读 读 可读"),
        (
            Access::Write,
            "rw wr w wo write readwrite readandwrite writeonly writable writeable lesenschreiben чтениеизапись чтениезапись 读写 可读写 可读可写 写 只写 可写",
        ),
        (Access::Service, "service"),
    ];
    look_up(cell, &spellings)
        .ok_or_else(|| format!("unknown access {}; write R, RW or service", quote(cell)))
}

pub fn yes_or_no(cell: &str) -> Option<bool> {
    let spellings =
        [(true, "yes y true 1 x ja oui si 是 有 да"), (false, "no n false 0 nein non 否 нет")];
    look_up(cell, &spellings).or(cell.starts_with(['✓', '✔', '√', '●']).then_some(true))
}

/// As [`access`], and under a heading such as "Writable" also yes and no, or the function that writes.
pub fn access_under(heading: &str, cell: &str) -> Result<Access, String> {
    let heading = fold(heading);
    let says = |words: &[&str]| words.iter().any(|word| heading.contains(word));
    let writable = if says(&["readonly", "只读"]) {
        yes_or_no(cell).map(|read_only| !read_only)
    } else if says(&["writ", "settable", "schreib", "写"]) && !says(&["read", "读"]) {
        yes_or_no(cell).or(Functions::parse(cell).ok().map(|functions| functions.writes))
    } else {
        None
    };
    writable.map_or_else(|| access(cell), |yes| Ok(if yes { Access::Write } else { Access::Read }))
}

pub fn is_signed(cell: &str) -> Option<bool> {
    yes_or_no(cell).or(look_up(cell, &[(true, "signed s 有符号"), (false, "unsigned u 无符号")]))
}

/// What a cell of function codes, such as `03` or `0x03/0x06`, says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Functions {
    pub area: Area,
    pub reads: bool,
    pub writes: bool,
    /// It is written by function 15 or 16, and not by 5 or 6.
    pub only_multiple: bool,
    /// For each of [`Area::ALL`], whether a code is for it, as `03/04` are for two.
    reached: [bool; 4],
}

impl Functions {
    pub fn parse(cell: &str) -> Result<Self, String> {
        let code = |word: &str| {
            let word = fold(word);
            let code = word.trim_start_matches("fc").trim_start_matches("0x");
            match code.trim_end_matches('h').trim_start_matches('0') {
                "1" => Some((Area::Coil, 1)),
                "2" => Some((Area::Discrete, 2)),
                "3" => Some((Area::Holding, 3)),
                "4" => Some((Area::Input, 4)),
                "5" => Some((Area::Coil, 5)),
                "6" => Some((Area::Holding, 6)),
                "15" | "f" => Some((Area::Coil, 15)),
                "16" | "10" => Some((Area::Holding, 16)),
                _ => None,
            }
        };
        let words = cell.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let codes: Vec<(Area, u8)> = words.map(code).collect::<Option<_>>().unwrap_or_default();
        let Some(area) = codes.first().map(|(area, _)| *area).or(Area::parse(cell).ok()) else {
            return Err(format!(
                "unknown function code {}; write 01, 02, 03, 04 or 03/06",
                quote(cell)
            ));
        };
        let has =
            |wanted: &[u8]| codes.iter().any(|(own, code)| *own == area && wanted.contains(code));
        let writes = has(&[5, 6, 15, 16]);
        let reads = !writes || has(&[1, 3]);
        let reached = Area::ALL.map(|each| each == area || codes.iter().any(|code| code.0 == each));
        Ok(Self { area, reads, writes, only_multiple: writes && !has(&[5, 6]), reached })
    }

    /// The first code in a cell such as "4 (read)" or "Read (04)". The 1 of "Pump 1" is none.
    pub fn amid_remarks(cell: &str) -> Option<Self> {
        let leads =
            |word: &&str| ["", "fc", "r", "w", "rw", "read", "write"].contains(&&*fold(word));
        let cell: String = cell.chars().map(narrow).collect();
        let mut words = cell.split(|c: char| !c.is_ascii_alphanumeric()).skip_while(leads);
        let first = words.next().filter(|word| word.contains(char::is_numeric));
        let marked = words.filter(|word| word.starts_with('0') || fold(word).starts_with("fc"));
        first.into_iter().chain(marked).find_map(|word| Self::parse(word).ok())
    }

    pub fn reach(self, area: Area) -> bool {
        self.reached[area as usize]
    }
}

/// One of the four tables of Modbus.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Area {
    Coil,
    Discrete,
    Input,
    Holding,
}

impl Area {
    pub const ALL: [Self; 4] = [Self::Coil, Self::Discrete, Self::Input, Self::Holding];

    pub fn parse(cell: &str) -> Result<Self, String> {
        let spellings = [
            (Self::Coil, "coil coils coilstatus co 0x 0xxxx fc1 fc01 线圈 线圈状态 线圈寄存器 0区"),
            (
                Self::Discrete,
                "discrete discretes discreteinput discreteinputs inputstatus di 1x 1xxxx fc2 fc02 \
                 离散输入 离散量输入 离散量 输入状态 1区",
            ),
            (
                Self::Input,
                "input inputs inputregister inputregisters ir 3x 3xxxx fc4 fc04 输入寄存器 输入 3区",
            ),
            (
                Self::Holding,
                "holding holdings holdingregister holdingregisters hr 4x 4xxxx fc3 fc03 \
                 保持寄存器 保持 4区",
            ),
        ];
        // A bare 3 or 4 is not taken: function 3 reads the 4xxxx table, and function 4 the 3xxxx.
        let found = look_up(cell, &spellings).or_else(|| Self::in_long_name(cell));
        found.ok_or_else(|| {
            format!("unknown table {}; write holding, input, coil or discrete", quote(cell))
        })
    }

    /// Reads `MODBUS_INPUT_REGISTER`, `analog_output_holding_registers` and their like.
    fn in_long_name(cell: &str) -> Option<Self> {
        let word = fold(cell.split(['(', '（']).next()?);
        let word = word.trim_start_matches(char::is_numeric).trim_start_matches("modbus");
        let spellings = [
            (Self::Coil, "coil discreteoutputcoil outputcoil coilregister 线圈"),
            (Self::Discrete, "discreteinput discreteinputcontact inputstatu inputbit 离散输入"),
            (Self::Input, "inputregister inputreg analoginputregister 输入寄存器"),
            (
                Self::Holding,
                "holdingregister holdingreg holdregister holdreg hold analogoutputholdingregister 保持寄存器",
            ),
        ];
        look_up(word.trim_start_matches("read").trim_end_matches('s'), &spellings)
    }

    /// The table that a title such as "3.2 Input registers (read only)" announces.
    pub fn in_title(title: &str) -> Option<Self> {
        // "FC4" alone may be a fan coil, and "Function 1" one of a controller's.
        static CODE: LazyLock<Regex> = LazyLock::new(|| {
            pattern(
                r"(?:\bfc|\bfunction|功能码)[ :=]*(?:0x0?|0)\d|function code[ :=]*\d|[(\[]input\b",
            )
        });
        static READ: LazyLock<Regex> =
            LazyLock::new(|| pattern(r"(?:\b|fc)(?:0x)?0?([1-4])h?\b|[(\[](input)\b"));
        let lower = title.to_lowercase();
        let by_code = CODE.find(&lower).and_then(|start| {
            let area = |code: regex_lite::Captures| match code.get(1) {
                Some(digit) => Functions::parse(digit.as_str()).ok().map(|code| code.area),
                None => lower.contains("register").then_some(Self::Input),
            };
            let mut areas = READ.captures_iter(&lower[start.start()..]).filter_map(area);
            areas.next().filter(|first| areas.all(|other| other == *first) && title.len() < 80)
        });
        let folded = fold(title);
        let names = [
            (Self::Discrete, ["discreteinput", "离散输入"]),
            (Self::Input, ["inputregister", "输入寄存器"]),
            (Self::Holding, ["holdingregister", "保持寄存器"]),
        ];
        let mut named = names.iter().filter(|(_, names)| names.iter().any(|n| folded.contains(n)));
        let by_code = by_code.filter(|_| named.clone().next().is_none());
        let only = named.next().filter(|_| named.next().is_none() && title.len() < 80);
        let only = only.map(|(area, _)| *area).or(by_code);
        // A cooling plant has coils of its own, so that word must stand alone.
        only.or(Self::in_long_name(title).filter(|area| area.holds_bits()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Coil => "coil",
            Self::Discrete => "discrete",
            Self::Input => "input",
            Self::Holding => "holding",
        }
    }

    /// The first digit of its Modicon references.
    pub fn digit(self) -> u8 {
        match self {
            Self::Coil => 0,
            Self::Discrete => 1,
            Self::Input => 3,
            Self::Holding => 4,
        }
    }

    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }

    pub fn is_writable(self) -> bool {
        matches!(self, Self::Coil | Self::Holding)
    }
}

/// The order of a value's bytes on the wire, where A is the most significant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Abcd,
    Cdab,
    Badc,
    Dcba,
}

impl Order {
    pub fn parse(cell: &str) -> Result<Self, String> {
        // "Little endian" is not taken: vendors use it for CDAB and for DCBA.
        let spellings = [
            (Self::Abcd, "abcd ab 1234 big bigendian be highfirst highwordfirst 大端 高字在前"),
            (
                Self::Cdab,
                "cdab 3412 lowfirst lowwordfirst wordswap wordswapped swapwords 低字在前 字交换",
            ),
            (Self::Badc, "badc ba 2143 byteswap byteswapped swapbytes 字节交换"),
            (Self::Dcba, "dcba"),
        ];
        look_up(cell, &spellings).ok_or_else(|| {
            format!(
                "unknown order {}; write ABCD (high word first), CDAB (low word first), BADC or DCBA",
                quote(cell)
            )
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Abcd => "ABCD",
            Self::Cdab => "CDAB",
            Self::Badc => "BADC",
            Self::Dcba => "DCBA",
        }
    }

    pub fn swaps_words(self) -> bool {
        matches!(self, Self::Cdab | Self::Dcba)
    }

    pub fn swaps_bytes(self) -> bool {
        matches!(self, Self::Badc | Self::Dcba)
    }
}
