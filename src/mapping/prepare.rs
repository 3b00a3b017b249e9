//! Fills in a mapping's options and templates. Both work on the parsed file, so that what they
//! move keeps its line number.

use indexmap::IndexMap;
use serde::de::IgnoredAny;
use serde_json::Value as Literal;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::LoadError;
use super::compile::MAX_MISTAKES;
use super::file::OptionEntry;
use crate::input::{Document, FileError, suggest};

/// Bounds on what options and templates can multiply a small file into.
const MAX_OPTIONS: usize = 64;
const MAX_OPTION_TEXT: usize = 100;
const MAX_MERGED_VALUES: usize = 200_000;

/// Puts each option's value in the place of `$name`. `given` has each value as TOML text too.
pub fn fill_options<'t>(
    document: &mut Document<'t>,
    given: &'t [(&str, &Literal, String)],
) -> Result<(), LoadError> {
    #[derive(serde::Deserialize)]
    struct Head {
        #[serde(default)]
        options: IndexMap<String, OptionEntry>,
    }
    let declared = document.deserialize::<Head>()?.options;
    if declared.len() > MAX_OPTIONS {
        return Err(document
            .error(&["options"], format!("a mapping has at most {MAX_OPTIONS} options"))
            .into());
    }
    if let Some((name, ..)) = given.iter().find(|(name, ..)| !declared.contains_key(*name)) {
        let message = format!("unknown option {name:?}; {}", suggest(name, declared.keys()));
        return Err(LoadError::Option { name: (*name).to_owned(), message });
    }
    let mut chosen = Vec::new();
    for (name, entry) in &declared {
        let table =
            document.tree.get_ref().get("options").and_then(|all| all.get_ref().get(name.as_str()));
        let own = |key: &str| Some(table?.get_ref().get(key)?.get_ref());
        let mistake = |message| document.error(&["options", name, "default"], message);
        let default = choose(name, entry, own("choices"), &entry.default, own("default").cloned());
        let mut value = default.map_err(mistake)?;
        if let Some((_, wanted, text)) = given.iter().find(|(given, ..)| given == name) {
            let plain = DeValue::parse(text).ok().map(Spanned::into_inner);
            value = choose(name, entry, own("choices"), wanted, plain)
                .map_err(|message| LoadError::Option { name: name.clone(), message })?;
        }
        chosen.push((format!("${name}"), value));
    }
    // So that $scale does not take the start of $scale_b.
    chosen.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
    let values = document.tree.get_mut().iter_mut().filter(|(key, _)| key.get_ref() != "options");
    values.for_each(|(_, value)| substitute(value.get_mut(), &chosen));
    Ok(())
}

/// What `wanted` stands for. `plain` is that value itself.
fn choose<'t>(
    name: &str,
    entry: &OptionEntry,
    choices: Option<&DeValue<'t>>,
    wanted: &Literal,
    plain: Option<DeValue<'t>>,
) -> Result<DeValue<'t>, String> {
    let same = |choice: &Literal| {
        choice == wanted || (wanted.is_number() && choice.as_f64() == wanted.as_f64())
    };
    let (value, allowed) = match &entry.choices {
        Some(Literal::Object(named)) => {
            let key = wanted.as_str().map_or_else(|| wanted.to_string(), str::to_owned);
            let value = choices.and_then(|choices| choices.get(key.as_str()));
            let names: Vec<_> = named.keys().map(|key| format!("{key:?}")).collect();
            (value.map(|value| value.get_ref().clone()), names.join(" or "))
        }
        Some(Literal::Array(listed)) => {
            let value = listed.iter().position(same).and_then(|at| choices?.get(at));
            let names: Vec<_> = listed.iter().map(Literal::to_string).collect();
            (value.map(|value| value.get_ref().clone()), names.join(" or "))
        }
        Some(_) => return Err(format!("the choices of option {name:?} must be a list or a table")),
        None => {
            let alike = std::mem::discriminant(wanted) == std::mem::discriminant(&entry.default);
            (plain.filter(|_| alike), format!("a value like {}", entry.default))
        }
    };
    let simple = |value: &DeValue| {
        as_text(value).is_some_and(|text| text.len() <= MAX_OPTION_TEXT && !text.contains('$'))
    };
    match value {
        Some(value) if simple(&value) => Ok(value),
        Some(_) => {
            Err(format!("option {name:?} must be a number, a bool, or a short text without $"))
        }
        None => Err(format!("option {name:?} takes {allowed}, not {wanted}")),
    }
}

