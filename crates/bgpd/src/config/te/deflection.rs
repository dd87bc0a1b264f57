//! `[te.deflection]`.

use std::num::NonZeroUsize;
use std::time::Duration;

use fib_sync::TableId;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use te::Mode;
use te::deflection::Settings;

use super::LinkTable;
use crate::config::fault::{Checked, require};
use crate::config::spanned::Spanned;
use crate::config::values::{Any, Text, Time};
use crate::config::{Kernel, Prefix};

/// A move takes this long to show in the readings.
const LEAST_HOLD: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Deflection {
    pub(crate) settings: Settings,
    /// Neither these prefixes nor those inside them are deflected.
    pub(crate) excluded: Vec<IpNet>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Section {
    mode: Mode,
    queue_threshold: Option<Spanned<f64>>,
    utilisation_threshold: Option<Spanned<f64>>,
    target_utilisation: Option<Spanned<f64>>,
    hold: Option<Spanned<Time>>,
    max_prefixes: Option<NonZeroUsize>,
    excluded: Any<Text<Prefix>>,
}

impl Deflection {
    pub(super) fn check(place: &Spanned<Section>, links: &LinkTable, kernel: &Kernel) -> Checked<Self> {
        let (section, defaults) = (place.get_ref(), Settings::default());
        require(links.places.len() > 1, place, "deflection needs at least two [[link]] tables")?;
        let sensed = links.places.iter().any(|link| link.interface.is_some());
        require(sensed, place, "deflection reads the queues of this machine: give a [[link]] its `interface`")?;
        let routes = section.mode == Mode::Advise || (kernel.install && kernel.table == TableId::MAIN);
        require(routes, place, "mode = \"apply\" needs `install = true` and the main table, 254, under [kernel]")?;
        let part = |given: &Option<Spanned<f64>>, default: f64| match given {
            Some(given) => {
                let value = *given.get_ref();
                require(value > 0.0 && value <= 1.0, given, "this must be above 0 and at most 1").map(|()| value)
            }
            None => Ok(default),
        };
        if let Some(hold) = &section.hold {
            require(hold.get_ref().0 >= LEAST_HOLD, hold, "this must be at least \"100ms\"")?;
        }
        let settings = Settings {
            mode: section.mode,
            queue_threshold: part(&section.queue_threshold, defaults.queue_threshold)?,
            utilisation_threshold: part(&section.utilisation_threshold, defaults.utilisation_threshold)?,
            target_utilisation: part(&section.target_utilisation, defaults.target_utilisation)?,
            hold: section.hold.as_ref().map_or(defaults.hold, |hold| hold.get_ref().0),
            max_prefixes: section.max_prefixes.map_or(defaults.max_prefixes, NonZeroUsize::get),
        };
        let (target, threshold) = (settings.target_utilisation, settings.utilisation_threshold);
        for given in section.target_utilisation.iter().chain(&section.utilisation_threshold) {
            let message = format!("`target-utilisation`, {target}, must be below `utilisation-threshold`, {threshold}");
            require(target < threshold, given, &message)?;
        }
        Ok(Self { settings, excluded: section.excluded.0.iter().map(|Text(Prefix(prefix))| *prefix).collect() })
    }
}
