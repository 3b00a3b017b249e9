//! Finds the columns that could change a value, a table or an access without being read, and the
//! scales that could as well divide.

use std::collections::HashSet;
use std::sync::LazyLock;

use regex_lite::Regex;
use rust_decimal::Decimal;

use super::roles::split_camel_case;
use super::scaling::{is_power_of_ten, step_in_note, step_in_unit};
use super::{
    Answer, Area, Question, Refusal, Row, Spelled, Table, address, fold, number, pattern, quote,
    words,
};

/// Words in a heading that announce a role, and what its cells say where they change nothing.
static SUSPECTS: LazyLock<[(&str, Regex, &str); 9]> = LazyLock::new(|| {
    [
        (
            "scale",
            r"\b(scal(e|ing|ar|er)|gain|ratio|slope|lsb)\b|fa[ck]tor(s|en)?\b|\b(mult|divi|coef|resol|transform|conver|formula)|系数|係数|倍|比例|增益|精度|换算|缩放|分辨率|коэф|множ|배율",
            "1 1x x1 no false linear",
        ),
        ("exponent", r"\b(sf|exp|exponent)\b|指数", "0"),
        ("decimals", r"\b(decimals?|dp|precision)\b|komma|小数", "0"),
        ("offset", r"\b(offset|bias|intercept)\b|偏移", "0"),
        ("signed", r"\b(sign|signed|unsigned|signedness)\b|[有无]符号", ""),
        ("order", r"swap|endian|\b(word|byte) order", "0 no n false big be abcd bigendian"),
        ("bit", r"\b(bit|mask|bitmask)\b|掩码", "0xffff 65535"),
        ("access", r"\bwrit|\b(access|rw|r w|settable)\b|\bschreib|schreibbar|[读可只]写|^写", "0 no n false r ro"),
        ("", r"\b(negate|invert|inverted|inverse)\b|取反", "0 no n false"),
    ]
    .map(|(role, words, neutral)| (role, pattern(words), neutral))
});

/// Headings over numbers that only happen to look like scales.
static INNOCENT: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"\b(default|def|initial|init|factory|preset|example|sample|typical|value|val|current|no|nr|num|number|id|idx|index|item|row|line|seq|page|section|version|ver|rev|revision|since|fw|firmware|scan|poll|polling|update|refresh|interval|period|cycle|time|timeout|delay|baud|deadband|hysteresis|tolerance|accuracy|threshold|step|increment|priority|level|class|severity|slave|station|device|channel|phase|zone|enabled?|active|used|log|logged|logging|trend|history|alarm|retain|persistent|eeprom|read|readable|clamp|respect|min|max|low|high|limit|range|size|length|len|bytes|words|count|qty|quantity|notes?|remarks?|comments?|standard|vorgabe|werkseinstellung)\b|默认|缺省|初始|出厂|序号|编号|示例|周期|间隔|等级|级别|页|版本|步长|备注|说明|№",
    )
});

/// Units of which one count is never worth ten.
const FINE_UNITS: &str = "c ℃ degc f degf k v vac vdc a hz bar mpa rh ph";

/// The scale that a row gets if it gives none.
type Assumed<'a> = &'a dyn Fn(Row) -> Decimal;

/// A column that leaves the result in doubt.
pub struct Doubt {
    pub question: Question,
    /// Whether the table also makes good sense as it is read without an answer.
    pub is_slight: bool,
}

impl Table {
    /// Refuses a table that leaves any doubt.
    pub fn settle_doubts(&self) -> Result<(), Refusal> {
        let doubts = self.doubts(&|_| Decimal::ONE, &|_| false);
        let questions = doubts.into_iter().map(|doubt| doubt.question);
        self.settle(questions.chain(self.ask_about_remarks()).collect())
    }

    /// `is_fine` tells the rows of which one count cannot be worth ten, though they have no unit.
    pub fn doubts(&self, assumed: Assumed, is_fine: &dyn Fn(Row) -> bool) -> Vec<Doubt> {
        let is_harmless = |at: &usize| {
            self.layout.harmless.split_whitespace().any(|h| h == fold(&self.headings[*at]))
        };
        let unread = self.unread().filter(|at| !is_harmless(at));
        self.scale_doubt(is_fine)
            .into_iter()
            .chain(self.name_doubt(assumed).map(|question| Doubt { question, is_slight: true }))
            .chain(unread.filter_map(|at| self.doubt(at, assumed)))
            .collect()
    }

