//! The site file's `[mqtt.template]`, checked by rendering it against the site's devices.

use std::collections::HashSet;

use minijinja::{Error, UndefinedBehavior, Value};
use serde_json::{Value as Json, json};

use super::engine::{describe, environment};
use super::rules::{Kind, Rule, Rules, Variables};
use crate::input::{FileError, suggest};
use crate::point::{self, Model};
use crate::sides::mqtt::commands::{Origin, Reply};
use crate::sides::mqtt::format::fields::Fields;
use crate::sides::mqtt::message::Record;
use crate::sides::mqtt::settings::Context;

/// Jinja templates. Only what is given here is sent.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttTemplates"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// A message for each change of a device, and each heartbeat.
    state: Option<MessageTable>,
    /// A message for each changed point.
    point: Option<MessageTable>,
    /// A message for each alarm, and for a device going online or offline.
    event: Option<MessageTable>,
    /// The bridge going online or offline. It is also the last will.
    status: Option<MessageTable>,
    /// How a command ended.
    result: Option<MessageTable>,
    pub command: Option<CommandTable>,
}

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttTemplate"))]
#[serde(deny_unknown_fields)]
struct MessageTable {
    topic: String,
    payload: String,
    /// Default: false.
    #[serde(default)]
    retain: bool,
    /// For `state` and `point`: whether the backlog is sent too, after newer values. Default: true
    /// if the template uses `time`, `time_ms`, `seq` or `history`.
    history: Option<bool>,
}

/// Where commands come from. All but `topic` are expressions over `topic`, `levels` and `payload`.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttCommandTemplate"))]
#[serde(deny_unknown_fields)]
pub struct CommandTable {
    /// The topic filter to subscribe to.
    topic: String,
    /// Messages for which this is false are ignored.
    pub when: Option<String>,
    /// The device's name.
    pub device: String,
    /// A map of points and their values.
    pub values: Option<String>,
    /// In place of `values`: the point whose bare value the payload is.
    pub point: Option<String>,
    /// An id, with which a command runs once.
    pub id: Option<String>,
    /// An RFC 3339 time after which the command does not start.
    pub expires: Option<String>,
}

impl Table {
    fn message(&self, kind: Kind) -> Option<&MessageTable> {
        [&self.state, &self.point, &self.event, &self.status, &self.result][kind as usize].as_ref()
    }

    pub fn check(&self, context: &Context) -> Result<Rules, FileError> {
        if self.state.is_none() && self.point.is_none() && self.event.is_none() {
            return Err(
                context.error(&["template"], "give a \"state\", \"point\" or \"event\" template")
            );
        }
        let mut rules = Rules {
            table: self.clone(),
            site: context.name.to_owned(),
            environment: environment(UndefinedBehavior::SemiStrict),
            rules: [None; 5],
            needs_all: false,
            filter: None,
        };
        for kind in Kind::ALL {
            let Some(given) = self.message(kind) else { continue };
            let [key, topic, payload] = kind.names();
            let mut used = compile(&mut rules, topic, &given.topic, &kind.variables(), context)?;
            used.extend(compile(&mut rules, payload, &given.payload, &kind.variables(), context)?);
            if given.history.is_some() && !matches!(kind, Kind::State | Kind::Point) {
                let message = "\"history\" is only for \"state\" and \"point\"; remove it";
                return Err(context.error(&["template", key, "history"], message));
            }
            let uses = |names: &[&str]| names.iter().any(|name| used.contains(*name));
            // Without its time, an old value that comes late would pass for the present one.
            let history = given.history.unwrap_or(uses(&["time", "time_ms", "seq", "history"]));
            rules.rules[kind as usize] = Some(Rule { retain: given.retain, history });
            rules.needs_all |= kind == Kind::State && uses(&["values", "quality"]);
        }
        if let Some(command) = &self.command {
            rules.filter = Some(command.check(&mut rules, context)?);
        }
        for (kind, about, variables) in examples(&rules, context) {
            self.rehearse(&rules, kind, &about, variables, context)?;
        }
        Ok(rules)
    }

