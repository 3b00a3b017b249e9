//! `coldbridge import`: a Modbus mapping from a vendor's point list.

use std::io::{BufRead, IsTerminal};
use std::path::PathBuf;

use super::{Usage, print, tell};
use crate::commission::{columns, printable};
use crate::import::{Imported, List};
use crate::input::table::{Answer, Hints, Limits, Notation, Order, Question, shell_word};
use crate::input::text;

#[derive(clap::Args)]
// The next command that a refusal prints may repeat a flag with a new value.
#[command(args_override_self = true)]
pub struct Args {
    /// The list, as CSV or xlsx
    list: PathBuf,
    /// This column has that role, such as divisor=Factor; #4 is the fourth column
    #[arg(long, value_name = "ROLE=HEADING")]
    column: Vec<String>,
    /// This column changes nothing
    #[arg(long, value_name = "HEADING")]
    ignore: Vec<String>,
    /// What a type word means, such as Analog=i16; with no word, the type of rows that have none
    #[arg(long = "type", value_name = "WORD=TYPE")]
    types: Vec<String>,
    /// What any other cell means, such as table:3=input; with no text, what empty cells mean
    #[arg(long, value_name = "ROLE:TEXT=MEANING")]
    cell: Vec<String>,
    /// Which cell holds in a row whose type and order, or table and function, disagree
    #[arg(long, value_name = "ROLE")]
    trust: Vec<String>,
    /// What min and max are in
    #[arg(long)]
    limits: Option<Limits>,
    /// How the list writes addresses; needed where one like 40001 can be read two ways
    #[arg(long, value_name = "NOTATION")]
    addresses: Option<Notation>,
    /// The byte order of 32 and 64-bit values whose row gives none: ABCD, CDAB, BADC or DCBA
    #[arg(long, value_parser = Order::parse)]
    order: Option<Order>,
    /// The table of read-only rows that name none
    #[arg(long, value_name = "TABLE", value_parser = ["input", "holding"])]
    read_only_in: Option<String>,
    /// Only the rows whose name matches; the others are not checked
    #[arg(long, value_name = "REGEX")]
    only: Option<String>,
    /// Only the rows on these lines, such as 2-500 or 501-
    #[arg(long, value_name = "FIRST-LAST")]
    lines: Option<String>,
    /// Leave bad rows out, and list them
    #[arg(long)]
    skip_bad_rows: bool,
    /// Name SumpWater sump_water rather than sumpwater
    #[arg(long)]
    split_names: bool,
    /// The file's encoding, such as windows-1251 or cp932 [default: detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The sheet to read, if several hold a list
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The model's name for people [default: the file's name]
    #[arg(long, value_name = "TEXT")]
    title: Option<String>,
    /// Print the mapping as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    fn hints(&self) -> Result<Hints, Usage> {
        let mut hints = Hints {
            addresses: self.addresses,
            limits: self.limits,
            order: self.order,
            skip_bad_rows: self.skip_bad_rows,
            split_names: self.split_names,
            ..Hints::default()
        };
        for (flag, values) in [
            ("column", &self.column[..]),
            ("ignore", &self.ignore),
            ("type", &self.types),
            ("cell", &self.cell),
            ("trust", &self.trust),
            ("read-only-in", self.read_only_in.as_slice()),
            ("only", self.only.as_slice()),
            ("lines", self.lines.as_slice()),
            ("encoding", self.encoding.as_slice()),
            ("sheet", self.sheet.as_slice()),
        ] {
            for value in values {
                let wrong = |why| Usage(format!("--{flag} {}: {why}", shell_word(value)));
                hints.add(flag, value).map_err(wrong)?;
            }
        }
        Ok(hints)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let hints = args.hints()?;
    let stem = args.list.file_stem().unwrap_or_default().to_string_lossy();
    let list = List {
        name: &args.list.display().to_string(),
        bytes: &text::read_bytes(&args.list)?,
        title: args.title.as_deref().unwrap_or(&stem),
    };
    let (imported, given) = import_by_asking(&list, hints)?;
    print(if args.json { format!("{:#}\n", imported.mapping) } else { imported.toml() })?;
    for note in &imported.notes {
        tell(format!("note: {}\n", printable(note)));
    }
    tell(format!(
        "\nCompare these with the device's manual:\n{}",
        columns("  ", &imported.samples)
    ));
    if !given.is_empty() {
        tell(format!("\nThe same without questions:\n  {}\n", command_with(&given)));
    }
    Ok(())
}

/// In a terminal it asks, and also gives the answers. Elsewhere a question is a refusal.
fn import_by_asking(list: &List, mut hints: Hints) -> anyhow::Result<(Imported, Vec<Answer>)> {
    let can_ask = std::io::stdin().is_terminal() && std::io::stderr().is_terminal();
    let (mut given, mut has_shown_columns) = (Vec::new(), false);
    loop {
        let refusal = match list.import(&hints) {
            Ok(imported) => return Ok((imported, given)),
            Err(refusal) => refusal,
        };
        let question = refusal.questions.iter().find(|question| !question.answers.is_empty());
        if let Some(question) = question.filter(|_| can_ask) {
            if !has_shown_columns {
                tell(&refusal.columns);
                has_shown_columns = !refusal.columns.is_empty();
            }
            if let Some(answer) = ask(question, &mut hints) {
                given.push(answer);
                continue;
            }
        }
        let refusal = refusal.look_ahead(&hints, |hints| list.import(hints));
        given.extend(refusal.answers().cloned());
        let blanks = given.iter().any(|answer| answer.blank.is_some());
        let next = format!(
            "This has the first answer to each question. Check them against the device's manual{}, and run:\n  {}",
            if blanks { ", fill in the words in capitals" } else { "" },
            command_with(&given)
        );
        return Err(refusal.into_error(Answer::as_flags, &next).into());
    }
}

/// Asks until an answer is usable, and adds it to the hints. `None` if the user gives up.
fn ask(question: &Question, hints: &mut Hints) -> Option<Answer> {
    let prompt = |text: &str| {
        tell(format!("{text}: "));
        let line = std::io::stdin().lock().lines().next()?.ok()?;
        Some(line.trim().to_owned()).filter(|line| line != "q")
    };
    tell(format!("{}\n", question.about));
    for (number, answer) in (1..).zip(&question.answers) {
        tell(format!("  {number}. {} {}\n", answer.as_flags(), answer.when));
    }
    loop {
        let chosen = match &question.answers[..] {
            [only] if only.blank.is_some() => Some(only),
            all => {
                let number = prompt("Its number, or q to stop")?.parse::<usize>().ok();
                number.and_then(|number| all.get(number.checked_sub(1)?))
            }
        };
        let Some(chosen) = chosen else { continue };
        let answer = match chosen.blank {
            Some(blank) => chosen.filled(&prompt(blank)?),
            None => chosen.clone(),
        };
        match answer.apply(hints) {
            Ok(()) => return Some(answer),
            Err(why) => tell(format!("{why}\n")),
        }
    }
}

/// The command as it was typed, with the answers' flags.
fn command_with(answers: &[Answer]) -> String {
    let mut words: Vec<_> =
        std::env::args_os().map(|word| shell_word(&word.to_string_lossy())).collect();
    let end = words.iter().position(|word| word == "--").unwrap_or(words.len());
    words.splice(end..end, answers.iter().map(Answer::as_flags));
    words.join(" ")
}
