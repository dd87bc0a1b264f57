//! The API's answers about BGP. Long answers are streams that ask the engine for a piece whenever the client wants more, so a
//! client that stalls holds nothing but its place.

use std::io;
use std::net::IpAddr;

use anyhow::Context;
use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::NotFound;
use super::model::{self, Failure, MrtQuery, NeighborAction, RouteQuery};
use crate::config::Prefix;
use crate::engine::{Effect, Ending, Engine, EngineHandle, Piece};

/// How much of a refused file is still taken, so that its sender gets to read why.
const UNREAD_REST: u64 = 1 << 30;

pub(super) type Daemon = State<EngineHandle>;
pub(super) type Answer<T> = Result<Json<T>, Refusal>;

pub(super) fn failure(status: StatusCode, error: String) -> Response {
    (status, Json(Failure { error })).into_response()
}

/// Gives the framework's own refusals, such as that of a long body, the same form as ours.
pub(super) async fn as_json(response: Response) -> Response {
    let (status, kind) = (response.status(), response.headers().get(axum::http::header::CONTENT_TYPE));
    if !status.is_client_error() || kind.is_none_or(|kind| kind == "application/json") {
        return response;
    }
    let words = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default();
    failure(status, String::from_utf8_lossy(&words).into_owned())
}

pub(super) struct Refusal(anyhow::Error);

impl<E: Into<anyhow::Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = if self.0.is::<NotFound>() { StatusCode::NOT_FOUND } else { StatusCode::BAD_REQUEST };
        failure(status, format!("{:#}", self.0))
    }
}

/// The answer to a command that has nothing to say: an empty object, to which fields can be added.
#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Done {}

pub(super) fn done((): ()) -> Json<Done> {
    Json(Done {})
}

fn parse<T: std::str::FromStr<Err = String>>(text: &str) -> anyhow::Result<T> {
    text.parse().map_err(anyhow::Error::msg)
}

/// A body made by calling `piece` on the engine until it says that it has given the last.
pub(super) fn streamed<S: Send + 'static>(
    engine: EngineHandle,
    content_type: &'static str,
    state: S,
    piece: fn(&Engine, &mut S) -> Piece,
) -> Response {
    ([(header::CONTENT_TYPE, content_type)], Body::from_stream(engine.stream(state, piece))).into_response()
}

/// The parameters of the routes that take only one or two each.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Parameters {
    address: Option<String>,
    target: Option<String>,
    reason: String,
    dry_run: bool,
    confirm_within: Option<String>,
    blackhole: bool,
    graceful: bool,
}

pub(super) async fn status(engine: Daemon) -> Answer<model::Status> {
    Ok(Json(engine.call(|engine| Ok(engine.status())).await?))
}

pub(super) async fn neighbors(engine: Daemon, query: Query<Parameters>) -> Answer<Vec<model::Neighbor>> {
    let only = query.address.as_deref().map(parse).transpose()?;
    Ok(Json(engine.call(move |engine| engine.neighbors(only.as_ref())).await?))
}

pub(super) async fn operate(
    engine: Daemon,
    Path((address, action)): Path<(String, NeighborAction)>,
    query: Query<Parameters>,
) -> Answer<Done> {
    Ok(done(engine.call(move |engine| engine.operate(&parse(&address)?, action, &query.reason)).await?))
}

/// One JSON array, with a route to a line.
pub(super) async fn routes(State(engine): Daemon, query: Query<RouteQuery>) -> Result<Response, Refusal> {
    let filter = engine.call(move |engine| engine.route_filter(&query)).await?;
    Ok(streamed(engine, "application/json", (filter, None, true), |engine, (filter, after, first)| {
        let (mut bytes, (routes, next)) = (Vec::new(), engine.routes(filter, *after));
        for route in routes {
            bytes.extend(if std::mem::take(first) { b"[\n" } else { b",\n" });
            serde_json::to_writer(&mut bytes, &route)?;
        }
        *after = next;
        if next.is_none() {
            bytes.extend(if *first { b"[]\n" } else { b"\n]\n" });
        }
        Ok((bytes, next.is_none()))
    }))
}

pub(super) async fn explain(engine: Daemon, query: Query<Parameters>) -> Answer<model::Explanation> {
    Ok(Json(engine.explain(parse(query.target.as_deref().context("the parameter `target` is missing")?)?).await?))
}

pub(super) async fn explain_in_words(engine: Daemon, query: Query<Parameters>) -> Result<String, Refusal> {
    let (Json(explanation), mut text) = (explain(engine, query).await?, Vec::new());
    crate::cli::render::explanation(&mut text, explanation)?;
    Ok(String::from_utf8(text)?)
}

pub(super) async fn events() -> impl IntoResponse {
    Sse::new(crate::events::follow().map(|event| sse::Event::default().json_data(event))).keep_alive(KeepAlive::new())
}

pub(super) async fn announce(engine: Daemon, Path(prefix): Path<String>, query: Query<Parameters>) -> Answer<Done> {
    Ok(done(engine.call(move |engine| engine.announce(parse::<Prefix>(&prefix)?.0, query.blackhole)).await?))
}

pub(super) async fn withdraw(engine: Daemon, Path(prefix): Path<String>) -> Answer<Done> {
    Ok(done(engine.call(move |engine| engine.withdraw(parse::<Prefix>(&prefix)?.0)).await?))
}

pub(super) async fn reload(engine: Daemon, query: Query<Parameters>) -> Answer<model::Reload> {
    let trial = query.confirm_within.as_deref().map(crate::config::duration).transpose().map_err(anyhow::Error::msg)?;
    Ok(Json(
        engine.reload(if query.dry_run { Effect::DryRun } else { trial.map_or(Effect::Apply, Effect::Try) }).await?,
    ))
}

pub(super) async fn confirm(engine: Daemon) -> Answer<Done> {
    Ok(done(engine.call(Engine::confirm).await?))
}

pub(super) async fn stop(engine: Daemon, query: Query<Parameters>) -> Answer<Done> {
    Ok(done(
        engine
            .endings
            .send(if query.graceful { Ending::Restart } else { Ending::Clean })
            .context("it is stopping already")?,
    ))
}

pub(super) async fn dump(State(engine): Daemon) -> Result<Response, Refusal> {
    let dump = engine.call(|engine| engine.begin_dump()).await?;
    Ok(streamed(engine, "application/octet-stream", dump, Engine::continue_dump))
}

/// The body is the file, uncompressed. The daemon never opens a path that a client names.
pub(super) async fn load(State(engine): Daemon, Query(query): Query<MrtQuery>, body: Body) -> Answer<model::MrtLoad> {
    let mut input = SyncIoBridge::new(StreamReader::new(body.into_data_stream().map_err(io::Error::other)));
    let next_hops: Vec<IpAddr> =
        query.ipv4_next_hop.map(IpAddr::V4).into_iter().chain(query.ipv6_next_hop.map(IpAddr::V6)).collect();
    let runtime = tokio::runtime::Handle::current();
    let reading = tokio::task::spawn_blocking(move || {
        let apply =
            |steps| runtime.block_on(engine.call(move |engine| engine.load_recorded(steps, query.allow_as_sets)));
        let report = crate::mrt::read(&mut input, &next_hops, apply);
        // A client that is still sending would miss the answer.
        let _ = io::copy(&mut io::Read::take(input, UNREAD_REST), &mut io::sink());
        report
    });
    Ok(Json(reading.await??))
}

pub(super) async fn unload(engine: Daemon) -> Answer<Done> {
    let unloaded = engine.call(|engine| {
        engine.unload_recorded();
        Ok(())
    });
    Ok(done(unloaded.await?))
}