    /// Renders one message as it will be, and checks what comes out.
    fn rehearse(
        &self,
        rules: &Rules,
        kind: Kind,
        about: &str,
        variables: Variables,
        context: &Context,
    ) -> Result<(), FileError> {
        let (Some(given), [key, topic_name, payload_name]) = (self.message(kind), kind.names())
        else {
            return Ok(());
        };
        let outgoing = rules.render(kind, variables).map_err(|error| {
            let in_payload = error.name() == Some(payload_name);
            let (name, source) = if in_payload {
                (payload_name, &given.payload)
            } else {
                (topic_name, &given.topic)
            };
            mistake(name, source, &error, about, context)
        })?;
        let Some(outgoing) = outgoing else { return Ok(()) };
        let looks_like_json = matches!(outgoing.payload.first(), Some(b'{' | b'['));
        if looks_like_json && let Err(error) = serde_json::from_slice::<Json>(&outgoing.payload) {
            let text = String::from_utf8_lossy(&outgoing.payload);
            let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            let end = line.ceil_char_boundary(error.column());
            let near = &line[line.floor_char_boundary(end.saturating_sub(40))..end];
            let message = format!(
                "the payload is not valid JSON{about}, at the end of {near:?}; check its commas, \
                 and put no quotes around a value, which brings its own"
            );
            return Err(context.error(&["template", key, "payload"], message));
        }
        if rules.would_obey(kind, &outgoing) {
            let topic = String::from_utf8_lossy(&outgoing.topic);
            let remedy = if kind == Kind::Result {
                "give commands a \"when\""
            } else {
                "change one of them"
            };
            let message = format!(
                "{topic:?} matches the commands' topic, so the bridge would obey itself; {remedy}"
            );
            return Err(context.error(&["template", key, "topic"], message));
        }
        Ok(())
    }
}

impl CommandTable {
    /// Gives the topic filter.
    fn check(&self, rules: &mut Rules, context: &Context) -> Result<String, FileError> {
        let fail = |key, message: String| context.error(&["template", "command", key], message);
        if self.values.is_some() == self.point.is_some() {
            return Err(fail("point", "give either \"values\" or \"point\"".into()));
        }
        let expressions = [
            ("when", self.when.as_ref()),
            ("device", Some(&self.device)),
            ("values", self.values.as_ref()),
            ("point", self.point.as_ref()),
            ("id", self.id.as_ref()),
            ("expires", self.expires.as_ref()),
        ];
        let lenient = environment(UndefinedBehavior::Chainable);
        for (key, source) in
            expressions.into_iter().filter_map(|(key, source)| Some((key, source?)))
        {
            let remedy = "write an expression without {{ }}, like payload.device or levels[2]";
            let compiled = lenient.compile_expression(source);
            let compiled = compiled
                .map_err(|error| fail(key, format!("{key:?}: {}; {remedy}", describe(&error))))?;
            let known = ["site", "topic", "levels", "payload", "device"];
            let known = &known[..if matches!(key, "when" | "device") { 4 } else { 5 }];
            if let Some(why) = unknown(&compiled.undeclared_variables(false), known, rules) {
                return Err(fail(key, format!("{key:?}: {}", why.1)));
            }
            if let Err(error) = compiled.eval(())
                && is_unknown_name(&error)
            {
                return Err(fail(key, format!("{key:?}: {}", describe(&error))));
            }
        }
        let name = "command.topic";
        compile(rules, name, &self.topic, &["site"], context)?;
        let site = Value::from_pairs([("site", context.name)]);
        let filter =
            rules.environment.get_template(name).and_then(|template| template.render(site));
        let filter = filter.map_err(|error| mistake(name, &self.topic, &error, "", context))?;
        if !rumqttc::valid_filter(&filter)
            || filter.len() > 1024
            || filter.contains(char::is_control)
        {
            let message = "this is no topic filter; \"+\" stands for a whole level, and \"#\" only for the last";
            return Err(fail("topic", message.into()));
        }
        Ok(filter)
    }
}

fn is_unknown_name(error: &Error) -> bool {
    use minijinja::ErrorKind::{UnknownFilter, UnknownFunction, UnknownTest};
    matches!(error.kind(), UnknownFilter | UnknownFunction | UnknownTest)
}

/// The first variable that is not known, and the message for it.
fn unknown<'a>(
    used: &'a HashSet<String>,
    known: &[&str],
    rules: &Rules,
) -> Option<(&'a str, String)> {
    let is_known = |name: &str| {
        known.contains(&name) || rules.environment.globals().any(|(global, _)| global == name)
    };
    let name = used.iter().filter(|name| !is_known(name)).min()?;
    Some((name, format!("unknown variable {name:?}; {}", suggest(name, known))))
}

/// Gives the variables that the template uses.
fn compile(
    rules: &mut Rules,
    name: &'static str,
    source: &str,
    known: &[&str],
    context: &Context,
) -> Result<HashSet<String>, FileError> {
    let fail = |error| mistake(name, source, &error, "", context);
    rules.environment.add_template_owned(name, source.to_owned()).map_err(fail)?;
    let used = rules.environment.get_template(name).map_err(fail)?.undeclared_variables(false);
    if let Some((variable, message)) = unknown(&used, known, rules) {
        let is_in = |line: &str| {
            line.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '"')
                .any(|word| word == variable)
        };
        return Err(error_in(
            name,
            source,
            source.lines().position(is_in).unwrap_or(0),
            message,
            context,
        ));
    }
    Ok(used)
}

