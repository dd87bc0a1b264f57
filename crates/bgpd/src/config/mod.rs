//! The configuration: read from TOML, checked, and with every default and group filled in.
//!
//! A [`Config`] holds effective values only, so two files that mean the same give equal values, and a reload that
//! compares them changes nothing.

mod api;
mod bfd;
mod fault;
mod kernel;
mod neighbor;
mod options;
mod policy;
pub(crate) mod prefix_file;
mod schema;
mod secret;
mod services;
mod spanned;
mod te;
#[cfg(test)]
mod tests;
mod tunnels;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::path::{Path, PathBuf};

pub(crate) use self::te::{Manual, SteerBy, TUNNEL_FAMILIES, Te, VirtualPeering, hop_by_hop};
use anyhow::{Result, anyhow};
pub(crate) use api::Api;
pub(crate) use bfd::Bfd;
use fault::{Checked, Fault, require};
use ipnet::IpNet;
pub(crate) use kernel::{Kernel, Redistribute, protocol_name};
pub(crate) use neighbor::{Neighbor, NeighborKey, Range, Transport};
pub(crate) use schema::schema;
use schemars::JsonSchema;
pub(crate) use secret::Password;
use serde::Deserialize;
pub(crate) use services::{Archive, BmpIn, Cache, Server, Station};
use spanned::Spanned;
pub(crate) use tunnels::Tunnels;
pub(crate) use values::{Addresses, Prefix, duration};
use values::{Any, AsNumber, Text};

