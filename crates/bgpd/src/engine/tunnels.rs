//! Tunnels between the border routers of our AS.
//!
//! A router with `[tunnels]` is both ends. As a tail-end it offers the kinds that its kernel has, admits the known
//! head-ends, and forwards their packets by the RIB's exits alone. As a head-end it reads the others' offers, and
//! reaches each by the best kind that both have. No tunnel is set up or signalled: it is only a way to write a nexthop.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_wire::tunnel::{self as wire, Endpoint, TunnelType};
use fib_sync::{Admission, Delivery, Tunnel, TunnelKind};
use rib::{Hop, Offered};
use tracing::{info, warn};

use super::Engine;
use super::forwarding::{Owner, TunnelUse};
use super::underlay::Underlay;
use crate::api::tunnels::{self as model, TunnelState};
use crate::config::{self, Config};

pub(super) fn tunnel_type(kind: TunnelKind) -> TunnelType {
    match kind {
        TunnelKind::IpInIp => TunnelType::IP_IN_IP,
        TunnelKind::Gre => TunnelType::GRE,
        TunnelKind::VxlanGpe => TunnelType::VXLAN_GPE,
    }
}

/// The kinds that we know among those offered, each with its tail-end.
fn ends(offered: &Offered) -> impl Iterator<Item = (TunnelKind, IpAddr)> {
    offered.tunnels.iter().filter_map(|tunnel| {
        let Some(Endpoint::Address(address)) = tunnel.endpoint else { return None };
        let kind = TunnelKind::ALL.into_iter().find(|&kind| tunnel_type(kind) == tunnel.kind)?;
        config::Tunnels::can_end_at(address).then_some((kind, address))
    })
}

#[derive(Default)]
pub(super) struct Tunnels {
    /// With only the kinds that the kernel has.
    local: Option<config::Tunnels>,
    available: BTreeMap<TunnelKind, bool>,
    offered: Vec<(Hop, Offered)>,
}

impl Tunnels {
    /// The best tunnel to the border that made an offer. Its end must be reached through the interior routes.
    pub(super) fn choose(&self, offered: &Offered, underlay: &Underlay) -> Result<Tunnel, TunnelState> {
        let local = self.local.as_ref().ok_or(TunnelState::NotConfigured)?;
        let pairs = local.kinds.iter().flat_map(|&kind| local.addresses.iter().map(move |&source| (kind, source)));
        let shared = pairs.filter_map(|(kind, source)| {
            let (_, tail_end) =
                ends(offered).find(|(theirs, end)| *theirs == kind && end.is_ipv4() == source.is_ipv4())?;
            Some(Tunnel { kind, source, tail_end, key: None })
        });
        let mut shared = shared.peekable();
        shared.peek().ok_or(TunnelState::NoSharedType)?;
        let mut ours = shared.filter(|tunnel| underlay.kernel.is_local(tunnel.source, None)).peekable();
        ours.peek().ok_or(TunnelState::NoLocalAddress)?;
        ours.find(|tunnel| underlay.reaches(tunnel.tail_end)).ok_or(TunnelState::Unreachable)
    }

    fn head_ends(&self, config: &Config) -> Vec<IpAddr> {
        self.local.as_ref().and_then(|local| local.head_ends.clone()).unwrap_or_else(|| {
            let internal = config.neighbors.iter().filter(|(_, neighbor)| neighbor.relation.is_internal());
            let borders = self.offered.iter().flat_map(|(_, offered)| ends(offered)).map(|(_, address)| address);
            let addresses: BTreeSet<IpAddr> = internal.map(|(key, _)| key.address).chain(borders).collect();
            addresses.into_iter().filter(|&address| config::Tunnels::can_end_at(address)).collect()
        })
    }
}

