//! Finds the ways by which a prefix could be deflected, and what bars the others.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp_wire::Role;
use fib_sync::{Family, Gateway, Member, Tunnel};
use ipnet::IpNet;
use rib::{Exit, Hop, Offered, Status};
use te::deflection::{Audience, Choices, Routes, Toward};
use te::{LinkId, LinkSet, Steering};

use crate::api::deflection::{Prospect, Prospects};
use crate::api::tunnels::TunnelState;
use crate::engine::auxiliary::Regular;
use crate::engine::neighbors::Neighbors;
use crate::engine::tunnels::Tunnels;
use crate::engine::underlay::Underlay;
use crate::exits::Exits;

#[derive(Debug, thiserror::Error)]
enum Obstacle {
    #[error("its route leaves by no [[link]] of this machine")]
    Elsewhere,
    #[error("the configuration excludes or pins it")]
    Reserved,
    #[error("a route of the kernel or of another program takes precedence")]
    Foreign,
    #[error("too many more specific routes lie inside it")]
    Crowded,
    #[error("the link has no `interface`, so its load is not known")]
    Unsensed,
    #[error("the border router that has the path offers no tunnel")]
    NoOffer,
    #[error("{0}")]
    Tunnel(TunnelState),
    #[error("the border router that has the path prefers another of its links")]
    SecondExit,
    #[error("peers or providers may send us this prefix's traffic, and the neighbor is not known to be a customer")]
    Valley,
}

enum Way {
    Direct(Hop),
    Tunnelled(Tunnel),
}

struct Ways {
    home: LinkSet,
    audience: Audience,
    /// By the best path over each link.
    links: BTreeMap<LinkId, (Result<Way, Obstacle>, Toward)>,
}

#[derive(Clone, Copy)]
pub(in crate::engine::te) struct Survey<'a> {
    pub(in crate::engine::te) exits: Exits<'a>,
    pub(in crate::engine::te) underlay: &'a Underlay,
    pub(in crate::engine::te) neighbors: &'a Neighbors,
    pub(in crate::engine::te) tunnels: &'a Tunnels,
}

impl Routes for Survey<'_> {
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        let prefix = self.exits.rib.longest_match(address)?;
        let foreign = self.underlay.kernel.longest_match(address);
        foreign.is_none_or(|foreign| foreign.prefix_len() < prefix.prefix_len()).then_some(prefix)
    }

    fn choices(&self, prefix: IpNet) -> Option<Choices> {
        let Ways { home, audience, links } = self.ways(prefix).ok()?;
        let open = links.into_iter().filter(|(_, (way, _))| way.is_ok());
        Some(Choices::new(home, audience, open.map(|(link, (_, toward))| (link, toward))))
    }
}

