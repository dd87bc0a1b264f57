//! `[te.egress]`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use te::Mode;
use te::egress::{Budget, Objective, Planner, Predictor, PrimaryBackup, Settings, Strategy};

use super::LinkTable;
use crate::config::fault::{Checked, Fault, require};
use crate::config::spanned::Spanned;
use crate::config::values::{Any, List, Prefix, Text, Time};
use crate::config::{Neighbor, NeighborKey};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Egress {
    pub(crate) mode: Mode,
    pub(crate) steer_by: SteerBy,
    /// The first controller, if this one is its standby.
    pub(crate) standby_for: Option<NeighborKey>,
    pub(crate) settings: Settings,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum SteerBy {
    #[default]
    LocalPref,
    Med,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Section {
    mode: Mode,
    strategy: Strategy,
    objectives: Option<List<Objective>>,
    interval: Option<Spanned<Time>>,
    max_updates: Option<usize>,
    tabu: Option<Time>,
    predictor: Predictor,
    max_utilisation: Option<f64>,
    max_steered: Option<usize>,
    stale_hold: Option<Time>,
    billing_day: Option<u8>,
    steer_by: SteerBy,
    standby_for: Option<Spanned<Text<NeighborKey>>>,
    pin: BTreeMap<Spanned<String>, Spanned<String>>,
    exclude: Any<Text<Prefix>>,
    trigger: Option<f64>,
    failure_trigger: Option<f64>,
    routing_trigger: Option<f64>,
    schedule: Option<Time>,
    max_primary_changes: Option<usize>,
    max_changes: Option<usize>,
    max_disturbed: Option<f64>,
    budget: Budget,
    min_gain: Option<f64>,
    planner: Planner,
    min_step: Option<f64>,
}

impl Section {
    fn primary_backup(&self) -> PrimaryBackup {
        let defaults = PrimaryBackup::default();
        PrimaryBackup {
            trigger: self.trigger.unwrap_or(defaults.trigger),
            failure_trigger: self.failure_trigger,
            routing_trigger: self.routing_trigger.unwrap_or(defaults.routing_trigger),
            schedule: self.schedule.map(|time| time.0),
            max_primary_changes: self.max_primary_changes.unwrap_or(defaults.max_primary_changes),
            max_changes: self.max_changes.unwrap_or(defaults.max_changes),
            max_disturbed: self.max_disturbed.unwrap_or(defaults.max_disturbed),
            budget: self.budget,
            min_gain: self.min_gain.unwrap_or(defaults.min_gain),
            planner: self.planner,
            min_step: self.min_step.unwrap_or(defaults.min_step),
        }
    }
}

impl Egress {
    /// How far below `local-pref` this controller's steering starts: a standby's lies below all of the first one's.
    pub(crate) fn steps_down(&self) -> u32 {
        let routes_per_prefix = if self.settings.strategy == Strategy::PrimaryBackup { 2 } else { 1 };
        routes_per_prefix * u32::from(self.standby_for.is_some())
    }

    pub(super) fn check(
        place: &Spanned<Section>,
        links: &LinkTable,
        neighbors: &BTreeMap<NeighborKey, Neighbor>,
    ) -> Checked<Self> {
        let (section, defaults) = (place.get_ref(), Settings::default());
        let unordered = section.strategy == Strategy::PrimaryBackup && section.steer_by == SteerBy::Med;
        require(!unordered, place, "strategy = \"primary-backup\" needs steer-by = \"local-pref\"")?;
        require(links.model.len() >= 2, place, "choosing among links takes at least two [[link]] tables")?;
        if let Some(interval) = &section.interval {
            require(interval.get_ref().0.subsec_nanos() == 0, interval, "the interval is a whole number of seconds")?;
        }
        if let Some(first) = &section.standby_for {
            let internal = neighbors.get(&first.get_ref().0).is_some_and(|neighbor| neighbor.relation.is_internal());
            require(internal, first, "the first controller must be one of our iBGP neighbors")?;
        }
        let pin = |(prefix, link): (&Spanned<String>, &Spanned<String>)| {
            let Prefix(pinned) = prefix.get_ref().parse().map_err(|cause: String| Fault::at(prefix, cause))?;
            let unknown = || Fault::unknown("link", link, links.model.iter().map(|known| known.name.as_str()));
            Ok((pinned, links.model[links.model.find(link.get_ref()).ok_or_else(unknown)?].name.clone()))
        };
        let settings = Settings {
            strategy: section.strategy,
            primary_backup: section.primary_backup(),
            objectives: section.objectives.clone().map_or(defaults.objectives, |list| list.0),
            interval: section.interval.as_ref().map_or(defaults.interval, |time| time.get_ref().0),
            max_updates: section.max_updates.unwrap_or(defaults.max_updates),
            tabu: section.tabu.map_or(defaults.tabu, |time| time.0),
            predictor: section.predictor,
            max_utilisation: section.max_utilisation.unwrap_or(defaults.max_utilisation),
            max_steered: section.max_steered.unwrap_or(defaults.max_steered),
            stale_hold: section.stale_hold.map_or(defaults.stale_hold, |time| time.0),
            billing_day: section.billing_day.unwrap_or(defaults.billing_day),
            pinned: section.pin.iter().map(pin).collect::<Checked<_>>()?,
            excluded: section.exclude.0.iter().map(|Text(Prefix(prefix))| *prefix).collect(),
            ..defaults
        };
        settings.check(&links.model).map_err(|error| Fault::at(place, error.to_string()))?;
        let standby_for = section.standby_for.as_ref().map(|first| first.get_ref().0.clone());
        Ok(Self { mode: section.mode, steer_by: section.steer_by, standby_for, settings })
    }
}