impl Engine {
    /// Comes before the neighbors' rules are brought in line, since those carry the offer.
    pub(super) fn configure_tunnels(&mut self) {
        let Tunnels { local, available, .. } = &mut self.tunnels;
        let mut wanted = self.config.tunnels.clone().filter(|tunnels| !tunnels.addresses.is_empty());
        if let Some(wanted) = &mut wanted {
            wanted.kinds.retain(|&kind| *available.entry(kind).or_insert_with(|| kind.is_available()));
            let names: Vec<String> = wanted.kinds.iter().map(ToString::to_string).collect();
            if names.is_empty() {
                warn!("this kernel has a driver for none of the tunnel `types`, so no tunnel is used or accepted");
            } else if local.as_ref().is_none_or(|local| local.kinds != wanted.kinds) {
                info!("tunnels to and from other borders can be {}", names.join(", "));
            }
        }
        *local = wanted;
        self.rib.offer_tunnels(local.as_ref().filter(|local| !local.kinds.is_empty()).map(|local| {
            let at = |kind| local.addresses.iter().map(move |&end| wire::Tunnel::new(kind, Endpoint::Address(end)));
            local.kinds.iter().copied().map(tunnel_type).flat_map(at).collect()
        }));
        self.admit_head_ends();
    }

    /// Takes in any change of what other borders offer.
    pub(super) fn follow_tunnel_offers(&mut self) {
        if let Some(offered) = self.rib.take_offered() {
            self.tunnels.offered = offered;
            self.admit_head_ends();
            self.resolve_again();
        }
    }

    pub(super) fn choose_backup_tunnels(&mut self) {
        let Some(forwarder) = &mut self.forwarder else { return };
        let choose = |(hop, offered): &(Hop, Offered)| Some((*hop, self.tunnels.choose(offered, &self.underlay).ok()?));
        forwarder.to_borders = self.tunnels.offered.iter().filter_map(choose).collect();
        self.rib.set_tunnelled(forwarder.to_borders.keys().copied());
    }

    fn admit_head_ends(&mut self) {
        let Some(forwarder) = &mut self.forwarder else { return };
        let delivery = Delivery::Table(forwarder.exit_table());
        let admission = Some(Admission { head_ends: self.tunnels.head_ends(&self.config), delivery });
        let local = self.tunnels.local.clone().filter(|local| !local.kinds.is_empty());
        let needs =
            local.map(|config::Tunnels { kinds, addresses, mtu, .. }| TunnelUse { kinds, addresses, mtu, admission });
        forwarder.use_tunnels(Owner::Deflection, needs);
    }

    /// One for each border that offers tunnels.
    pub(crate) fn describe_tunnels(&self) -> Vec<model::Tunnel> {
        let (mut rows, head_ends) = (BTreeMap::new(), self.tunnels.head_ends(&self.config));
        for (hop, offered) in &self.tunnels.offered {
            let chosen = self.tunnels.choose(offered, &self.underlay);
            let Some((_, first)) = ends(offered).next() else { continue };
            let remote = chosen.map_or(first, |tunnel| tunnel.tail_end);
            let in_use =
                self.forwarder.iter().flat_map(|forwarder| forwarder.auxiliaries[&Owner::Deflection].tunnels());
            let kinds: BTreeSet<TunnelKind> = ends(offered).map(|(kind, _)| kind).collect();
            let row = rows.entry(remote).or_insert_with(|| model::Tunnel {
                purpose: model::Purpose::Border,
                kind: chosen.ok().map(|tunnel| tunnel.kind.to_string()),
                local: chosen.ok().map(|tunnel| tunnel.source),
                remote,
                state: chosen.err().unwrap_or(TunnelState::Up),
                offered: kinds.iter().map(ToString::to_string).collect(),
                admitted: self.tunnels.local.is_some() && head_ends.contains(&remote),
                links: BTreeSet::new(),
                prefixes: in_use.filter(|tunnel| Ok(*tunnel) == chosen).count(),
            });
            let links = &self.config.te.links;
            row.links.extend(links.of_hop(hop).map(|link| links.model[link].name.clone()));
        }
        rows.into_values().chain(self.describe_peering_tunnels()).collect()
    }
}
