//! Virtual peerings as the API shows them.

use std::net::IpAddr;

use axum::Json;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::{LinkName, Mode};

use super::handlers::{Answer, Daemon};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Peerings {
    pub(crate) mode: Mode,
    pub(crate) paused: bool,
    /// Of inbound traffic at the last decision: without the planned peerings, and with them.
    pub(crate) native_imbalance: Option<f64>,
    pub(crate) planned_imbalance: Option<f64>,
    pub(crate) peerings: Vec<Peering>,
}

/// What this router is to a peering.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Requester,
    TailEnd,
    Controller,
    HeadEnd,
    /// It refused the session on which one would have been asked for.
    Session,
    /// An ordinary route names the tunnel.
    Route,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Advised,
    /// It cannot be asked for.
    Blocked,
    Connecting,
    Asked,
    Refused,
    Able,
    Probing,
    Silent,
    Ready,
    Carrying,
    Admitted,
    /// Its packets are still taken for a while.
    Ended,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Peering {
    pub(crate) role: Role,
    /// The other AS.
    pub(crate) asn: Option<u32>,
    /// The controller at the other end of the session.
    pub(crate) peer: Option<IpAddr>,
    pub(crate) prefix: Option<IpNet>,
    pub(crate) tail_end: Option<IpAddr>,
    pub(crate) link: Option<LinkName>,
    pub(crate) manual: bool,
    /// It only measures latency.
    pub(crate) measuring: bool,
    pub(crate) state: Status,
    /// A name for `reason`.
    pub(crate) cause: Option<String>,
    pub(crate) reason: Option<String>,
    pub(crate) head_ends: Vec<HeadEnd>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct HeadEnd {
    pub(crate) address: IpAddr,
    #[serde(rename = "type")]
    pub(crate) kind: Option<String>,
    pub(crate) state: Status,
    pub(crate) round_trip_seconds: Option<f64>,
}

impl Peering {
    pub(crate) fn new(role: Role, prefix: IpNet, tail_end: IpAddr) -> Self {
        Self { prefix: Some(prefix), tail_end: Some(tail_end), ..Self::blank(role) }
    }

    pub(crate) fn blank(role: Role) -> Self {
        let (asn, peer, prefix, tail_end, link, manual, measuring, cause, reason, head_ends) = Default::default();
        Self {
            role,
            asn,
            peer,
            prefix,
            tail_end,
            link,
            manual,
            measuring,
            state: Status::Asked,
            cause,
            reason,
            head_ends,
        }
    }
}

pub(super) async fn list(engine: Daemon) -> Answer<Peerings> {
    Ok(Json(engine.call(|engine| Ok(engine.peerings())).await?))
}
