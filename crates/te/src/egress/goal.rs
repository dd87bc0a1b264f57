//! Scores a distribution of traffic over the links.
//!
//! Each objective becomes a *regret*: roughly, the share of all traffic that is in the wrong place. That common unit
//! lets balance and cost meet halfway, as the length of the vector of the two, and lets one toll per update serve all.
//! Billing does not compromise: a percentile that has been given up stays up for the month, so the others get only the
//! room below its levels. Overload weighs so much more than any regret that it is removed first.
//!
//! Scores are convex in the amount moved between two links, so the best amount can be found by bisection. They are
//! sums of a term for each link, but for one maximum, so the effect of a move is known in constant time.

use super::{Method, Objective, Settings, billing::Levels, forecast::LinkTrack};
use crate::{Bps, LinkId, Links};

/// What a unit of overload weighs against a unit of regret.
const OVERLOAD_WEIGHT: f64 = 1000.0;
/// What the billing regret weighs when it is not the only one.
const BILLING_WEIGHT: f64 = 4.0;
/// An imbalance this close to 1 is never worth an update.
const LEAST_IMBALANCE: f64 = 0.001;
/// An imbalance within this many mean errors of prediction from 1 is noise. Mending it would gain about the square of
/// that, in errors, so the band is narrow.
const NOISE_BAND: f64 = 0.2;
/// What the deviation of all links counts beside the fullest. Without it, two links that tie would stall the search.
const SPREAD_WEIGHT: f64 = 0.5;
/// A link that is filled for its price is crowded within this many mean errors of its limit.
const HEADROOM: f64 = 3.0;
/// The price of load at the limit, against the widest difference between links' prices.
const CROWDING_PRICE: f64 = 4.0;
/// The price of load on a bursting link, against the cheapest link's. Above zero, so that it takes only what it must.
const BURST_PRICE: f64 = 0.1;
/// Within this many mean errors of its level a link is near it, and load costs up to this part of the cheapest price.
const APPROACH: f64 = 4.0;
const APPROACH_PRICE: f64 = 0.33;
/// Scores that differ by less than this differ by rounding.
pub(super) const EPSILON: f64 = 1e-11;

