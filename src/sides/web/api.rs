//! The routes, and the handlers that only read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};

use super::problem::Problem;
use super::{Web, assets, guard, metrics, stream, trend, view, write};
use crate::point::{Device, Presence, Roster};
use crate::schemas;

/// After this long the bridge is ready, even if a slow bus has not reached every device.
const READY_AFTER: Duration = Duration::from_secs(30);

type Shared = State<Arc<Web>>;

pub fn router(web: Arc<Web>) -> Router {
    let guarded = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/devices", get(devices))
        .route("/api/v1/devices/{device}", get(device))
        .route("/api/v1/devices/{device}/state", get(state))
        .route("/api/v1/devices/{device}/points/{point}/trend", get(trend))
        .route("/api/v1/buses/{bus}/frames", get(stream::frames))
        .route("/api/v1/journal", get(journal))
        .route("/api/v1/stream", get(stream::changes))
        .route("/api/v1/downloads/{file}", get(download))
        .route("/api/v1/register-map.csv", get(register_map))
        .route("/metrics", get(metrics::serve))
        .route_layer(middleware::from_fn_with_state(web.clone(), guard::admit));
    // These are the same on every bridge, or say only yes or no.
    let open = assets::router()
        .route(
            "/api/v1/openapi.json",
            get(async || ([(CONTENT_TYPE, "application/json")], schemas::OPENAPI)),
        )
        .route("/healthz", get(health))
        .route("/readyz", get(readiness));
    guarded
        .merge(open)
        // It calls the guard itself, so that a write which is turned away is logged too.
        .route("/api/v1/devices/{device}/set", post(write::set))
        .fallback(async || Problem::not_found("no such path; /api/v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            let message = "this path does not take that method; the Allow header names its own";
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad_request", message)
        })
        .layer(middleware::map_response(guard::harden))
        .with_state(web)
}

pub fn find_device(roster: &Roster, name: &str) -> Result<Arc<Device>, Problem> {
    let known = roster.devices.iter().map(|device| &device.info.name);
    roster.device(name).cloned().ok_or_else(|| Problem::unknown("device", name, known))
}

async fn status(State(web): Shared) -> Json<view::Status> {
    Json(view::Status::of(&web))
}

async fn devices(State(web): Shared) -> Json<Vec<view::Summary>> {
    Json(web.plant.roster().devices.iter().map(|device| view::Summary::of(device)).collect())
}

async fn device(
    State(web): Shared,
    Path(name): Path<String>,
) -> Result<Json<view::Description>, Problem> {
    let device = find_device(&web.plant.roster(), &name)?;
    Ok(Json(view::Description::of(&device)))
}

async fn state(State(web): Shared, Path(name): Path<String>) -> Result<Json<view::State>, Problem> {
    let device = find_device(&web.plant.roster(), &name)?;
    Ok(Json(view::State::of(&device)))
}

async fn trend(
    State(web): Shared,
    Path((device, point)): Path<(String, String)>,
) -> Result<Json<trend::Trend>, Problem> {
    let device = find_device(&web.plant.roster(), &device)?;
    let known = device.model.points.iter().map(|def| &def.name);
    let at = device.model.find(&point).ok_or_else(|| Problem::unknown("point", &point, known))?;
    web.trends.of(&device, at, Instant::now()).map(Json).ok_or_else(|| {
        Problem::not_found(format!(
            "no trend is kept for {point:?}: it is text, or past \"trend_points\" under [http]"
        ))
    })
}

async fn journal(State(web): Shared) -> Json<Vec<view::Entry>> {
    Json(view::Entry::after(&web.plant, 0))
}

async fn download(State(web): Shared, Path(file): Path<String>) -> Result<Response, Problem> {
    let offered = web.plant.board.downloads.lock().clone();
    let Some(download) = offered.iter().find(|download| download.file == file).cloned() else {
        let known: Vec<_> = offered.iter().map(|each| each.file.to_owned()).collect();
        return Err(Problem::unknown("download", &file, known.iter()));
    };
    let headers = [
        (CONTENT_TYPE, download.media_type.to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{}\"", download.file)),
    ];
    let bytes = tokio::task::spawn_blocking(move || (download.render)()).await;
    let bytes = bytes.map_err(|_| {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "busy", "the bridge is stopping")
    })?;
    Ok((headers, bytes).into_response())
}

async fn register_map(web: Shared) -> Result<Response, Problem> {
    download(web, Path("register-map.csv".to_owned())).await
}

async fn health(State(web): Shared) -> (StatusCode, &'static str) {
    match web.plant.stuck_bus(Instant::now()) {
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "a bus is stuck\n"),
        None => (StatusCode::OK, "ok\n"),
    }
}

async fn readiness(State(web): Shared) -> (StatusCode, &'static str) {
    let waits = |device: &Arc<Device>| device.state().presence == Presence::Waiting;
    if web.plant.started.elapsed() < READY_AFTER && web.plant.roster().devices.iter().any(waits) {
        return (StatusCode::SERVICE_UNAVAILABLE, "waiting for the first polls\n");
    }
    health(State(web)).await
}
