//! Nexthop object messages.

use super::message::{ACK, DUMP, Family, Message, Requests, address, attributes, u32_at};
use super::route::ONLINK;
use crate::{Hop, IfIndex, Protocol};

pub(crate) const NEW: u16 = 104;
pub(crate) const DELETE: u16 = 105;
const GET: u16 = 106;

const FIXED_LEN: usize = 8;
const ID: u16 = 1;
const GROUP: u16 = 2;
const INTERFACE: u16 = 5;
const GATEWAY: u16 = 6;
const MEMBER_LEN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NexthopId(pub(crate) u32);

/// The members of a group, with their weights.
pub(crate) type Members = Vec<(NexthopId, u16)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Single(Hop),
    Group(Members),
    /// A blackhole, or a bridge's forwarding entry.
    Nowhere,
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
        let find = |wanted| attributes(rest).find_map(|(kind, value)| (kind == wanted).then_some(value));
        let shape = if let Some(members) = find(GROUP) {
            let member = |bytes: &[u8]| {
                Some((NexthopId(u32_at(bytes, 0)?), u16::from_le_bytes([bytes[4], bytes[5]]).saturating_add(1)))
            };
            Shape::Group(members.chunks_exact(MEMBER_LEN).filter_map(member).collect())
        } else if let Some(interface) = find(INTERFACE) {
            Shape::Single(Hop {
                gateway: find(GATEWAY).and_then(address),
                interface: IfIndex(u32_at(interface, 0)?),
                weight: 1,
                onlink: u32_at(fixed, 4)? & ONLINK != 0,
            })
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
        requests.begin(NEW, flags | ACK, &fixed).number(ID, self.id.0);
        match &self.shape {
            Shape::Single(hop) => {
                requests.number(INTERFACE, hop.interface.0);
                if let Some(gateway) = hop.gateway {
                    requests.address(GATEWAY, gateway);
                }
            }
            Shape::Group(members) => {
                let member =
                    |(id, weight): &(NexthopId, u16)| [id.0.to_ne_bytes(), u32::from(weight - 1).to_le_bytes()];
                requests.attribute(GROUP, &members.iter().flat_map(member).flatten().collect::<Vec<_>>());
            }
            Shape::Nowhere => {}
        }
    }
}

/// The hops behind an object, given a way to find objects.
pub(crate) fn hops(id: NexthopId, mut find: impl FnMut(NexthopId) -> Option<Shape>) -> Vec<Hop> {
    match find(id) {
        Some(Shape::Single(hop)) => vec![hop],
        Some(Shape::Group(members)) => {
            let hop = |(id, weight)| match find(id)? {
                Shape::Single(hop) => Some(Hop { weight, ..hop }),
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