/// One link, with rates as shares of the total traffic.
#[derive(Clone, Debug, Default)]
struct Curve {
    /// The reciprocal of its share of all capacity: its load times this is its part in the imbalance.
    leverage: f64,
    limit: f64,
    /// Its price, from 0 for the cheapest link to 1 for the dearest.
    premium: f64,
    /// The room below the limit that errors of prediction call for.
    headroom: f64,
    level: f64,
    /// The price of load above the level, relative to the dearest link's.
    level_price: f64,
    /// The distance from the level at which errors of prediction start to matter.
    level_blur: f64,
    /// The price of coming near the level. It spreads the slack among the links before a peak, and is the same for
    /// all but those that burst, so that it draws no traffic to a dearer one.
    approach_price: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Terms {
    overload: f64,
    spread: f64,
    cost: f64,
    billing: f64,
    crowding: f64,
}

impl Terms {
    fn add(&mut self, other: &Self, sign: f64) {
        self.overload += sign * other.overload;
        self.spread += sign * other.spread;
        self.cost += sign * other.cost;
        self.billing += sign * other.billing;
        self.crowding += sign * other.crowding;
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Score {
    pub overload: f64,
    /// For balance, cost and billing; zero for an objective that is not pursued.
    pub regrets: [f64; 3],
    /// All of it in one number. Lower is better.
    pub merit: f64,
}

/// A distribution, prepared for asking what a move would do.
#[derive(Clone, Debug)]
pub(super) struct Position {
    /// Shares of the total.
    pub loads: Vec<f64>,
    terms: Vec<Terms>,
    sum: Terms,
    /// The three fullest links: after a move between two, the fullest is one of these or those.
    fullest: [(f64, usize); 3],
    pub score: Score,
}

#[derive(Debug)]
pub(super) struct Goal {
    curves: Vec<Curve>,
    /// What turns each objective's terms into its regret; zero for one that is not pursued.
    scales: [f64; 3],
    /// How much the links below the fullest count toward balance.
    spread_weight: f64,
    least_cost: f64,
    /// The balance regret that is indistinguishable from none.
    noise: f64,
}

impl Goal {
    pub(super) fn new(
        links: &Links,
        settings: &Settings,
        total: Bps,
        tracks: &[LinkTrack],
        billing: Option<&Levels>,
    ) -> Self {
        let paper = settings.method == Method::Paper;
        let dearest = links.iter().map(|link| link.cost).fold(0.0, f64::max);
        let cheapest = links.iter().map(|link| link.cost).fold(dearest, f64::min);
        // A free link must not make the prices that derive from the cheapest one vanish.
        let base_price = (cheapest / dearest).max(0.1);
        let fills_links = settings.wants(Objective::Cost) || billing.is_some();
        let capacity = links.capacity().0;
        let curve = |id: LinkId| {
            let (link, track) = (&links[id], tracks[id.index()]);
            let limit = link.capacity.0 * settings.max_utilisation / total.0;
            let noise = track.noise / total.0;
            let headroom = if fills_links && !paper { HEADROOM * noise } else { 0.0 };
            let bursting = billing.is_some_and(|plan| plan.bursting.contains(id));
            let price = if dearest > 0.0 { link.cost / dearest } else { 0.0 };
            Curve {
                leverage: capacity / link.capacity.0,
                limit,
                premium: if dearest > cheapest { (link.cost - cheapest) / (dearest - cheapest) } else { 0.0 },
                headroom: headroom.min(limit / 4.0),
                level: billing.map_or(0.0, |plan| plan.levels[id.index()].0 / total.0),
                level_price: if bursting { BURST_PRICE * base_price } else { price },
                approach_price: if bursting { 0.0 } else { APPROACH_PRICE * base_price },
                level_blur: noise.max(1e-6),
            }
        };
        let curves: Vec<Curve> = links.ids().map(curve).collect();
        let mut ideal = vec![Bps(0.0); links.len()];
        links.fill_cheapest(&mut ideal, total, settings.max_utilisation);
        let spread_weight = if paper { 0.0 } else { SPREAD_WEIGHT };
        let balance = 1.0 / ((1.0 + spread_weight) * links.len() as f64);
        let skew = tracks.iter().map(|track| track.skew).sum::<f64>() / total.0;
        let noise = if paper { 0.0 } else { LEAST_IMBALANCE.max(NOISE_BAND * skew) };
        let alone = !settings.wants(Objective::Balance) && !settings.wants(Objective::Cost);
        let billing_weight = if alone { 1.0 } else { BILLING_WEIGHT };
        let wants = |objective| f64::from(settings.wants(objective));
        Self {
            least_cost: curves.iter().zip(&ideal).map(|(curve, load)| curve.premium * load.0 / total.0).sum(),
            curves,
            scales: [
                balance * wants(Objective::Balance),
                wants(Objective::Cost),
                billing_weight * wants(Objective::Billing),
            ],
            spread_weight,
            noise: noise * (1.0 + spread_weight) * balance,
        }
    }

    pub(super) fn at(&self, loads: Vec<f64>) -> Position {
        let terms: Vec<Terms> = self.curves.iter().zip(&loads).map(|(curve, &load)| curve.terms(load)).collect();
        let mut sum = Terms::default();
        terms.iter().for_each(|terms| sum.add(terms, 1.0));
        let mut fullest = [(0.0, usize::MAX); 3];
        for (link, (curve, load)) in self.curves.iter().zip(&loads).enumerate() {
            if load * curve.leverage > fullest[2].0 {
                fullest[2] = (load * curve.leverage, link);
                fullest.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            }
        }
        Position { score: self.score(&sum, fullest[0].0), loads, terms, sum, fullest }
    }

    /// The score that moving `amount` would lead to.
    pub(super) fn after(&self, position: &Position, from: LinkId, to: LinkId, amount: f64) -> Score {
        let (from, to) = (from.index(), to.index());
        let others = position.fullest.iter().find(|(_, link)| ![from, to].contains(link));
        let mut imbalance = others.map_or(0.0, |other| other.0);
        let mut sum = position.sum;
        for (link, load) in [(from, position.loads[from] - amount), (to, position.loads[to] + amount)] {
            sum.add(&position.terms[link], -1.0);
            sum.add(&self.curves[link].terms(load), 1.0);
            imbalance = imbalance.max(load * self.curves[link].leverage);
        }
        self.score(&sum, imbalance)
    }

    pub(super) fn moved(&self, position: &Position, from: LinkId, to: LinkId, amount: f64) -> Position {
        let mut loads = position.loads.clone();
        loads[from.index()] -= amount;
        loads[to.index()] += amount;
        self.at(loads)
    }

    fn score(&self, sum: &Terms, imbalance: f64) -> Score {
        let balance = imbalance - 1.0 + self.spread_weight * sum.spread.max(0.0).sqrt();
        let terms = [balance, sum.cost - self.least_cost + sum.crowding, sum.billing + sum.crowding];
        let regrets = std::array::from_fn(|k| (terms[k] * self.scales[k]).max(0.0));
        Score { overload: sum.overload, regrets, merit: merit(sum.overload, regrets) }
    }

    /// The merit that is left when imbalance within the noise counts as none.
    pub(super) fn significant(&self, score: &Score) -> f64 {
        let [balance, cost, billing] = score.regrets;
        merit(score.overload, [(balance - self.noise).max(0.0), cost, billing])
    }

    /// Whether a link with this load is closer to its limit than errors of prediction allow.
    pub(super) fn is_crowded(&self, link: LinkId, load: f64) -> bool {
        self.curves[link.index()].terms(load).crowding > 0.0
    }
}

fn merit(overload: f64, [balance, cost, billing]: [f64; 3]) -> f64 {
    OVERLOAD_WEIGHT * overload + (balance * balance + cost * cost).sqrt() + billing
}

impl Curve {
    fn terms(&self, load: f64) -> Terms {
        let excess = (load - self.limit).max(0.0);
        let deviation = load * self.leverage - 1.0;
        let approach = APPROACH * self.level_blur;
        Terms {
            // The square spreads an overload that cannot be avoided.
            overload: if excess > 0.0 { excess + excess * excess * self.leverage } else { 0.0 },
            spread: deviation * deviation / self.leverage,
            cost: self.premium * load,
            billing: self.level_price * ramp(load - self.level + self.level_blur, 2.0 * self.level_blur)
                + self.approach_price * ramp(load - self.level + approach, approach),
            crowding: CROWDING_PRICE * ramp(load - self.limit + self.headroom, self.headroom),
        }
    }
}

/// Zero up to `x = 0`, with a slope that then rises steadily and stays at 1 from `x = width`.
fn ramp(x: f64, width: f64) -> f64 {
    if x <= 0.0 || width <= 0.0 {
        0.0
    } else if x < width {
        x * x / (2.0 * width)
    } else {
        x - width / 2.0
    }
}
