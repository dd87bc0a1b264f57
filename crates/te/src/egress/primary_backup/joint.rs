//! Chooses primary and backup together against the worst failure.
//!
//! The worst failure load is a maximum over all pairs of failed and surviving link, and a search that follows it stalls
//! as soon as two pairs tie. This one follows a soft maximum, a sum of exponentials, to which every nearly full link
//! contributes, and sharpens it as it goes. The sum factors by link, so the best pair of exits for a prefix is cheap to
//! find.
//!
//! Prefixes take their best exits in turn, the largest first, and pay a price for each budget that they use: changes,
//! changes of primary, and traffic disturbed. Prices start high and fall from round to round while their budget lasts,
//! so the most rewarding changes come first, and one that is no longer worth its price is taken back. Every round
//! leaves a plan on the curve of load against changes.
//!
//! A very large prefix cannot move until others make way, and they have no reason to. So at the end some large prefixes
//! are moved by force, and the result is kept when the others' answer makes it better.

use fastrand::Rng;

use super::{
    draft::{Draft, Problem, Spent},
    within_budget,
};
use crate::{
    LinkId, Links,
    egress::failure::{Exits, Loads},
};

const ROUNDS: usize = 36;
/// The sharpness of the soft maximum in the first and the last round. A link that is `1 / sharpness` less full than the
/// fullest counts `1 / e` as much.
const SHARPNESS: (f64, f64) = (12.0, 150.0);
/// The first and the least price of a whole budget, as parts of the worst failure load.
const PRICE: (f64, f64) = (2.0, 0.003);
/// Without a lower cap, this share of the traffic is priced as the whole budget of disturbance.
const USUAL_DISTURBANCE: f64 = 0.25;
/// What the normal state counts beside the worst failure. It matters when nothing can be done about that failure.
const NORMAL_WEIGHT: f64 = 0.1;
/// Plans whose loads differ by less than this part are equal, and the one that disturbs less is better.
const TIE: f64 = 0.005;
/// Forced moves are drawn from this many of the largest prefixes.
const LARGE: usize = 12;
/// About how many links all forced moves together may examine, which sets how many are tried.
const FORCING_EFFORT: usize = 600_000;

/// The curve of plans, from the one that changes nothing, and the index of the one to apply.
pub(super) fn search(problem: &Problem, rng: &mut Rng) -> (Vec<Draft>, usize) {
    let (links, limits) = (problem.links, problem.limits);
    let mut drafts = vec![problem.start.clone()];
    if problem.candidates.is_empty() || limits.changes == 0 {
        return (drafts, 0);
    }
    let mut draft = problem.start.clone();
    let mut prices = [PRICE.0; 3];
    for round in 0..ROUNDS {
        let sharpness = SHARPNESS.0 * (SHARPNESS.1 / SHARPNESS.0).powf(round as f64 / (ROUNDS - 1) as f64);
        let refused = Round::new(problem, &mut draft, sharpness, prices).sweep(None);
        let spent = draft.spent;
        let exhausted = [
            spent.changes >= limits.changes,
            spent.primaries >= limits.primaries,
            spent.disturbed > 0.95 * limits.disturbed,
        ];
        for (price, exhausted) in prices.iter_mut().zip(exhausted) {
            *price = (*price * if exhausted && refused { 1.2 } else { 0.75 }).max(PRICE.1);
        }
        drafts.push(draft.clone());
    }

    let load = |draft: &Draft| draft.loads.worst(links) + NORMAL_WEIGHT * draft.loads.highest(links);
    let tries = (FORCING_EFFORT / (problem.candidates.len() * links.len() * 4)).min(60);
    for _ in 0..tries {
        let Some(best) = drafts.iter().min_by(|a, b| load(a).total_cmp(&load(b))) else { break };
        let forced = force(problem, best, prices, rng).filter(|forced| load(forced) < load(best));
        drafts.extend(forced);
    }
    choose(problem, drafts, load)
}

/// Moves one large prefix at random and lets the others answer.
fn force(problem: &Problem, from: &Draft, prices: [f64; 3], rng: &mut Rng) -> Option<Draft> {
    let index = rng.u32(..problem.candidates.len().min(LARGE) as u32) as usize;
    let mut links: Vec<LinkId> = problem.choices(index).collect();
    rng.shuffle(&mut links);
    let exits = Exits { primary: *links.first()?, backup: links.get(1).copied() };
    let mut draft = from.clone();
    // With the budgets spent, other changes are taken back to pay for this one.
    let mut changed: Vec<usize> =
        (0..draft.exits.len()).filter(|&k| draft.exits[k] != problem.start.exits[k]).collect();
    rng.shuffle(&mut changed);
    while !problem.allows(&draft, index, exits) {
        let other = changed.pop()?;
        if problem.allows(&draft, other, problem.start.exits[other]) {
            problem.assign(&mut draft, other, problem.start.exits[other]);
        }
    }
    problem.assign(&mut draft, index, exits);
    for (sharpness, fixed) in [(25.0, Some(index)), (50.0, Some(index)), (100.0, None), (SHARPNESS.1, None)] {
        Round::new(problem, &mut draft, sharpness, prices).sweep(fixed);
    }
    Some(draft)
}

/// Keeps the drafts that no other beats in changes, disturbance and load at once, and picks one.
fn choose(problem: &Problem, mut drafts: Vec<Draft>, load: impl Fn(&Draft) -> f64) -> (Vec<Draft>, usize) {
    drafts[1..].sort_by(|a, b| a.spent.changes.cmp(&b.spent.changes).then(load(a).total_cmp(&load(b))));
    let mut front: Vec<Draft> = Vec::new();
    for draft in drafts {
        let beats = |other: &Draft| {
            load(other) <= load(&draft) + 1e-12 && other.spent.disturbed <= draft.spent.disturbed + 1e-3
        };
        if !front.iter().any(beats) {
            front.push(draft);
        }
    }
    let curve: Vec<(usize, f64)> = front.iter().map(|draft| (draft.spent.changes, load(draft))).collect();
    let allowed = &front[..within_budget(&curve, problem.settings.budget)];
    let least = allowed.iter().map(&load).fold(f64::INFINITY, f64::min);
    let (links, start) = (problem.links, &problem.start.loads);
    let keep = 1.0 - problem.settings.min_gain;
    let gains = |loads: &Loads| {
        let (before, after) = (start.worst(links), loads.worst(links));
        after < keep * before || after <= before * (1.0 + 1e-9) && loads.highest(links) < keep * start.highest(links)
    };
    let equal =
        allowed.iter().enumerate().filter(|(_, draft)| load(draft) <= least * (1.0 + TIE) && gains(&draft.loads));
    let chosen =
        equal.min_by(|(_, a), (_, b)| a.spent.disturbed.total_cmp(&b.spent.disturbed)).map_or(0, |(index, _)| index);
    (front, chosen)
}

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
struct Round<'a> {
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
    fn new(problem: &'a Problem<'a>, draft: &'a mut Draft, sharpness: f64, prices: [f64; 3]) -> Self {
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
    fn sweep(mut self, fixed: Option<usize>) -> bool {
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
