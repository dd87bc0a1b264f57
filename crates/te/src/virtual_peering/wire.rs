//! What controllers and borders say to each other, as path attributes.
//!
//! A controller is advertised in an extended community. A request is a tunnel SAFI route whose attribute 23 lists the
//! tunnel types, and an answer is another that goes the opposite way. What no standard has a place for is in two
//! sub-TLVs of the range that RFC 9012 §14.6 leaves for experiments.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use bgp_wire::tunnel::{Endpoint, SafiTunnel, SubTlv, Tunnel, TunnelType};
use bgp_wire::{Asn, Attributes, ExtendedCommunity, Family, NextHop, Nlri, Origin, TooLong};
use ipnet::IpNet;

use super::Refusal;

/// The tunnel types in order of preference, which is also that of their bits in a controller's flags.
pub const TUNNEL_TYPES: [TunnelType; 3] = [TunnelType::IP_IN_IP, TunnelType::GRE, TunnelType::VXLAN_GPE];
/// A request or an answer names at most so many head-ends.
pub const MAX_HEAD_ENDS: usize = 16;

const TERMS_SUB_TLV: u8 = 126;
const REPORT_SUB_TLV: u8 = 127;
/// Set in the identifier of an answer, so that two routers can each ask and answer for one prefix.
const ANSWER_BIT: u16 = 0x8000;
const MEASURE_FLAG: u8 = 0x01;
const GRE_PREFERENCE: u16 = 100;

/// A virtual peering controller, as the routes of its AS advertise it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Controller {
    pub address: Ipv4Addr,
    pub kinds: Vec<TunnelType>,
}

impl Controller {
    /// `code` is the community's type and sub-type.
    pub fn community(&self, code: u16) -> ExtendedCommunity {
        let bits = TUNNEL_TYPES.iter().zip(0..).filter(|(kind, _)| self.kinds.contains(kind));
        let flags: u64 = bits.map(|(_, bit)| 1 << bit).sum();
        ExtendedCommunity((u64::from(code) << 48 | u64::from(self.address.to_bits()) << 16 | flags).to_be_bytes())
    }

    pub fn advertised_in(attributes: &Attributes, code: u16) -> impl Iterator<Item = Self> {
        let all = attributes.communities().map(|ExtendedCommunity(octets)| u64::from_be_bytes(octets));
        all.filter(move |bits| bits >> 48 == u64::from(code)).map(|bits| Self {
            address: Ipv4Addr::from_bits((bits >> 16) as u32),
            kinds: (0..).zip(TUNNEL_TYPES).filter(|(bit, _)| bits >> bit & 1 == 1).map(|(_, kind)| kind).collect(),
        })
    }
}

/// What tells tunnel routes apart. A request and its answer have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKey {
    pub prefix: IpNet,
    /// Below 0x8000.
    pub id: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Request,
    Answer,
}

impl RouteKey {
    pub fn of(nlri: Nlri) -> (Self, Direction) {
        let direction = if nlri.tunnel_id & ANSWER_BIT == 0 { Direction::Request } else { Direction::Answer };
        (Self { prefix: nlri.prefix, id: nlri.tunnel_id & !ANSWER_BIT }, direction)
    }

    pub fn nlri(self, direction: Direction) -> Nlri {
        let mut nlri = Nlri::new(self.prefix, 0);
        nlri.tunnel_id = self.id | if direction == Direction::Answer { ANSWER_BIT } else { 0 };
        nlri
    }

    pub fn family(self) -> Family {
        if self.prefix.addr().is_ipv4() { Family::IPV4_TUNNEL } else { Family::IPV6_TUNNEL }
    }
}

/// The secret that a requester draws for one tunnel. Only who has it can answer the tunnel's probes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProbeKey(pub [u8; 16]);

impl std::fmt::Debug for ProbeKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ProbeKey(..)")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Carry,
    /// Probes only, for their round trip.
    Measure,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// `None` inside the requester's own AS, where the route tells a tail-end what to expect.
    pub requester: Option<Asn>,
    pub tail_end: IpAddr,
    pub kinds: Vec<TunnelType>,
    pub purpose: Purpose,
    pub key: ProbeKey,
    /// Inside an AS: the head-ends that the source's controller has picked.
    pub head_ends: Vec<IpAddr>,
}

/// How far a head-end has got. A later state is the better one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Refused(Refusal),
    /// Its probes have gone unanswered for a while. It keeps trying.
    Silent,
    /// It could be a head-end, and has not been picked.
    Able,
    Probing,
    /// Its probes are answered, and no traffic is sent.
    Ready,
    Carrying,
}

/// The states by their number on the wire, from 1. A refusal is 0.
const STATES: [State; 5] = [State::Silent, State::Able, State::Probing, State::Ready, State::Carrying];

/// What one router says of a request. An answer is a list of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// The source address of its tunnel; in a refusal, any address that names it.
    pub router: IpAddr,
    pub kind: TunnelType,
    pub state: State,
    /// The length of its AS path to the tail-end.
    pub distance: u8,
    pub round_trip: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Says which version of the request is meant.
    pub tail_end: IpAddr,
    pub reports: Vec<Report>,
}

