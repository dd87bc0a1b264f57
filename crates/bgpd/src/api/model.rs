//! The API's JSON. Scripts depend on it: a field may be added, but never renamed, retyped or removed.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Failure {
    pub(crate) error: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) asn: u32,
    pub(crate) router_id: Ipv4Addr,
    pub(crate) uptime_seconds: u64,
    pub(crate) neighbors: usize,
    pub(crate) established: usize,
    pub(crate) prefixes: usize,
    pub(crate) paths: usize,
    pub(crate) attribute_sets: usize,
    pub(crate) next_hops: usize,
    pub(crate) export_groups: usize,
    /// `None` when routes are not installed.
    pub(crate) kernel: Option<KernelStatus>,
    /// All that was received has been decided, and handed to the neighbors and the kernel.
    pub(crate) idle: bool,
    /// After a graceful restart, it is still waiting for its neighbors' routes.
    pub(crate) restarting: bool,
    /// The time left to confirm a reload.
    pub(crate) rollback_seconds: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct KernelStatus {
    pub(crate) desired: usize,
    pub(crate) installed: usize,
    pub(crate) failed: usize,
    pub(crate) leftover: usize,
    pub(crate) groups: usize,
    pub(crate) errors: u64,
    pub(crate) last_error: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Neighbor {
    pub(crate) address: IpAddr,
    pub(crate) interface: Option<String>,
    pub(crate) asn: u32,
    pub(crate) description: Option<String>,
    pub(crate) state: String,
    /// Since it last came up or went down.
    pub(crate) since_seconds: u64,
    pub(crate) received: u32,
    pub(crate) accepted: u32,
    pub(crate) advertised: u32,
    pub(crate) import: String,
    pub(crate) export: String,
    /// What it is to us.
    pub(crate) role: Option<String>,
    /// It came from a range or an unnumbered link.
    pub(crate) dynamic: bool,
    pub(crate) draining: bool,
    /// Some of its routes are kept from before its restart.
    pub(crate) stale: bool,
    pub(crate) last_error: Option<String>,
    pub(crate) session: Option<Session>,
    pub(crate) bfd: Option<Bfd>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Bfd {
    /// `down`, `init` or `up`.
    pub(crate) state: String,
    pub(crate) multihop: bool,
    pub(crate) transmit_interval_milliseconds: Option<f64>,
    /// `None` unless it is up.
    pub(crate) detection_time_milliseconds: Option<f64>,
    pub(crate) failures: u64,
    pub(crate) last_error: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Session {
    pub(crate) router_id: Ipv4Addr,
    pub(crate) local_address: IpAddr,
    pub(crate) hold_time_seconds: u64,
    pub(crate) four_octet_as: bool,
    pub(crate) extended_messages: bool,
    pub(crate) route_refresh: bool,
    pub(crate) enhanced_route_refresh: bool,
    pub(crate) extended_next_hop: bool,
    pub(crate) graceful_restart: bool,
    pub(crate) long_lived: bool,
    pub(crate) updates_received: u64,
    pub(crate) updates_sent: u64,
    pub(crate) malformed_updates: u64,
    pub(crate) families: Vec<SessionFamily>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SessionFamily {
    pub(crate) family: String,
    pub(crate) received: u32,
    pub(crate) accepted: u32,
    pub(crate) advertised: u32,
    pub(crate) add_path_receive: bool,
    pub(crate) add_path_send: bool,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NeighborAction {
    Up,
    Drain,
    Down,
    Reset,
    Refresh,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Route {
    pub(crate) prefix: IpNet,
    pub(crate) paths: Vec<Path>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PathStatus {
    Best,
    Multipath,
    Alternate,
    Steering,
    Unreachable,
    Hidden,
    Damped,
    Rejected,
}

/// A member of an AS path: a number, or a set of them.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum PathElement {
    One(u32),
    Set(Vec<u32>),
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Path {
    /// The neighbor's address, or `local`, `blackhole`, `aggregate`, `connected`, `kernel` or `steering`.
    pub(crate) neighbor: String,
    /// `ebgp`, `ibgp`, `confederation`, `local`, `mrt` or `bmp`.
    pub(crate) source: String,
    pub(crate) best: bool,
    /// The kernel falls back on it.
    pub(crate) backup: bool,
    pub(crate) status: PathStatus,
    pub(crate) path_id: u32,
    /// `None` for a route that leads to this router.
    pub(crate) next_hop: Option<IpAddr>,
    pub(crate) as_path: Vec<PathElement>,
    pub(crate) origin: String,
    pub(crate) local_pref: Option<u32>,
    pub(crate) med: Option<u32>,
    pub(crate) igp_metric: Option<u32>,
    pub(crate) communities: Vec<String>,
    pub(crate) extended_communities: Vec<String>,
    pub(crate) ipv6_extended_communities: Vec<String>,
    pub(crate) large_communities: Vec<String>,
    #[serde(flatten)]
    pub(crate) rare: RareAttributes,
    /// What import made of it. Given for rejected paths, and by `explain`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) import: Option<String>,
    /// Where it stands in the decision, and why. Given by `explain`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) decision: Option<String>,
}

/// Left out of the JSON where a path has none.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RareAttributes {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) link_local_next_hop: Option<Ipv6Addr>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) atomic_aggregate: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) stale: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) blackhole: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rpki: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) aspa: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) penalty: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) only_to_customer: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) link_bandwidth_bps: Option<f64>,
    /// The member ASes that it has crossed, which `as_path` leaves out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) confederation_path: Vec<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) aggregator: Option<Aggregator>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) originator_id: Option<Ipv4Addr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) cluster_list: Vec<Ipv4Addr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) other_attributes: Vec<OtherAttribute>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Aggregator {
    pub(crate) asn: u32,
    pub(crate) address: Ipv4Addr,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct OtherAttribute {
    pub(crate) code: u8,
    pub(crate) flags: u8,
    /// In hex.
    pub(crate) value: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RouteQuery {
    pub(crate) target: Option<String>,
    pub(crate) neighbor: Option<String>,
    pub(crate) advertised: Option<String>,
    pub(crate) rejected: bool,
    pub(crate) community: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Explanation {
    /// `None` if nothing covers the address asked about.
    pub(crate) prefix: Option<IpNet>,
    pub(crate) paths: Vec<Path>,
    pub(crate) exports: Vec<Export>,
    pub(crate) steering: Vec<super::te::Steering>,
    pub(crate) hop_by_hop: Option<super::hop_by_hop::Explanation>,
    pub(crate) deflection: Option<super::deflection::Prospects>,
    pub(crate) peerings: Vec<super::virtual_peering::Peering>,
    /// Whether this daemon installs routes at all.
    pub(crate) install: bool,
    pub(crate) kernel: Option<KernelRoute>,
    /// The route in the auxiliary FIB, which packets follow instead.
    pub(crate) auxiliary: Option<KernelRoute>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Export {
    pub(crate) neighbor: String,
    /// The number of paths that it holds.
    pub(crate) advertised: usize,
    /// Why the best path is not one of them.
    pub(crate) withheld: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct KernelRoute {
    pub(crate) table: u32,
    pub(crate) protocol: String,
    /// Whether Weir installed it.
    pub(crate) ours: bool,
    pub(crate) metric: u32,
    /// Empty for a route that discards.
    pub(crate) next_hops: Vec<KernelHop>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct KernelHop {
    pub(crate) gateway: Option<IpAddr>,
    pub(crate) interface: String,
    /// 0 for the backup.
    pub(crate) weight: u16,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Reload {
    pub(crate) changes: Vec<String>,
    /// The neighbors whose sessions the changes reset.
    pub(crate) resets: Vec<String>,
    pub(crate) confirm_within_seconds: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MrtQuery {
    pub(crate) ipv4_next_hop: Option<Ipv4Addr>,
    pub(crate) ipv6_next_hop: Option<Ipv6Addr>,
    pub(crate) allow_as_sets: bool,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct MrtLoad {
    pub(crate) records: u64,
    pub(crate) announced: u64,
    pub(crate) withdrawn: u64,
    /// What Weir does not carry, by kind.
    pub(crate) skipped: BTreeMap<String, u64>,
    pub(crate) malformed: u64,
    pub(crate) first_fault: Option<String>,
}
