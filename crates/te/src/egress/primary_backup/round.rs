//! One round of the joint search: each prefix in turn takes the exits that lower the soft maximum most, less their price.

use super::draft::{Draft, Problem, Spent};
use crate::{
    LinkId, Links,
    egress::failure::{Exits, Loads},
};

/// Without a lower cap, this share of the traffic is priced as the whole budget of disturbance.
const USUAL_DISTURBANCE: f64 = 0.25;
/// What the normal state counts beside the worst failure. It matters when nothing can be done about that failure.
pub(super) const NORMAL_WEIGHT: f64 = 0.1;

/// The soft maximum of a draft's utilisations, kept up to date as prefixes move.
struct SoftMax {
    /// The exponent per bit/s of each link.
    steepness: Vec<f64>,
    /// Taken off every exponent, to keep the sums in range.
    offset: f64,
    /// The exponential of each link's normal utilisation.
    normal: Vec<f64>,
    /// For each link, the factor by which each failure raises that.
    factors: Vec<f64>,
    /// For each link, the sum of its factors.
    exposure: Vec<f64>,
}

/// Never infinite or zero, whatever the sizes of prefixes and links.
fn exp(exponent: f64) -> f64 {
    exponent.clamp(-200.0, 200.0).exp()
}

impl SoftMax {
    fn new(links: &Links, loads: &Loads, sharpness: f64) -> Self {
        let (count, worst) = (links.len(), loads.worst(links).max(1e-30));
        let mut soft = Self {
            steepness: links.iter().map(|link| sharpness / worst / link.capacity.0).collect(),
            offset: sharpness,
            normal: vec![0.0; count],
            factors: vec![1.0; count * count],
            exposure: vec![count as f64; count],
        };
        let pairs =
            links.ids().flat_map(|primary| links.ids().map(move |backup| Exits { primary, backup: Some(backup) }));
        pairs.for_each(|exits| soft.refresh(loads, exits));
        soft
    }

    fn factor(&self, failed: LinkId, link: LinkId) -> f64 {
        self.factors[link.index() * self.normal.len() + failed.index()]
    }

    /// Takes in a change to the traffic that has these exits.
    fn refresh(&mut self, loads: &Loads, Exits { primary, backup }: Exits) {
        let exponent = |link: LinkId, rate: f64| self.steepness[link.index()] * rate;
        self.normal[primary.index()] = exp(exponent(primary, loads.normal[primary.index()].0) - self.offset);
        if let Some(backup) = backup {
            let count = self.normal.len();
            let row = &mut self.factors[backup.index() * count..][..count];
            row[primary.index()] = exp(exponent(backup, loads.added(primary, backup)));
            self.exposure[backup.index()] = row.iter().sum();
        }
    }

    /// The sums over all states and over the normal one.
    fn sums(&self) -> (f64, f64) {
        let all = self.normal.iter().zip(&self.exposure).map(|(normal, exposure)| normal * exposure).sum();
        (all, self.normal.iter().sum())
    }
}

/// One pass over the prefixes.
pub(super) struct Round<'a> {
    problem: &'a Problem<'a>,
    draft: &'a mut Draft,
    soft: SoftMax,
    /// Of a change, of a change of primary and of a bit/s disturbed, in the unit of the logarithm of the sums.
    prices: [f64; 3],
    /// For the prefix in hand, each link that it could use and the part by which it would raise that link's term.
    growth: Vec<(LinkId, f64)>,
    /// Whether a budget kept some prefix from its best exits.
    refused: bool,
}

impl<'a> Round<'a> {
    pub(super) fn new(problem: &'a Problem<'a>, draft: &'a mut Draft, sharpness: f64, prices: [f64; 3]) -> Self {
        let limits = problem.limits;
        let disturbance = limits.disturbed.min(USUAL_DISTURBANCE * problem.total).max(1e-9);
        let budgets = [limits.changes as f64, limits.primaries.max(1) as f64, disturbance];
        let prices = std::array::from_fn(|k| sharpness * prices[k] / budgets[k]);
        let soft = SoftMax::new(problem.links, &draft.loads, sharpness);
        Self { problem, draft, soft, prices, growth: Vec::new(), refused: false }
    }

