//! What the operator can set.

use std::{collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{LinkName, Links};

/// What the optimiser lowers. Capacity is a constraint under all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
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
        } else {
            Ok(())
        }
    }

    pub(super) fn wants(&self, objective: Objective) -> bool {
        self.objectives.contains(&objective)
    }

    /// Whether the optimiser must leave `prefix` alone.
    pub(super) fn reserves(&self, prefix: IpNet) -> bool {
        self.pinned.contains_key(&prefix) || self.excluded.iter().any(|range| range.contains(&prefix))
    }
}
