//! What a simulation found, in the form of its JSON.

use std::time::Duration;

use serde::Serialize;
use te::Bps;
use te::hop_by_hop::Settings;
use te::hop_by_hop::fluid::{self, Demand};

use super::zoo::Zoo;

/// The paper's file of 10 MB.
const FILE_BITS: f64 = 8e7;

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Outcome {
    Given(Trial),
    /// `schemes` holds the medians.
    Drawn {
        schemes: Vec<Score>,
        runs: Vec<Trial>,
    },
}

#[derive(Serialize)]
pub(super) struct Trial {
    pub(super) demands: Vec<Served>,
    pub(super) splits: Vec<Split>,
    pub(super) schemes: Vec<Score>,
    #[serde(skip)]
    pub(super) throughput: Vec<(Duration, Bps)>,
}

#[derive(Serialize)]
pub(super) struct Served {
    pub(super) source: String,
    pub(super) destination: String,
    /// `None` if it takes all it can.
    pub(super) wanted_bps: Option<Bps>,
    pub(super) bps: Bps,
    pub(super) optimum_bps: Bps,
}

/// A router that uses several next hops for a destination.
#[derive(Serialize)]
pub(super) struct Split {
    pub(super) router: String,
    pub(super) destination: String,
    pub(super) next_hops: Vec<Share>,
}

#[derive(Serialize)]
pub(super) struct Share {
    pub(super) next_hop: String,
    pub(super) share: f64,
    pub(super) bps: Bps,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Scheme {
    ShortestPath,
    InverseCapacity,
    Weir,
    Optimum,
}

#[derive(Serialize)]
pub(super) struct Score {
    pub(super) scheme: Scheme,
    pub(super) throughput_bps: Bps,
    /// The mean over the demands of the time to fetch the file.
    pub(super) completion_seconds: f64,
    /// Both as multiples of the optimum's.
    pub(super) throughput_ratio: f64,
    pub(super) completion_ratio: f64,
}

/// A demand of nothing gets nothing, and has no completion time.
pub(super) fn is_real(demand: &Demand) -> bool {
    demand.rate.0 >= 1e-3
}

impl Score {
    fn new(scheme: Scheme, rates: &[Bps], optimum: &[Bps]) -> Self {
        let throughput = |rates: &[Bps]| rates.iter().map(|rate| rate.0).sum::<f64>();
        let completion = |rates: &[Bps]| rates.iter().map(|rate| FILE_BITS / rate.0).sum::<f64>() / rates.len() as f64;
        Self {
            scheme,
            throughput_bps: Bps(throughput(rates)),
            completion_seconds: completion(rates),
            throughput_ratio: throughput(rates) / throughput(optimum),
            completion_ratio: completion(rates) / completion(optimum),
        }
    }
}

impl Trial {
    pub(super) fn run(zoo: &Zoo, demands: &[Demand], settings: &Settings) -> Self {
        let (network, label) = (&zoo.network, |router: usize| zoo.labels[router].clone());
        let real: Vec<Demand> = demands.iter().copied().filter(is_real).collect();
        let (run, optimum) = (network.hop_by_hop(&real, settings), network.optimum(&real));
        let schemes = vec![
            Score::new(Scheme::ShortestPath, &network.shortest_path(&real), &optimum),
            Score::new(Scheme::InverseCapacity, &network.inverse_capacity(&real), &optimum),
            Score::new(Scheme::Weir, &run.rates, &optimum),
            Score::new(Scheme::Optimum, &optimum, &optimum),
        ];
        let mut rates = run.rates.into_iter().zip(optimum);
        let served = |demand: &Demand| {
            let (bps, optimum_bps) = is_real(demand).then(|| rates.next()).flatten().unwrap_or_default();
            let wanted_bps = Some(demand.rate).filter(|rate| rate.0.is_finite());
            Served {
                source: label(demand.source),
                destination: label(demand.destination),
                wanted_bps,
                bps,
                optimum_bps,
            }
        };
        let share = |each: &fluid::Share| Share { next_hop: label(each.next_hop), share: each.share, bps: each.rate };
        let split = |hops: &[fluid::Share]| Split {
            router: label(hops[0].router),
            destination: label(hops[0].destination),
            next_hops: hops.iter().map(share).collect(),
        };
        let by_router = run.shares.chunk_by(|a, b| (a.router, a.destination) == (b.router, b.destination));
        let splits = by_router.filter(|hops| hops.len() > 1).map(split).collect();
        Self { demands: demands.iter().map(served).collect(), splits, schemes, throughput: run.throughput }
    }
}

impl Outcome {
    /// From one run or more.
    pub(super) fn of_runs(runs: impl Iterator<Item = Trial>) -> Self {
        let runs: Vec<Trial> = runs.collect();
        let medians = |(index, first): (usize, &Score)| {
            let median = |figure: fn(&Score) -> f64| {
                let sorted = sorted(&runs, index, figure);
                f64::midpoint(sorted[(runs.len() - 1) / 2], sorted[runs.len() / 2])
            };
            Score {
                scheme: first.scheme,
                throughput_bps: Bps(median(|score| score.throughput_bps.0)),
                completion_seconds: median(|score| score.completion_seconds),
                throughput_ratio: median(|score| score.throughput_ratio),
                completion_ratio: median(|score| score.completion_ratio),
            }
        };
        Self::Drawn { schemes: runs[0].schemes.iter().enumerate().map(medians).collect(), runs }
    }
}

/// One figure of one scheme in every run, from the lowest up.
pub(super) fn sorted(runs: &[Trial], scheme: usize, figure: fn(&Score) -> f64) -> Vec<f64> {
    let mut figures: Vec<f64> = runs.iter().map(|run| figure(&run.schemes[scheme])).collect();
    figures.sort_by(f64::total_cmp);
    figures
}
