//! The configuration: read from TOML, checked, and with every default and group filled in.
//!
//! A [`Config`] holds effective values only, so two files that mean the same give equal values, and a reload that
//! compares them changes nothing.

mod fault;
mod kernel;
mod neighbor;
mod policy;
mod te;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::path::{Path, PathBuf};

pub(crate) use self::te::{SteerBy, Te};
use anyhow::{Result, anyhow};
use fault::{Checked, Fault, require};
use ipnet::IpNet;
pub(crate) use kernel::{Kernel, Redistribute, protocol_name};
pub(crate) use neighbor::{Neighbor, NeighborKey, Transport};
use rib::policy::PrefixRange;
use serde::Deserialize;
use toml::Spanned;
pub(crate) use values::{Addresses, Prefix};
use values::{AsNumber, Text};

pub(crate) const DEFAULT_PATH: &str = "/etc/weir/weir.toml";
pub(crate) const DEFAULT_SOCKET: &str = "/run/weir/weir.sock";
const DEFAULT_STATE_DIR: &str = "/var/lib/weir";
const BGP_PORT: u16 = 179;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) settings: rib::Settings,
    pub(crate) listen: BTreeSet<SocketAddr>,
    pub(crate) state_dir: PathBuf,
    pub(crate) networks: BTreeSet<IpNet>,
    pub(crate) api: Api,
    pub(crate) kernel: Kernel,
    pub(crate) redistribute: Vec<Redistribute>,
    pub(crate) neighbors: BTreeMap<NeighborKey, Neighbor>,
    pub(crate) te: Te,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Api {
    pub(crate) socket: PathBuf,
    pub(crate) http: Option<SocketAddr>,
}

impl Default for Api {
    fn default() -> Self {
        Self { socket: DEFAULT_SOCKET.into(), http: None }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Decision {
    always_compare_med: bool,
    max_paths: Option<NonZeroU8>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    asn: AsNumber,
    router_id: Spanned<Ipv4Addr>,
    cluster_id: Option<Ipv4Addr>,
    listen: Option<BTreeSet<SocketAddr>>,
    state_dir: Option<PathBuf>,
    #[serde(default)]
    networks: Vec<Text<Prefix>>,
    #[serde(default)]
    api: Api,
    #[serde(default)]
    kernel: kernel::KernelSection,
    #[serde(default)]
    decision: Decision,
    #[serde(default)]
    redistribute: Vec<Spanned<kernel::RedistributeSection>>,
    #[serde(default)]
    group: BTreeMap<String, neighbor::Section>,
    #[serde(default)]
    neighbor: Vec<Spanned<neighbor::Section>>,
    #[serde(default)]
    prefix_set: BTreeMap<String, Vec<Text<PrefixRange>>>,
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

    fn parse(path: &Path, source: &str) -> Result<Self> {
        let checked = toml::from_str(source).map_err(Fault::from).and_then(Self::check);
        checked.map_err(|fault| anyhow!(fault.render(path, source)))
    }

    fn check(file: File) -> Checked<Self> {
        let router_id = *file.router_id.get_ref();
        require(!router_id.is_unspecified(), &file.router_id, "the router ID may not be 0.0.0.0")?;
        let settings = rib::Settings {
            asn: file.asn.0,
            router_id,
            cluster_id: file.cluster_id.unwrap_or(router_id),
            always_compare_med: file.decision.always_compare_med,
            max_paths: file.decision.max_paths.map_or(1, |paths| paths.get().into()),
            marker: file.te.marker(file.asn.0),
        };
        let policies = policy::Policies::check(file.prefix_set, file.policy)?;
        let neighbors = neighbor::check_all(&file.neighbor, &file.group, &settings, &policies)?;
        let everywhere = [(Ipv4Addr::UNSPECIFIED, BGP_PORT).into(), (Ipv6Addr::UNSPECIFIED, BGP_PORT).into()];
        Ok(Self {
            listen: file.listen.unwrap_or(everywhere.into()),
            state_dir: file.state_dir.unwrap_or(DEFAULT_STATE_DIR.into()),
            networks: file.networks.iter().map(|Text(Prefix(prefix))| *prefix).collect(),
            api: file.api,
            kernel: file.kernel.check()?,
            redistribute: file
                .redistribute
                .iter()
                .map(|each| Redistribute::check(each, &policies))
                .collect::<Checked<_>>()?,
            te: file.te.check(&file.link, file.flow.as_ref(), &neighbors)?,
            neighbors,
            settings,
        })
    }

    /// The keys that differ and cannot change in a running daemon.
    pub(crate) fn fixed_keys_changed(&self, new: &Self) -> Vec<&'static str> {
        let (ours, theirs) = (&self.kernel, &new.kernel);
        let keys = [
            ("state-dir", self.state_dir != new.state_dir),
            ("api.socket", self.api.socket != new.api.socket),
            ("api.http", self.api.http != new.api.http),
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
