//! Nexthop object messages.

use std::net::IpAddr;

use super::message::{self, ACK, DUMP, Family, Message, Requests, address, u16_at, u32_at};
use super::route::ONLINK;
use crate::{Hop, IfIndex, Protocol};

pub(crate) const NEW: u16 = 104;
pub(crate) const DELETE: u16 = 105;
const GET: u16 = 106;

const FIXED_LEN: usize = 8;
const ID: u16 = 1;
const GROUP: u16 = 2;
const GROUP_TYPE: u16 = 3;
const INTERFACE: u16 = 5;
const GATEWAY: u16 = 6;
const ENCAP_TYPE: u16 = 7;
const ENCAP: u16 = 8;
const RESILIENCE: u16 = 12;
const MEMBER_LEN: usize = 8;

const RESILIENT: u16 = 1;
const BUCKETS: u16 = 1;
const IDLE_TIMER: u16 = 2;

/// From `linux/lwtunnel.h`. The attributes have the same numbers for both families.
const ENCAP_IP: u16 = 2;
const ENCAP_IP6: u16 = 4;
const OUTER_ID: u16 = 1;
const OUTER_DESTINATION: u16 = 2;
const OUTER_SOURCE: u16 = 3;
const OUTER_HOP_LIMIT: u16 = 4;
const OUTER_FLAGS: u16 = 6;
pub(crate) const WITH_CHECKSUM: u16 = 1;
pub(crate) const WITH_KEY: u16 = 4;
pub(super) const OUTER_TTL: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NexthopId(pub(crate) u32);

/// The members of a group, with their weights.
pub(crate) type Members = Vec<(NexthopId, u16)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Single(Hop),
    Encapsulating(Hop, Encapsulation),
    /// With its number of buckets, if it is resilient.
    Group(Members, Option<u16>),
    /// A blackhole, or a bridge's forwarding entry.
    Nowhere,
}

/// The outer header that a tunnel device is to add.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encapsulation {
    pub(crate) carries: Family,
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) id: u64,
    pub(crate) flags: u16,
}

impl Encapsulation {
    fn parse(carries: u8, kind: &[u8], outer: &[u8]) -> Option<Self> {
        u16_at(kind, 0).filter(|kind| [ENCAP_IP, ENCAP_IP6].contains(kind))?;
        let find = |wanted| message::find(outer, wanted);
        Some(Self {
            carries: Family::parse(carries)?,
            source: address(find(OUTER_SOURCE)?)?,
            destination: address(find(OUTER_DESTINATION)?)?,
            id: u64::from_be_bytes(*find(OUTER_ID)?.first_chunk()?),
            flags: u16::from_be_bytes(*find(OUTER_FLAGS)?.first_chunk()?),
        })
    }

