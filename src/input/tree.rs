//! Hands a parsed TOML tree to serde.
//!
//! toml's own deserializer takes a list for a table, key by position. It also needs a copy of the
//! tree, and has the code of each table's type built several times over.

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Expected, MapAccess, SeqAccess, Visitor,
};
use toml::Spanned;
use toml::de::{DeInteger, DeString, DeTable, DeValue};

use super::misfit::Misfit;

const OUT_OF_RANGE: &str = "the number is out of range";

pub fn read<T: DeserializeOwned>(tree: &Spanned<DeTable>) -> Result<T, Misfit> {
    T::deserialize(MapAccessDeserializer::new(Table::new(tree.get_ref())))
        .map_err(|misfit| misfit.at(tree.span(), None))
}

/// A value, with the key that it or its list stands under.
#[derive(Clone, Copy)]
struct Node<'a> {
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Node<'a> {
    fn give_to<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, Misfit> {
        seed.deserialize(self).map_err(|misfit| misfit.at(self.value.span(), Some(self.key)))
    }

    fn text(self, what: &dyn Expected) -> Result<&'a str, Misfit> {
        self.value.get_ref().as_str().ok_or_else(|| Misfit::expected(what))
    }

    fn list(self, what: &dyn Expected) -> Result<List<'a>, Misfit> {
        let items = self.value.get_ref().as_array().ok_or_else(|| Misfit::expected(what))?;
        Ok(List { key: self.key, items: items.iter() })
    }

    /// `holds_named_tables` says that its keys are names which the user chooses.
    fn table(self, what: &dyn Expected, holds_named_tables: bool) -> Result<Table<'a>, Misfit> {
        match self.value.get_ref() {
            DeValue::Table(table) => Ok(Table::new(table)),
            DeValue::Array(items) if items.iter().any(|item| item.get_ref().is_table()) => {
                let name =
                    if holds_named_tables { ", and a name for each after a dot" } else { "" };
                let expected = Misfit::expected(what);
                Err(Misfit::new(format!("{expected}, not a list; write single brackets{name}")))
            }
            _ => Err(Misfit::expected(what)),
        }
    }
}

impl<'a> Deserializer<'a> for Node<'a> {
    type Error = Misfit;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        match self.value.get_ref() {
            DeValue::String(text) => visitor.visit_str(text),
            DeValue::Boolean(truth) => visitor.visit_bool(*truth),
            DeValue::Integer(number) => match integer(number)? {
                Integer::Signed(number) => visitor.visit_i64(number),
                Integer::Large(number) => visitor.visit_u64(number),
            },
            DeValue::Float(number) => visitor.visit_f64(float(number.as_str())?),
            // No key takes a date, and none takes this. So each says in its own words what it wants.
            DeValue::Datetime(_) => visitor.visit_unit(),
            DeValue::Array(items) => visitor.visit_seq(List { key: self.key, items: items.iter() }),
            DeValue::Table(table) => visitor.visit_map(Table::new(table)),
        }
    }

    fn deserialize_str<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        let text = self.text(&visitor)?;
        visitor.visit_str(text)
    }

    fn deserialize_string<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        self.deserialize_str(visitor)
    }

    fn deserialize_enum<V: Visitor<'a>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Misfit> {
        visitor.visit_enum(StrDeserializer::new(self.text(&"a string")?))
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        let list = self.list(&visitor)?;
        visitor.visit_seq(list)
    }

    /// serde would drop what is too many, and `[5, 7,5]` is no range from 5 to 7.
    fn deserialize_tuple<V: Visitor<'a>>(self, len: usize, visitor: V) -> Result<V::Value, Misfit> {
        let list = self.list(&format!("a list of {len} values in [brackets]").as_str())?;
        match list.items.len() {
            found if found == len => visitor.visit_seq(list),
            found => Err(Misfit::new(format!("expected a list of {len} values, not {found}"))),
        }
    }

    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        let table = self.table(&visitor, true)?;
        visitor.visit_map(table)
    }

    fn deserialize_struct<V: Visitor<'a>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Misfit> {
        let table = self.table(&visitor, false)?;
        visitor.visit_map(table)
    }

    /// TOML has no null, so a key that is there has a value.
    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Misfit> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_ignored_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, Misfit> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool u8 u16 u32 u64 i8 i16 i32 i64 f32 f64 char bytes byte_buf unit unit_struct
        tuple_struct identifier
    }
}

enum Integer {
    Signed(i64),
    Large(u64),
}

fn integer(number: &DeInteger) -> Result<Integer, Misfit> {
    let (digits, radix) = (number.as_str(), number.radix());
    (i64::from_str_radix(digits, radix).map(Integer::Signed))
        .or_else(|_| u64::from_str_radix(digits, radix).map(Integer::Large))
        .map_err(|_| Misfit::new(OUT_OF_RANGE))
}

