//! The network beneath BGP, as the kernel knows it: how a next hop is reached, and what our own is on a session.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bgp_wire::NextHop;
use fib_sync::{Gateway, IfIndex, Interface, Kernel, Resolution};
use rib::{Hop, Reach, Resolver};

use super::te::Interior;
use crate::config;

pub(super) struct Underlay {
    pub(super) kernel: Kernel,
    /// It comes before the kernel's routes.
    pub(super) interior: Interior,
    /// Without installing, every next hop is taken as reachable.
    install: bool,
    via_default: bool,
}

impl Underlay {
    pub(super) fn new(kernel: Kernel, config: &config::Kernel) -> Self {
        Self { kernel, interior: Interior::default(), install: config.install, via_default: config.resolve_via_default }
    }

    pub(super) fn configure(&mut self, config: &config::Kernel) {
        self.via_default = config.resolve_via_default;
    }

    /// Only routes of others resolve a next hop, so no BGP route can come to depend on itself (RFC 4271 §9.1.2.1).
    fn resolve(&self, hop: &Hop) -> Option<Resolution> {
        let resolve = |address| self.kernel.resolve(address, hop.scope.map(IfIndex), self.via_default);
        let global = resolve(hop.next_hop.address()).filter(|found| found.connected || !hop.direct);
        global.or_else(|| resolve(hop.next_hop.link_local().filter(|_| hop.direct)?.into()))
    }

    /// Whether the interior routes lead to an address of another router.
    pub(super) fn reaches(&self, address: IpAddr) -> bool {
        self.interior.has(address) || self.kernel.resolve(address, None, self.via_default).is_some()
    }

    /// The gateways of several next hops, each with a share of the flows by its bandwidth if all have one, or else an equal one.
    pub(super) fn gateways(&self, hops: &[Hop]) -> Vec<Gateway> {
        /// The weight of the widest: divisible by 1 to 6, and within the 255 that every kernel takes.
        const SHARE: u64 = 240;
        if let Some(gateways) = self.interior.gateways(hops) {
            return gateways;
        }
        let resolved: Vec<(&Hop, Resolution)> =
            hops.iter().filter(|hop| !hop.discard).filter_map(|hop| Some((hop, self.resolve(hop)?))).collect();
        if let [(_, only)] = &resolved[..] {
            return only.gateways.clone();
        }
        let bandwidth = |hop: &Hop| hop.bandwidth.map(|rate| u64::from(rate.get()));
        let widest = resolved.iter().try_fold(0, |widest, (hop, _)| Some(bandwidth(hop)?.max(widest)));
        let equal = if resolved.iter().all(|(_, each)| each.gateways.len() == 1) { 1 } else { SHARE / 4 };
        let mut gateways: Vec<Gateway> = Vec::new();
        for (hop, resolution) in resolved {
            let share = bandwidth(hop).zip(widest).map_or(equal, |(rate, widest)| SHARE * rate / widest) as u32;
            let total: u32 = resolution.gateways.iter().map(|gateway| u32::from(gateway.weight)).sum();
            for gateway in resolution.gateways {
                let weight = (share * u32::from(gateway.weight) / total.max(1)).max(1) as u16;
                match gateways.iter_mut().find(|known| Gateway { weight: gateway.weight, ..**known } == gateway) {
                    Some(known) => known.weight = (known.weight + weight).min(255),
                    None => gateways.push(Gateway { weight, ..gateway }),
                }
            }
        }
        gateways.sort();
        gateways
    }

    /// The interface that a session runs over, judging by our end of it.
    pub(super) fn interface_of(&self, local: SocketAddr) -> Option<&Interface> {
        match local {
            SocketAddr::V6(local) if local.scope_id() != 0 => self.kernel.interface(IfIndex(local.scope_id())),
            _ => self.kernel.interface_with(local.ip()),
        }
    }

    /// Our next hop in each family: the session's own address, or else one of its interface. A neighbor on the same
    /// link gets the link-local address too, if there is one (RFC 2545 §3).
    pub(super) fn own_next_hops(&self, local: SocketAddr, direct: bool) -> Vec<NextHop> {
        let interface = self.interface_of(local);
        let others = interface.into_iter().flat_map(Interface::global_addresses).map(|address| address.local);
        let (mut ipv4, mut ipv6) = (None, None);
        for address in std::iter::once(local.ip()).chain(others) {
            match address {
                IpAddr::V4(address) => ipv4 = ipv4.or(Some(address)),
                IpAddr::V6(address) if !address.is_unicast_link_local() => ipv6 = ipv6.or(Some(address)),
                IpAddr::V6(_) => {}
            }
        }
        let link_local = match local.ip() {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
            _ => interface.and_then(Interface::link_local).filter(|_| direct),
        };
        let ipv6 = match (ipv6, link_local) {
            (global, Some(link_local)) => {
                Some(NextHop::with_link_local(global.unwrap_or(Ipv6Addr::UNSPECIFIED), link_local))
            }
            (global, None) => {
                global.or(ipv4.map(|ipv4| ipv4.to_ipv6_mapped())).map(|address| NextHop::new(address.into()))
            }
        };
        ipv4.map(|address| NextHop::new(address.into())).into_iter().chain(ipv6).collect()
    }
}

impl Resolver for Underlay {
    fn reach(&self, hop: &Hop) -> Option<Reach> {
        let found = |Resolution { metric, prefix_len, .. }| Reach { metric, prefix_len };
        if self.install && !self.interior.leads_to(hop) { self.resolve(hop).map(found) } else { Some(Reach::ASSURED) }
    }
}
