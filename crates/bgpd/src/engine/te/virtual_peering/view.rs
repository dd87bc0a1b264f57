//! The rest of the engine, and the questions that the roles put to it.

use std::net::IpAddr;
use std::sync::LazyLock;

use bgp_wire::tunnel::TunnelType;
use bgp_wire::{Asn, ExtendedCommunity};
use fib_sync::TunnelKind;
use ipnet::IpNet;
use rib::{Rib, SourceId, Validity};
use te::virtual_peering::{Controller, Evidence};
use te::{Arbiter, LinkName};

use crate::config::{self, Config, Tunnels};
use crate::engine::auxiliary::Regular;
use crate::engine::neighbors::{Neighbor, Neighbors};
use crate::engine::tunnels::tunnel_type;
use crate::engine::underlay::Underlay;

pub(super) struct View<'a> {
    pub(super) config: &'a Config,
    pub(super) settings: &'a config::VirtualPeering,
    pub(super) rib: &'a Rib,
    pub(super) underlay: &'a Underlay,
    pub(super) neighbors: &'a Neighbors,
    pub(super) arbiter: &'a Arbiter,
    /// Those that this router can use, the best first.
    pub(super) kinds: Vec<TunnelKind>,
}

/// The defaults ask for nothing and accept nobody.
pub(super) fn settings(config: &Config) -> &config::VirtualPeering {
    static ABSENT: LazyLock<config::VirtualPeering> = LazyLock::new(Default::default);
    config.te.virtual_peering.as_ref().unwrap_or(&ABSENT)
}

pub(super) fn configured_kinds(config: &Config) -> &[TunnelKind] {
    config.tunnels.as_ref().map_or(&TunnelKind::ALL, |tunnels| &tunnels.kinds)
}

impl<'a> View<'a> {
    /// The origin of the native path that traffic to these addresses takes. A default route says nothing of whose
    /// they are.
    pub(super) fn origin_of(&self, addresses: IpNet) -> Option<Asn> {
        let prefix = self.rib.longest_match(addresses).filter(|prefix| prefix.prefix_len() > 0)?;
        self.rib.exits(prefix).next()?.attributes.as_path().origin()
    }

    /// Whether steering routes have taken the place of every native path to an address, as they can in iBGP.
    pub(super) fn is_hidden(&self, address: IpAddr) -> bool {
        let hidden = |prefix| self.rib.exits(prefix).next().is_none() && self.rib.steered_hop(prefix).is_some();
        self.rib.longest_known(address).is_some_and(hidden)
    }

    pub(super) fn evidence(&self, requester: Asn, prefix: IpNet, tail_end: IpAddr) -> Evidence {
        let routed = self.rib.longest_match(prefix) == Some(prefix);
        Evidence {
            origin: self.origin_of(prefix).filter(|_| routed),
            rpki_valid: (!self.config.caches.is_empty())
                .then(|| self.rib.origin_validity(prefix, requester) == Validity::Valid),
            tail_end_route: self.rib.longest_match(tail_end),
        }
    }

    /// What our AS can do. Which kinds other routers have shows only when they are asked.
    pub(super) fn offered_types(&self) -> Vec<TunnelType> {
        let kinds = if self.settings.alone { &self.kinds } else { configured_kinds(self.config) };
        kinds.iter().copied().map(tunnel_type).collect()
    }

    pub(super) fn advertisement(&self) -> Vec<ExtendedCommunity> {
        let controller = |&address| Controller { address, kinds: self.offered_types() };
        self.settings.controllers.iter().map(|address| controller(address).community(self.settings.community)).collect()
    }

    /// What names this router in a refusal.
    pub(super) fn own_name(&self) -> IpAddr {
        self.config.settings.router_id.into()
    }

    pub(super) fn neighbor_of(&self, source: SourceId) -> Option<&'a Neighbor> {
        self.neighbors.all.values().find(|neighbor| neighbor.up.as_ref().is_some_and(|up| up.source == source))
    }

    /// The configured address, or else ours on the session that a route came by.
    pub(super) fn tunnel_source(&self, learnt_from: SourceId, tail_end: IpAddr) -> Option<IpAddr> {
        let session =
            self.neighbor_of(learnt_from).and_then(|neighbor| neighbor.up.as_ref()).map(|up| up.session.local);
        let own =
            session.into_iter().flat_map(|local| self.underlay.own_next_hops(local, false)).map(|hop| hop.address());
        let mut all = self.settings.head_end_addresses.iter().copied().chain(own.map(|address| address.to_canonical()));
        all.find(|&address| address.is_ipv4() == tail_end.is_ipv4() && Tunnels::can_end_at(address))
    }

    /// As far as this router can tell: by its interface, or by its sessions with the link's next hops.
    pub(super) fn is_up(&self, link: &LinkName) -> bool {
        let links = &self.config.te.links;
        let Some(place) = links.model.find(link.as_str()).map(|link| &links.places[link.index()]) else { return false };
        let over_it = |address: &IpAddr| place.next_hops.iter().any(|range| range.contains(address));
        let mut sessions = self.neighbors.all.iter().filter(|(key, _)| over_it(&key.address)).peekable();
        let carrier =
            |name: flow::InterfaceName| self.underlay.kernel.interface_named(name.as_str()).is_some_and(|it| it.up);
        place.interface.is_none_or(carrier)
            && (sessions.peek().is_none() || sessions.any(|(_, neighbor)| neighbor.up.is_some()))
    }

    pub(super) fn regular(&self) -> Regular<'a> {
        Regular { rib: self.rib, kernel: &self.underlay.kernel }
    }
}
