//! Instances and yardsticks for the primary-backup strategy, which the tests and the benchmark share.

use fastrand::Rng;
use te::{
    LinkId, Links, Paths,
    egress::{Planner, PrimaryBackup, ReplayedInterval, Settings, Strategy},
};

use crate::traces::{Dynamics, Scenario, links};

/// OC-48, as in the paper's section 6.1.
pub(crate) const CAPACITY: f64 = 2.5e9;

pub(crate) fn equal_links(count: u8) -> Links {
    links(&vec![(CAPACITY, 1.0); count.into()])
}

pub(crate) fn planning(planner: Planner) -> Settings {
    let primary_backup = PrimaryBackup { planner, ..PrimaryBackup::default() };
    Settings { strategy: Strategy::PrimaryBackup, primary_backup, ..Settings::default() }
}

/// Paths over half of the links, and at least two, in a random order of preference.
pub(crate) fn half_reachable(count: u8, rng: &mut Rng) -> Paths {
    let mut links: Vec<LinkId> = (0..count).map(LinkId).collect();
    rng.shuffle(&mut links);
    Paths::new(links.into_iter().take(usize::from((count + rng.u8(..2)) / 2).max(2))).unwrap()
}

/// Two equal intervals of Weibull traffic that fills `count` links to `utilisation` on average.
pub(crate) fn instance(seed: u64, count: u8, prefixes: usize, utilisation: f64) -> Scenario {
    let mut scenario = Scenario::weibull(seed, prefixes, 2, Dynamics { drift: 0.0, jitter: 0.0, daily: 0.0 });
    let scale = utilisation * CAPACITY * f64::from(count) / scenario.peak();
    scenario.rates.iter_mut().flatten().for_each(|rate| *rate *= scale);
    let mut rng = Rng::with_seed(!seed);
    scenario.paths.fill_with(|| half_reachable(count, &mut rng));
    scenario
}

/// The second interval, after one plan.
pub(crate) fn planned(scenario: &Scenario, links: &Links, settings: &Settings) -> ReplayedInterval {
    scenario.replay(links, settings).intervals.remove(1)
}

/// No plan has a lower worst failure on equal links: the largest prefix is whole, and the other links carry everything.
pub(crate) fn lower_bound(rates: &[f64], count: u8) -> f64 {
    let largest = rates.iter().copied().fold(0.0, f64::max);
    largest.max(rates.iter().sum::<f64>() / f64::from(count - 1)) / CAPACITY
}
