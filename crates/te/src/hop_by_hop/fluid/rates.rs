//! The rates that TCP settles at on given paths.
//!
//! They are found through the prices: link after link gets the price at which it is just full, or zero if it is not
//! full for free. That is coordinate descent on the dual problem, so it converges, and from the prices of a moment ago
//! it does so in a sweep or two. A demand's own limit is one more link, which only its flows cross.

use super::{Demand, Network};
use crate::Bps;

/// Every path has this price, so that no rate is infinite.
const FLOOR: f64 = 1e-30;
/// A link counts as just full within this fraction of its capacity.
const TOLERANCE: f64 = 1e-6;

/// The flows of one demand that take one path.
#[derive(Clone)]
pub(super) struct Bundle {
    pub(super) demand: usize,
    /// Their fraction of the demand's flows.
    pub(super) share: f64,
    pub(super) arcs: Vec<usize>,
}

pub(super) struct Rates {
    /// The rate of a whole demand at a price of 1. It makes prices look like loss rates, and changes no result.
    pub(super) scale: f64,
    /// Of the arcs, and after them of the demands.
    pub(super) capacities: Vec<f64>,
    pub(super) prices: Vec<f64>,
    pub(super) arcs: usize,
    pub(super) bundles: Vec<Bundle>,
    /// The bundles on each link.
    users: Vec<Vec<usize>>,
}

impl Rates {
    pub(super) fn new(network: &Network, demands: &[Demand]) -> Self {
        let arcs = 2 * network.edges.len();
        let mut capacities: Vec<f64> = (0..arcs).map(|arc| network.capacity(arc)).collect();
        let scale = capacities.iter().copied().fold(f64::INFINITY, f64::min) / 10.0;
        capacities.extend(demands.iter().map(|demand| demand.rate.0));
        let (prices, users) = (vec![0.0; capacities.len()], vec![Vec::new(); capacities.len()]);
        Self { scale, capacities, prices, arcs, bundles: Vec::new(), users }
    }

    pub(super) fn route(&mut self, bundles: Vec<Bundle>) {
        let mut users = vec![Vec::new(); self.capacities.len()];
        for (index, bundle) in bundles.iter().enumerate() {
            self.links(bundle).for_each(|link| users[link].push(index));
        }
        (self.bundles, self.users) = (bundles, users);
    }

    fn links<'a>(&self, bundle: &'a Bundle) -> impl Iterator<Item = usize> + use<'a> {
        bundle.arcs.iter().copied().chain([self.arcs + bundle.demand])
    }

    pub(super) fn price(&self, bundle: &Bundle) -> f64 {
        self.links(bundle).map(|link| self.prices[link]).sum::<f64>() + FLOOR
    }

    /// Sweeps until the prices stand, but at most this often.
    pub(super) fn settle(&mut self, sweeps: usize) {
        let mut others = Vec::new();
        for _ in 0..sweeps {
            let mut settled = true;
            // Demands first, so that one which just fits a link does not give that link a price.
            for link in (0..self.capacities.len()).rev() {
                if self.capacities[link].is_finite() {
                    let before = std::mem::take(&mut self.prices[link]);
                    let users = self.users[link].iter().map(|&user| &self.bundles[user]);
                    others.clear();
                    others.extend(users.map(|bundle| (bundle.share * self.scale, self.price(bundle))));
                    self.prices[link] = clearing_price(&others, self.capacities[link], before);
                    settled &= self.prices[link] == before;
                }
            }
            if settled {
                break;
            }
        }
    }

    /// The rate of each bundle. Where the prices have not quite settled, it is cut to what fits.
    pub(super) fn of_bundles(&self) -> Vec<f64> {
        let wanted: Vec<f64> =
            self.bundles.iter().map(|each| each.share * self.scale / self.price(each).sqrt()).collect();
        let loads = self.loads(&wanted);
        let fits = |link: usize| self.capacities[link] / loads[link];
        self.bundles
            .iter()
            .zip(&wanted)
            .map(|(each, rate)| rate * self.links(each).map(fits).fold(1.0, f64::min))
            .collect()
    }

    /// The sum of the bundles' rates on each link.
    pub(super) fn loads(&self, rates: &[f64]) -> Vec<f64> {
        self.users.iter().map(|users| users.iter().map(|&user| rates[user]).sum()).collect()
    }

    pub(super) fn of_demands(&self) -> Vec<Bps> {
        self.loads(&self.of_bundles())[self.arcs..].iter().map(|&rate| Bps(rate)).collect()
    }
}

/// The price at which users, each with a weight and the price it pays elsewhere, fill a link. Newton's method, on the
/// inverse square of the load, which is nearly linear in the price.
fn clearing_price(users: &[(f64, f64)], capacity: f64, mut price: f64) -> f64 {
    if users.is_empty() {
        return 0.0;
    }
    for _ in 0..50 {
        let (mut load, mut slope) = (0.0, 0.0);
        for (weight, elsewhere) in users {
            let rate = weight / (elsewhere + price).sqrt();
            load += rate;
            slope += rate / (elsewhere + price);
        }
        let fill = load / capacity;
        if fill < 1.0 + TOLERANCE && (price == 0.0 || fill > 1.0 - TOLERANCE) {
            break;
        }
        price = (price + (fill * fill - 1.0) * load / slope).max(0.0);
    }
    price
}
