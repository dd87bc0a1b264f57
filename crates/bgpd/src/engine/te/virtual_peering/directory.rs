//! The controllers of other ASes, as their routes advertise them.
//!
//! This only remembers where to look. What a controller offers, and whether it may be trusted, is read from the RIB
//! each time, so nothing here has to hear of a withdrawal.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use bgp_wire::{Asn, Attributes};
use ipnet::IpNet;
use te::virtual_peering::{Controller, Refusal};

use super::View;

/// For each AS.
const MOST_CONTROLLERS: usize = 8;

/// For each AS, addresses and a prefix that advertised each.
#[derive(Default)]
pub(super) struct Directory(BTreeMap<Asn, Vec<(Ipv4Addr, IpNet)>>);

impl Directory {
    pub(super) fn examine(&mut self, prefix: IpNet, attributes: &Attributes, view: &View<'_>) {
        let Some(origin) = attributes.as_path().origin() else { return };
        for Controller { address, .. } in Controller::advertised_in(attributes, view.settings.community) {
            let known = self.0.entry(origin).or_default();
            known.retain(|(other, _)| *other != address);
            known.insert(0, (address, prefix));
            // The one that gives way is the oldest, of those outside the AS if there are any.
            known.sort_by_key(|(address, _)| view.origin_of(IpAddr::V4(*address).into()) != Some(origin));
            known.truncate(MOST_CONTROLLERS);
        }
    }

    /// Each with why it cannot be used, if it cannot.
    pub(super) fn controllers(&self, asn: Asn, view: &View<'_>) -> Vec<(Controller, Result<(), Refusal>)> {
        let found = self.0.get(&asn).into_iter().flatten().filter_map(|&(address, witness)| {
            let home = view.rib.longest_match(IpAddr::V4(address)).filter(|&home| view.origin_of(home) == Some(asn));
            let paths = home.into_iter().chain([witness]).flat_map(|prefix| view.rib.exits(prefix));
            let own = paths.filter(|path| path.attributes.as_path().origin() == Some(asn));
            let mut advertised =
                own.flat_map(|path| Controller::advertised_in(path.attributes, view.settings.community));
            Some((advertised.find(|each| each.address == address)?, home.map(drop).ok_or(Refusal::ForeignAddress)))
        });
        let mut found: Vec<_> = found.collect();
        found.sort();
        found
    }

    /// Forgets the ASes that have no route left that advertised a controller.
    pub(super) fn prune(&mut self, view: &View<'_>) {
        let routed = |asn: Asn, prefix: Option<IpNet>| {
            let paths = prefix.map(|prefix| view.rib.paths(prefix)).unwrap_or_default();
            paths.iter().any(|path| path.attributes.as_path().origin() == Some(asn))
        };
        let home = |address| view.rib.longest_known(IpAddr::V4(address));
        self.0.retain(|&asn, known| {
            known.iter().any(|&(address, witness)| routed(asn, Some(witness)) || routed(asn, home(address)))
        });
    }
}
