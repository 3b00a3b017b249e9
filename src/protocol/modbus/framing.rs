//! The three frames that can carry a Modbus PDU.

use crc::{CRC_16_MODBUS, Crc};

use crate::protocol::{Cut, Flaw, Header, Message, Opened, Side, hex};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
const MAX_PDU: usize = 253;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

/// How a device bends its frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quirks {
    /// The CRC's high byte comes first, in both directions.
    swapped_crc: bool,
    /// One bit for each [`Ignore`].
    ignored: u8,
}

/// What a device gets wrong in its replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Ignore {
    /// Modbus TCP: it is not that of the request.
    TransactionId,
    /// Modbus TCP: it is not that of the request.
    UnitId,
    /// Modbus TCP: it is not that of the frame.
    Length,
    /// RTU: the CRC's two bytes may come in either order.
    CrcOrder,
}

impl Quirks {
    pub fn new(swapped_crc: bool, ignore: &[Ignore]) -> Self {
        Self { swapped_crc, ignored: ignore.iter().fold(0, |bits, what| bits | 1 << *what as u8) }
    }

    pub fn ignores(self, what: Ignore) -> bool {
        self.ignored & 1 << what as u8 != 0
    }

    /// Each way of taking more than these do, the least first, with the keys that say so.
    pub(in crate::protocol) fn laxer(self, framing: Framing) -> Vec<(Self, String)> {
        let sets: &[u8] = match framing {
            Framing::Rtu => &[8],
            Framing::Ascii => &[],
            Framing::Tcp => &[1, 2, 4, 3, 5, 6, 7],
        };
        let laxer = |set: &u8| {
            let ignored = self.ignored | set;
            let names =
                ["transaction_id", "unit_id", "length", "crc_order"].into_iter().enumerate();
            let names: Vec<_> =
                names.filter(|(bit, _)| ignored >> bit & 1 == 1).map(|(_, name)| name).collect();
            let both_ways = match framing {
                Framing::Rtu => {
                    format!(", or swapped_crc = {} if it wants requests so too,", !self.swapped_crc)
                }
                _ => String::new(),
            };
            (Self { ignored, ..self }, format!("ignore = {names:?}{both_ways} under [modbus]"))
        };
        sets.iter().filter(|set| *set & self.ignored == 0).map(laxer).collect()
    }

    fn crc(self, bytes: &[u8]) -> [u8; 2] {
        let crc = CRC.checksum(bytes);
        if self.swapped_crc { crc.to_be_bytes() } else { crc.to_le_bytes() }
    }
}

fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte))
}

impl Framing {
    pub(in crate::protocol) fn wrap(
        self,
        quirks: Quirks,
        header: &Header,
        pdu: &[u8],
        out: &mut Vec<u8>,
    ) {
        let (start, address) = (out.len(), header.address as u8);
        match self {
            Self::Rtu => {
                out.push(address);
                out.extend_from_slice(pdu);
                out.extend(quirks.crc(&out[start..]));
            }
            Self::Ascii => {
                out.push(b':');
                for part in [&[address], pdu, &[lrc(pdu).wrapping_sub(address)]] {
                    hex::push_digits(part, out);
                }
                out.extend(b"\r\n");
            }
            Self::Tcp => {
                let [high, low] = header.transaction.to_be_bytes();
                out.extend([high, low, 0, 0, 0, pdu.len() as u8 + 1, address]);
                out.extend_from_slice(pdu);
            }
        }
    }