    fn price(&self, index: usize, exits: Exits) -> f64 {
        let spent = Spent::on(&self.problem.candidates[index], exits);
        self.prices[0] * spent.changes as f64
            + self.prices[1] * spent.primaries as f64
            + self.prices[2] * spent.disturbed
    }

    /// Gives every prefix but `fixed` its best exits, and tells whether a budget stood in the way.
    pub(super) fn sweep(mut self, fixed: Option<usize>) -> bool {
        let mut sums = self.soft.sums();
        for (index, candidate) in self.problem.candidates.iter().enumerate().filter(|&(index, _)| Some(index) != fixed)
        {
            let current = self.draft.exits[index];
            if current == candidate.exits && self.most_gain(current, candidate.size, sums) < self.prices[0] {
                continue;
            }
            self.draft.loads.add(current, -candidate.size);
            self.soft.refresh(&self.draft.loads, current);
            let best = self.best_exits(index, current);
            self.draft.loads.add(current, candidate.size);
            self.problem.assign(self.draft, index, best);
            [current, best].into_iter().for_each(|exits| self.soft.refresh(&self.draft.loads, exits));
            sums = self.soft.sums();
        }
        self.refused
    }

    /// More than could be gained even if this traffic vanished. It spares most prefixes the full examination.
    fn most_gain(&self, Exits { primary, backup }: Exits, size: f64, (all, normal): (f64, f64)) -> f64 {
        let soft = &self.soft;
        let relief = |link: LinkId| soft.normal[link.index()] * (soft.steepness[link.index()] * size).min(1.0);
        let on_backup = backup.map_or(0.0, |backup| relief(backup) * soft.factor(primary, backup));
        let odds = |part: f64, whole: f64| part / (whole - part).max(1e-300);
        odds(relief(primary) * soft.exposure[primary.index()] + on_backup, all)
            + NORMAL_WEIGHT * odds(relief(primary), normal)
    }

    /// The best exits for a prefix whose traffic has been taken off the links.
    fn best_exits(&mut self, index: usize, current: Exits) -> Exits {
        let (soft, candidate) = (&self.soft, &self.problem.candidates[index]);
        let growth =
            |link: LinkId| soft.normal[link.index()] * (exp(soft.steepness[link.index()] * candidate.size) - 1.0);
        self.growth.clear();
        self.growth.extend(self.problem.choices(index).map(|link| (link, growth(link))));
        let (all, normal) = soft.sums();
        let (mut best, mut best_refused) = ((f64::INFINITY, current), f64::INFINITY);
        for &(primary, own) in &self.growth {
            let in_normal_state = NORMAL_WEIGHT * (own / normal).ln_1p();
            let backups = self.growth.iter().filter(|&&(backup, _)| backup != primary);
            let backups = backups.map(|&(backup, growth)| (backup, growth * soft.factor(primary, backup)));
            let emptiest = backups.clone().min_by(|a, b| a.1.total_cmp(&b.1)).map(|(backup, _)| backup);
            // Any other backup costs the same change as the emptiest, and gains less.
            let worth_trying = [emptiest, candidate.exits.backup, current.backup];
            for (backup, added) in backups.filter(|&(backup, _)| worth_trying.contains(&Some(backup))) {
                let exits = Exits { primary, backup: Some(backup) };
                let inertia = if exits == current { 1e-9 } else { 0.0 };
                let load = ((own * soft.exposure[primary.index()] + added) / all).ln_1p() + in_normal_state;
                let value = load + self.price(index, exits) - inertia;
                if value < best.0 && (exits == current || self.problem.allows(self.draft, index, exits)) {
                    best = (value, exits);
                } else if value < best.0 {
                    best_refused = best_refused.min(value);
                }
            }
        }
        self.refused |= best_refused < best.0;
        best.1
    }
}
