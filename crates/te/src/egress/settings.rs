//! What the operator can set.

use std::{collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LinkName, Links};

/// What the optimiser lowers. Capacity is a constraint under all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    /// The highest utilisation.
    Balance,
    /// Each link's volume times its price.
    Cost,
    /// Each link's 95th percentile of the month, or its commit if that is more, times its price.
    Billing,
}

/// How the next interval's traffic is foretold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Predictor {
    /// The last value or a moving average, whichever has lately been more accurate.
    #[default]
    Adaptive,
    LastValue,
    /// The paper's low-pass exponential moving average.
    Lpema,
}

/// How moves are found and how long they last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// The search is seeded with best-fit moves, a move lasts while it is useful, and gains within the noise are left.
    #[default]
    BestFit,
    /// The benchmark's baseline: random moves only, each undone when its tabu ends.
    Paper,
}

/// What the optimiser plans.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Strategy {
    /// A few moves in every interval, toward the objectives.
    #[default]
    Tabu,
    /// A primary and a backup link for each prefix, against the worst failure, when something triggers it.
    PrimaryBackup,
}

/// The search of the primary-backup strategy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Planner {
    /// Primary and backup together.
    #[default]
    Joint,
    /// The paper's: primaries first, then backups.
    Sequential,
}

/// How much of the budgets of changes a plan may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Budget {
    #[default]
    Full,
    /// Up to the knee of the curve of load against changes.
    Knee,
}

/// The settings of the primary-backup strategy. Gains and shares are fractions.
#[derive(Clone, Debug, PartialEq)]
pub struct PrimaryBackup {
    /// The utilisation that starts a search: the paper's α₁.
    pub trigger: f64,
    /// The same in the worst failure, α₂, where it differs.
    pub failure_trigger: Option<f64>,
    /// A search starts when the paths of more than this share of the traffic have changed since the last.
    pub routing_trigger: f64,
    /// A search starts when there has been none for this long.
    pub schedule: Option<Duration>,
    /// The paper's X.
    pub max_primary_changes: usize,
    /// The paper's R: of primaries and backups together.
    pub max_changes: usize,
    /// The share of the traffic whose primary one plan may change.
    pub max_disturbed: f64,
    pub budget: Budget,
    /// A plan is applied only if it lowers the load by this part: the paper's β.
    pub min_gain: f64,
    pub planner: Planner,
    /// The sequential search stops after a step that gains less than this part: the paper's γ.
    pub min_step: f64,
}

impl Default for PrimaryBackup {
    fn default() -> Self {
        Self {
            trigger: 0.5,
            failure_trigger: None,
            routing_trigger: 0.05,
            schedule: None,
            max_primary_changes: 100,
            max_changes: 300,
            max_disturbed: 1.0,
            budget: Budget::default(),
            min_gain: 0.02,
            planner: Planner::default(),
            min_step: 0.05,
        }
    }
}

