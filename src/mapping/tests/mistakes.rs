//! A mistake in a mapping is named with its line and a remedy.

use super::*;
use crate::input::FileError;

const GOOD: &str = r#"title = "Test"
protocol = "framed"
[frame]
request = "AA <address> <length> <body> <checksum>"
length = { counts = "body" }
checksum = { algorithm = "sum8", over = "address..body" }
[reads.status]
send = "01"
expect = "01 {level} {limit}"
[templates]
byte = { type = "u8" }
[points]
level = { register = 100, use = "byte" }
limit = { register = 101, range = [0, 9], write = { send = "02 {}", expect = "02" } }
[[examples]]
request = "AA 01 01 01 03"
reply = "AA 01 03 01 05 06 10"
values = { level = 5 }
"#;

#[test]
fn each_mistake_is_named_with_its_line() {
    source(GOOD).check(crate::sim::play).unwrap();
    for (right, wrong, line, words) in [
        ("\"framed\"", "\"frame\"", 2, "did you mean \"framed\"?"),
        ("range =", "rnage =", 14, "unknown key \"rnage\"; did you mean \"range\"?"),
        ("type = \"u8\"", "type = \"int\"", 11, "unknown type \"int\""),
        ("type = \"u8\"", "type = \"u32\"", 14, "register 101 overlaps \"level\""),
        ("use = \"byte\"", "use = \"bite\"", 13, "did you mean \"byte\"?"),
        ("{ type = \"u8\" }", "\"u8\"", 11, "\"byte\": expected a table"),
        ("[templates]", "[[templates]]", 10, "\"templates\": expected a table"),
        ("register = 100", "register = 99", 13, "100 to 1999"),
        ("register = 100", "register = 100.5", 13, "\"register\": expected a whole number"),
        ("register = 100, ", "", 13, "add a \"register\""),
        ("[[examples]]", "\"a/b\" = { register = 102 }\n[[examples]]", 15, "cannot go in a topic"),
        ("{level}", "{levle}", 9, "did you mean \"level\"?"),
        ("{level}", "??", 13, "no read gives it"),
        ("send = \"01\"", "send = \"01 {limit}\"", 8, "would write unasked"),
        ("send = \"01\"", "send = \"1\"", 8, "not a hex byte"),
        ("\"02 {}\"", "\"02\"", 14, "no {} for the value"),
        (", expect = \"02\"", "", 14, "needs \"expect\""),
        ("[0, 9]", "[0, 300]", 14, "outside 0 to 255"),
        ("[0, 9]", "[9, 0]", 14, "lower end first"),
        (
            "[[examples]]",
            "b = { register = 102, bit = 1, write = { send = '03 {}', expect = '03' } }\n[[examples]]",
            15,
            "would clear the others",
        ),
        (
            "[[examples]]",
            "b = { register = 102, write = { send = '03 {} {c}', expect = '03' } }\nc = { register = 103, write = { send = '04 {}', expect = '04' } }\n[[examples]]",
            15,
            "carries c, which must be read",
        ),
        (
            "[[examples]]",
            "b = { register = 102, sum = ['level', 'limti'] }\n[[examples]]",
            15,
            "did you mean \"limit\"?",
        ),
        (
            "[templates]",
            "[reads.wake]\nsend = '07'\nexpect = '07'\n[templates]",
            10,
            "gives no point",
        ),
        (
            "[templates]",
            "[exchanges.wake]\nsend = '07'\nexpect = '07'\n[templates]",
            10,
            "is never sent",
        ),
        ("[frame]", "handshake = 'hello'\n[frame]", 3, "unknown exchange \"hello\""),
        ("use = \"byte\"", "scale = '1:3'", 13, "a fraction like"),
        ("use = \"byte\"", "scale = true", 13, "a number or a fraction"),
        ("use = \"byte\"", "scale_by = 'limit'", 13, "either \"scales\" or"),
        ("expect = \"02\"", "expect = \"bare 06 ...\"", 14, "must be fixed"),
        ("01 {level} {limit}", "01 [... {level}] {limit}", 9, "must come last"),
        ("counts = \"body\"", "counts = \"length..body\"", 16, "the length field is 1, expected 2"),
        ("use = \"byte\"", "bit = 1, scale = 2", 13, "\"scale\" does not apply"),
        ("use = \"byte\"", "scale = 0", 13, "a scale is not 0"),
        ("use = \"byte\"", "address = 3", 13, "no meaning for protocol"),
        ("\"sum8\"", "\"crc-16/modbsu\"", 6, "did you mean \"crc-16/modbus\"?"),
        ("address..body", "address..checksum", 4, "cannot cover itself"),
        (" <checksum>", "", 6, "no frame has a <checksum>"),
        ("<address>", "<adress>", 4, "cannot stand in a frame"),
        ("06 10", "06 11", 17, "the checksum is 11, expected 10"),
        ("level = 5", "level = 6", 18, "the frame gives level = 5, not 6"),
        ("title = \"Test\"", "title = “Test”", 1, "curly quotes"),
    ] {
        assert!(GOOD.contains(right), "{right}");
        let errors = source(&GOOD.replacen(right, wrong, 1)).check(crate::sim::play).unwrap_err();
        let named = |error: &FileError| {
            error.place == format!("test.toml:{line}") && error.message.contains(words)
        };
        assert!(matches!(&errors[..], [only] if named(only)), "{wrong}: {errors:?}");
    }
}

#[test]
fn deep_nesting_is_refused() {
    let groups = GOOD
        .replace("{level}", &format!("{}{{level}}{}", "[<count> ".repeat(2000), "]".repeat(2000)));
    let lists = format!("a = {}{}\n{GOOD}", "[".repeat(100_000), "]".repeat(100_000));
    for (text, words) in [(groups, "nest at most 4"), (lists, "not valid TOML")] {
        let error = source(&text).check(crate::sim::play).unwrap_err().remove(0);
        assert!(error.message.contains(words), "{error}");
    }
}

#[test]
fn one_run_names_every_mistake_and_none_that_only_follows_from_another() {
    let lines = |changes: &[(&str, &str)]| {
        let text = changes
            .iter()
            .fold(GOOD.to_owned(), |text, (right, wrong)| text.replacen(right, wrong, 1));
        let errors = source(&text).check(crate::sim::play).unwrap_err();
        let mut lines: Vec<u32> =
            errors.iter().map(|error| error.place["test.toml:".len()..].parse().unwrap()).collect();
        lines.sort_unstable();
        lines
    };
    let more = "a = { regster = 102 }\nb = { register = 103, type = 'int' }\nc = { register = 101 }\n[[examples]]";
    assert_eq!(
        lines(&[
            ("[[examples]]", more),
            ("{limit}", "{limit} {a} {b} {c}"),
            ("\"02 {}\"", "\"2 {}\"")
        ]),
        [14, 15, 16, 17]
    );
    assert_eq!(
        lines(&[
            ("range =", "rnage ="),
            ("register = 100", "register = 99"),
            ("send = \"01\"", "send = \"1\"")
        ]),
        [8, 13, 14]
    );
    let second = "level = 6 }\n[[examples]]\nrequest = 'AA 01 01 01 04'\nvalues = { level = 5";
    assert_eq!(lines(&[("level = 5", second)]), [18, 20]);
}

#[test]
fn a_file_of_mistakes_is_given_up_on() {
    let points: String = (0..500).map(|at| format!("p{at} = {{ regster = {at} }}\n")).collect();
    let text = format!("title = 't'\nprotocol = 'modbus'\n[points]\n{points}");
    assert_eq!(source(&text).check(crate::sim::play).unwrap_err().len(), 50);
}
