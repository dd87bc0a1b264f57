//! Plans a primary and a backup link for each prefix, so that no single failure congests the links that remain.
//!
//! This is the closed loop of the IOTE system (Amin, Ho, Pavlou and Howarth, 2009): watch the utilisation in the normal state and in
//! the worst failure; when something triggers, search within the budgets of changes; apply the result only if it gains
//! enough. The paper's own search is in [`sequential`], and the default one in [`joint`].

mod draft;
mod joint;
mod round;
mod sequential;
mod watch;

use fastrand::Rng;
pub(super) use watch::Watch;

use self::draft::{Draft, Problem};
use super::{
    Budget, Decision, FrontPoint, Move, Outcome, Trigger,
    failure::Exits,
    survey::{Candidate, Situation, Survey},
};
use crate::{Bps, LinkId, Reason};

/// Only the largest prefixes are planned: this many, or more under a large budget. The others cannot repay a change.
const PLANNED: usize = 4000;

/// Keeps the candidates that are planned, the largest first.
pub(super) fn shortlist(survey: &mut Survey, max_changes: usize) {
    let larger = |a: &Candidate, b: &Candidate| b.size.total_cmp(&a.size).then_with(|| a.prefix.cmp(&b.prefix));
    let count = PLANNED.max(max_changes.saturating_mul(4));
    if survey.candidates.len() > count {
        survey.candidates.select_nth_unstable_by(count, larger);
        survey.candidates.truncate(count);
    }
    survey.candidates.sort_unstable_by(larger);
}

/// One turn of the loop, on a survey that has been shortlisted. Without a trigger it only reports.
pub(super) fn plan(situation: Situation, survey: &Survey, trigger: Option<Trigger>, rng: &mut Rng) -> Decision {
    let Situation { now, links, settings, .. } = situation;
    let settings = &settings.primary_backup;
    let Some(cause) = trigger else {
        let links = situation.outlook(survey, &survey.loads);
        return Decision { time: now, outcome: Outcome::Calm, trigger, moves: Vec::new(), front: Vec::new(), links };
    };
    let problem = Problem::new(links, survey, settings, situation.room());
    let (drafts, chosen) = match settings.planner {
        super::Planner::Joint => joint::search(&problem, rng),
        super::Planner::Sequential => sequential::search(&problem, cause),
    };
    let (start, plan) = (&drafts[0], &drafts[chosen]);

    let name = |link: LinkId| links[link].name.clone();
    let [worst_before, worst_after] = [start, plan].map(|draft| draft.loads.worst(links));
    let change = |(candidate, &exits): (&Candidate, &Exits)| {
        let (from, bps) = (name(candidate.exits.primary), Bps(candidate.size));
        let reason = match exits.backup {
            Some(backup) if exits.primary == candidate.exits.primary => {
                Reason::Backup { primary: from, backup: name(backup), bps, worst_before, worst_after }
            }
            _ => Reason::Primary { from, bps, worst_before, worst_after },
        };
        match exits == Exits::of_bgp(candidate.paths) {
            true => Move::release(candidate.prefix, reason),
            false => {
                Move { prefix: candidate.prefix, to: Some(name(exits.primary)), backup: exits.backup.map(name), reason }
            }
        }
    };
    let changed = survey.candidates.iter().zip(&plan.exits).filter(|(candidate, exits)| candidate.exits != **exits);
    let mut moves: Vec<Move> = changed.map(change).collect();
    // Returning an idle prefix to BGP may change both of its links.
    let spare =
        (settings.max_primary_changes - plan.spent.primaries).min((settings.max_changes - plan.spent.changes) / 2);
    let idle = situation.idle().filter(|&prefix| survey.candidates.iter().all(|candidate| candidate.prefix != prefix));
    moves.extend(idle.take(spare).map(|prefix| Move::release(prefix, Reason::NotNeeded)));

    let point = |(index, draft): (usize, &Draft)| FrontPoint {
        disturbed_bps: Bps(draft.spent.disturbed.max(0.0)),
        chosen: index == chosen,
        ..FrontPoint::new(links, &draft.loads, draft.spent.changes)
    };
    let outcome = match (chosen, drafts.len()) {
        (0, 1) => Outcome::NoGain,
        (0, _) => Outcome::GainTooSmall,
        _ => Outcome::Improved,
    };
    let front = drafts.iter().enumerate().map(point).collect();
    Decision { time: now, outcome, trigger, moves, front, links: situation.outlook(survey, &plan.loads) }
}

/// How much of a falling curve of changes and utilisation the budget allows: all of it, or up to its knee, the point
/// that lies furthest below the line between its ends (the paper's section 3.1.2).
fn within_budget(curve: &[(usize, f64)], budget: Budget) -> usize {
    let (Budget::Knee, &[(first_x, first_y), _, .., (last_x, last_y)]) = (budget, curve) else { return curve.len() };
    let slope = (last_y - first_y) / (last_x as f64 - first_x as f64).max(1.0);
    let depths = curve.iter().map(|&(x, y)| first_y + slope * (x as f64 - first_x as f64) - y);
    let deepest = depths.enumerate().max_by(|a, b| a.1.total_cmp(&b.1));
    deepest.filter(|&(_, depth)| depth > 1e-9).map_or(curve.len(), |(index, _)| index + 1)
}

#[cfg(test)]
mod tests {
    use super::{Budget, within_budget};

    #[test]
    fn the_knee_is_where_the_curve_flattens_and_a_line_has_none() {
        let curve = [(0, 0.9), (1, 0.7), (2, 0.55), (10, 0.52), (50, 0.5)];
        assert_eq!((within_budget(&curve, Budget::Knee), within_budget(&curve, Budget::Full)), (3, 5));
        assert_eq!(within_budget(&[(0, 0.9), (1, 0.8), (2, 0.7)], Budget::Knee), 3);
    }
}
