//! Makes `schemas/openapi.json`. Its schemas come from the types that make the answers.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::problem::Problem;
use super::{trend, view, write};

#[test]
fn the_description_is_current() {
    crate::schemas::assert_current("openapi.json", &description());
}

fn description() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut requests = settings.clone().for_deserialize().into_generator();
    let command = requests.subschema_for::<write::Command>();
    let mut api = Api { types: settings.for_serialize().into_generator(), paths: Map::new() };
    api.reads();
    api.streams();
    api.write(&command.to_value());
    api.monitoring();
    let mut schemas = api.types.take_definitions(true);
    schemas.extend(requests.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "coldbridge",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "All that the page shows and does. Answers may gain members.",
        },
        "security": [{ "token": [] }, {}],
        "paths": api.paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
        },
    })
}

fn answer(description: &str, kind: &str, schema: &Value) -> Value {
    json!({ "description": description, "content": { kind: { "schema": schema } } })
}

fn text(description: &str, kind: &str) -> Value {
    answer(description, kind, &json!({ "type": "string" }))
}

struct Api {
    types: SchemaGenerator,
    paths: Map<String, Value>,
}

impl Api {
    fn reads(&mut self) {
        self.json::<view::Status>("getStatus", "status", "The buses and the sides");
        self.json::<Vec<view::Summary>>("listDevices", "devices", "Every device's summary");
        self.json::<view::Description>("getDevice", "devices/{device}", "A device and its points");
        self.json::<view::State>("getState", "devices/{device}/state", "A device's samples");
        let trend = "devices/{device}/points/{point}/trend";
        self.json::<trend::Trend>("getTrend", trend, "A point's last hour");
        self.json::<Vec<view::Entry>>("getJournal", "journal", "Events and writes, newest first");
        let map = text("The register map, for a spreadsheet", "text/csv");
        self.add("get", "getRegisterMap", "/api/v1/register-map.csv", map);
        let file = text("A file that the status lists under `downloads`", "text/csv");
        self.add("get", "download", "/api/v1/downloads/{file}", file);
    }

    fn streams(&mut self) {
        let about = "Changes, as server-sent events. `x-events` gives each event's data.";
        let mut changes = text(about, "text/event-stream");
        changes["x-events"] = json!({
            "roster": self.schema::<Vec<String>>(),
            "summary": self.schema::<view::Summary>(),
            "description": self.schema::<view::Description>(),
            "state": self.schema::<view::State>(),
            "journal": self.schema::<Vec<view::Entry>>(),
            "status": self.schema::<view::Status>(),
        });
        let device = json!({
            "name": "device",
            "in": "query",
            "description": "Devices to send `description` and `state` for; `*` is all of them.",
            "schema": self.schema::<Vec<String>>(),
        });
        self.add("get", "watch", "/api/v1/stream", changes)["parameters"] = json!([device]);

        let mut frames = text("A bus's live frames, as server-sent events", "text/event-stream");
        frames["x-events"] =
            json!({ "frame": self.schema::<view::Frame>(), "skipped": self.schema::<u64>() });
        self.add("get", "watchFrames", "/api/v1/buses/{bus}/frames", frames);
    }

    fn write(&mut self, command: &Value) {
        let result = json!({
            "type": "object",
            "required": ["ok"],
            "properties": {
                "id": { "type": "string" },
                "ok": { "type": "boolean" },
                "error": { "type": "string", "description": "`timeout`: the outcome is unknown." },
                "message": { "type": "string" },
                "values": { "type": "object", "description": "Those applied, as written." },
                "saved": { "const": false, "description": "Held values are in force, but not on disk yet." },
            },
        });
        let done = answer("The device has confirmed every value", "application/json", &result);
        let set = self.add("post", "set", "/api/v1/devices/{device}/set", done);
        set["summary"] = "Write values, and wait for the device's answer".into();
        set["requestBody"] = answer("The values to write", "application/json", command);
        set["requestBody"]["required"] = true.into();
        set["responses"]["default"] = answer("The write failed", "application/json", &result);
    }

    fn monitoring(&mut self) {
        self.add("get", "getMetrics", "/metrics", text("Metrics for Prometheus", "text/plain"));
        for (id, path, yes, no) in [
            ("getHealth", "/healthz", "Every bus is making progress", "A bus is stuck"),
            ("getReadiness", "/readyz", "The first polls are done", "Starting, or a bus is stuck"),
        ] {
            let check = self.add("get", id, path, text(yes, "text/plain"));
            check["responses"]["503"] = text(no, "text/plain");
            check["security"] = json!([]);
        }
    }

    fn json<T: JsonSchema>(&mut self, id: &str, path: &str, about: &str) {
        let success = answer(about, "application/json", &self.schema::<T>());
        self.add("get", id, &format!("/api/v1/{path}"), success);
    }

    fn schema<T: JsonSchema>(&mut self) -> Value {
        self.types.subschema_for::<T>().to_value()
    }

    /// Adds an operation, and returns it.
    fn add(&mut self, method: &str, id: &str, path: &str, success: Value) -> &mut Value {
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters = names.map(|name| {
            json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } })
        });
        let problem = answer("Turned down", "application/json", &self.schema::<Problem>());
        let operation = json!({
            "operationId": id,
            "summary": success["description"],
            "parameters": parameters.collect::<Vec<_>>(),
            "responses": { "200": success, "default": problem },
        });
        &mut self.paths.entry(path).or_insert(json!({ method: operation }))[method]
    }
}