impl Request {
    /// The attributes as they are on arrival, but for LOCAL_PREF.
    pub fn attributes(&self) -> Result<Attributes, TooLong> {
        let flags = if self.purpose == Purpose::Measure { MEASURE_FLAG } else { 0 };
        let terms = SubTlv { code: TERMS_SUB_TLV, value: [&[flags][..], &self.key.0].concat() };
        let tunnel = |&kind: &TunnelType| {
            let picked = |&router| Report { router, kind, state: State::Probing, distance: 0, round_trip: None };
            let mut tunnel = Tunnel::new(kind, Endpoint::Address(self.tail_end));
            tunnel.sub_tlvs.push(terms.clone());
            tunnel.sub_tlvs.extend(self.head_ends.iter().map(|router| picked(router).sub_tlv()));
            tunnel
        };
        let mut attributes = Attributes::new(Origin::Igp);
        attributes.prepend(self.requester.as_slice())?;
        attributes.set_tunnels(&self.kinds.iter().map(tunnel).collect::<Vec<_>>())?;
        if self.kinds.contains(&TunnelType::GRE) {
            attributes.set_safi_tunnels(&[SafiTunnel::Gre {
                transitive: true,
                preference: GRE_PREFERENCE,
                key: None,
            }])?;
        }
        Ok(attributes)
    }

    pub fn decode(attributes: &Attributes, tail_end: IpAddr) -> Result<Self, Refusal> {
        let mut tunnels = attributes.tunnels();
        tunnels.retain(|tunnel| TUNNEL_TYPES.contains(&tunnel.kind));
        let first = tunnels.first().ok_or(Refusal::NoSharedTunnel)?;
        if tunnels.iter().any(|tunnel| matches!(tunnel.endpoint, Some(Endpoint::Address(other)) if other != tail_end)) {
            return Err(Refusal::TwoTailEnds);
        }
        let terms = first.sub_tlvs.iter().find(|sub| sub.code == TERMS_SUB_TLV).and_then(|sub| sub.value.split_first());
        let (flags, key) =
            terms.and_then(|(flags, rest)| Some((flags, *rest.first_chunk()?))).ok_or(Refusal::NoProbeKey)?;
        Ok(Self {
            requester: attributes.as_path().origin(),
            tail_end,
            kinds: TUNNEL_TYPES.into_iter().filter(|&kind| tunnels.iter().any(|tunnel| tunnel.kind == kind)).collect(),
            purpose: if flags & MEASURE_FLAG == 0 { Purpose::Carry } else { Purpose::Measure },
            key: ProbeKey(key),
            head_ends: Report::all_in(first).take(MAX_HEAD_ENDS).map(|report| report.router).collect(),
        })
    }
}

impl Answer {
    /// With an empty AS path.
    pub fn attributes(&self) -> Result<Attributes, TooLong> {
        let tunnel = |report: &Report| {
            let mut tunnel = Tunnel::new(report.kind, Endpoint::Address(self.tail_end));
            tunnel.sub_tlvs.push(report.sub_tlv());
            tunnel
        };
        let mut attributes = Attributes::new(Origin::Igp);
        attributes.set_tunnels(&self.reports.iter().map(tunnel).collect::<Vec<_>>())?;
        Ok(attributes)
    }

    pub fn decode(attributes: &Attributes, tail_end: IpAddr) -> Self {
        Self { tail_end, reports: attributes.tunnels().iter().flat_map(Report::all_in).take(MAX_HEAD_ENDS).collect() }
    }
}

impl Report {
    pub fn refusal(router: IpAddr, refusal: Refusal) -> Self {
        Self { router, kind: TUNNEL_TYPES[0], state: State::Refused(refusal), distance: 0, round_trip: None }
    }

    /// Whether the router sends packets into the tunnel, or is about to.
    pub fn is_head_end(&self) -> bool {
        !matches!(self.state, State::Refused(_) | State::Able)
    }

    fn sub_tlv(&self) -> SubTlv {
        let state = STATES.iter().position(|&state| state == self.state).map_or(0, |at| at as u8 + 1);
        let reason = if let State::Refused(refusal) = self.state { refusal.code() } else { 0 };
        let micros = self.round_trip.map_or(0, |time| time.as_micros().clamp(1, u32::MAX.into()) as u32);
        let mut value = [&[state, reason, self.distance][..], &micros.to_be_bytes()].concat();
        match self.router {
            IpAddr::V4(address) => value.extend(address.octets()),
            IpAddr::V6(address) => value.extend(address.octets()),
        }
        SubTlv { code: REPORT_SUB_TLV, value }
    }

    fn all_in(tunnel: &Tunnel) -> impl Iterator<Item = Self> {
        tunnel.sub_tlvs.iter().filter(|sub| sub.code == REPORT_SUB_TLV).filter_map(|sub| {
            let (&[state, reason, distance, ref micros @ ..], address) = sub.value.split_first_chunk::<7>()?;
            let ipv6 = || <[u8; 16]>::try_from(address).map(IpAddr::from);
            Some(Self {
                router: <[u8; 4]>::try_from(address).map(IpAddr::from).or_else(|_| ipv6()).ok()?,
                kind: tunnel.kind,
                state: match state.checked_sub(1) {
                    None => State::Refused(Refusal::from_code(reason)),
                    Some(at) => *STATES.get(usize::from(at))?,
                },
                distance,
                round_trip: Some(Duration::from_micros(u32::from_be_bytes(*micros).into())).filter(|t| !t.is_zero()),
            })
        })
    }
}

/// The tail-end as the next hop of a tunnel route. In IPv6's family an IPv4 address is mapped (RFC 4798 §2).
pub fn next_hop(key: RouteKey, tail_end: IpAddr) -> NextHop {
    NextHop::new(match (key.prefix, tail_end) {
        (IpNet::V6(_), IpAddr::V4(address)) => address.to_ipv6_mapped().into(),
        _ => tail_end,
    })
}
