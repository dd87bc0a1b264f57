//! The API of traffic engineering: its JSON and its routes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::response::Response;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::egress::{FrontPoint, LinkOutlook, Move, Outcome, Trigger};
use te::{Bps, LinkName, Mode, Module, Reason, Share, UnixTime};

use super::handlers::{Answer, Daemon, Done, Refusal, done, streamed};

/// Posted rows to a call of the engine.
const POSTED_PIECE: usize = 8192;

#[derive(Clone, Copy, Deserialize, JsonSchema, clap::Subcommand)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TeAction {
    /// Decide now, from the traffic of the interval so far
    Run,
    /// Freeze the steering; it still ends with its path
    Pause,
    /// Go on after a pause
    Resume,
    /// Return every prefix to plain BGP, and pause
    Clear,
}

/// Rates are over the last whole interval and the present one.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Link {
    pub(crate) name: LinkName,
    pub(crate) interface: Option<String>,
    pub(crate) capacity_bps: Bps,
    pub(crate) cost: f64,
    pub(crate) outbound_bps: Bps,
    pub(crate) utilisation: f64,
    /// What it would carry under plain BGP.
    pub(crate) bgp_bps: Bps,
    pub(crate) inbound_bps: Bps,
    /// The number of prefixes steered onto it.
    pub(crate) steered: usize,
    /// What the egress optimiser expected of it at its last decision.
    pub(crate) outlook: Option<LinkOutlook>,
    /// How deflection finds it now.
    pub(crate) condition: Option<super::deflection::Condition>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct LinkHistory {
    pub(crate) link: LinkName,
    /// The whole intervals that are kept, the oldest first; before the first has ended, what there is of it.
    pub(crate) periods: Vec<LinkPeriod>,
}