    #[inline]
    pub(in crate::protocol) fn open(
        self,
        quirks: Quirks,
        side: Side,
        bytes: &[u8],
        size: Option<usize>,
    ) -> Cut<'_> {
        let quirks = if side == Side::Reply { quirks } else { Quirks { ignored: 0, ..quirks } };
        let size_within = |around: usize| size.unwrap_or(bytes.len().saturating_sub(around).max(1));
        match self {
            Self::Rtu => open_rtu(quirks, bytes, size_within(3)),
            Self::Ascii => open_ascii(bytes),
            Self::Tcp => open_tcp(quirks, bytes, size_within(7)),
        }
    }

    pub(in crate::protocol) fn describe(
        self,
        quirks: Quirks,
        side: Side,
        frame: &[u8],
    ) -> Vec<(String, String)> {
        let Cut::Frame(opened) = self.open(quirks, side, frame, None) else { return Vec::new() };
        let pdu = &opened.message;
        let mut parts = Vec::new();
        parts.extend(opened.transaction.map(|number| ("transaction", number.to_string())));
        parts.extend(opened.address.map(|address| ("address", format!("{address:02X}"))));
        parts.extend([("function", pdu.show(0..1)), ("data", pdu.show(1..pdu.len()))]);
        match self {
            Self::Rtu => parts.push(("CRC", hex::show(&frame[opened.length - 2..opened.length]))),
            Self::Ascii => {
                parts.push(("LRC", frame[opened.length - 4..][..2].escape_ascii().to_string()))
            }
            Self::Tcp => {}
        }
        parts.into_iter().map(|(name, text)| (name.to_owned(), text)).collect()
    }
}

fn open_rtu(quirks: Quirks, bytes: &[u8], size: usize) -> Cut<'_> {
    let Some(frame) = bytes.get(..size + 3) else {
        return Cut::Partial(bytes.get(1..).map(|pdu| Message::Bytes(pdu.into())));
    };
    let (checked, got) = frame.split_at(size + 1);
    let expected = quirks.crc(checked);
    if got != expected && !(quirks.ignores(Ignore::CrcOrder) && got == [expected[1], expected[0]]) {
        return Cut::Bad(Flaw::checksum(got, &expected));
    }
    let (address, message) = (Some(frame[0].into()), Message::Bytes(checked[1..].into()));
    Cut::Frame(Opened::new(frame.len(), address, message))
}

fn open_ascii(bytes: &[u8]) -> Cut<'_> {
    let Some((first, rest)) = bytes.split_first() else { return Cut::Partial(None) };
    if *first != b':' {
        return Cut::Bad(Flaw::byte(0, *first, "3A (:)"));
    }
    let digits = rest.iter().take(2 * (MAX_PDU + 2)).take_while(|c| c.is_ascii_hexdigit()).count();
    match rest[digits..] {
        [] | [b'\r'] => return Cut::Partial(None),
        [b'\r', b'\n', ..] => {}
        [b'\r', other, ..] => return Cut::Bad(Flaw::byte(digits + 2, other, "0A (LF)")),
        [other, ..] => return Cut::Bad(Flaw::byte(digits + 1, other, "a hex digit or 0D (CR)")),
    }
    let decoded = hex::from_digits(&rest[..digits]).unwrap_or_default();
    let [address, _, .., got] = decoded[..] else { return Cut::Bad(Flaw::Short) };
    let checked = &decoded[..decoded.len() - 1];
    if got != lrc(checked) {
        return Cut::Bad(Flaw::checksum(&[got], &[lrc(checked)]));
    }
    let message = Message::Bytes(checked[1..].to_vec().into());
    Cut::Frame(Opened::new(digits + 3, Some(address.into()), message))
}

/// `size` counts only where the length field does not.
#[inline]
fn open_tcp(quirks: Quirks, bytes: &[u8], size: usize) -> Cut<'_> {
    let trusts_length = !quirks.ignores(Ignore::Length);
    let mut zeros = 2..if trusts_length { 5 } else { 4 };
    if let Some(at) = zeros.find(|at| bytes.get(*at).is_some_and(|byte| *byte != 0)) {
        return Cut::Bad(Flaw::byte(at, bytes[at], "00"));
    }
    let [high, low, _, _, _, length, address, ..] = *bytes else { return Cut::Partial(None) };
    if trusts_length && !(2..=MAX_PDU + 1).contains(&usize::from(length)) {
        return Cut::Bad(Flaw::Length { got: length.to_string(), expected: "2 to 254".to_owned() });
    }
    let length = if trusts_length { 6 + usize::from(length) } else { 7 + size };
    let Some(pdu) = bytes.get(7..length) else { return Cut::Partial(None) };
    let address = (!quirks.ignores(Ignore::UnitId)).then_some(address.into());
    let transaction =
        (!quirks.ignores(Ignore::TransactionId)).then_some(u16::from_be_bytes([high, low]));
    Cut::Frame(Opened { transaction, ..Opened::new(length, address, Message::Bytes(pdu.into())) })
}
