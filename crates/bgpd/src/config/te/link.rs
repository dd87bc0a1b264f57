//! `[[link]]`.

use std::net::IpAddr;
use std::num::NonZeroU32;

use flow::{Exporter, IfIndex, InterfaceName};
use ipnet::IpNet;
use rib::Hop;
use schemars::JsonSchema;
use serde::Deserialize;
use te::{Bps, Link, LinkId, Links};

use crate::config::fault::{Checked, Fault, require};
use crate::config::spanned::Spanned;
use crate::config::values::{Addresses, List, Rate, Text, Time};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::config) struct LinkSection {
    name: Spanned<String>,
    next_hops: Spanned<List<Text<Addresses>>>,
    capacity: Rate,
    interface: Option<Text<InterfaceName>>,
    cost: Option<f64>,
    delay: Option<Time>,
    commit: Option<Rate>,
    exporter: Option<IpAddr>,
    if_index: Option<NonZeroU32>,
}

/// Where a link is: the paths that leave by it, and the interface that it ends on.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Place {
    pub(crate) next_hops: Vec<IpNet>,
    /// On this machine.
    pub(crate) interface: Option<InterfaceName>,
    /// On a router that exports flows.
    pub(crate) exported: Option<(IpAddr, IfIndex)>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct LinkTable {
    pub(crate) model: Links,
    /// In the order of `model`.
    pub(crate) places: Vec<Place>,
}

impl LinkTable {
    pub(super) fn check(sections: &[Spanned<LinkSection>]) -> Checked<Self> {
        let (mut table, mut links) = (Self::default(), Vec::new());
        for place in sections {
            let section = place.get_ref();
            let name = section.name.get_ref();
            let plain = name.chars().all(|c| c.is_alphanumeric() || "-_.:/ ".contains(c));
            require(
                plain && !name.is_empty(),
                &section.name,
                "a name is made of letters, digits, spaces and - _ . : /",
            )?;
            let next_hops: Vec<IpNet> = section.next_hops.get_ref().0.iter().map(|text| text.0.range()).collect();
            let overlaps = |other: &IpNet| next_hops.iter().any(|ours| ours.contains(other) || other.contains(ours));
            let taken = table.places.iter().flat_map(|other| &other.next_hops).any(overlaps);
            require(!taken, &section.next_hops, "another link has one of these next hops")?;
            let paired = section.exporter.is_some() == section.if_index.is_some();
            require(paired, place, "`exporter` and `if-index` go together")?;
            links.push(Link {
                cost: section.cost.unwrap_or(1.0),
                delay: section.delay.map(|time| time.0),
                commit: section.commit.map_or(Bps(0.0), |rate| rate.0),
                ..Link::new(name, section.capacity.0)
            });
            table.model = Links::new(links.clone()).map_err(|error| Fault::at(&section.name, error.to_string()))?;
            let exported = section.exporter.zip(section.if_index.map(IfIndex));
            table.places.push(Place { next_hops, interface: section.interface.as_ref().map(|name| name.0), exported });
        }
        Ok(table)
    }

    /// The link that a path leaves by.
    pub(crate) fn of_hop(&self, hop: &Hop) -> Option<LinkId> {
        let has = |address: IpAddr| self.find(|place| place.next_hops.iter().any(|range| range.contains(&address)));
        has(hop.next_hop.address()).or_else(|| has(hop.next_hop.link_local()?.into()))
    }

    /// The link that traffic came in by.
    pub(crate) fn of_input(&self, exporter: Exporter, input: Option<IfIndex>) -> Option<LinkId> {
        match exporter {
            Exporter::Local(name) => self.find(|place| place.interface == Some(name)),
            Exporter::Router(address) => {
                input.and_then(|input| self.find(|place| place.exported == Some((address, input))))
            }
        }
    }

    fn find(&self, test: impl Fn(&Place) -> bool) -> Option<LinkId> {
        self.model.ids().find(|id| test(&self.places[id.index()]))
    }
}
