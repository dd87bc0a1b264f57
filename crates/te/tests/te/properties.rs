//! What must hold whatever the traffic, the links and the settings.

use std::collections::BTreeMap;

use fastrand::Rng;
use te::{
    Bps, Links,
    egress::{Method, Objective, Predictor, Settings, replay},
};

use crate::traces::{Dynamics, INTERVAL, Scenario, links};

fn random_case(seed: u64) -> (Scenario, Links, Settings) {
    let mut rng = Rng::with_seed(seed);
    let count = rng.u8(1..6);
    let dynamics = Dynamics { drift: rng.f64() * 0.4, jitter: rng.f64() * 0.4, daily: 0.3 };
    let mut scenario = Scenario::weibull(seed, rng.usize(1..60), 30, dynamics).spread(count, rng.f64());
    scenario.rates.iter_mut().flatten().filter(|_| rng.u8(..10) == 0).for_each(|rate| *rate = 0.0);
    let outage = rng.usize(..60);
    scenario.rates.iter_mut().skip(outage).take(10).for_each(|rates| rates.fill(0.0));
    let specs: Vec<_> = (0..count).map(|_| (1e8 + rng.f64() * 4e9, f64::from(rng.u8(..4)))).collect();
    let chosen = rng.u8(1..8);
    let objectives = [Objective::Balance, Objective::Cost, Objective::Billing].into_iter().zip([1, 2, 4]);
    let settings = Settings {
        objectives: objectives.filter(|(_, bit)| chosen & bit != 0).map(|(objective, _)| objective).collect(),
        max_updates: rng.usize(..6),
        tabu: INTERVAL * rng.u32(..7),
        predictor: [Predictor::Adaptive, Predictor::LastValue, Predictor::Lpema][rng.usize(..3)],
        max_steered: rng.usize(1..20),
        seed,
        ..Settings::default()
    };
    (scenario, links(&specs), settings)
}

#[test]
fn moves_keep_to_the_budget_the_tabu_the_paths_and_the_capacities() {
    let mut all_moves = 0;
    for seed in 0..150 {
        let (scenario, links, settings) = random_case(seed);
        let (mut steered, mut moved_at) = (BTreeMap::new(), BTreeMap::new());
        for interval in scenario.replay(&links, &settings).intervals {
            let decision = interval.decision;
            assert!(decision.moves.len() <= settings.max_updates, "seed {seed}");
            for change in &decision.moves {
                assert_ne!(steered.get(&change.prefix), change.to.as_ref(), "seed {seed}: a move that is none");
                let paths = scenario.routes()(change.prefix).unwrap();
                let to = change.to.as_ref().map(|name| links.find(name.as_str()).unwrap());
                assert!(to.is_none_or(|to| paths.eligible.contains(to) && to != paths.best), "seed {seed}");
                let last = moved_at.insert(change.prefix, decision.time);
                assert!(
                    last.is_none_or(|last| decision.time.since(last) >= settings.tabu.max(INTERVAL)),
                    "seed {seed}"
                );
                steered.remove(&change.prefix);
                steered.extend(change.to.clone().map(|link| (change.prefix, link)));
                all_moves += 1;
            }
            assert!(steered.len() <= settings.max_steered, "seed {seed}");
            assert!(decision.front.iter().all(|point| point.imbalance.is_finite() && point.cost.is_finite()));
            if decision.front.first().is_some_and(|start| start.overload_bps == Bps(0.0)) {
                let predicted: Vec<Bps> = decision.links.iter().map(|link| link.predicted_bps).collect();
                assert!(links.overload(&predicted).0 < 1.0, "seed {seed}: the plan overloads a link");
            }
        }
    }
    assert!(all_moves > 1000);
}

#[test]
fn steering_depends_only_on_earlier_intervals_and_the_seed() {
    for seed in 0..20 {
        let (scenario, links, settings) = random_case(seed);
        let mut other = scenario.trace();
        other.truncate(20);
        other[19].bytes.iter_mut().for_each(|(_, bytes)| *bytes = 1_000_000);
        let (whole, cut) = (scenario.replay(&links, &settings), replay(&links, &settings, scenario.routes(), &other));
        assert!(whole.intervals.iter().zip(&cut.intervals).all(|(a, b)| a.decision == b.decision), "seed {seed}");
        assert_eq!(whole.intervals[0].steered, 0);
    }
}

#[test]
fn steady_traffic_comes_to_rest() {
    for seed in 0..30 {
        let (mut scenario, links, settings) = random_case(seed);
        scenario.rates = vec![scenario.rates[0].clone(); 120];
        let replay = scenario.replay(&links, &settings);
        let late: usize = replay.intervals[100..].iter().map(|interval| interval.decision.moves.len()).sum();
        assert_eq!(late, 0, "seed {seed}");
    }
}

#[test]
fn the_papers_method_undoes_each_move_when_its_tabu_ends() {
    let settings = Settings { method: Method::Paper, max_updates: 4, tabu: INTERVAL * 3, ..Settings::default() };
    let summary = Scenario::steady(&[1e6; 200], 30).replay(&links(&[(1e9, 1.0); 3]), &settings).summary;
    assert_eq!((summary.max_updates, summary.max_steered), (4, 6));
}
