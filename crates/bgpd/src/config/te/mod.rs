//! `[te]`, and the tables that traffic engineering rests on.

mod deflection;
mod egress;
mod flow;
pub(crate) mod hop_by_hop;
mod link;
mod virtual_peering;

use bgp_wire::{Asn, LargeCommunity};
use deflection::Deflection;
pub(crate) use egress::{Egress, SteerBy};
pub(super) use flow::FlowSection;
pub(super) use link::LinkSection;
pub(crate) use link::LinkTable;
use rib::Marker;
use schemars::JsonSchema;
use serde::Deserialize;
pub(crate) use virtual_peering::{Manual, TUNNEL_FAMILIES, VirtualPeering};

use super::fault::{Checked, require};
use super::spanned::Spanned;
use super::values::Text;
use super::{Neighbor, NeighborKey};

/// Above what operators usually give their customers' routes.
const DEFAULT_LOCAL_PREF: u32 = 1000;
/// A standby's backup lies this far below the first controller's primary.
const PREFERENCES_BELOW: u32 = 3;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Te {
    pub(crate) links: LinkTable,
    pub(crate) flow: ::flow::Config,
    /// The preference of a steering route.
    pub(crate) local_pref: u32,
    /// The network has BGP customers, so steering routes carry no NO_EXPORT.
    pub(crate) transit: bool,
    pub(crate) egress: Option<Egress>,
    pub(crate) virtual_peering: Option<VirtualPeering>,
    pub(crate) hop_by_hop: Option<hop_by_hop::HopByHop>,
    pub(crate) deflection: Option<Deflection>,
}

impl Te {
    /// Whether there is any `[te.*]` table.
    pub(crate) fn has_module(&self) -> bool {
        self.egress.is_some()
            || self.deflection.is_some()
            || self.virtual_peering.is_some()
            || self.hop_by_hop.is_some()
    }

    /// Whatever the mode, so that a change from advising to applying resets no session.
    pub(super) fn steers_over_ibgp(&self) -> bool {
        self.egress.is_some() || self.virtual_peering.is_some() || self.hop_by_hop.is_some()
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct TeSection {
    marker: Option<Text<MarkerName>>,
    local_pref: Option<Spanned<u32>>,
    transit: bool,
    egress: Option<Spanned<egress::Section>>,
    virtual_peering: Option<Spanned<virtual_peering::Section>>,
    hop_by_hop: Option<Spanned<hop_by_hop::Section>>,
    deflection: Option<Spanned<deflection::Section>>,
}

#[derive(Clone, Copy)]
struct MarkerName(Marker);

impl std::str::FromStr for MarkerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let standard = text.parse().ok().filter(|community: &bgp_wire::Community| community.0 >> 16 != 0xffff);
        let marker = standard.map(Marker::Standard).or(text.parse().ok().map(Marker::Large));
        marker
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a community of our own, such as \"64512:179\" or \"64512:179:1\""))
    }
}

impl TeSection {
    /// A large community has room for any AS number.
    pub(super) fn marker(&self, asn: Asn) -> Marker {
        self.marker.as_ref().map_or(Marker::Large(LargeCommunity([asn.0, 179, 1])), |name| name.0.0)
    }

    pub(super) fn check(
        &self,
        written: &[Spanned<LinkSection>],
        flow: Option<&Spanned<FlowSection>>,
        kernel: &super::Kernel,
        (asn, networks): (Asn, &std::collections::BTreeSet<ipnet::IpNet>),
        neighbors: &mut std::collections::BTreeMap<NeighborKey, Neighbor>,
        directory: &std::path::Path,
    ) -> Checked<Te> {
        if let Some(given) = &self.local_pref {
            let wins = *given.get_ref() > rib::DEFAULT_LOCAL_PREF + PREFERENCES_BELOW;
            require(wins, given, "this must be at least 104, to beat the default of 100 even from a standby")?;
        }
        let links = LinkTable::check(written)?;
        let egress = self.egress.as_ref().map(|section| Egress::check(section, &links, neighbors)).transpose()?;
        let around = virtual_peering::Surroundings { asn, networks, links: &links, egress: egress.as_ref() };
        Ok(Te {
            virtual_peering: self
                .virtual_peering
                .as_ref()
                .map(|it| VirtualPeering::check(it, &around, neighbors))
                .transpose()?,
            flow: FlowSection::check(flow, &links)?,
            local_pref: self.local_pref.as_ref().map_or(DEFAULT_LOCAL_PREF, |given| *given.get_ref()),
            transit: self.transit,
            egress,
            hop_by_hop: self
                .hop_by_hop
                .as_ref()
                .map(|section| hop_by_hop::HopByHop::check(section, (&links, written), neighbors, kernel, directory))
                .transpose()?,
            deflection: self
                .deflection
                .as_ref()
                .map(|section| Deflection::check(section, &links, kernel))
                .transpose()?,
            links,
        })
    }
}