fn mistake(name: &str, source: &str, error: &Error, about: &str, context: &Context) -> FileError {
    let part =
        error.range().and_then(|range| source.get(range)).map(|part| format!(" in {part:?}"));
    let remedy = match error.kind() {
        minijinja::ErrorKind::UndefinedError => {
            "; test it with \"is defined\", or give it a \"default\""
        }
        _ => "",
    };
    let message = format!("{}{}{about}{remedy}", describe(error), part.unwrap_or_default());
    error_in(name, source, error.line().map_or(0, |line| line.saturating_sub(1)), message, context)
}

/// An error on one line of a template, counted from 0.
fn error_in(
    name: &str,
    source: &str,
    line: usize,
    message: String,
    context: &Context,
) -> FileError {
    let path = context.path(&[&["template"][..], &name.split('.').collect::<Vec<_>>()].concat());
    let lines_after = source.matches('\n').count().saturating_sub(line);
    context.document.error_in_text(&path, lines_after, format!("{name:?}: {message}"))
}

/// Each kind of message in each of its cases, with words that say which case it is.
fn examples(rules: &Rules, context: &Context) -> Vec<(Kind, String, Variables)> {
    let mut examples = Vec::from(
        [true, false].map(|online| (Kind::Status, String::new(), rules.of_status(online))),
    );
    let mut models = HashSet::new();
    for (info, model) in context.devices.iter() {
        // Like devices differ only in their names, and a large site has thousands.
        let is_first = models.insert(std::sync::Arc::as_ptr(model));
        for (case, mut members) in
            cases(model).into_iter().filter(|_| is_first || context.devices.len() <= 32)
        {
            members["seq"] = 179_772_812_345_601u64.into();
            members["time"] = "2026-01-05T10:00:00.120Z".into();
            let record = Record {
                id: 0,
                device: "".into(),
                payload: members.to_string().into(),
                base: None,
            };
            let Some(fields) = Fields::of(&record) else { continue };
            let mut common = rules.of_record(&info.name, Some(model), &fields);
            common.insert("serial", 1.into());
            let messages = match fields.event {
                Some(_) => vec![(Kind::Event, common)],
                None => {
                    let (changed, old) = (super::changed(&fields), case == IN_HISTORY);
                    rules.of_state(common, Some(model), &fields, &changed, old)
                }
            };
            let about = format!(" for the device {:?}{case}", info.name);
            examples.extend(
                messages.into_iter().map(|(kind, variables)| (kind, about.clone(), variables)),
            );
        }
    }
    let device = context.devices.first().map_or("device", |(info, _)| &info.name);
    let results = [
        json!({"id": "1", "ok": true, "values": {"power": true}}),
        json!({"ok": false, "error": "timeout", "message": "no \"answer\"", "values": {}}),
    ];
    for members in results.into_iter().filter_map(|result| result.as_object().cloned()) {
        let reply = Reply { device: device.to_owned(), members, origin: Origin::default() };
        let mut variables = rules.of_result(&reply);
        let topic = rules.filter.clone().unwrap_or_default().replace(['+', '#'], "1");
        let mut request = super::rules::of_message(&topic, b"");
        request.insert("payload", Value::from_object(Anything));
        variables.insert("request", Value::from_pairs(request));
        examples.push((Kind::Result, String::new(), variables));
    }
    examples
}

/// Stands for a command's payload, whose members only the platform knows.
#[derive(Debug)]
struct Anything;

impl minijinja::value::Object for Anything {
    fn get_value(self: &std::sync::Arc<Self>, _: &Value) -> Option<Value> {
        Some(Value::from_object(Self))
    }
}

const IN_HISTORY: &str = " when it comes from the backlog";

/// The records that a device can make.
fn cases(model: &Model) -> Vec<(&'static str, Json)> {
    let each = |value: fn(&point::Kind) -> Json| {
        Json::Object(model.points.iter().map(|def| (def.name.clone(), value(&def.kind))).collect())
    };
    let values = each(|kind| match kind {
        point::Kind::Bool => json!(true),
        point::Kind::Enum(choices) => {
            json!(choices.first().map_or("unknown_0", |choice| &choice.name))
        }
        point::Kind::Number { .. } | point::Kind::Float { .. } => json!(1),
        point::Kind::Text { .. } => json!("a \"text\" \\ more"),
    });
    let first: Vec<_> = model.points.iter().take(1).map(|def| &def.name).collect();
    let offline = json!({"online": false, "values": each(|_| Json::Null), "quality": each(|_| json!("stale"))});
    let mut cases = vec![
        ("", json!({"online": true, "values": values})),
        (
            " when one point has changed",
            json!({"online": true, "values": values, "changed": first}),
        ),
        (" when no point has changed", json!({"online": true, "values": values, "changed": []})),
        (IN_HISTORY, json!({"online": true, "values": values})),
        (" when its values are null", offline),
        ("", json!({"event": "online"})),
        ("", json!({"event": "offline"})),
    ];
    if let Some(alarm) = model.points.iter().find(|def| def.alarm) {
        cases.extend(
            ["raised", "cleared"].map(|event| ("", json!({"event": event, "point": alarm.name}))),
        );
    }
    cases
}