    /// The columns that have cells but no role.
    pub(super) fn unread(&self) -> impl Iterator<Item = usize> {
        let free = (0..self.headings.len()).filter(|at| self.is_free(*at));
        free.filter(|at| {
            self.cells(*at).next().is_some() && self.position("scale_note") != Some(*at)
        })
    }

    pub fn unread_headings(&self) -> Vec<String> {
        self.unread().map(|at| quote(&self.label(at))).collect()
    }

    fn numbers(&self, at: usize) -> Vec<Decimal> {
        self.cells(at).filter_map(|cell| number::parse(cell, false).ok()).collect()
    }

    /// "Factor" multiplies in some lists, and divides in others.
    fn scale_doubt(&self, is_fine: &dyn Fn(Row) -> bool) -> Option<Doubt> {
        let at = self.position("scale").filter(|_| !self.is_told("scale"))?;
        let (heading, numbers) = (self.headings[at].to_lowercase(), self.numbers(at));
        let says = |words: &[&str]| words.iter().any(|word| heading.contains(word));
        let multiplies = ["scale", "multiplier", "resolution", "分辨率"]
            .contains(&&*fold(&heading))
            || says(&["multipl"])
            || numbers.iter().any(|number| !number.is_integer());
        let coarse =
            || self.rows().filter(|row| row.number("scale").is_ok_and(|n| n >= Some(Decimal::TEN)));
        let is_too_coarse = coarse().any(|row| is_fine_unit(row.text("unit")));
        let why = if says(&["div", "÷", "除", "1/", "(/"]) {
            "seems to divide"
        } else if is_too_coarse || (!multiplies && numbers.iter().any(|n| *n > Decimal::ONE)) {
            "may multiply or divide"
        } else if numbers.iter().any(|n| *n <= Decimal::ZERO) && are_powers(&numbers) {
            "may hold powers of ten"
        } else {
            return None;
        };
        let message = format!("the column {} {why}", quote(&self.label(at)));
        let answers = self.scale_answers(at, why == "seems to divide" || is_too_coarse);
        let is_slight = why == "may multiply or divide" && !coarse().any(is_fine);
        Some(Doubt { question: self.ask(message, self.or_ignore(at, answers)), is_slight })
    }

    /// Adds the answer that the column changes nothing. It comes first if the likeliest role has a
    /// column already, or two columns would take that role from each other run after run.
    fn or_ignore(&self, at: usize, mut answers: Vec<Answer>) -> Vec<Answer> {
        let role = answers.first().and_then(|answer| Some(answer.flags[0].1.split_once('=')?.0));
        let rival = role.filter(|role| *role != "address").and_then(|role| self.position(role));
        let place = if rival.is_some_and(|rival| rival != at) { 0 } else { answers.len() };
        answers.insert(place, Answer::ignore(&self.label(at)));
        answers
    }

    /// A name such as "Supply air (0.1 °C)" may be all that gives the scale.
    fn name_doubt(&self, assumed: Assumed) -> Option<Question> {
        let label = self.label_of("name")?;
        let row = self.scale_in_remarks(assumed, |row| {
            let name = row.text("name");
            let times = name.rfind([' ', '_']).filter(|at| fold(&name[*at..]).starts_with("x10"));
            name.find(['(', '（', '[']).or(times).map_or("", |at| &name[at..])
        })?;
        let answers = vec![
            Answer::column("scale_note", &label, "if such names give the scales"),
            Answer::cell("scale", "", "1", "if they do not"),
        ];
        let about =
            row.error(format!("the name {} seems to give a scale", quote(row.text("name"))));
        Some(Question { about, answers })
    }

