//! Why a table was not taken: its mistakes, and the questions that only the user can answer.

use indexmap::IndexMap;

use super::{Answer, Hints, Row};
use crate::input::FileError;

/// How many mistakes or questions about rows are shown.
const SHOWN: usize = 50;
/// Up to this many rows with the same kind of mistake each get a line of their own.
const APART: usize = 3;

/// What is wrong with a cell or a row. With answers, it is a question.
#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub message: String,
    /// The likeliest first.
    pub answers: Vec<Answer>,
}

impl<T: Into<String>> From<T> for Fault {
    fn from(message: T) -> Self {
        Self { message: message.into(), answers: Vec::new() }
    }
}

/// A fault with its place.
#[derive(Clone, Debug, PartialEq)]
pub struct Question {
    pub about: FileError,
    pub answers: Vec<Answer>,
}

impl Question {
    /// The likeliest answer, if it is complete.
    pub fn guess(&self) -> Option<&Answer> {
        self.answers.first().filter(|answer| answer.blank.is_none())
    }

    pub fn show(&self, spell: fn(&Answer) -> String) -> String {
        let ways = self.answers.iter().map(|answer| format!("{} {}", spell(answer), answer.when));
        let ways: Vec<_> = ways.collect();
        match ways.len() {
            0 => self.about.to_string(),
            _ => format!("{}: give {}", self.about, ways.join(",\n    or ")),
        }
    }
}

#[derive(Debug, Default)]
pub struct Refusal {
    pub questions: Vec<Question>,
    /// The table's headings with sample cells, once they are known.
    pub columns: String,
}

impl From<Question> for Refusal {
    fn from(question: Question) -> Self {
        Self { questions: vec![question], columns: String::new() }
    }
}

impl From<FileError> for Refusal {
    fn from(about: FileError) -> Self {
        Question { about, answers: Vec::new() }.into()
    }
}

impl Refusal {
    /// Adds the questions that follow from the likeliest answers, so that one run asks them all.
    pub fn look_ahead<T>(
        mut self,
        hints: &Hints,
        attempt: impl Fn(&Hints) -> Result<T, Refusal>,
    ) -> Self {
        let (mut hints, mut asked) = (hints.clone(), Vec::<Question>::new());
        // Each round passes a stage: encoding, sheet, columns, addresses, cells, limits, rows, size.
        for _ in 0..10 {
            let mut guessed = self.questions.clone();
            guessed.retain(|question| {
                !asked.iter().any(|earlier| earlier.answers == question.answers)
                    && question.guess().is_some_and(|guess| guess.apply(&mut hints).is_ok())
            });
            if guessed.is_empty() {
                break;
            }
            asked.extend(guessed);
            if hints.skip_bad_rows {
                // The next round would pass over the rows that the open questions are about.
                self.questions.retain(|open| !asked.contains(open) && !open.answers.is_empty());
                asked.append(&mut self.questions);
            }
            let next = attempt(&hints).err().unwrap_or_default();
            self.questions = next.questions;
            if self.columns.is_empty() {
                self.columns = next.columns;
            }
        }
        self.questions.retain(|question| !asked.contains(question));
        asked.append(&mut self.questions);
        Self { questions: asked, ..self }
    }

    /// The first answer of each question.
    pub fn answers(&self) -> impl Iterator<Item = &Answer> {
        self.questions.iter().filter_map(|question| question.answers.first())
    }

    /// One error. `spell` writes an answer, and `next` says how to give the first answers.
    pub fn into_error(self, spell: fn(&Answer) -> String, next: &str) -> FileError {
        let lines: Vec<_> = self.questions.iter().map(|question| question.show(spell)).collect();
        let mut text = lines.join("\n");
        let next = if self.answers().next().is_some() { next } else { "" };
        text += format!("\n\n{}{next}", self.columns).trim_end();
        let place = self.questions.first().map_or("", |question| &question.about.place);
        FileError::new(place, text.get(place.len() + 2..).unwrap_or_default())
    }
}

/// The faults of a table's rows.
#[derive(Default)]
pub struct Faults<'t>(Vec<(Row<'t>, Fault)>);

impl<'t> Faults<'t> {
    pub fn push(&mut self, row: Row<'t>, fault: impl Into<Fault>) {
        self.0.push((row, fault.into()));
    }

    /// Makes every question a plain mistake.
    pub fn drop_answers(&mut self) {
        self.0.iter_mut().for_each(|(_, fault)| fault.answers.clear());
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The questions, and the mistakes: one for all the rows that share it.
    pub fn grouped(mut self) -> (Vec<Question>, Vec<Question>) {
        self.0.sort_by_key(|(row, _)| row.line());
        let mut groups = IndexMap::<String, Vec<&(Row, Fault)>>::new();
        for each in &self.0 {
            let Fault { message, answers } = &each.1;
            // A role is trusted in all rows or in none, whichever is the likelier in each.
            let trust = answers.iter().filter(|answer| matches!(answer.flags[..], [("trust", _)]));
            let key = trust.map(Answer::as_flags).min().or(answers.first().map(Answer::as_flags));
            let key = key.unwrap_or_else(|| kind(message));
            groups.entry(key).or_default().push(each);
        }
        let (mut questions, mut mistakes) = (Vec::new(), Vec::new());
        for group in groups.values() {
            let is_mistake = group[0].1.answers.is_empty();
            let differ = group.iter().any(|(_, fault)| *fault != group[0].1);
            let apart = is_mistake && differ && group.len() <= APART;
            for rows in group.chunks(if apart { 1 } else { group.len() }) {
                let (row, Fault { mut message, answers }) = rows[0].clone();
                let others: Vec<_> = rows[1..].iter().map(|(row, _)| row.line()).collect();
                if !others.is_empty() {
                    let most = if is_mistake { 1000 } else { 4 };
                    message += &format!(" (likewise {})", lines(&others, most));
                }
                let question = Question { about: row.error(message), answers };
                if is_mistake { mistakes.push(question) } else { questions.push(question) }
            }
        }
        questions.truncate(SHOWN);
        (questions, mistakes)
    }
}

/// Cuts a list of mistakes to what is shown.
pub fn shorten(mistakes: &mut Vec<Question>) {
    let more = mistakes.len().saturating_sub(SHOWN);
    mistakes.truncate(SHOWN);
    if let Some(last) = mistakes.last_mut().filter(|_| more > 0) {
        last.about.message += &format!("\nand {more} more kinds of mistake");
    }
}

/// A message without its cells and numbers.
fn kind(message: &str) -> String {
    let message = message.replace("\\\"", "");
    message.split('"').step_by(2).flat_map(str::chars).filter(|c| c.is_alphabetic()).collect()
}

/// `line 3`, or `lines 3, 7-12`, with at most so many runs. The numbers are in rising order.
pub fn lines(numbers: &[usize], most: usize) -> String {
    let runs: Vec<_> = numbers.chunk_by(|one, next| next - one <= 1).collect();
    let show = |run: &&[usize]| match run {
        [first, .., last] if first != last => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let shown = runs.iter().take(most).map(show).collect::<Vec<_>>().join(", ");
    match runs.iter().skip(most).map(|run| run.len()).sum() {
        _ if numbers.len() == 1 => format!("line {shown}"),
        0_usize => format!("lines {shown}"),
        more => format!("lines {shown} and {more} more"),
    }
}
