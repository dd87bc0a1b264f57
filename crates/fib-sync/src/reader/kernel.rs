//! A copy of what the kernel holds apart from our own routes, and the questions that BGP asks of it.
//!
//! Our own routes are left out on purpose: a next hop can then never resolve through a route that depends on it
//! (RFC 4271 §9.1.2.1). A link's state is checked when a question is asked, so a link that falls takes its routes out
//! of every answer at once, before any dump confirms that they are gone.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

use super::foreign::{Action, ForeignRoutes, Position};
use super::interface::is_link_local;
use crate::netlink::nexthop::{self, Nexthop, NexthopId, Shape};
use crate::netlink::route::{Route, Via};
use crate::{Gateway, Hop, IfIndex, Interface, Protocol, RouteKind};

/// News from a [`Monitor`](crate::Monitor). Pass each to [`Kernel::apply`], in order.
#[derive(Clone, Debug)]
pub struct Event(pub(super) News);

#[derive(Clone, Debug)]
pub(super) enum News {
    Interface(IfIndex, Option<Interface>),
    Nexthop(NexthopId, Option<Shape>),
    AllNexthops(Vec<Nexthop>),
    RouteAdded(Route, Position),
    RouteRemoved(Route),
    /// Every route that still exists will be added again before `DumpEnded`.
    DumpBegan,
    DumpEnded,
}

/// Which answers an event may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changed {
    Nothing,
    /// The sources of this prefix, and the resolution of addresses within it.
    Prefix(IpNet),
    Everything,
}

/// How a next hop is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolution {
    /// The metric of the route that leads there, or 0 if it is connected.
    pub metric: u32,
    pub connected: bool,
    /// The length of the route that leads there.
    pub prefix_len: u8,
    /// Sorted, and never empty.
    pub gateways: Vec<Gateway>,
}

/// A reason to redistribute a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A global address on an interface that is up.
    Connected(IfIndex),
    /// A route that forwards over a link that is up, or that discards.
    Route { protocol: Protocol, metric: u32 },
}

#[derive(Default)]
pub struct Kernel {
    interfaces: BTreeMap<IfIndex, Interface>,
    nexthops: HashMap<NexthopId, Shape>,
    routes: ForeignRoutes,
}

impl Kernel {
    pub fn apply(&mut self, event: Event) -> Changed {
        let (changed, extent) = match event.0 {
            News::Interface(index, Some(interface)) => {
                (self.interfaces.insert(index, interface.clone()) != Some(interface), Changed::Everything)
            }
            News::Interface(index, None) => (self.interfaces.remove(&index).is_some(), Changed::Everything),
            News::Nexthop(id, Some(shape)) => {
                (self.nexthops.insert(id, shape.clone()) != Some(shape), Changed::Everything)
            }
            News::Nexthop(id, None) => (self.nexthops.remove(&id).is_some(), Changed::Everything),
            News::AllNexthops(all) => {
                let all = all.into_iter().map(|nexthop| (nexthop.id, nexthop.shape)).collect();
                (std::mem::replace(&mut self.nexthops, all) != self.nexthops, Changed::Everything)
            }
            News::RouteAdded(route, position) => {
                let extent = Changed::Prefix(route.key.prefix);
                (self.routes.add(route, position), extent)
            }
            News::RouteRemoved(route) => {
                let extent = Changed::Prefix(route.key.prefix);
                (self.routes.remove(route), extent)
            }
            News::DumpBegan => {
                self.routes.doubt_all();
                return Changed::Nothing;
            }
            News::DumpEnded => (self.routes.remove_doubted(), Changed::Everything),
        };
        if changed { extent } else { Changed::Nothing }
    }