impl PrimaryBackup {
    fn check(&self) -> Result<(), SettingsError> {
        let fractions = [
            ("trigger", self.trigger, 1.0),
            // One link can be offered the traffic of two.
            ("failure-trigger", self.failure_trigger.unwrap_or(0.0), 2.0),
            ("routing-trigger", self.routing_trigger, 1.0),
            ("max-disturbed", self.max_disturbed, 1.0),
            ("min-gain", self.min_gain, 1.0),
            ("min-step", self.min_step, 1.0),
        ];
        let outside = fractions.into_iter().find(|&(_, value, most)| !(0.0..=most).contains(&value));
        outside.map_or(Ok(()), |(key, value, most)| Err(SettingsError::Fraction { key, value, most }))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub strategy: Strategy,
    pub primary_backup: PrimaryBackup,
    pub objectives: Vec<Objective>,
    pub interval: Duration,
    /// How many prefixes' steering may start, change or end in one decision.
    pub max_updates: usize,
    /// How long a moved prefix stays put.
    pub tabu: Duration,
    pub predictor: Predictor,
    /// The part of each link's capacity that may be planned on.
    pub max_utilisation: f64,
    /// How many prefixes the optimiser may have steered at once.
    pub max_steered: usize,
    /// How long moves are held without flow data before they are let go.
    pub stale_hold: Duration,
    /// The day of the month, from 1 to 28, on which the billing month starts at 00:00 UTC.
    pub billing_day: u8,
    /// Prefixes that leave by a given link whenever it has a path to them.
    pub pinned: BTreeMap<IpNet, LinkName>,
    /// The optimiser moves neither these prefixes nor those inside them.
    pub excluded: Vec<IpNet>,
    pub method: Method,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            strategy: Strategy::default(),
            primary_backup: PrimaryBackup::default(),
            objectives: vec![Objective::Balance],
            interval: Duration::from_secs(600),
            max_updates: 10,
            tabu: Duration::from_secs(3600),
            predictor: Predictor::default(),
            max_utilisation: 1.0,
            max_steered: 10_000,
            stale_hold: Duration::from_secs(3600),
            billing_day: 1,
            pinned: BTreeMap::new(),
            excluded: Vec::new(),
            method: Method::default(),
            seed: 0,
        }
    }
}

/// Why settings cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SettingsError {
    #[error("objectives is empty; choose from \"balance\", \"cost\" and \"billing\"")]
    NoObjective,
    #[error("interval must be at least 1s")]
    Interval,
    #[error("max-utilisation is {0}, and must be above 0 and at most 1")]
    MaxUtilisation(f64),
    #[error("billing-day is {0}, and must be from 1 to 28")]
    BillingDay(u8),
    #[error("{0} is pinned to \"{1}\", which is not the name of a link")]
    UnknownLink(IpNet, LinkName),
    #[error("{key} is {value}, and must be from 0 to {most}; 0.5 means 50%")]
    Fraction { key: &'static str, value: f64, most: f64 },
    #[error("objectives other than \"balance\" need strategy = \"tabu\"")]
    ObjectiveNeedsTabu,
}

impl Settings {
    pub fn check(&self, links: &Links) -> Result<(), SettingsError> {
        let unknown = self.pinned.iter().find(|(_, link)| links.find(link.as_str()).is_none());
        if self.objectives.is_empty() {
            Err(SettingsError::NoObjective)
        } else if self.interval.as_secs() == 0 {
            Err(SettingsError::Interval)
        } else if !(self.max_utilisation > 0.0 && self.max_utilisation <= 1.0) {
            Err(SettingsError::MaxUtilisation(self.max_utilisation))
        } else if !(1..=28).contains(&self.billing_day) {
            Err(SettingsError::BillingDay(self.billing_day))
        } else if let Some((prefix, link)) = unknown {
            Err(SettingsError::UnknownLink(*prefix, link.clone()))
        } else if self.plans_backups() && self.objectives.iter().any(|&wanted| wanted != Objective::Balance) {
            Err(SettingsError::ObjectiveNeedsTabu)
        } else {
            self.primary_backup.check()
        }
    }

    pub(super) fn plans_backups(&self) -> bool {
        self.strategy == Strategy::PrimaryBackup
    }

    /// How long a moved prefix stays put under the strategy in use.
    pub(super) fn rest(&self) -> Duration {
        if self.plans_backups() { Duration::ZERO } else { self.tabu }
    }

    /// How many prefixes one decision may return to BGP.
    pub(super) fn releases(&self) -> usize {
        let PrimaryBackup { max_primary_changes, max_changes, .. } = self.primary_backup;
        if self.plans_backups() { max_primary_changes.min(max_changes / 2).max(1) } else { self.max_updates }
    }

    pub(super) fn wants(&self, objective: Objective) -> bool {
        self.objectives.contains(&objective)
    }

    /// Whether the optimiser must leave `prefix` alone.
    pub(super) fn reserves(&self, prefix: IpNet) -> bool {
        self.pinned.contains_key(&prefix) || self.excluded.iter().any(|range| range.contains(&prefix))
    }
}