    /// The ways in which a column's numbers could scale, the likeliest first.
    fn scale_answers(&self, at: usize, divides: bool) -> Vec<Answer> {
        let (numbers, label) = (self.numbers(at), self.label(at));
        let sample = numbers.iter().find(|number| !number.is_zero() && **number != Decimal::ONE);
        let sample = sample.or(numbers.first()).copied().unwrap_or(Decimal::TEN);
        let mut answers = vec![
            Answer::column("scale", &label, format!("if value = register × {sample}")),
            Answer::column("divisor", &label, format!("if value = register ÷ {sample}")),
        ];
        if divides || (!numbers.is_empty() && numbers.iter().all(Decimal::is_integer)) {
            answers.reverse();
        }
        if !numbers.is_empty() && numbers.iter().all(is_small) {
            let mut powers = vec![
                Answer::column("decimals", &label, "if it counts decimal places"),
                Answer::column("exponent", &label, format!("if value = register × 10^{sample}")),
            ];
            powers.drain(..usize::from(numbers.iter().any(Decimal::is_sign_negative)));
            answers.splice(..0, powers);
        }
        answers
    }

    fn doubt(&self, at: usize, assumed: Assumed) -> Option<Doubt> {
        let label = self.label(at);
        let (role, is_slight) = self.suspected_role(at, assumed)?;
        let is_same = |read| read == role || (scales(read) && scales(role));
        if self.repeated_roles(at).any(|read| is_same(read) || !self.may_repeat_by_chance(at)) {
            return None;
        }
        let (why, answers) = match role {
            "scale" | "decimals" | "exponent" => ("a value", self.scale_answers(at, false)),
            "" => ("a value in a way that a mapping cannot be told here", Vec::new()),
            "unit_id" => ("the device: a mapping is for one device", Vec::new()),
            _ => {
                let (why, when) = match role {
                    "table" | "function" | "address" => ("a table", "if it says where a point is"),
                    "access" => ("an access", "if it says what may be written"),
                    "scale_note" => ("a value", "if its remarks give the scales"),
                    _ => ("a value", "if it holds that"),
                };
                (why, vec![Answer::column(role, &label, when)])
            }
        };
        let answers = self.or_ignore(at, answers);
        let message = format!("the column {} is not read, and could change {why}", quote(&label));
        Some(Doubt { question: self.ask(message, answers), is_slight })
    }

    /// The role that an unread column could have. It is empty for one that no role stands for.
    /// The suspicion is slight unless the heading says so, or the cells are steps such as 0.1.
    fn suspected_role(&self, at: usize, assumed: Assumed) -> Option<(&'static str, bool)> {
        let heading = split_camel_case(&self.headings[at]).to_lowercase();
        let heading = heading.replace(|c: char| !c.is_alphanumeric() && c != '№', " ");
        let (cells, numbers) = (self.cells(at), self.numbers(at));
        let is_numeric = 2 * numbers.len() > cells.clone().count();
        let has = |role| self.position(role).is_some();
        let is_scaled = self.positions.iter().any(|(role, _)| scales(role));
        if self.has_codes_amid_remarks(at) {
            let is_known =
                matches!(self.layout.recognise(&self.headings[at]), Some(("function", _)));
            return Some(("function", !is_known));
        }
        if let Some(role) = self.role_by_words(at).or_else(|| self.role_by_heading(at)) {
            return Some((role, true));
        }
        if self.follows_addresses(at) {
            return None;
        }
        for (role, words, neutral) in SUSPECTS.iter() {
            let is_typo = role.len() > 4 && strsim::osa_distance(&heading, role) == 1;
            let is_neutral = |cell: &str| match number::parse(cell, false) {
                Ok(number) => neutral.split(' ').any(|word| word == number.to_string()),
                Err(_) => neutral.split(' ').any(|word| word == fold(cell)),
            };
            let matters = match *role {
                "scale" => {
                    cells.clone().any(|cell| cell.contains(|c: char| c.is_numeric() || c == '_'))
                }
                "decimals" => is_numeric && !is_scaled && numbers.iter().all(|n| *n < Decimal::TEN),
                "offset" => is_numeric,
                "bit" => is_numeric && !are_register_widths(&heading, &numbers),
                "access" => !has("access") && !heading.contains("level"),
                _ => true,
            };
            if (words.is_match(&heading) || is_typo) && matters {
                return (!cells.clone().all(is_neutral)).then_some((role, false));
            }
        }
        let is_station = ["slave", "slave id", "slave address", "unit id", "从站地址", "站号"];
        if is_station.contains(&heading.trim()) && !self.layout.has("unit_id") {
            return (cells.collect::<HashSet<_>>().len() > 1).then_some(("unit_id", false));
        }
        if self.repeated_roles(at).next().is_some() {
            return None;
        }
        if !is_numeric {
            return self
                .scale_in_remarks(assumed, |row| row.cell(at))
                .map(|_| ("scale_note", true));
        }
        if INNOCENT.is_match(&heading) || is_scaled {
            return None;
        }
        let is_count = numbers.len() > 1
            && numbers.windows(2).all(|n| n[1].checked_sub(n[0]) == Some(Decimal::ONE));
        let is_step =
            |n: &Decimal| is_power_of_ten(*n) || (Decimal::ZERO..Decimal::ONE).contains(n);
        let are_steps = numbers.iter().all(is_step)
            && numbers.iter().any(|n| !n.is_zero() && *n != Decimal::ONE);
        let are_places = are_powers(&numbers)
            && numbers.iter().any(|n| *n <= Decimal::ZERO)
            && !(is_count && numbers.len() > 2);
        (are_steps || are_places).then_some(("scale", !are_steps))
    }

