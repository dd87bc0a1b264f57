//! The API of hop-by-hop splitting.

use std::net::Ipv4Addr;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::{Bps, LinkName, Mode};

use super::handlers::{Answer, Daemon};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Report {
    pub(crate) mode: Mode,
    pub(crate) paused: bool,
    /// The routers that have not confirmed the topology. While there are any, only hops that are safe are used.
    pub(crate) waiting_for: Vec<Named>,
    pub(crate) destinations: Vec<Destination>,
    pub(crate) links: Vec<Link>,
    /// The topology as it was learned, this router included.
    pub(crate) routers: Vec<Member>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Named {
    pub(crate) router_id: Ipv4Addr,
    /// Its host name.
    pub(crate) name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Destination {
    #[serde(flatten)]
    pub(crate) router: Named,
    pub(crate) traffic: bool,
    /// The shortest first.
    pub(crate) next_hops: Vec<NextHop>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct NextHop {
    #[serde(flatten)]
    pub(crate) router: Named,
    pub(crate) link: Option<LinkName>,
    pub(crate) delay_seconds: f64,
    /// `None` unless it was probed of late.
    pub(crate) price: Option<f64>,
    pub(crate) share: f64,
    pub(crate) congested: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Link {
    pub(crate) name: LinkName,
    pub(crate) neighbor: Option<Named>,
    pub(crate) up: bool,
    pub(crate) bps: Bps,
    pub(crate) utilisation: f64,
    pub(crate) price: f64,
    /// Replies and complaints count too.
    pub(crate) probes_sent: u64,
    pub(crate) probes_received: u64,
    pub(crate) probes_refused: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Member {
    #[serde(flatten)]
    pub(crate) router: Named,
    pub(crate) mode: Mode,
    pub(crate) links: Vec<Adjacency>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Adjacency {
    pub(crate) neighbor: Named,
    pub(crate) delay_seconds: f64,
    pub(crate) capacity_bps: Bps,
}

/// The router that a prefix leaves by, and how it is reached.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Explanation {
    pub(crate) mode: Mode,
    pub(crate) destination: Destination,
}

pub(super) async fn report(engine: Daemon) -> Answer<Report> {
    Ok(Json(engine.call(|engine| engine.hop_by_hop_report()).await?))
}
