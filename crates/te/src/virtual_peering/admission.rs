//! Who may redirect which traffic, and which routers then do it.
//!
//! A request moves somebody's traffic to an address of the requester's choice, so everything is denied that the
//! operator has not listed. The checks are repeated whenever routes change: a peering lasts only while they all hold.

use std::fmt;
use std::net::IpAddr;

use bgp_wire::Asn;
use ipnet::IpNet;
use schemars::JsonSchema;

use super::{MAX_HEAD_ENDS, Report, State};

/// Declares each refusal once: its number on the wire, its name in JSON and its sentence.
macro_rules! refusals {
    ($($code:literal $variant:ident $name:literal $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Refusal {
            $($variant,)*
        }

        impl Refusal {
            pub(super) fn code(self) -> u8 {
                match self { $(Self::$variant => $code,)* }
            }

            pub(super) fn from_code(code: u8) -> Self {
                match code { $($code => Self::$variant,)* _ => Self::Unknown }
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        impl fmt::Display for Refusal {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $text,)* })
            }
        }
    };
}

refusals! {
    0 Unknown "unknown" "the reason is not one that this version knows",
    1 NotListed "not_listed" "the AS is not listed as one that may ask",
    2 ForeignAddress "foreign_address" "the controller's address is in no prefix that its AS originates",
    3 TooManySessions "too_many_sessions" "the AS has as many sessions as it may",
    4 TooManyTunnels "too_many_tunnels" "the AS has as many tunnels as it may",
    5 TailEndNotAllowed "tail_end_not_allowed" "the tail-end is outside the ranges listed for the AS",
    6 NoNativeRoute "no_native_route" "there is no native route to the prefix",
    7 NotOrigin "not_origin" "another AS is the origin of the prefix",
    8 NotRpkiValid "not_rpki_valid" "the prefix is not RPKI-valid for the AS",
    9 TailEndInPrefix "tail_end_in_prefix" "the tail-end is reached by the prefix itself, and so through its own tunnel",
    10 NoSharedTunnel "no_shared_tunnel" "the two ends have no tunnel type in common",
    11 NoProbeKey "no_probe_key" "the request has no key for probes",
    12 TwoTailEnds "two_tail_ends" "the request's next hop and its tunnel endpoint differ",
    13 Conflict "conflict" "the prefix already has a virtual peering",
    14 NoExternalRoute "no_external_route" "the router has no eBGP route to the tail-end or to the prefix",
    15 NoHeadEnd "no_head_end" "no router can be the head-end",
    16 Advising "advising" "the source only advises",
    17 Paused "paused" "the source's operator has paused steering",
    18 TooManyInside "too_many_inside" "the prefix has too many more specific routes to keep out of a tunnel",
}

/// What the operator allows one requester.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub tail_ends: Vec<IpNet>,
    pub max_sessions: usize,
    /// Each prefix to each tail-end counts as one.
    pub max_tunnels: usize,
}

/// What a router's own routes say about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evidence {
    /// Of the path that the prefix's traffic takes without any virtual peering.
    pub origin: Option<Asn>,
    /// `None` where validation is not configured.
    pub rpki_valid: Option<bool>,
    /// The longest prefix that covers the tail-end.
    pub tail_end_route: Option<IpNet>,
}

impl Evidence {
    /// The checks that need no list, which every head-end makes for itself as well.
    pub fn supports(&self, requester: Asn, prefix: IpNet, tail_end: IpAddr) -> Result<(), Refusal> {
        require(self.origin.ok_or(Refusal::NoNativeRoute)? == requester, Refusal::NotOrigin)?;
        require(self.rpki_valid != Some(false), Refusal::NotRpkiValid)?;
        let more_specific = self.tail_end_route.is_some_and(|route| route.prefix_len() > prefix.prefix_len());
        require(!prefix.contains(&tail_end) || more_specific, Refusal::TailEndInPrefix)
    }
}

impl Terms {
    /// `held` is the number of its tunnels that are admitted already.
    pub fn allow(&self, tail_end: IpAddr, held: usize) -> Result<(), Refusal> {
        require(self.tail_ends.iter().any(|range| range.contains(&tail_end)), Refusal::TailEndNotAllowed)?;
        require(held < self.max_tunnels, Refusal::TooManyTunnels)
    }
}

fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// How many of the routers that can be a head-end become one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum HeadEnds {
    #[default]
    One,
    /// Each router's traffic leaves at the nearest: hot-potato routing.
    All,
}

impl HeadEnds {
    /// One that works is kept; else the one with the shortest path is tried, while those that failed keep trying.
    pub fn pick(self, reports: &[Report]) -> Vec<IpAddr> {
        let mut willing: Vec<&Report> =
            reports.iter().filter(|each| !matches!(each.state, State::Refused(_))).collect();
        willing.sort_by_key(|report| (std::cmp::Reverse(report.state), report.distance, report.router));
        let searching = willing.first().is_some_and(|first| first.state < State::Ready);
        let wanted = |&(rank, report): &(usize, &Report)| {
            self == Self::All || rank == 0 || (searching && report.state == State::Silent)
        };
        let picked = willing.into_iter().enumerate().filter(wanted).take(MAX_HEAD_ENDS);
        let mut picked: Vec<IpAddr> = picked.map(|(_, report)| report.router).collect();
        picked.sort();
        picked
    }
}
