//! How traffic is divided among next hops, and one step toward equal prices.
//!
//! TCP's rate falls with the root of the price, so the price of a full path grows with the square of its share. For
//! shares `a` and `b` whose prices differ by `gap` (their difference over their sum), moving `gap × ab / (a + b)` would
//! therefore make them equal. Prices lag by about a second, so the adaptive step moves only a fraction of that, the
//! *gain*, which halves whenever a hop changes between giving and taking and grows while it does not.

use super::{RouterId, Step};

/// Shares are applied in whole buckets. With 128, the kernel would give one even to a standby of the least weight.
pub const BUCKETS: u16 = 120;

const MIN_GAIN: f64 = 0.01;
/// Near equilibrium, noise keeps the gain at its least. So a small gap, which cannot cause a large step, gets this one.
const STEADY_GAIN: f64 = 0.06;
const FIRST_GAIN: f64 = 0.1;
const MAX_GAIN: f64 = 0.2;
const GAIN_GROWTH: f64 = 1.2;
/// Stands in for the smaller share while that is near zero, or nothing would ever start.
const SMALL_SHARE: f64 = 0.02;
/// Each hop counts as this much dearer than the next shorter one, so that at equal prices delay decides.
const DETOUR_BIAS: f64 = 1.02;
/// A longer hop that carries nothing must be this much cheaper to be opened. Noise then opens none.
const OPENING_BIAS: f64 = 1.25;
/// A hop that is this much cheaper than the primary one is an alternative to it.
const ALTERNATIVE: f64 = 2.0;

/// What is known of the path behind one next hop.
#[derive(Clone, Copy)]
pub(super) struct Quote {
    pub(super) price: Option<f64>,
    /// Our own link is congested, or the neighbor has said that it cannot avoid congestion.
    pub(super) congested: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Giving,
    Taking,
}

#[derive(Clone)]
pub(super) struct Part {
    pub(super) via: RouterId,
    pub(super) share: f64,
    gain: f64,
    role: Option<Role>,
    /// The steps it has had in that role.
    streak: u64,
}

impl Part {
    /// The gain grows only after `patience` steps, by when the first of them have shown in the prices.
    fn adapt(&mut self, role: Role, patience: u64) -> f64 {
        if self.role.replace(role).is_some_and(|before| before != role) {
            (self.gain, self.streak) = ((self.gain / 2.0).max(MIN_GAIN), 0);
        } else if self.streak >= patience {
            self.gain = (self.gain * GAIN_GROWTH).min(MAX_GAIN);
        }
        self.streak += 1;
        self.gain
    }
}

/// The shortest hop comes first. The shares sum to 1, unless there is no hop.
#[derive(Clone, Default)]
pub(super) struct Split {
    pub(super) parts: Vec<Part>,
}

impl Split {
    /// This split over other hops. The share of one that is gone goes to the rest in proportion, or to the shortest.
    pub(super) fn over(&self, hops: impl Iterator<Item = RouterId>) -> Self {
        let part = |via| Part { via, share: self.share(via), gain: FIRST_GAIN, role: None, streak: 0 };
        let mut parts: Vec<Part> = hops.map(part).collect();
        let total: f64 = parts.iter().map(|part| part.share).sum();
        for (rank, part) in parts.iter_mut().enumerate() {
            part.share = if total > 0.0 { part.share / total } else { f64::from(rank == 0) };
        }
        Self { parts }
    }

    pub(super) fn reset(&mut self) {
        *self = Self::default().over(self.parts.iter().map(|part| part.via));
    }

    pub(super) fn share(&self, via: RouterId) -> f64 {
        self.parts.iter().find(|part| part.via == via).map_or(0.0, |part| part.share)
    }

    pub(super) fn is_spilling(&self) -> bool {
        self.parts.iter().skip(1).any(|part| part.share > 0.0)
    }

    /// The hop with the largest share.
    pub(super) fn primary(&self) -> Option<RouterId> {
        self.parts.iter().rev().max_by(|a, b| a.share.total_cmp(&b.share)).map(|part| part.via)
    }

    /// Each hop's buckets.
    pub(super) fn weights(&self) -> Vec<(RouterId, u16)> {
        let shares = self.parts.iter().map(|part| part.share);
        self.parts.iter().zip(apportion(BUCKETS, shares)).map(|(part, buckets)| (part.via, buckets)).collect()
    }

    /// Whether most traffic meets congestion, and no other hop is much better.
    pub(super) fn is_cornered(&self, quote: impl Fn(RouterId) -> Quote) -> bool {
        let Some(Quote { price, congested: true }) = self.primary().map(&quote) else { return false };
        let mut prices = self.parts.iter().filter_map(|part| quote(part.via).price);
        !prices.any(|other| other * ALTERNATIVE < price.unwrap_or(0.0))
    }

    /// Shifts traffic from the dearest hop to the cheapest.
    pub(super) fn step(&mut self, quote: impl Fn(RouterId) -> Quote, step: Step, patience: u64) {
        let Some(((dear, from), (cheap, to))) = self.dearest_and_cheapest(quote) else { return };
        let (giving, taking) = (self.parts[from].share, self.parts[to].share);
        let amount = match step {
            Step::Fixed(amount) => amount,
            Step::Adaptive => {
                let gap = if dear > 0.0 { (dear - cheap) / (dear + cheap) } else { 1.0 };
                let gain = self.parts[from].adapt(Role::Giving, patience);
                let gain = gain.min(self.parts[to].adapt(Role::Taking, patience));
                (gain * gap).max((STEADY_GAIN * gap).min(MIN_GAIN))
                    * (giving * taking / (giving + taking)).max(SMALL_SHARE)
            }
        };
        self.parts[from].share -= amount.min(giving);
        self.parts[to].share += amount.min(giving);
    }

    /// The biased price and the rank of both. Traffic may move to a shorter hop at any time, but to a longer one only
    /// from a congested one: further from the congestion, the detour might lead back into it.
    fn dearest_and_cheapest(&self, quote: impl Fn(RouterId) -> Quote) -> Option<((f64, usize), (f64, usize))> {
        let biased = |(rank, part): (usize, &Part)| {
            let opening = if rank > 0 && part.share == 0.0 { OPENING_BIAS } else { 1.0 };
            Some((quote(part.via).price? * DETOUR_BIAS.powi(rank as i32) * opening, rank))
        };
        let mut order: Vec<(f64, usize)> = self.parts.iter().enumerate().filter_map(biased).collect();
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        order.iter().enumerate().rev().find_map(|(place, &dear)| {
            let part = Some(&self.parts[dear.1]).filter(|part| part.share > 0.0)?;
            let congested = quote(part.via).congested;
            Some((dear, *order[..place].iter().find(|cheap| congested || cheap.1 < dear.1)?))
        })
    }
}

/// Divides a whole number by shares that sum to 1, so that the results sum to it.
pub(super) fn apportion(whole: u16, shares: impl Iterator<Item = f64>) -> impl Iterator<Item = u16> {
    shares.scan((0.0, 0), move |(sum, given), share| {
        *sum += share;
        let upto = (*sum * f64::from(whole)).round() as u16;
        Some(upto - std::mem::replace(given, upto))
    })
}
