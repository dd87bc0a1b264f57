//! Tunnels as the API shows them.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::LinkName;

use super::handlers::{Answer, Daemon};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Tunnel {
    pub(crate) purpose: Purpose,
    /// The best that both ends have.
    #[serde(rename = "type")]
    pub(crate) kind: Option<String>,
    pub(crate) local: Option<IpAddr>,
    pub(crate) remote: IpAddr,
    pub(crate) state: TunnelState,
    /// The types that the other end accepts.
    pub(crate) offered: Vec<String>,
    /// Packets from the other end are accepted here.
    pub(crate) admitted: bool,
    /// The links that it leads to.
    pub(crate) links: BTreeSet<LinkName>,
    /// The number of prefixes that are sent through it.
    pub(crate) prefixes: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Purpose {
    /// To another border router of our AS.
    Border,
    VirtualPeering,
    /// An ordinary route names it.
    Route,
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Border => "border",
            Self::VirtualPeering => "virtual peering",
            Self::Route => "route",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum TunnelState {
    Up,
    NotConfigured,
    NoSharedType,
    NoLocalAddress,
    Unreachable,
    Unanswered,
}

impl fmt::Display for TunnelState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Up => "up",
            Self::NotConfigured => "this router has no [tunnels] address",
            Self::NoSharedType => "the ends share no type or address family",
            Self::NoLocalAddress => "no interface has the [tunnels] address",
            Self::Unanswered => "its probes are not answered",
            Self::Unreachable => "the kernel has no route to the other end",
        })
    }
}

pub(super) async fn list(engine: Daemon) -> Answer<Vec<Tunnel>> {
    Ok(Json(engine.call(|engine| Ok(engine.describe_tunnels())).await?))
}
