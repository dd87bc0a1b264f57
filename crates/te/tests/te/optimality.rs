//! Single decisions on small instances, against exhaustive search and an exact solver.

use fastrand::Rng;
use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};
use te::{
    Bps, LinkId, Links,
    egress::{Figures, Objective, Settings},
};

use crate::traces::{Scenario, links};

/// Two equal intervals, so that the second shows what one decision achieves when its prediction is right.
fn instance(rng: &mut Rng, prefixes: usize) -> Scenario {
    let rates: Vec<f64> = (0..prefixes).map(|_| 1e6 * f64::from(rng.u32(5..100))).collect();
    Scenario::steady(&rates, 2).spread(3, 0.7)
}

fn decided(scenario: &Scenario, links: &Links, objective: Objective, max_updates: usize) -> Figures {
    let settings = Settings { objectives: vec![objective], max_updates, ..Settings::default() };
    scenario.replay(links, &settings).intervals.remove(1).weir
}

/// The least imbalance that at most `budget` moves among the prefixes from `k` on can reach.
fn exhaustive(scenario: &Scenario, links: &Links, loads: &[Bps], k: usize, budget: usize) -> f64 {
    let Some(paths) = scenario.paths.get(k) else { return links.imbalance(loads) };
    let branch = |link: LinkId| {
        let budget = budget.checked_sub(usize::from(link != paths.best))?;
        let mut loads = loads.to_vec();
        loads[link.index()].0 += scenario.rates[0][k];
        Some(exhaustive(scenario, links, &loads, k + 1, budget))
    };
    links.ids().filter(|&link| paths.eligible.contains(link)).filter_map(branch).fold(f64::INFINITY, f64::min)
}

#[test]
fn balance_over_unequal_links_is_close_to_exhaustive_search() {
    let (mut rng, links) = (Rng::with_seed(0), links(&[(1e9, 1.0), (2e9, 1.0), (1e9, 1.0)]));
    for budget in 1..=4 {
        let gap = |_| {
            let scenario = instance(&mut rng, 12);
            let best = exhaustive(&scenario, &links, &[Bps(0.0); 3], 0, budget);
            decided(&scenario, &links, Objective::Balance, budget).imbalance - best
        };
        let gaps: Vec<f64> = (0..50).map(gap).collect();
        let mean = gaps.iter().sum::<f64>() / 50.0;
        assert!(gaps.iter().all(|gap| (-1e-9..0.05).contains(gap)) && mean < 0.005, "{budget} updates: {gaps:?}");
    }
}

/// The least cost of whole prefixes within the capacities and the budget: an integer programme.
fn exact_cost(scenario: &Scenario, links: &Links, budget: usize) -> Option<f64> {
    let (mut variables, mut constraints) = (ProblemVariables::new(), Vec::new());
    let (mut loads, mut cost, mut moves) =
        (vec![Expression::default(); 3], Expression::default(), Expression::default());
    for (paths, rate) in scenario.paths.iter().zip(&scenario.rates[0]) {
        let mut placed = Expression::default();
        for link in links.ids().filter(|&link| paths.eligible.contains(link)) {
            let taken = variables.add(variable().binary());
            placed += taken;
            loads[link.index()] += taken * (rate / 1e6);
            cost += taken * (rate / 1e6 * links[link].cost);
            moves += taken * f64::from(link != paths.best);
        }
        constraints.push(placed.eq(1));
    }
    constraints.extend(loads.into_iter().zip(links.iter()).map(|(load, link)| load.leq(link.capacity.mbps())));
    let model = variables.minimise(&cost).using(microlp).with_all(constraints).with(moves.leq(budget as f64));
    Some(model.solve().ok()?.eval(&cost))
}

#[test]
fn cost_is_close_to_the_integer_optimum_and_within_capacity() {
    let mut rng = Rng::with_seed(0);
    let mut gaps = Vec::new();
    for _ in 0..30 {
        let scenario = instance(&mut rng, 12);
        let capacity = scenario.peak() * 0.45;
        let links = links(&[(capacity, 1.5), (capacity, 1.25), (capacity, 1.0)]);
        let Some(best) = exact_cost(&scenario, &links, 4) else { continue };
        let figures = decided(&scenario, &links, Objective::Cost, 4);
        assert_eq!(links.overload(&figures.loads), Bps(0.0));
        gaps.push(figures.cost / best - 1.0);
    }
    assert!(gaps.len() >= 20 && gaps.iter().all(|gap| (-1e-6..0.02).contains(gap)), "{gaps:?}");
}

#[test]
fn a_large_prefix_goes_one_way_and_a_smaller_one_back() {
    // Link a has 110 and b has 90, and any one move widens the gap.
    let mut scenario = Scenario::steady(&[60e6, 50e6, 50e6, 40e6], 2);
    scenario.paths = [[0, 1], [0, 1], [1, 0], [1, 0]].map(|ids| te::Paths::new(ids.map(LinkId)).unwrap()).into();
    assert_eq!(decided(&scenario, &links(&[(1e9, 1.0); 2]), Objective::Balance, 2).imbalance, 1.0);
}