impl Survey<'_> {
    /// The members of a deflected prefix's group. A share that has become impossible is left out, even in a pause.
    pub(super) fn members(&self, steering: &Steering) -> Vec<Member> {
        let (Ok(ways), mut members) = (self.ways(steering.prefix), Vec::new()) else { return Vec::new() };
        for (share, weight) in steering.shares.iter().map(|share| (share, share.weight)) {
            match self.exits.config.links.model.find(share.link.as_str()).and_then(|link| ways.links.get(&link)) {
                Some((Ok(Way::Tunnelled(tunnel)), _)) => {
                    members.push(Member::Tunnel {
                        tunnel: *tunnel,
                        carries: Family::of(steering.prefix.addr()),
                        weight,
                    });
                }
                Some((Ok(Way::Direct(hop)), _)) => {
                    let gateways = self.underlay.gateways(&[*hop]);
                    let weight = (weight / gateways.len().max(1) as u16).max(1);
                    members.extend(gateways.into_iter().map(|gateway| Member::Gateway(Gateway { weight, ..gateway })));
                }
                _ => {}
            }
        }
        members
    }

    pub(in crate::engine::te) fn prospects(&self, prefix: IpNet) -> Prospects {
        let ways = match self.ways(prefix) {
            Ok(ways) => ways,
            Err(obstacle) => return Prospects { obstacle: Some(obstacle.to_string()), links: Vec::new() },
        };
        let prospect = |(link, (way, _))| Prospect {
            link: self.exits.config.links.model[link].name.clone(),
            regular: ways.home.contains(link),
            tunnel: match &way {
                Ok(Way::Tunnelled(tunnel)) => Some(format!("{} to {}", tunnel.kind, tunnel.tail_end)),
                _ => None,
            },
            obstacle: way.err().map(|obstacle: Obstacle| obstacle.to_string()),
        };
        Prospects { obstacle: None, links: ways.links.into_iter().map(prospect).collect() }
    }

    fn ways(&self, prefix: IpNet) -> Result<Ways, Obstacle> {
        let Exits { rib, config } = self.exits;
        let excluded = config.deflection.iter().flat_map(|it| &it.excluded).any(|range| range.contains(&prefix));
        if excluded || config.egress.as_ref().is_some_and(|egress| egress.settings.pinned.contains_key(&prefix)) {
            return Err(Obstacle::Reserved);
        } else if self.underlay.kernel.routes_within(prefix).next() == Some(prefix) {
            return Err(Obstacle::Foreign);
        } else if !(Regular { rib, kernel: &self.underlay.kernel }).has_few_within(prefix) {
            return Err(Obstacle::Crowded);
        }
        let regular = self.regular_hops(prefix);
        let home: Option<LinkSet> =
            regular.iter().map(|hop| config.links.of_hop(hop).filter(|_| !hop.discard)).collect();
        let home = home.filter(|_| !regular.is_empty()).ok_or(Obstacle::Elsewhere)?;
        let (audience, mut links) = (self.audience(prefix), BTreeMap::new());
        for (link, exit) in self.exits.steerable(prefix).filter(|(_, exit)| !exit.hop.discard) {
            links.entry(link).or_insert_with(|| {
                let (way, toward) = self.way(prefix, link, exit);
                (
                    way.and_then(|way| {
                        if home.contains(link) || audience.permits(toward) { Ok(way) } else { Err(Obstacle::Valley) }
                    }),
                    toward,
                )
            });
        }
        let is_here = |link| matches!(links.get(&link), Some((Ok(Way::Direct(_)), _)));
        let all_here = config.links.model.ids().filter(|&link| home.contains(link)).all(is_here);
        if all_here { Ok(Ways { home, audience, links }) } else { Err(Obstacle::Elsewhere) }
    }

    /// The next hops of the prefix's route in the regular table.
    fn regular_hops(&self, prefix: IpNet) -> Vec<Hop> {
        let rib = self.exits.rib;
        rib.steered_hop(prefix).map(|hop| vec![hop]).unwrap_or_else(|| {
            let used =
                rib.paths(prefix).into_iter().filter(|path| matches!(path.status, Status::Best | Status::Multipath));
            used.filter_map(|path| path.hop).collect()
        })
    }

    fn way(&self, prefix: IpNet, link: LinkId, exit: Exit<'_>) -> (Result<Way, Obstacle>, Toward) {
        let Exits { rib, config } = self.exits;
        let tunnel = |exit: &Exit<'_>| {
            let offered = Offered::with(exit.attributes).ok_or(Obstacle::NoOffer)?;
            self.tunnels.choose(&offered, self.underlay).map_err(Obstacle::Tunnel)
        };
        if !rib.source(exit.source).relation.is_internal() {
            let sensed = config.links.places[link.index()].interface.is_some();
            return (if sensed { Ok(Way::Direct(exit.hop)) } else { Err(Obstacle::Unsensed) }, self.toward(&exit));
        }
        let ours = match tunnel(&exit) {
            Ok(tunnel) => tunnel,
            Err(obstacle) => return (Err(obstacle), Toward::Other),
        };
        // The tail-end takes its own best. Among paths that tie here, we cannot be sure which that is.
        let theirs: Vec<Exit<'_>> =
            rib.exits(prefix).filter(|other| tunnel(other).is_ok_and(|it| it == ours)).collect();
        let mut level = theirs.iter().filter(|other| other.attributes.local_pref() == exit.attributes.local_pref());
        let toward =
            if level.all(|other| self.toward(other) == Toward::Customer) { Toward::Customer } else { Toward::Other };
        let is_best = theirs.first().is_some_and(|best| best.hop == exit.hop);
        (if is_best { Ok(Way::Tunnelled(ours)) } else { Err(Obstacle::SecondExit) }, toward)
    }

    fn toward(&self, exit: &Exit<'_>) -> Toward {
        if self.exits.rib.leads_to_customer(exit) { Toward::Customer } else { Toward::Other }
    }

    /// Traffic comes from whoever hears of the prefix or of one that covers it. What other borders announce is not
    /// known here, but a customer's prefix is taken to go to everybody.
    fn audience(&self, prefix: IpNet) -> Audience {
        let rib = self.exits.rib;
        let outsiders = self
            .neighbors
            .all
            .values()
            .filter(|it| !it.config.relation.is_internal() && it.config.role != Some(Role::Customer));
        let outsiders = outsiders.filter_map(|neighbor| Some(neighbor.up.as_ref()?.source));
        let mut covering = std::iter::successors(Some(prefix), |inner| rib.longest_match(inner.supernet()?));
        let heard = covering.any(|prefix| {
            rib.exits(prefix).next().is_some_and(|best| self.toward(&best) == Toward::Customer)
                || outsiders.clone().any(|neighbor| !rib.advertised(neighbor, prefix).is_empty())
        });
        if heard { Audience::Anyone } else { Audience::Customers }
    }
}
