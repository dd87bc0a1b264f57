//! What Weir talks to beside its neighbors: `[[rpki]]`, `[[bmp]]`, `[bmp-in]` and `[mrt]`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bgp_wire::Asn;
use bgp_wire::bmp::View;
use ipnet::IpNet;
use rib::policy::{Action, Policy};
use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Checked, require};
use super::neighbor::section::Surroundings;
use super::policy::Direction;
use super::spanned::Spanned;
use super::values::{Addresses, List, Text, Time};

/// A host's name or address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Server(pub(crate) String);

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name =
            |host: &str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let named = text.rsplit_once(':').is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
        match named || text.parse::<SocketAddr>().is_ok() {
            true => Ok(Self(text.to_owned())),
            false => {
                Err(format!("{text:?} is not a host and a port, such as \"192.0.2.9:3323\" or \"[2001:db8::9]:3323\""))
            }
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cache {
    pub(crate) server: Server,
    /// In place of the cache's own expire interval.
    pub(crate) expire: Option<Duration>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct CacheSection {
    server: Text<Server>,
    expire: Option<Time>,
}

impl From<CacheSection> for Cache {
    fn from(section: CacheSection) -> Self {
        Self { server: section.server.0, expire: section.expire.map(|time| time.0) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Station {
    pub(crate) server: Server,
    pub(crate) views: BTreeSet<View>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum ViewName {
    PrePolicy,
    #[default]
    PostPolicy,
    Advertised,
    LocRib,
}

impl From<ViewName> for View {
    fn from(name: ViewName) -> Self {
        [Self::PrePolicyIn, Self::PostPolicyIn, Self::PostPolicyOut, Self::LocRib][name as usize]
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct StationSection {
    station: Text<Server>,
    monitor: Option<List<ViewName>>,
}

impl From<StationSection> for Station {
    fn from(section: StationSection) -> Self {
        let names = section.monitor.map_or(vec![ViewName::PrePolicy], |list| list.0);
        Self { server: section.station.0, views: names.into_iter().map(View::from).collect() }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct BmpIn {
    pub(crate) listen: SocketAddr,
    pub(crate) routers: Vec<IpNet>,
    pub(crate) view: View,
    /// Our AS, and the other members of our confederation.
    pub(crate) inside: Vec<Asn>,
    pub(crate) import: Arc<Policy>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BmpInSection {
    listen: SocketAddr,
    routers: List<Text<Addresses>>,
    #[serde(default)]
    view: ViewName,
    import: Option<Spanned<String>>,
}

impl BmpIn {
    pub(super) fn check(
        place: &Spanned<BmpInSection>,
        install: bool,
        surroundings: &Surroundings<'_>,
    ) -> Checked<Self> {
        let Surroundings { settings, members, policies, .. } = surroundings;
        let section = place.get_ref();
        require(!install, place, "other routers' paths are for a controller: set `install = false` under [kernel]")?;
        let received = matches!(section.view, ViewName::PrePolicy | ViewName::PostPolicy);
        require(received, place, "`view` is \"pre-policy\" or \"post-policy\"")?;
        Ok(Self {
            listen: section.listen,
            routers: section.routers.0.iter().map(|text| text.0.range()).collect(),
            view: section.view.into(),
            inside: [&[settings.asn], *members].concat(),
            import: policies.find(section.import.as_ref(), Action::Accept, Direction::Import)?,
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Archive {
    pub(crate) directory: PathBuf,
    /// How much time one file of updates covers.
    pub(crate) updates: Option<Duration>,
    /// The time between table dumps.
    pub(crate) tables: Option<Duration>,
    pub(crate) keep: Duration,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ArchiveSection {
    directory: PathBuf,
    updates: Option<Time>,
    tables: Option<Time>,
    keep: Option<Time>,
}

impl Archive {
    pub(super) fn check(place: &Spanned<ArchiveSection>) -> Checked<Self> {
        const WEEK: Duration = Duration::from_secs(7 * 86_400);
        let section = place.get_ref();
        let [updates, tables, keep] =
            [section.updates, section.tables, section.keep].map(|time| time.map(|time| time.0));
        require(updates.or(tables).is_some(), place, "give `updates`, `tables` or both, as in updates = \"15m\"")?;
        let (keep, mut periods) = (keep.unwrap_or(WEEK), updates.iter().chain(&tables));
        require(
            periods.all(|period| period.as_secs() > 0 && *period <= keep),
            place,
            "a period is at least 1s, and at most `keep`",
        )?;
        Ok(Self { directory: section.directory.clone(), updates, tables, keep })
    }
}
