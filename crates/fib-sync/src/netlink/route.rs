//! Route messages.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY, RTA_SRC, RTA_TABLE};
use libc::{RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE};
use smallvec::SmallVec;

use super::message::{ACK, DUMP, Family, Message, Requests, address, attributes, records, short_length, u32_at};
use super::nexthop::NexthopId;
use crate::{Hop, IfIndex, Protocol, RouteKind, TableId};

pub(crate) const FIXED_LEN: usize = 12;
const HOP_FIXED_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_NH_ID: u16 = 30;

const DEAD: u32 = 1;
pub(crate) const ONLINK: u32 = 4;
const CLONED: u32 = 0x200;
const LOOKUP_TABLE: u32 = 0x1000;
const FIB_MATCH: u32 = 0x2000;

/// What names a route in a request. The kernel allows several routes under one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) table: TableId,
    pub(crate) prefix: IpNet,
    pub(crate) metric: u32,
    pub(crate) tos: u8,
    pub(crate) source: Option<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Via {
    Object(NexthopId),
    /// Without those that the kernel calls dead.
    Hops(SmallVec<[Hop; 1]>),
}

/// What a route of ours does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Forward(NexthopId),
    /// A route type that needs no nexthop.
    Fixed(u8),
}

impl Action {
    pub(crate) fn object(self) -> Option<NexthopId> {
        match self {
            Self::Forward(id) => Some(id),
            Self::Fixed(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) key: Key,
    pub(crate) protocol: Protocol,
    pub(crate) kind: RouteKind,
    pub(crate) via: Via,
    /// `None` if it has gateways of its own, as no route of ours does.
    pub(crate) action: Option<Action>,
    /// It carries a source address, an MTU or the like.
    pub(crate) has_options: bool,
}

impl Route {
    /// Reads an IPv4 or IPv6 route. Cached exceptions, such as a path's MTU, are not routes.
    pub(crate) fn parse(message: Message<'_>) -> Option<Self> {
        if !matches!(message.kind, RTM_NEWROUTE | RTM_DELROUTE) {
            return None;
        }
        let (fixed, rest) = message.body.split_first_chunk::<FIXED_LEN>()?;
        let [family, length, source_length, tos, table, protocol, _, kind, ..] = *fixed;
        let flags = u32_at(fixed, 8).filter(|flags| flags & CLONED == 0)?;
        let prefix = IpNet::new(Family::parse(family)?.unspecified(), length).ok()?;
        let mut key = Key { table: TableId(table.into()), prefix, metric: 0, tos, source: None };
        let (mut object, mut interface, mut multipath, mut has_options) = (None, None, &[][..], false);
        for (kind, value) in attributes(rest) {
            match kind {
                RTA_DST => key.prefix = IpNet::new(address(value)?, length).ok()?,
                RTA_SRC => key.source = IpNet::new(address(value)?, source_length).ok(),
                RTA_TABLE => key.table = TableId(u32_at(value, 0)?),
                RTA_PRIORITY => key.metric = u32_at(value, 0)?,
                RTA_NH_ID => object = u32_at(value, 0),
                RTA_OIF => interface = u32_at(value, 0),
                RTA_MULTIPATH => multipath = value,
                RTA_METRICS | RTA_PREFSRC => has_options = true,
                _ => {}
            }
        }
        let via = match (object, interface) {
            (Some(id), _) => Via::Object(NexthopId(id)),
            (None, Some(interface)) => Via::Hops(hop(interface, flags, 1, rest).into_iter().collect()),
            (None, None) => {
                let parse = |record: &[u8]| {
                    hop(u32_at(record, 4)?, record[2].into(), u16::from(record[3]) + 1, &record[HOP_FIXED_LEN..])
                };
                Via::Hops(records(multipath, HOP_FIXED_LEN, short_length).filter_map(parse).collect())
            }
        };
        let action = object.map(|id| Action::Forward(NexthopId(id)));
        let action = action.or((kind != libc::RTN_UNICAST).then_some(Action::Fixed(kind)));
        let kind = match kind {
            libc::RTN_UNICAST => RouteKind::Unicast,
            libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => RouteKind::Discard,
            libc::RTN_THROW => RouteKind::Throw,
            _ => RouteKind::Other,
        };
        Some(Self { key, protocol: Protocol(protocol), kind, via, action, has_options })
    }

    pub(crate) fn object(&self) -> Option<NexthopId> {
        self.action.and_then(Action::object)
    }
}

fn hop(interface: u32, flags: u32, weight: u16, rest: &[u8]) -> Option<Hop> {
    let gateway = attributes(rest).find_map(|(kind, value)| match kind {
        RTA_GATEWAY => address(value),
        RTA_VIA => address(value.get(2..)?),
        _ => None,
    });
    (flags & DEAD == 0).then_some(Hop { gateway, interface: IfIndex(interface), weight, onlink: flags & ONLINK != 0 })
}

impl Key {
    /// Whether the route serves all traffic to its prefix, and not only that of some sources or types of service.
    pub(crate) fn is_general(&self) -> bool {
        self.tos == 0 && self.source.is_none()
    }

    pub(crate) fn add(&self, requests: &mut Requests, flags: u16, protocol: Protocol, action: Action) {
        let kind = if let Action::Fixed(kind) = action { kind } else { libc::RTN_UNICAST };
        self.begin(requests, RTM_NEWROUTE, flags, [protocol.0, libc::RT_SCOPE_UNIVERSE, kind]);
        if let Some(object) = action.object() {
            requests.number(RTA_NH_ID, object.0);
        }
    }

    /// Asks to delete the first route under this key that has the protocol, and the object if one is given.
    pub(crate) fn delete(&self, requests: &mut Requests, protocol: Protocol, object: Option<NexthopId>) {
        self.begin(requests, RTM_DELROUTE, 0, [protocol.0, libc::RT_SCOPE_NOWHERE, libc::RTN_UNSPEC]);
        if let Some(object) = object {
            requests.number(RTA_NH_ID, object.0);
        }
    }

    fn begin(&self, requests: &mut Requests, request: u16, flags: u16, [protocol, scope, kind]: [u8; 3]) {
        let (family, length) = (Family::of(self.prefix.addr()) as u8, self.prefix.prefix_len());
        let source_length = self.source.map_or(0, |source| source.prefix_len());
        requests
            .begin(request, flags, &[family, length, source_length, self.tos, 0, protocol, scope, kind, 0, 0, 0, 0])
            .address(RTA_DST, self.prefix.addr())
            .number(RTA_TABLE, self.table.0)
            .number(RTA_PRIORITY, self.metric);
        if let Some(source) = self.source {
            requests.address(RTA_SRC, source.addr());
        }
    }
}

/// Asks for the routes of a family, narrowed by the kernel to one protocol or table if given.
pub(crate) fn dump(requests: &mut Requests, family: Family, protocol: Option<Protocol>, table: Option<TableId>) {
    let protocol = protocol.unwrap_or(Protocol::UNSPECIFIED);
    requests.begin(RTM_GETROUTE, DUMP, &[family as u8, 0, 0, 0, 0, protocol.0, 0, 0, 0, 0, 0, 0]);
    if let Some(table) = table {
        requests.number(RTA_TABLE, table.0);
    }
}

/// Asks for the route that a packet to `destination` would follow.
pub(crate) fn best_match(requests: &mut Requests, destination: IpAddr) {
    let mut fixed = [0; FIXED_LEN];
    fixed[0] = Family::of(destination) as u8;
    fixed[1] = IpNet::from(destination).prefix_len();
    // IPv6 always names the true table, and refuses the flag that asks for it.
    let flags = if destination.is_ipv4() { FIB_MATCH | LOOKUP_TABLE } else { FIB_MATCH };
    fixed[8..].copy_from_slice(&flags.to_ne_bytes());
    requests.begin(RTM_GETROUTE, ACK, &fixed).address(RTA_DST, destination);
}
