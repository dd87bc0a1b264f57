//! Asks the kernel what it holds for one prefix.
//!
//! Netlink has no request for that: it looks up an address, or dumps a table, which takes most of a second when the
//! table is full. So addresses within the prefix are looked up, stepping over each more specific route, until one shows
//! the prefix or its absence. Only where that cannot decide is the table dumped.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::netlink::message::Family;
use crate::netlink::nexthop::{self, Nexthop};
use crate::netlink::route::{self, Route, Via};
use crate::netlink::socket::Socket;
use crate::{Hop, Protocol, RouteKind, TableId};

/// Enough to step over every /24 of a /12, in a few milliseconds.
const MAX_PROBES: usize = 4096;

/// A route as the kernel holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub protocol: Protocol,
    pub metric: u32,
    pub kind: RouteKind,
    pub hops: Vec<Hop>,
}

/// The route that `table` prefers for exactly `prefix`, whoever installed it. Needs no privileges.
pub fn lookup(table: TableId, prefix: IpNet) -> io::Result<Option<KernelRoute>> {
    let prefix = prefix.trunc();
    let mut socket = Socket::open()?;
    let route = match probe(&mut socket, table, prefix) {
        Some(answer) => answer,
        None => search(table, prefix)?,
    };
    Ok(route.map(|route| {
        let find = |id| Some(socket.collect(|request| nexthop::get(request, id), Nexthop::parse).ok()?.pop()?.shape);
        let hops = match route.via {
            Via::Object(id) => nexthop::hops(id, find),
            Via::Hops(hops) => hops.into_vec(),
        };
        KernelRoute { protocol: route.protocol, metric: route.key.metric, kind: route.kind, hops }
    }))
}

/// The answer, if address lookups can give it.
fn probe(socket: &mut Socket, table: TableId, prefix: IpNet) -> Option<Option<Route>> {
    let mut address = prefix.network();
    for _ in 0..MAX_PROBES {
        // The kernel answers for the unspecified address without looking in a table.
        let mut covered = IpNet::from(address);
        if !address.is_unspecified() {
            match socket.collect(|request| route::best_match(request, address), Route::parse) {
                Ok(mut routes) => {
                    let route = routes.pop()?;
                    if route.key.table == table && route.key.prefix.contains(&prefix) {
                        return Some((route.key.prefix == prefix).then_some(route));
                    }
                    if route.key.table != table && route.key.table != TableId::LOCAL {
                        return None;
                    }
                    covered = route.key.prefix;
                }
                // Every lookup ends in the main table, but it need not pass through another.
                Err(refusal) => return (refusal.errno == libc::ENETUNREACH && table == TableId::MAIN).then_some(None),
            }
        }
        address = after(covered).filter(|next| prefix.contains(next))?;
    }
    None
}

fn after(prefix: IpNet) -> Option<IpAddr> {
    Some(match prefix.broadcast() {
        IpAddr::V4(last) => Ipv4Addr::from_bits(last.to_bits().checked_add(1)?).into(),
        IpAddr::V6(last) => Ipv6Addr::from_bits(last.to_bits().checked_add(1)?).into(),
    })
}

/// Dumps the table as far as the prefix. The kernel lists a prefix's routes in its order of preference.
fn search(table: TableId, prefix: IpNet) -> io::Result<Option<Route>> {
    let mut socket = Socket::open()?;
    route::dump(&mut socket.requests, Family::of(prefix.addr()), None, Some(table));
    socket.send()?;
    let mut found = None;
    loop {
        let more = socket.read_answer(|message| {
            if found.is_none() {
                found = Route::parse(message).filter(|route| route.key.prefix == prefix && route.key.is_general());
            }
        });
        match more {
            Ok(true) if found.is_none() => {}
            Err(refusal) if refusal.errno != libc::ENOENT => return Err(refusal.into()),
            _ => return Ok(found),
        }
    }
}