    pub fn interface(&self, index: IfIndex) -> Option<&Interface> {
        self.interfaces.get(&index)
    }

    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values()
    }

    pub fn interface_named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.values().find(|interface| interface.name == name)
    }

    /// The first interface that has `local` as an address.
    pub fn interface_with(&self, local: IpAddr) -> Option<&Interface> {
        self.interfaces.values().find(|interface| interface.has(local))
    }

    /// Whether the address is this machine's own. A link-local one counts only on the interface `scope`, if given.
    pub fn is_local(&self, address: IpAddr, scope: Option<IfIndex>) -> bool {
        match scope.filter(|_| is_link_local(address)) {
            Some(scope) => self.interface(scope).is_some_and(|interface| interface.has(address)),
            None => self.interface_with(address).is_some(),
        }
    }

    /// Finds the gateways toward a next hop by longest match, passing over routes whose links are all down.
    ///
    /// `scope` is the interface on which the next hop was learned. An IPv6 link-local address needs it, and it decides
    /// among interfaces that share a connected prefix. The default route counts only with `via_default`. A discarding
    /// route gives `None`, and so does an address of our own, which [`is_local`](Self::is_local) tells apart.
    pub fn resolve(&self, address: IpAddr, scope: Option<IfIndex>, via_default: bool) -> Option<Resolution> {
        if address.is_unspecified() || address.is_multicast() || address.is_loopback() || self.is_local(address, scope)
        {
            return None;
        }
        let connected = |interface, prefix_len| Resolution {
            prefix_len,
            metric: 0,
            connected: true,
            gateways: vec![Gateway { address, interface, weight: 1, onlink: false }],
        };
        if address.is_ipv6() && is_link_local(address) {
            return scope.filter(|scope| self.is_up(*scope)).map(|interface| connected(interface, 64));
        }
        for prefix in self.routes.covering(address.into()).into_iter().rev() {
            if prefix.prefix_len() == 0 && !via_default {
                break;
            }
            let Some(best) = self.routes.get(prefix).find(|action| self.is_active(action)) else { continue };
            if best.kind == RouteKind::Discard {
                return None;
            }
            if let Some(interface) = self.connected_to(best) {
                let mut all = self.routes.get(prefix).filter_map(|action| self.connected_to(action));
                let scoped = all.find(|interface| Some(*interface) == scope);
                return match (scoped, scope) {
                    (None, Some(_)) if is_link_local(address) => None,
                    _ => Some(connected(scoped.unwrap_or(interface), prefix.prefix_len())),
                };
            }
            let parts = self.routes.get(prefix).filter(|action| *action == best || action.is_sibling(best, prefix));
            let mut gateways: Vec<_> = parts
                .flat_map(|action| self.live_hops(action))
                .map(|hop| Gateway {
                    address: hop.gateway.unwrap_or(address),
                    interface: hop.interface,
                    weight: hop.weight,
                    onlink: hop.onlink || hop.gateway.is_none(),
                })
                .collect();
            gateways.sort_unstable();
            return Some(Resolution {
                metric: best.metric,
                connected: false,
                prefix_len: prefix.prefix_len(),
                gateways,
            });
        }
        None
    }

    /// The prefixes of others' routes, connected ones included, that are `prefix` or lie inside it, in order.
    pub fn routes_within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.routes.within(prefix)
    }

    /// The longest of others' prefixes that covers an address.
    pub fn longest_match(&self, address: IpAddr) -> Option<IpNet> {
        self.routes.covering(address.into()).pop()
    }

    /// What offers exactly this prefix for redistribution: interfaces, then routes from best to worst.
    pub fn sources(&self, prefix: IpNet) -> Vec<Source> {
        let prefix = prefix.trunc();
        let connected = self.connected().filter(|(own, _)| *own == prefix).map(|(_, source)| source);
        let mut sources: Vec<_> = connected.chain(self.route_sources(prefix)).collect();
        sources.dedup();
        sources
    }

    /// All that can be redistributed. A prefix comes once for each address or route that offers it.
    pub fn all_sources(&self) -> impl Iterator<Item = (IpNet, Source)> {
        let routes = |prefix| self.route_sources(prefix).map(move |source| (prefix, source));
        self.connected().chain(self.routes.prefixes().flat_map(routes))
    }

    fn connected(&self) -> impl Iterator<Item = (IpNet, Source)> {
        self.interfaces.values().filter(|interface| interface.up).flat_map(|interface| {
            interface.global_addresses().map(|address| (address.prefix, Source::Connected(interface.index)))
        })
    }

    fn route_sources(&self, prefix: IpNet) -> impl Iterator<Item = Source> {
        let is_global = !is_link_local(prefix.addr());
        self.routes
            .get(prefix)
            .filter(move |action| is_global && self.connected_to(action).is_none() && self.is_active(action))
            .map(|action| Source::Route { protocol: action.protocol, metric: action.metric })
    }

    fn is_up(&self, index: IfIndex) -> bool {
        self.interface(index).is_some_and(|interface| interface.up)
    }

    fn live_hops(&self, action: &Action) -> Vec<Hop> {
        let mut hops = match &action.via {
            Via::Object(id) => nexthop::hops(*id, |id| self.nexthops.get(&id).cloned()),
            Via::Hops(hops) => hops.to_vec(),
        };
        hops.retain(|hop| self.is_up(hop.interface));
        if hops.iter().all(|hop| hop.weight == 0) {
            hops.iter_mut().for_each(|hop| hop.weight = 1);
        }
        hops.retain(|hop| hop.weight > 0);
        hops
    }

    fn is_active(&self, action: &Action) -> bool {
        match action.kind {
            RouteKind::Unicast => !self.live_hops(action).is_empty(),
            RouteKind::Discard => true,
            RouteKind::Throw | RouteKind::Other => false,
        }
    }

    /// The interface, if this is the route that the kernel made for an address on it and it is up.
    fn connected_to(&self, action: &Action) -> Option<IfIndex> {
        if action.protocol != Protocol::KERNEL || action.kind != RouteKind::Unicast {
            return None;
        }
        self.live_hops(action).first().filter(|hop| hop.gateway.is_none()).map(|hop| hop.interface)
    }
}
