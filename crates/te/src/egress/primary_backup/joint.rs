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
    draft::{Draft, Problem},
    round::{NORMAL_WEIGHT, Round},
    within_budget,
};
use crate::{LinkId, egress::failure::Exits};

const ROUNDS: usize = 36;
/// The sharpness of the soft maximum in the first and the last round. A link that is `1 / sharpness` less full than the
/// fullest counts `1 / e` as much.
const SHARPNESS: (f64, f64) = (12.0, 150.0);
/// The first and the least price of a whole budget, as parts of the worst failure load.
const PRICE: (f64, f64) = (2.0, 0.003);
/// Plans whose loads differ by less than this part are equal, and the one that disturbs less is better.
const TIE: f64 = 0.005;
/// A plan must gain the least gain once more for each such share of the traffic that it disturbs. Without this, drifting
/// traffic has the largest prefixes shuffled again and again for a few percent.
const DEAR_DISTURBANCE: f64 = 0.1;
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
    let (links, start) = (problem.links, &problem.start.loads);
    let gains = |Draft { loads, spent, .. }: &Draft| {
        let keep = 1.0 - problem.settings.min_gain * (1.0 + spent.disturbed / (DEAR_DISTURBANCE * problem.total));
        let (before, after) = (start.worst(links), loads.worst(links));
        after < keep * before || after <= before * (1.0 + 1e-9) && loads.highest(links) < keep * start.highest(links)
    };
    let worthwhile = allowed.iter().enumerate().filter(|(_, draft)| gains(draft));
    let least = worthwhile.clone().map(|(_, draft)| load(draft)).fold(f64::INFINITY, f64::min);
    let equal = worthwhile.filter(|(_, draft)| load(draft) <= least * (1.0 + TIE));
    let chosen =
        equal.min_by(|(_, a), (_, b)| a.spent.disturbed.total_cmp(&b.spent.disturbed)).map_or(0, |(index, _)| index);
    (front, chosen)
}