/// Only `inf` itself is infinite.
fn float(text: &str) -> Result<f64, Misfit> {
    let number = text.parse::<f64>().ok();
    let number = number.filter(|number| !number.is_infinite() || text.contains("inf"));
    number.ok_or_else(|| Misfit::new(OUT_OF_RANGE))
}

struct List<'a> {
    key: &'a str,
    items: std::slice::Iter<'a, Spanned<DeValue<'a>>>,
}

impl<'a> SeqAccess<'a> for List<'a> {
    type Error = Misfit;

    fn next_element_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Misfit>
    where
        S: DeserializeSeed<'a>,
    {
        let Some(value) = self.items.next() else { return Ok(None) };
        Node { key: self.key, value }.give_to(seed).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.items.len())
    }
}

struct Table<'a> {
    entries: toml::map::Iter<'a, Spanned<DeString<'a>>, Spanned<DeValue<'a>>>,
    /// The value of the key that was given last.
    next: Option<Node<'a>>,
}

impl<'a> Table<'a> {
    fn new(table: &'a DeTable<'a>) -> Self {
        Self { entries: table.iter(), next: None }
    }
}

impl<'a> MapAccess<'a> for Table<'a> {
    type Error = Misfit;

    fn next_key_seed<S>(&mut self, seed: S) -> Result<Option<S::Value>, Misfit>
    where
        S: DeserializeSeed<'a>,
    {
        let Some((key, value)) = self.entries.next() else { return Ok(None) };
        self.next = Some(Node { key: key.get_ref(), value });
        match seed.deserialize(StrDeserializer::<Misfit>::new(key.get_ref())) {
            Ok(key) => Ok(Some(key)),
            Err(misfit) => Err(misfit.at(key.span(), None)),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value, Misfit> {
        self.next.take().ok_or_else(|| Misfit::new("a value has no key"))?.give_to(seed)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.entries.len())
    }
}

#[cfg(test)]
mod tests {
    use indexmap::IndexMap;
    use serde::Deserialize;

    use crate::input::Document;

    #[derive(Debug, Default, Deserialize, PartialEq)]
    #[serde(default, deny_unknown_fields)]
    struct Table {
        count: u16,
        serial: u64,
        scale: f64,
        range: [u8; 2],
        names: Vec<String>,
        mode: Option<Mode>,
        inner: Option<Box<Table>>,
        named: IndexMap<String, Table>,
    }

    #[derive(Debug, Deserialize, PartialEq)]
    enum Mode {
        Cool,
    }

    fn read(text: &str) -> Result<Table, String> {
        Document::parse("f", text).and_then(|it| it.deserialize()).map_err(|it| it.to_string())
    }

    #[test]
    fn numbers_are_read_in_every_form_that_toml_has() {
        for (text, count) in [("0x1_F", 31), ("0o17", 15), ("0b11", 3), ("+1_000", 1000), ("-0", 0)]
        {
            assert_eq!(read(&format!("count = {text}")).unwrap().count, count);
        }
        for (text, scale) in
            [("1_0.5", 10.5), ("-2e3", -2000.0), ("7", 7.0), ("+inf", f64::INFINITY)]
        {
            assert_eq!(read(&format!("scale = {text}")).unwrap().scale, scale);
        }
        assert_eq!(read("serial = 0xFFFFFFFFFFFFFFFF").unwrap().serial, u64::MAX);
    }

    #[test]
    fn a_value_that_does_not_fit_is_named_by_its_line_and_key_and_never_shown() {
        let single = "expected a table, not a list; write single brackets";
        for (text, message) in [
            ("\ncount = 65536", "f:2: \"count\": expected a whole number from 0 to 65535"),
            ("serial = 99999999999999999999", "f:1: \"serial\": the number is out of range"),
            ("scale = 1e999", "f:1: \"scale\": the number is out of range"),
            ("names = [\n'a',\n2026-12-20]", "f:3: \"names\": expected text in quotes"),
            ("names = 'secret'", "f:1: \"names\": expected a list in [brackets]"),
            ("range = [5, 7,5]", "f:1: \"range\": expected a list of 2 values, not 3"),
            ("count = 07:32:00", "f:1: \"count\": expected a whole number from 0 to 65535"),
            ("mode = 1", "f:1: \"mode\": expected text in quotes"),
            ("mode = 'Col'", "f:1: \"mode\": unknown value \"Col\"; did you mean \"Cool\"?"),
            ("[inner]\n\ncont = 1", "f:3: unknown key \"cont\"; did you mean \"count\"?"),
            ("inner = [1, 2]", "f:1: \"inner\": expected a table"),
            ("\n[[named.a.inner]]\ncount = 1", &format!("f:2: \"inner\": {single}")),
            ("[[named]]", &format!("f:1: \"named\": {single}, and a name for each after a dot")),
        ] {
            assert_eq!(read(text).unwrap_err(), message);
        }
    }
}