    /// The roles of the columns that are read and have this column's cells, row by row.
    fn repeated_roles(&self, at: usize) -> impl Iterator<Item = &str> {
        let is_twin = move |other: usize| {
            self.cells(at).nth(1).is_some()
                && self.rows().all(|row| row.cell(at) == row.cell(other))
        };
        self.positions.iter().filter(move |(_, other)| is_twin(*other)).map(|(role, _)| *role)
    }

    /// Cells that say little are equal by chance: "yes" may mean both writable and swapped.
    fn may_repeat_by_chance(&self, at: usize) -> bool {
        let first = self.cells(at).next();
        self.cells(at).all(|cell| match number::parse(cell, false) {
            Ok(number) => is_small(&number) || Some(cell) == first,
            Err(_) => words::yes_or_no(cell).is_some(),
        })
    }

    /// The role that the heading names, though no cell is a known word, as `i` under "Reg type".
    fn role_by_heading(&self, at: usize) -> Option<&'static str> {
        let heading = &self.headings[at];
        let (role, _) = self.layout.recognise(heading)?;
        let is_open = match role {
            // Object types are BACnet's.
            "table" => !self.is_placed() && fold(heading) != "objecttype",
            "access" => self.position(role).is_none(),
            _ => false,
        };
        (is_open && self.fit("type", at) == 0.0).then_some(role)
    }

    /// Whether a column headed "Function" or the like names other tables than the one assumed.
    fn has_codes_amid_remarks(&self, at: usize) -> bool {
        if !names_function(&self.headings[at]) || self.is_placed() {
            return false;
        }
        let codes: Vec<_> = self.cells(at).filter_map(words::Functions::amid_remarks).collect();
        2 * codes.len() >= self.cells(at).count()
            && codes.iter().any(|code| code.area != Area::Holding)
    }

    /// Whether the rows have their tables already.
    fn is_placed(&self) -> bool {
        self.position("table").or(self.position("function")).is_some()
            || self.hints.addresses.is_some_and(address::Notation::names_table)
            || self.hints.meaning("table", "").is_some()
    }

    /// The role whose words an unread column is full of, if the columns that are read say otherwise.
    fn role_by_words(&self, at: usize) -> Option<&'static str> {
        let heading = &self.headings[at];
        let differs = |role, read: &dyn Fn(&str, &str) -> Option<String>, default: Option<&str>| {
            let known = self.heading(role).unwrap_or_default();
            self.fit(role, at) >= 0.5
                && self.rows().any(|row| {
                    let used = read(known, row.text(role)).or(default.map(str::to_owned));
                    read(heading, row.cell(at)).zip(used).is_some_and(|(own, used)| own != used)
                })
        };
        let access = |heading: &str, cell: &str| {
            Some(words::access_under(heading, cell).ok()?.name().into())
        };
        let table = |_: &str, cell: &str| Some(Area::parse(cell).ok()?.name().into());
        let size = |_: &str, cell: &str| Some(Spelled::parse(cell).ok()?.ty.name().into());
        let is_code = |cell: &str| cell.len() > 1 && cell.starts_with('0');
        let names_codes = names_function(heading) || self.cells(at).all(is_code);
        let is_reference =
            |cell| address::modicon(cell).is_some_and(|(area, _)| area != Area::Holding);
        // "Service" under another heading is a level of password.
        let is_level = self.cells(at).any(|cell| fold(cell) == "service");
        if !is_level && differs("access", &access, Some("read")) {
            Some("access")
        } else if (differs("type", &size, None)
            || (self.layout.in_service && self.heading("type").is_none()))
            && self.fit("type", at) > 0.8
            && self.cells(at).any(|cell| cell.contains(char::is_numeric))
            && !fold(heading).contains("scaled")
        {
            Some("type")
        } else if self.is_placed() {
            None
        } else if differs("table", &table, Some("holding")) {
            Some("table")
        } else if names_codes && self.fit("function", at) == 1.0 {
            self.cells(at)
                .any(|cell| cell.trim_start_matches(['0', 'x']) != "3")
                .then_some("function")
        } else {
            let all = self.cells(at).all(|cell| address::modicon(cell).is_some());
            let is_own = self.rows().any(|row| address::modicon(row.text("address")).is_some());
            let is_innocent = INNOCENT.is_match(&heading.to_lowercase());
            (all && !is_own && !is_innocent && self.cells(at).any(is_reference))
                .then_some("address")
        }
    }

    /// Whether the column is the addresses again, counted from somewhere else.
    fn follows_addresses(&self, at: usize) -> bool {
        let read = |cell: &str| number::parse(cell, false).ok();
        let pairs = self.rows().filter_map(|row| read(row.cell(at)).zip(read(row.text("address"))));
        let pairs: Vec<_> = pairs.map(|(own, address)| (own, address.checked_sub(own))).collect();
        let is_decimals = pairs.len() < 3 && pairs.iter().all(|(own, _)| is_small(own));
        pairs.iter().any(|pair| pair.0 != pairs[0].0)
            && pairs.iter().all(|pair| pair.1 == pairs[0].1)
            && !(is_decimals
                && pairs[0].1.is_some_and(|gap| gap > Decimal::ONE && gap < Decimal::ONE_THOUSAND))
    }

    /// The first row in which a remark such as "divide by 10" stands beside a number without a scale.
    fn scale_in_remarks<'t>(
        &'t self,
        assumed: Assumed,
        remark: impl Fn(Row<'t>) -> &'t str,
    ) -> Option<Row<'t>> {
        let is_counted = |ty: Spelled| ty.ty.is_number() && !ty.ty.is_float();
        // Beside a float, "0.1 °C" is only its resolution.
        let is_outright = |text: &str| {
            ["scale", "divide", "multipl"].iter().any(|word| fold(text).contains(word))
        };
        self.rows().find(|row| {
            step_in_note(remark(*row)).is_some_and(|step| !step.may_be(assumed(*row)))
                && row.lone_cell().is_none()
                && row.scaling(false).is_ok_and(|scaling| scaling.is_none())
                && step_in_unit(row.text("unit")).is_none()
                && row.spelled().ok().flatten().is_none_or(|ty| {
                    is_counted(ty)
                        || (ty.ty.is_float()
                            && is_outright(remark(*row))
                            && !fold(remark(*row)).contains("scaled"))
                })
        })
    }
}

pub fn is_fine_unit(unit: &str) -> bool {
    unit == "%" || FINE_UNITS.split(' ').any(|fine| fine == fold(unit))
}

fn names_function(heading: &str) -> bool {
    ["func", "funk", "fc", "功能码"].iter().any(|word| fold(heading).contains(word))
}

fn scales(role: &str) -> bool {
    ["scale", "divisor", "decimals", "exponent"].contains(&role)
}

/// A "Bit length" of whole registers names no bit and no field.
fn are_register_widths(heading: &str, numbers: &[Decimal]) -> bool {
    ["length", "size", "width"].iter().any(|word| heading.contains(word))
        && numbers.iter().all(|number| [16, 32, 64].map(Decimal::from).contains(number))
}

fn are_powers(numbers: &[Decimal]) -> bool {
    numbers.iter().all(is_small) && !numbers.iter().all(Decimal::is_zero)
}

/// Whether it could count decimal places, or be a power of ten's exponent.
fn is_small(number: &Decimal) -> bool {
    number.is_integer() && number.abs() <= Decimal::from(4)
}