fn as_text(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(bit) => Some(bit.to_string()),
        _ => None,
    }
}

fn substitute<'t>(value: &mut DeValue<'t>, chosen: &[(String, DeValue<'t>)]) {
    match value {
        DeValue::Table(table) => {
            table.iter_mut().for_each(|(_, item)| substitute(item.get_mut(), chosen))
        }
        DeValue::Array(items) => {
            items.iter_mut().for_each(|item| substitute(item.get_mut(), chosen))
        }
        DeValue::String(text) if text.contains('$') => {
            match chosen.iter().find(|(name, _)| name == text) {
                Some((_, whole)) => *value = whole.clone(),
                None => {
                    let fill = |text: String, (name, part): &(String, DeValue)| {
                        text.replace(name, &as_text(part).unwrap_or_default())
                    };
                    *text = chosen.iter().fold(text.to_string(), fill).into();
                }
            }
        }
        _ => {}
    }
}

/// Gives each point the keys of the templates that it uses. A template may use earlier ones.
pub fn merge_templates<'t>(document: &mut Document<'t>) -> Result<(), Vec<FileError>> {
    /// A template that is no table is the mistake, and not each point that uses it.
    #[derive(serde::Deserialize)]
    struct Shape {
        #[serde(default, rename = "templates")]
        _templates: IndexMap<String, IndexMap<String, IgnoredAny>>,
    }
    document.deserialize::<Shape>().map_err(|error| vec![error])?;
    let mut mistakes = Vec::new();
    let mut known: IndexMap<String, DeTable<'t>> = IndexMap::new();
    let mut merged = 0;
    let mut merge = |section: &str, tree: &mut DeTable<'t>| -> Result<(), (usize, String)> {
        let Some(DeValue::Table(entries)) = tree.get_mut(section).map(Spanned::get_mut) else {
            return Ok(());
        };
        for (name, entry) in entries.iter_mut() {
            let DeValue::Table(keys) = entry.get_mut() else { continue };
            let used = match keys.get("use") {
                Some(used) => {
                    used.get_ref().as_array().map_or_else(|| vec![used.clone()], |all| all.to_vec())
                }
                None => Vec::new(),
            };
            for used in used.iter().rev() {
                let Some(wanted) = used.get_ref().as_str() else { continue };
                let Some(template) = known.get(wanted) else {
                    let message =
                        format!("unknown template {wanted:?}; {}", suggest(wanted, known.keys()));
                    if mistakes.len() + 1 == MAX_MISTAKES {
                        return Err((used.span().start, message));
                    }
                    mistakes.push((used.span().start, message));
                    continue;
                };
                for (key, value) in template {
                    merged += weight(value.get_ref());
                    if merged > MAX_MERGED_VALUES {
                        return Err((
                            used.span().start,
                            format!("templates add over {MAX_MERGED_VALUES} values"),
                        ));
                    }
                    keys.entry(key.clone()).or_insert_with(|| value.clone());
                }
            }
            if section == "templates" {
                known.insert(name.get_ref().to_string(), keys.clone());
            }
        }
        Ok(())
    };
    let result = ["templates", "points", "fields"]
        .into_iter()
        .try_for_each(|section| merge(section, document.tree.get_mut()));
    mistakes.extend(result.err());
    let mistakes: Vec<_> =
        mistakes.into_iter().map(|(offset, message)| document.error_at(offset, message)).collect();
    if mistakes.is_empty() { Ok(()) } else { Err(mistakes) }
}

fn weight(value: &DeValue) -> usize {
    1 + match value {
        DeValue::Table(table) => table.values().map(|item| weight(item.get_ref())).sum(),
        DeValue::Array(items) => items.iter().map(|item| weight(item.get_ref())).sum(),
        DeValue::String(text) => text.len() / 64,
        _ => 0,
    }
}