    fn write(&self, requests: &mut Requests) {
        let kind = if self.destination.is_ipv4() { ENCAP_IP } else { ENCAP_IP6 };
        requests.attribute(ENCAP_TYPE, &kind.to_ne_bytes()).nested(ENCAP, |outer| {
            outer
                .attribute(OUTER_ID, &self.id.to_be_bytes())
                .address(OUTER_DESTINATION, self.destination)
                .address(OUTER_SOURCE, self.source)
                .attribute(OUTER_HOP_LIMIT, &[OUTER_TTL])
                .attribute(OUTER_FLAGS, &self.flags.to_be_bytes())
        });
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Nexthop {
    pub(crate) id: NexthopId,
    pub(crate) protocol: Protocol,
    pub(crate) shape: Shape,
}

impl Nexthop {
    pub(crate) fn parse(message: Message<'_>) -> Option<Self> {
        if !matches!(message.kind, NEW | DELETE) {
            return None;
        }
        let (fixed, rest) = message.body.split_first_chunk::<FIXED_LEN>()?;
        let find = |wanted| message::find(rest, wanted);
        let shape = if let Some(members) = find(GROUP) {
            let member = |bytes: &[u8]| {
                Some((NexthopId(u32_at(bytes, 0)?), u16::from_le_bytes([bytes[4], bytes[5]]).saturating_add(1)))
            };
            let buckets = find(RESILIENCE).and_then(|resilience| u16_at(message::find(resilience, BUCKETS)?, 0));
            Shape::Group(members.chunks_exact(MEMBER_LEN).filter_map(member).collect(), buckets)
        } else if let Some(interface) = find(INTERFACE) {
            let hop = Hop {
                gateway: find(GATEWAY).and_then(address),
                interface: IfIndex(u32_at(interface, 0)?),
                weight: 1,
                onlink: u32_at(fixed, 4)? & ONLINK != 0,
            };
            let outer = find(ENCAP).and_then(|outer| Encapsulation::parse(fixed[0], find(ENCAP_TYPE)?, outer));
            outer.map_or(Shape::Single(hop), |outer| Shape::Encapsulating(hop, outer))
        } else {
            Shape::Nowhere
        };
        Some(Self { id: NexthopId(u32_at(find(ID)?, 0)?), protocol: Protocol(fixed[2]), shape })
    }

    /// Asks to create or replace this object, as `flags` say.
    pub(crate) fn write(&self, requests: &mut Requests, flags: u16) {
        let mut fixed = [0, 0, self.protocol.0, 0, 0, 0, 0, 0];
        if let Shape::Single(hop) = &self.shape {
            fixed[0] = hop.gateway.map_or(Family::V4, Family::of) as u8;
            fixed[4..].copy_from_slice(&if hop.onlink { ONLINK } else { 0 }.to_ne_bytes());
        }
        if let Shape::Encapsulating(_, outer) = &self.shape {
            fixed[0] = outer.carries as u8;
        }
        requests.begin(NEW, flags | ACK, &fixed).number(ID, self.id.0);
        match &self.shape {
            Shape::Single(hop) => {
                requests.number(INTERFACE, hop.interface.0);
                if let Some(gateway) = hop.gateway {
                    requests.address(GATEWAY, gateway);
                }
            }
            Shape::Encapsulating(hop, outer) => outer.write(requests.number(INTERFACE, hop.interface.0)),
            Shape::Group(members, buckets) => {
                let member =
                    |(id, weight): &(NexthopId, u16)| [id.0.to_ne_bytes(), u32::from(weight - 1).to_le_bytes()];
                requests.attribute(GROUP, &members.iter().flat_map(member).flatten().collect::<Vec<_>>());
                if let Some(buckets) = buckets {
                    requests.attribute(GROUP_TYPE, &RESILIENT.to_ne_bytes()).nested(RESILIENCE, |resilience| {
                        resilience.attribute(BUCKETS, &buckets.to_ne_bytes()).number(IDLE_TIMER, 0)
                    });
                }
            }
            Shape::Nowhere => {}
        }
    }
}

/// The hops behind an object, given a way to find objects.
pub(crate) fn hops(id: NexthopId, mut find: impl FnMut(NexthopId) -> Option<Shape>) -> Vec<Hop> {
    match find(id) {
        Some(Shape::Single(hop) | Shape::Encapsulating(hop, _)) => vec![hop],
        Some(Shape::Group(mut members, buckets)) => {
            // The kernel rounds the upper end of each member's range of buckets. One that is left none takes no flow.
            let (total, mut sum) = (members.iter().map(|(_, weight)| u64::from(*weight)).sum::<u64>(), 0);
            let bound = |sum: u64| buckets.map_or(sum, |buckets| (u64::from(buckets) * sum + total / 2) / total);
            for (_, weight) in &mut members {
                let below = bound(sum);
                sum += u64::from(*weight);
                *weight = if bound(sum) == below { 0 } else { *weight };
            }
            let hop = |(id, weight)| match find(id)? {
                Shape::Single(hop) | Shape::Encapsulating(hop, _) => Some(Hop { weight, ..hop }),
                _ => None,
            };
            members.into_iter().filter_map(hop).collect()
        }
        Some(Shape::Nowhere) | None => Vec::new(),
    }
}

pub(crate) fn dump(requests: &mut Requests) {
    requests.begin(GET, DUMP, &[0; FIXED_LEN]);
}

pub(crate) fn get(requests: &mut Requests, id: NexthopId) {
    requests.begin(GET, ACK, &[0; FIXED_LEN]).number(ID, id.0);
}

pub(crate) fn delete(requests: &mut Requests, id: NexthopId) {
    requests.begin(DELETE, ACK, &[0; FIXED_LEN]).number(ID, id.0);
}
