//! Takes a write from a request to the command path, and answers with the device's outcome.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value as JsonValue};

use super::problem::{Problem, clip};
use super::{Web, api, guard};
use crate::point::{Answer, Device, Failure, IdSpace, Input, Recalled, WriteError};

pub const MAX_BODY_BYTES: usize = 32 * 1024;
const BODY_WITHIN: Duration = Duration::from_secs(10);
/// A browser sends a request again, unasked, if its connection ends before the answer.
const IDS: IdSpace =
    IdSpace { name: "http", most: 64, keep_for: Duration::from_secs(60), reusable: true };

/// Values for one device. All are checked before any is sent.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Command {
    /// Comes back in the result. The same command with the same id runs once within a minute.
    id: Option<String>,
    /// Each point's name and its new value.
    #[serde(deserialize_with = "every_member")]
    #[cfg_attr(test, schemars(with = "Map<String, JsonValue>"))]
    values: Vec<(String, Input)>,
}

/// A map would keep only the last value of a point that is given twice.
fn every_member<'de, D: Deserializer<'de>>(json: D) -> Result<Vec<(String, Input)>, D::Error> {
    struct Members;
    impl<'de> Visitor<'de> for Members {
        type Value = Vec<(String, Input)>;

        fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
            out.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut values = Vec::new();
            while let Some((name, value)) = map.next_entry()? {
                values.push((name, Input::from_json(&value)));
            }
            Ok(values)
        }
    }
    json.deserialize_map(Members)
}

fn run_once(web: &Web, device: &Arc<Device>, source: &str, command: &Command) -> Answer {
    let Command { id, values } = command;
    let run = || Answer::new(device, device.command(source, values, None));
    let Some(id) = id else { return run() };
    let (ids, now) = (web.plant.command_ids(IDS), Instant::now());
    let mut ids = ids.lock();
    if let Some(Recalled::Repeat(answer, _)) = ids.recall(device, id, values, now) {
        return answer;
    }
    let answer = run();
    ids.remember(device, id, values, answer.clone(), now);
    answer
}

pub async fn set(
    State(web): State<Arc<Web>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Map<String, JsonValue>>), Problem> {
    let command = read(body).await;
    let source = format!("http {peer}");
    let settings = web.settings();
    let device = api::find_device(&web.plant.roster(), &name);
    let refuse = |error, problem: Problem| {
        let values = command.as_ref().map_or(&[][..], |command| &command.values);
        if let Ok(device) = &device {
            device.refuse(&source, values, Failure::new(error, &problem.message));
        } else {
            let (device, reason) = (clip(&name), &problem.message);
            tracing::warn!(source, device, outcome = error.name(), reason, "write");
        }
        problem
    };
    guard::check(&settings, &headers).map_err(|why| refuse(WriteError::Forbidden, why))?;
    if !settings.allow_writes {
        let why = Problem::forbidden("writes are off: \"allow_writes\" under [http] is false");
        return Err(refuse(WriteError::Forbidden, why));
    }
    check_type(&headers).map_err(|why| refuse(WriteError::BadRequest, why))?;
    let device = device.clone().map_err(|why| refuse(WriteError::UnknownPoint, why))?;
    let command = command.clone().map_err(|why| refuse(WriteError::BadRequest, why))?;

    let mut result = Map::from_iter(command.id.clone().map(|id| ("id".to_owned(), id.into())));
    let answer = run_once(&web, &device, &source, &command);
    let outcome = answer.outcome.await;
    result.extend(outcome.json(&answer.model));
    Ok((outcome.failure.map_or(StatusCode::OK, |failure| status(failure.error)), Json(result)))
}

async fn read(body: Body) -> Result<Command, Problem> {
    let bytes = tokio::time::timeout(BODY_WITHIN, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
    let bytes = bytes.map_err(|_| {
        let message = format!("the body did not arrive within {} s", BODY_WITHIN.as_secs());
        Problem::new(StatusCode::REQUEST_TIMEOUT, "bad_request", message)
    })?;
    let bytes = bytes.map_err(|_| {
        let message = format!("the body is cut short, or longer than {MAX_BODY_BYTES} bytes");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "bad_request", message)
    })?;
    let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
    serde_json::from_slice(json).map_err(|error| {
        Problem::bad_request(format!(
            "{}; send JSON like {{\"values\": {{\"power\": true}}}}",
            clip(&error.to_string()).escape_debug()
        ))
    })
}

/// An HTML form cannot send this type, and another site's script must ask first.
fn check_type(headers: &HeaderMap) -> Result<(), Problem> {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    if kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Ok(());
    }
    let message = "a write needs the header \"Content-Type: application/json\"";
    Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "bad_request", message))
}

fn status(error: WriteError) -> StatusCode {
    match error {
        WriteError::BadRequest | WriteError::Expired => StatusCode::BAD_REQUEST,
        WriteError::Locked | WriteError::Forbidden => StatusCode::FORBIDDEN,
        WriteError::UnknownPoint | WriteError::ReadOnly | WriteError::OutOfRange => {
            StatusCode::UNPROCESSABLE_ENTITY
        }
        WriteError::Refused | WriteError::NotApplied => StatusCode::CONFLICT,
        WriteError::Busy => StatusCode::SERVICE_UNAVAILABLE,
        WriteError::Timeout => StatusCode::GATEWAY_TIMEOUT,
    }
}
