//! `[flow]`.

use std::net::SocketAddr;
use std::num::NonZeroU32;

use flow::{CollectorConfig, Config};
use schemars::JsonSchema;
use serde::Deserialize;

use super::LinkTable;
use crate::config::fault::{Checked, require};
use crate::config::spanned::Spanned;
use crate::config::values::{Addresses, Any, List, Text};

/// Thirty samples a second at 100 Mbit/s, and a few thousand at 10 Gbit/s.
const DEFAULT_SAMPLING_RATE: NonZeroU32 = NonZeroU32::new(256).unwrap();

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(in crate::config) struct FlowSection {
    listen: Any<SocketAddr>,
    exporters: List<Text<Addresses>>,
    default_sampling_rate: Option<NonZeroU32>,
    sample: Option<bool>,
    sampling_rate: Option<NonZeroU32>,
}

impl FlowSection {
    pub(super) fn check(place: Option<&Spanned<Self>>, links: &LinkTable) -> Checked<Config> {
        let absent = Self::default();
        let section = place.map_or(&absent, Spanned::get_ref);
        if let Some(place) = place {
            let known = section.listen.0.is_empty() || !section.exporters.0.is_empty();
            require(known, place, "name the routers in `exporters`: whoever may send flows can move traffic")?;
        }
        let sampled = links.places.iter().filter_map(|place| place.interface).filter(|_| section.sample != Some(false));
        let mut interfaces = Vec::new();
        sampled.for_each(|name| interfaces.extend((!interfaces.contains(&name)).then_some(name)));
        Ok(Config {
            listen: section.listen.0.clone(),
            collector: CollectorConfig {
                exporters: section.exporters.0.iter().map(|text| text.0.range()).collect(),
                default_sampling_rate: section.default_sampling_rate.unwrap_or(NonZeroU32::MIN),
                external_interfaces: links.places.iter().filter_map(|place| place.exported).collect(),
            },
            interfaces,
            sampling_rate: section.sampling_rate.unwrap_or(DEFAULT_SAMPLING_RATE),
        })
    }
}