pub(crate) const DEFAULT_PATH: &str = "/etc/weir/weir.toml";
pub(crate) const DEFAULT_SOCKET: &str = "/run/weir/weir.sock";
const DEFAULT_STATE_DIR: &str = "/var/lib/weir";
const BGP_PORT: u16 = 179;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) settings: rib::Settings,
    pub(crate) listen: BTreeSet<SocketAddr>,
    pub(crate) state_dir: PathBuf,
    pub(crate) user: Option<String>,
    pub(crate) networks: BTreeSet<IpNet>,
    pub(crate) api: Api,
    pub(crate) kernel: Kernel,
    pub(crate) tunnels: Option<Tunnels>,
    pub(crate) redistribute: Vec<Redistribute>,
    pub(crate) neighbors: BTreeMap<NeighborKey, Neighbor>,
    pub(crate) ranges: Vec<Range>,
    /// The defaults of an external neighbor, for sessions that are opened on demand.
    any_external: Neighbor,
    pub(crate) blackholes: BTreeSet<IpNet>,
    pub(crate) caches: BTreeSet<Cache>,
    pub(crate) stations: BTreeSet<Station>,
    pub(crate) bmp_in: Option<BmpIn>,
    pub(crate) archive: Option<Archive>,
    pub(crate) te: Te,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Decision {
    always_compare_med: bool,
    max_paths: Option<NonZeroU8>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Confederation {
    id: Spanned<AsNumber>,
    members: Any<AsNumber>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Aggregate {
    prefix: Text<Prefix>,
    #[serde(default)]
    summary_only: bool,
    discard: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    asn: AsNumber,
    router_id: Spanned<Ipv4Addr>,
    cluster_id: Option<Ipv4Addr>,
    listen: Option<Any<SocketAddr>>,
    state_dir: Option<PathBuf>,
    user: Option<String>,
    #[serde(default)]
    networks: Any<Text<Prefix>>,
    #[serde(default)]
    blackholes: Any<Text<Prefix>>,
    #[serde(default)]
    aggregate: Vec<Aggregate>,
    confederation: Option<Confederation>,
    #[serde(default)]
    rpki: Vec<services::CacheSection>,
    #[serde(default)]
    bmp: Vec<services::StationSection>,
    bmp_in: Option<Spanned<services::BmpInSection>>,
    mrt: Option<Spanned<services::ArchiveSection>>,
    #[serde(default)]
    api: api::ApiSection,
    #[serde(default)]
    kernel: kernel::KernelSection,
    tunnels: Option<Spanned<tunnels::TunnelsSection>>,
    #[serde(default)]
    decision: Decision,
    #[serde(default)]
    redistribute: Vec<Spanned<kernel::RedistributeSection>>,
    #[serde(default)]
    group: BTreeMap<String, neighbor::section::Section>,
    #[serde(default)]
    neighbor: Vec<Spanned<neighbor::section::Section>>,
    #[serde(default)]
    prefix_set: BTreeMap<String, policy::SetSection>,
    #[serde(default)]
    policy: BTreeMap<Spanned<String>, Vec<Spanned<policy::TermSection>>>,
    #[serde(default)]
    link: Vec<Spanned<te::LinkSection>>,
    flow: Option<Spanned<te::FlowSection>>,
    #[serde(default)]
    te: te::TeSection,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(path, &crate::text::read(path)?)
    }

    pub(crate) fn parse(path: &Path, source: &str) -> Result<Self> {
        let checked = toml::from_str(source)
            .map_err(Fault::from)
            .and_then(|file| Self::check(file, path.parent().unwrap_or(path)));
        checked.map_err(|fault| anyhow!(fault.render(path, source)))
    }

    /// Other files are named relative to `directory`.
    fn check(file: File, directory: &Path) -> Checked<Self> {
        let router_id = *file.router_id.get_ref();
        require(!router_id.is_unspecified(), &file.router_id, "the router ID may not be 0.0.0.0")?;
        let confederation = file.confederation.as_ref().map(|it| it.id.get_ref().0);
        let mut members: Vec<_> =
            file.confederation.iter().flat_map(|it| &it.members.0).map(|number| number.0).collect();
        members.retain(|&member| member != file.asn.0);
        if let Some(Confederation { id, .. }) = &file.confederation {
            require(!members.contains(&id.get_ref().0), id, "the identifier cannot be another member's AS")?;
        }
        let aggregate = |it: &Aggregate| rib::Aggregate {
            prefix: it.prefix.0.0,
            summary_only: it.summary_only,
            discard: it.discard.unwrap_or(true),
        };
        let settings = rib::Settings {
            asn: file.asn.0,
            router_id,
            cluster_id: file.cluster_id.unwrap_or(router_id),
            always_compare_med: file.decision.always_compare_med,
            max_paths: file.decision.max_paths.map_or(1, |paths| paths.get().into()),
            marker: file.te.marker(confederation.unwrap_or(file.asn.0)),
            confederation,
            aggregates: file.aggregate.iter().map(aggregate).collect(),
        };
        let policies = policy::Policies::check(directory, settings.public_asn(), file.prefix_set, file.policy)?;
        let surroundings =
            neighbor::section::Surroundings { settings: &settings, members: &members, policies: &policies, directory };
        let (mut neighbors, mut ranges) = neighbor::section::check_all(&file.neighbor, &file.group, &surroundings)?;
        let kernel = file.kernel.check()?;
        let networks = file.networks.0.iter().map(|Text(Prefix(prefix))| *prefix).collect();
        let te = file.te.check(
            &file.link,
            file.flow.as_ref(),
            &kernel,
            (settings.public_asn(), &networks),
            &mut neighbors,
            directory,
        )?;
        let tunnels = file.tunnels.as_ref().map(|section| Tunnels::check(section, &kernel)).transpose()?;
        // Steering must end with the daemon, so no session that may carry it offers graceful restart.
        let all = neighbors.values_mut().chain(ranges.iter_mut().map(|range| &mut range.neighbor));
        all.filter(|neighbor| te.steers_over_ibgp() && neighbor.relation.is_internal())
            .for_each(|it| it.session.restart = None);
        let everywhere = [(Ipv4Addr::UNSPECIFIED, BGP_PORT).into(), (Ipv6Addr::UNSPECIFIED, BGP_PORT).into()];
        Ok(Self {
            listen: file.listen.map_or(everywhere.into(), |given| given.0.into_iter().collect()),
            state_dir: file.state_dir.unwrap_or(DEFAULT_STATE_DIR.into()),
            networks,
            any_external: neighbor::section::any_external(&surroundings)?,
            api: file.api.check(directory)?,
            user: file.user,
            bmp_in: file.bmp_in.as_ref().map(|it| BmpIn::check(it, kernel.install, &surroundings)).transpose()?,
            kernel,
            redistribute: file
                .redistribute
                .iter()
                .map(|each| Redistribute::check(each, &policies))
                .collect::<Checked<_>>()?,
            te,
            ranges,
            blackholes: file.blackholes.0.iter().map(|Text(Prefix(prefix))| *prefix).collect(),
            caches: file.rpki.into_iter().map(Cache::from).collect(),
            stations: file.bmp.into_iter().map(Station::from).collect(),
            archive: file.mrt.as_ref().map(Archive::check).transpose()?,
            neighbors,
            tunnels,
            settings,
        })
    }

    /// The settings of every neighbor and every range.
    pub(crate) fn all_neighbors(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.values().chain(self.ranges.iter().map(|range| &range.neighbor))
    }

    /// The keys that differ and cannot change in a running daemon.
    pub(crate) fn fixed_keys_changed(&self, new: &Self) -> Vec<&'static str> {
        let (ours, theirs) = (&self.kernel, &new.kernel);
        let keys = [
            ("state-dir", self.state_dir != new.state_dir),
            ("api.socket", self.api.socket != new.api.socket),
            ("api.http", self.api.http != new.api.http),
            ("api.token", self.api.token != new.api.token),
            ("api.hosts", self.api.hosts != new.api.hosts),
            ("user", self.user != new.user),
            ("kernel.install", ours.install != theirs.install),
            ("kernel.table", ours.table != theirs.table),
            ("kernel.auxiliary-table", ours.auxiliary_table != theirs.auxiliary_table),
            ("kernel.protocol", ours.protocol != theirs.protocol),
            ("kernel.metric", ours.metric != theirs.metric),
            ("kernel.sysctls", ours.sysctls != theirs.sysctls),
        ];
        keys.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect()
    }
}
