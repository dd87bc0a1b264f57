//! `[te.virtual-peering]`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::num::{NonZeroU16, NonZeroUsize};
use std::time::Duration;

use bgp_wire::{Asn, Family};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use te::virtual_peering::{Goal, HeadEnds, Objective, Terms};
use te::{LinkName, Mode};

use super::{Egress, LinkTable};
use crate::config::fault::{Checked, Fault, require};
use crate::config::spanned::Spanned;
use crate::config::values::{Addresses, Any, AsNumber, List, Prefix, Text, Time};
use crate::config::{Config, Neighbor, NeighborKey, Tunnels};

pub(crate) const TUNNEL_FAMILIES: [Family; 2] = [Family::IPV4_TUNNEL, Family::IPV6_TUNNEL];
/// The types that RFC 7153 §5.1.1 leaves for experiments, all of which are transitive.
const EXPERIMENTAL_TYPES: std::ops::RangeInclusive<u16> = 0x8000..=0x8fff;
const DEFAULT_COMMUNITY: u16 = 0x8f01;
const DEFAULT_PROBE_PORT: u16 = 4179;
/// With this a failed tunnel is left within a second.
const DEFAULT_PROBE_INTERVAL: Duration = Duration::from_millis(200);
const DEFAULT_IDLE_TIME: Duration = Duration::from_secs(60);
/// Probes notice a failure of the tunnel. This is for a controller that falls silent while its tunnels go on.
const HOLD_SECONDS: u16 = 9;
/// A requester's controller and its successor.
const DEFAULT_MAX_SESSIONS: usize = 2;
const DEFAULT_MAX_TUNNELS: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct VirtualPeering {
    pub(crate) mode: Mode,
    /// Our end of the sessions with other ASes.
    pub(crate) address: Option<Ipv4Addr>,
    /// Those that our routes advertise.
    pub(crate) controllers: Vec<Ipv4Addr>,
    pub(crate) community: u16,
    pub(crate) probe_port: u16,
    pub(crate) probe_interval: Duration,
    pub(crate) idle_time: Duration,
    /// Whether other routers of our AS take part.
    pub(crate) alone: bool,
    pub(crate) accept: BTreeMap<Asn, Terms>,
    pub(crate) head_ends: HeadEnds,
    pub(crate) head_end_addresses: Vec<IpAddr>,
    pub(crate) tail_ends: BTreeMap<LinkName, IpAddr>,
    pub(crate) prefixes: BTreeSet<IpNet>,
    pub(crate) manual: Vec<Manual>,
    pub(crate) goal: Goal,
    pub(crate) interval: Option<Duration>,
}

