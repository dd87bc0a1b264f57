//! `[te.hop-by-hop]`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use bgp_wire::Family;
use flow::InterfaceName;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use te::hop_by_hop::{Settings, Step};
use te::{Bps, LinkName, Mode};
use toml::Value;

use super::{LinkSection, LinkTable};
use crate::config::fault::{Checked, Fault, require};
use crate::config::secret::{self, Password, Secret};
use crate::config::spanned::Spanned;
use crate::config::values::Time;
use crate::config::{Kernel, Neighbor, NeighborKey};

const DEFAULT_PORT: u16 = 4179;
const PROBE_INTERVALS: std::ops::RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(60);
/// Each link keeps a sample for every interval of the window.
const MAX_WINDOW_INTERVALS: u32 = 1000;
/// What BGP-LS can carry.
const MAX_DELAY: Duration = Duration::from_secs(16);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct HopByHop {
    pub(crate) mode: Mode,
    pub(crate) settings: Settings,
    pub(crate) port: u16,
    pub(crate) links: Vec<InnerLink>,
}

/// A link of this machine that has an iBGP neighbor at its other end.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct InnerLink {
    pub(crate) name: LinkName,
    pub(crate) interface: InterfaceName,
    pub(crate) delay: Duration,
    pub(crate) capacity: Bps,
    /// The neighbor's sessions, of which there may be one for each family.
    pub(crate) sessions: Vec<NeighborKey>,
    /// Its addresses, as far as `next-hops` gives them.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) secret: Option<Password>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Section {
    #[serde(default)]
    mode: Mode,
    key: Option<Secret>,
    port: Option<NonZeroU16>,
    #[schemars(with = "Option<String>")]
    step: Option<Spanned<Value>>,
    #[schemars(with = "Option<String>")]
    headroom: Option<Spanned<Value>>,
    probe_interval: Option<Spanned<Time>>,
    idle_probe_interval: Option<Time>,
    price_window: Option<Time>,
}

fn percentage(text: &str) -> Option<f64> {
    Some(text.trim().strip_suffix('%')?.trim().parse::<f64>().ok()? / 100.0)
}

pub(crate) fn parse_step(text: &str) -> Result<Step, &'static str> {
    let fixed = percentage(text).filter(|step| (1e-4..=1.0).contains(step)).map(Step::Fixed);
    fixed
        .or((text == "adaptive").then_some(Step::Adaptive))
        .ok_or("expected \"adaptive\", or from \"0.01%\" to \"100%\"")
}

pub(crate) fn parse_headroom(text: &str) -> Result<f64, &'static str> {
    percentage(text).filter(|free| (0.01..=0.9).contains(free)).ok_or("expected a percentage from \"1%\" to \"90%\"")
}

fn parsed<T>(value: Option<&Spanned<Value>>, parse: fn(&str) -> Result<T, &'static str>) -> Checked<Option<T>> {
    let read = |value: &Spanned<Value>| {
        parse(value.get_ref().as_str().unwrap_or_default()).map_err(|expected| Fault::at(value, expected))
    };
    value.map(read).transpose()
}

impl Section {
    fn settings(place: &Spanned<Self>) -> Checked<Settings> {
        let (section, defaults) = (place.get_ref(), Settings::default());
        if let Some(given) = &section.probe_interval {
            require(PROBE_INTERVALS.contains(&given.get_ref().0), given, "this must lie between 10ms and 1m")?;
        }
        let probe_interval = section.probe_interval.as_ref().map_or(defaults.probe_interval, |time| time.get_ref().0);
        let longer = |given: Option<Time>, default: Duration| given.map_or(default.max(probe_interval), |time| time.0);
        let settings = Settings {
            probe_interval,
            idle_probe_interval: longer(section.idle_probe_interval, defaults.idle_probe_interval),
            price_window: longer(section.price_window, defaults.price_window),
            headroom: parsed(section.headroom.as_ref(), parse_headroom)?,
            step: parsed(section.step.as_ref(), parse_step)?.unwrap_or(defaults.step),
        };
        let rarer = settings.idle_probe_interval >= probe_interval;
        require(rarer, place, "`idle-probe-interval` may not be shorter than `probe-interval`")?;
        let fits = (probe_interval..=probe_interval * MAX_WINDOW_INTERVALS).contains(&settings.price_window);
        require(fits, place, "`price-window` must be 1 to 1000 times `probe-interval`")?;
        Ok(settings)
    }
}

impl HopByHop {
    /// Also adds BGP-LS to the sessions over the inner links.
    pub(super) fn check(
        place: &Spanned<Section>,
        (table, sections): (&LinkTable, &[Spanned<LinkSection>]),
        neighbors: &mut BTreeMap<NeighborKey, Neighbor>,
        kernel: &Kernel,
        directory: &std::path::Path,
    ) -> Checked<Self> {
        let (section, mut links) = (place.get_ref(), Vec::<InnerLink>::new());
        let can_apply = kernel.install && kernel.table == fib_sync::TableId::MAIN;
        require(can_apply || section.mode == Mode::Advise, place, "to apply, Weir must install routes in table 254")?;
        for ((link, at), written) in table.model.iter().zip(&table.places).zip(sections) {
            let Some(interface) = at.interface else { continue };
            let is_over_it = |key: &NeighborKey| {
                at.next_hops.iter().any(|range| range.contains(&key.address))
                    && key.interface.as_ref().is_none_or(|name| **name == interface.to_string())
            };
            let over =
                neighbors.iter_mut().filter(|(key, neighbor)| neighbor.relation.is_internal() && is_over_it(key));
            let (mut sessions, mut secret) = (Vec::new(), secret::read(section.key.as_ref(), directory)?);
            for (key, neighbor) in over {
                neighbor.session.families.push(Family::LINK_STATE);
                secret = secret.or_else(|| neighbor.transport.password.clone());
                sessions.push(key.clone());
            }
            if sessions.is_empty() {
                continue;
            }
            let delay = link.delay.filter(|delay| *delay <= MAX_DELAY);
            let delay = delay
                .ok_or_else(|| Fault::at(written, "hop-by-hop splitting needs this link's `delay`, of at most 16s"))?;
            let alone = links.iter().all(|other| other.interface != interface)
                && sessions.is_sorted_by(|a, b| a.address.is_ipv4() && b.address.is_ipv6());
            require(alone, written, "hop-by-hop splitting needs an interface for each neighbor; a VLAN will do")?;
            let addresses = at.next_hops.iter().filter(|range| range.prefix_len() == range.max_prefix_len());
            let addresses = addresses.map(IpNet::addr).collect();
            let (name, capacity) = (link.name.clone(), link.capacity);
            links.push(InnerLink { name, interface, delay, capacity, sessions, addresses, secret });
        }
        let port = section.port.map_or(DEFAULT_PORT, NonZeroU16::get);
        Ok(Self { mode: section.mode, settings: Section::settings(place)?, port, links })
    }
}
