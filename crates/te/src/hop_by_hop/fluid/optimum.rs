//! The optimum of the paper's equation 1: the highest sum of −1/x that any routing allows.
//!
//! The equation also charges γ for delay, with a γ so small that it only chooses among routings of equal utility. The
//! rates are therefore those of γ = 0.
//!
//! Two steps alternate, and neither lowers the utility: the rates settle on the given paths, and each demand divides
//! its flows among its paths in proportion to their rates. A path that is cheaper than a demand's others joins them.
//! Any prices give a bound on the optimum by duality, and the search ends when it is that close.

use super::{Bundle, Demand, Network, Rates};
use crate::Bps;

/// How far the mean completion time may lie above the bound.
const GAP: f64 = 1e-4;
const ROUNDS: usize = 5000;
/// The share with which a new path starts, and that at which an old one is given up.
const NEW_SHARE: f64 = 1e-3;
const NO_SHARE: f64 = 1e-9;

pub(super) fn solve(network: &Network, demands: &[Demand]) -> Vec<Bps> {
    let mut rates = network.single_paths(demands, |arc| arc.delay);
    let (mut best, mut lowest, mut bound) = (Vec::new(), f64::INFINITY, 0.0_f64);
    for _ in 0..ROUNDS {
        let got = rates.of_demands();
        let time: f64 = got.iter().map(|rate| 1.0 / rate.0).sum();
        if time < lowest {
            (lowest, best) = (time, got);
        }
        let cheapest: Vec<Bundle> = (0..demands.len()).map(|index| cheapest(network, &rates, demands, index)).collect();
        bound = bound.max(dual_bound(&rates, &cheapest));
        if lowest <= bound * (1.0 + GAP) {
            break;
        }
        rates.route(redivide(&rates, cheapest));
        rates.settle(10);
    }
    best
}

fn cheapest(network: &Network, rates: &Rates, demands: &[Demand], demand: usize) -> Bundle {
    let tree = network.graph.tree(demands[demand].source, |arc| rates.prices[arc.id]);
    Bundle { demand, share: NEW_SHARE, arcs: tree.path(demands[demand].destination) }
}

/// No routing has a lower sum of 1/x than this. It is the dual function, at the best multiple of the prices.
fn dual_bound(rates: &Rates, cheapest: &[Bundle]) -> f64 {
    let roots: f64 = cheapest.iter().map(|path| rates.price(path).sqrt()).sum();
    let priced = rates.prices.iter().zip(&rates.capacities).filter(|(price, _)| **price > 0.0);
    roots * roots / priced.map(|(price, capacity)| price * capacity).sum::<f64>()
}

fn redivide(rates: &Rates, cheapest: Vec<Bundle>) -> Vec<Bundle> {
    let carried = rates.of_bundles();
    let totals = &rates.loads(&carried)[rates.arcs..];
    let mut paths: Vec<Vec<Bundle>> = vec![Vec::new(); totals.len()];
    for (bundle, rate) in rates.bundles.iter().zip(carried) {
        let bundle = Bundle { share: rate / totals[bundle.demand], ..bundle.clone() };
        paths[bundle.demand].extend(Some(bundle).filter(|bundle| bundle.share > NO_SHARE));
    }
    for (own, new) in paths.iter_mut().zip(cheapest) {
        if own.iter().all(|known| rates.price(&new) < rates.price(known) * (1.0 - GAP)) {
            own.push(new);
        }
        let total: f64 = own.iter().map(|bundle| bundle.share).sum();
        own.iter_mut().for_each(|bundle| bundle.share /= total);
    }
    paths.concat()
}