/// A peering that the operator asks for.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Manual {
    pub(crate) source: Asn,
    pub(crate) link: LinkName,
    pub(crate) prefixes: BTreeSet<IpNet>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Section {
    mode: Mode,
    address: Option<Spanned<Ipv4Addr>>,
    controllers: Option<Any<Spanned<Ipv4Addr>>>,
    community_type: Option<Spanned<u16>>,
    probe_port: Option<NonZeroU16>,
    probe_interval: Option<Spanned<Time>>,
    idle_time: Option<Time>,
    neighbors: Any<Spanned<Text<NeighborKey>>>,
    accept: Vec<AcceptSection>,
    head_ends: HeadEnds,
    head_end_address: List<Spanned<IpAddr>>,
    tail_ends: BTreeMap<Spanned<String>, Spanned<IpAddr>>,
    prefixes: Option<List<Text<Prefix>>>,
    request: Vec<RequestSection>,
    objectives: Option<Any<Objective>>,
    tolerance: Option<Spanned<f64>>,
    max_peerings: Option<usize>,
    latency_margin: Option<Time>,
    interval: Option<Spanned<Time>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct AcceptSection {
    asn: Spanned<AsNumber>,
    tail_ends: List<Text<Addresses>>,
    max_sessions: Option<NonZeroUsize>,
    max_tunnels: Option<NonZeroUsize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct RequestSection {
    source: Spanned<AsNumber>,
    link: Spanned<String>,
    prefixes: Option<List<Text<Prefix>>>,
}

/// The parts of the configuration that this table refers to.
pub(super) struct Surroundings<'a> {
    pub(super) asn: Asn,
    pub(super) networks: &'a BTreeSet<IpNet>,
    pub(super) links: &'a LinkTable,
    pub(super) egress: Option<&'a Egress>,
}

fn prefixes(list: Option<&List<Text<Prefix>>>, otherwise: &BTreeSet<IpNet>) -> BTreeSet<IpNet> {
    list.map_or_else(|| otherwise.clone(), |list| list.0.iter().map(|Text(Prefix(prefix))| *prefix).collect())
}

fn routable<A: Copy + Into<IpAddr>>(address: &Spanned<A>) -> Checked<A> {
    let reachable = Tunnels::can_end_at((*address.get_ref()).into());
    require(reachable, address, "other networks cannot reach this address").map(|()| *address.get_ref())
}

impl Default for VirtualPeering {
    fn default() -> Self {
        Self {
            mode: Mode::Advise,
            address: None,
            controllers: Vec::new(),
            community: DEFAULT_COMMUNITY,
            probe_port: DEFAULT_PROBE_PORT,
            probe_interval: DEFAULT_PROBE_INTERVAL,
            idle_time: DEFAULT_IDLE_TIME,
            alone: true,
            accept: BTreeMap::new(),
            head_ends: HeadEnds::One,
            head_end_addresses: Vec::new(),
            tail_ends: BTreeMap::new(),
            prefixes: BTreeSet::new(),
            manual: Vec::new(),
            goal: Goal::default(),
            interval: None,
        }
    }
}

impl VirtualPeering {
    /// Adds the tunnel SAFI to the neighbors that take part.
    pub(super) fn check(
        place: &Spanned<Section>,
        around: &Surroundings<'_>,
        neighbors: &mut BTreeMap<NeighborKey, Neighbor>,
    ) -> Checked<Self> {
        let section = place.get_ref();
        for name in &section.neighbors.0 {
            let neighbor = neighbors.get_mut(&name.get_ref().0).filter(|neighbor| neighbor.relation.is_internal());
            let families =
                &mut neighbor.ok_or_else(|| Fault::at(name, "this is not one of our iBGP neighbors"))?.session.families;
            families.retain(|family| !TUNNEL_FAMILIES.contains(family));
            families.extend(TUNNEL_FAMILIES);
        }
        if let Some(code) = &section.community_type {
            let advice = "give an experimental type and a sub-type, from 0x8000 to 0x8fff";
            require(EXPERIMENTAL_TYPES.contains(code.get_ref()), code, advice)?;
        }
        if let Some(time) = &section.probe_interval {
            require(time.get_ref().0.as_millis() >= 10, time, "the least is \"10ms\"")?;
        }
        let address = section.address.as_ref().map(routable).transpose()?;
        let talks = !section.accept.is_empty() || !section.tail_ends.is_empty();
        require(address.is_some() || !talks, place, "to ask or to accept, this controller needs an `address`")?;
        let own = Vec::from_iter(address.filter(|_| !section.accept.is_empty()));
        let prefixes = prefixes(section.prefixes.as_ref(), around.networks);
        let has_prefixes = !prefixes.is_empty() || section.tail_ends.is_empty();
        require(has_prefixes, place, "there is nothing to ask for: give `prefixes` here, or `networks` at the top")?;
        let tail_ends = section.tail_ends(around.links)?;
        Ok(Self {
            mode: section.mode,
            address,
            controllers: section.controllers.as_ref().map_or(Ok(own), |list| list.0.iter().map(routable).collect())?,
            community: section.community_type.as_ref().map_or(DEFAULT_COMMUNITY, |code| *code.get_ref()),
            probe_port: section.probe_port.map_or(DEFAULT_PROBE_PORT, NonZeroU16::get),
            probe_interval: section.probe_interval.as_ref().map_or(DEFAULT_PROBE_INTERVAL, |time| time.get_ref().0),
            idle_time: section.idle_time.map_or(DEFAULT_IDLE_TIME, |time| time.0),
            alone: section.neighbors.0.is_empty(),
            accept: section.accept(around.asn)?,
            head_ends: section.head_ends,
            head_end_addresses: section.head_end_address.0.iter().map(routable).collect::<Checked<_>>()?,
            manual: section.manual(around.asn, &tail_ends, &prefixes)?,
            goal: section.goal()?,
            interval: section.interval(around.egress)?,
            tail_ends,
            prefixes,
        })
    }
}

impl Config {
    /// The settings of a session with another AS's controller, if this router is one.
    pub(crate) fn controller_session(&self, asn: Asn, passive: bool) -> Option<Neighbor> {
        let mut neighbor = self.any_external.clone();
        neighbor.description = Some("virtual peering".into());
        (neighbor.transport.hops, neighbor.transport.local_address) =
            (u8::MAX, Some(self.te.virtual_peering.as_ref()?.address?.into()));
        let session = &mut neighbor.session;
        (session.peer_asn, session.passive, session.hold_time) = (asn, passive, HOLD_SECONDS);
        (session.families, session.tunnels, session.restart) = (TUNNEL_FAMILIES.into(), true, None);
        Some(neighbor)
    }
}

impl Section {
    fn accept(&self, ours: Asn) -> Checked<BTreeMap<Asn, Terms>> {
        let mut all = BTreeMap::new();
        for section in &self.accept {
            let terms = Terms {
                tail_ends: section.tail_ends.0.iter().map(|text| text.0.range()).collect(),
                max_sessions: section.max_sessions.map_or(DEFAULT_MAX_SESSIONS, NonZeroUsize::get),
                max_tunnels: section.max_tunnels.map_or(DEFAULT_MAX_TUNNELS, NonZeroUsize::get),
            };
            let asn = section.asn.get_ref().0;
            require(asn != ours, &section.asn, "this is our own AS")?;
            require(all.insert(asn, terms).is_none(), &section.asn, "this AS is listed twice")?;
        }
        Ok(all)
    }

    fn tail_ends(&self, links: &LinkTable) -> Checked<BTreeMap<LinkName, IpAddr>> {
        let mut all = BTreeMap::new();
        for (name, place) in &self.tail_ends {
            let unknown = || Fault::unknown("link", name, links.model.iter().map(|known| known.name.as_str()));
            let (link, address) = (links.model.find(name.get_ref()).ok_or_else(unknown)?, routable(place)?);
            require(all.values().all(|other| *other != address), place, "another link has this tail-end")?;
            all.insert(links.model[link].name.clone(), address.to_canonical());
        }
        Ok(all)
    }

    fn manual(&self, ours: Asn, tail_ends: &BTreeMap<LinkName, IpAddr>, all: &BTreeSet<IpNet>) -> Checked<Vec<Manual>> {
        let mut manual: Vec<Manual> = Vec::new();
        for section in &self.request {
            let (source, link) = (section.source.get_ref().0, LinkName::from(section.link.get_ref().as_str()));
            require(source != ours, &section.source, "this is our own AS")?;
            require(tail_ends.contains_key(&link), &section.link, "`tail-ends` has no address for this link")?;
            let prefixes = prefixes(section.prefixes.as_ref(), all);
            let twice = manual.iter().any(|other| other.source == source && !other.prefixes.is_disjoint(&prefixes));
            require(!twice, &section.source, "another request asks this AS for one of the same prefixes")?;
            manual.push(Manual { source, link, prefixes });
        }
        Ok(manual)
    }

    fn goal(&self) -> Checked<Goal> {
        let defaults = Goal::default();
        if let Some(tolerance) = &self.tolerance {
            require((0.0..=10.0).contains(tolerance.get_ref()), tolerance, "the tolerance lies between 0 and 10")?;
        }
        Ok(Goal {
            objectives: self.objectives.clone().map_or(defaults.objectives, |list| list.0),
            tolerance: self.tolerance.as_ref().map_or(defaults.tolerance, |tolerance| *tolerance.get_ref()),
            max_peerings: self.max_peerings.unwrap_or(defaults.max_peerings),
            latency_margin: self.latency_margin.map_or(defaults.latency_margin, |time| time.0),
        })
    }

    fn interval(&self, egress: Option<&Egress>) -> Checked<Option<Duration>> {
        let Some((place, Time(interval))) = self.interval.as_ref().map(|place| (place, *place.get_ref())) else {
            return Ok(None);
        };
        let whole = interval.subsec_nanos() == 0 && !interval.is_zero();
        require(whole, place, "the interval is a whole number of seconds")?;
        let agrees = egress.is_none_or(|egress| egress.settings.interval == interval);
        require(agrees, place, "traffic is counted in the intervals of [te.egress], so leave this out")?;
        Ok(Some(interval))
    }
}