#[derive(Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct LinkPeriod {
    pub(crate) start: UnixTime,
    pub(crate) end: UnixTime,
    pub(crate) outbound_bps: Bps,
    pub(crate) bgp_bps: Bps,
    pub(crate) inbound_bps: Bps,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Traffic {
    pub(crate) window_seconds: f64,
    pub(crate) outbound_bps: Bps,
    pub(crate) unrouted_bps: Bps,
    pub(crate) prefixes: Vec<PrefixTraffic>,
    pub(crate) sources: Vec<SourceTraffic>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct PrefixTraffic {
    pub(crate) prefix: IpNet,
    pub(crate) bytes: u64,
    pub(crate) bps: Bps,
    pub(crate) link: Option<LinkName>,
    pub(crate) steered: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SourceTraffic {
    pub(crate) source: u32,
    pub(crate) link: LinkName,
    pub(crate) bytes: u64,
    pub(crate) bps: Bps,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Exporters {
    pub(crate) exporters: Vec<Exporter>,
    pub(crate) samplers: Vec<Sampler>,
    pub(crate) ignored_datagrams: u64,
    pub(crate) last_ignored: Option<IpAddr>,
    pub(crate) refused_datagrams: u64,
    pub(crate) dropped_datagrams: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Exporter {
    pub(crate) address: IpAddr,
    pub(crate) protocol: Option<String>,
    pub(crate) datagrams: u64,
    pub(crate) records: u64,
    pub(crate) uncounted_records: u64,
    pub(crate) default_rate_records: u64,
    pub(crate) silent_seconds: u64,
    pub(crate) sampling_rate: Option<f64>,
    pub(crate) sequence_gaps: u64,
    pub(crate) longest_flow_seconds: u64,
    pub(crate) held_sets: usize,
    pub(crate) problems: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Sampler {
    pub(crate) interface: String,
    pub(crate) state: String,
    pub(crate) samples: u64,
    pub(crate) dropped_samples: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SteeringReport {
    pub(crate) paused: bool,
    pub(crate) prefixes: Vec<Steering>,
    pub(crate) egress: Option<Egress>,
    /// What is wrong with the set-up, and what to change.
    pub(crate) advice: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Steering {
    pub(crate) prefix: IpNet,
    pub(crate) shares: Vec<Share>,
    /// The link planned for when those of `shares` fail.
    pub(crate) backup: Option<LinkName>,
    /// The link that plain BGP chooses.
    pub(crate) bgp_link: Option<LinkName>,
    pub(crate) module: Module,
    pub(crate) status: te::Status,
    pub(crate) reason: String,
    /// The figures behind `reason`.
    pub(crate) cause: Reason,
    pub(crate) tabu_until: Option<UnixTime>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Egress {
    pub(crate) mode: Mode,
    /// This is a standby, and the first controller is alive.
    pub(crate) standing_by: bool,
    pub(crate) next_decision_seconds: u64,
    pub(crate) decision: Option<Decision>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Decision {
    pub(crate) time: UnixTime,
    pub(crate) summary: String,
    pub(crate) outcome: Outcome,
    pub(crate) trigger: Option<Trigger>,
    pub(crate) moves: Vec<Move>,
    pub(crate) front: Vec<FrontPoint>,
}

/// Bytes to add to the present interval.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Posted {
    outbound: Vec<PostedOutbound>,
    inbound: Vec<PostedInbound>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PostedOutbound {
    /// A prefix or an address.
    prefix: String,
    bytes: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PostedInbound {
    pub(crate) source: u32,
    pub(crate) link: String,
    pub(crate) bytes: u64,
}

#[derive(Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TrafficQuery {
    /// How many prefixes and sources to list
    #[arg(long, value_name = "COUNT", default_value_t = Self::default().top)]
    top: usize,
}

impl Default for TrafficQuery {
    fn default() -> Self {
        Self { top: 20 }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct HistoryQuery {
    since: u64,
}

pub(super) async fn links(engine: Daemon) -> Answer<Vec<Link>> {
    Ok(Json(engine.call(|engine| Ok(engine.links())).await?))
}

pub(super) async fn link_history(engine: Daemon) -> Answer<Vec<LinkHistory>> {
    Ok(Json(engine.call(|engine| Ok(engine.link_history())).await?))
}

pub(super) async fn traffic(engine: Daemon, query: Query<TrafficQuery>) -> Answer<Traffic> {
    Ok(Json(engine.call(move |engine| Ok(engine.traffic(query.top))).await?))
}

pub(super) async fn exporters(engine: Daemon) -> Answer<Exporters> {
    Ok(Json(engine.call(|engine| Ok(engine.exporters())).await?))
}

pub(super) async fn steering(engine: Daemon) -> Answer<SteeringReport> {
    Ok(Json(engine.call(|engine| Ok(engine.steering_report())).await?))
}

pub(super) async fn operate(engine: Daemon, Path(action): Path<TeAction>) -> Answer<SteeringReport> {
    Ok(Json(engine.call(move |engine| engine.operate_te(action).map(|()| engine.steering_report())).await?))
}

/// Nothing is added unless all of it can be.
pub(super) async fn add_traffic(engine: Daemon, body: bytes::Bytes) -> Answer<Done> {
    let parse = move || {
        let Posted { outbound, inbound } = serde_json::from_slice(&body)?;
        let row = |row: &PostedOutbound| row.prefix.parse().map(|to: crate::config::Addresses| (to.range(), row.bytes));
        anyhow::Ok((outbound.iter().map(row).collect::<Result<Vec<_>, _>>().map_err(anyhow::Error::msg)?, inbound))
    };
    let (outbound, inbound) = tokio::task::spawn_blocking(parse).await??;
    engine.call(move |engine| engine.add_inbound(&inbound)).await?;
    for piece in outbound.chunks(POSTED_PIECE).map(<[_]>::to_vec) {
        engine.call(move |engine| engine.add_outbound(piece)).await?;
    }
    Ok(done(()))
}

/// The whole intervals that are still kept, as `weir te replay` reads them.
pub(super) async fn history(State(engine): Daemon, query: Query<HistoryQuery>) -> Result<Response, Refusal> {
    let intervals = engine.call(move |engine| Ok(engine.traffic_history(UnixTime(query.since)))).await?;
    let rows = intervals.into_iter().flat_map(|(time, bytes)| (0..bytes.len()).map(move |row| (time, bytes[row])));
    Ok(streamed(engine, "text/csv", (rows.peekable(), "time,prefix,bytes\n"), |_, (rows, header)| {
        let mut text = std::mem::take(header).to_owned();
        rows.take(POSTED_PIECE)
            .try_for_each(|(time, (prefix, bytes))| writeln!(text, "{},{prefix},{bytes}", time.0))?;
        Ok((text.into_bytes(), rows.peek().is_none()))
    }))
}
