//! The paper's search: first the primaries against the normal state, then the backups against the worst failure.
//!
//! Each step takes the best prefix from the fullest link to the emptiest. A phase ends at its budget or with a step that
//! gains too little, and is kept only if it gained enough as a whole (steps 2 to 11 of the paper's section 4).

use super::{
    draft::{Draft, Problem},
    within_budget,
};
use crate::{
    LinkId, Links,
    egress::{
        Trigger,
        failure::{Exits, Loads},
    },
};

type Step = fn(&Problem, &Draft) -> Option<(usize, Exits)>;
type Measure = fn(&Loads, &Links) -> f64;

/// The draft after each step that was kept, starting from none, and the index of the last.
pub(super) fn search(problem: &Problem, cause: Trigger) -> (Vec<Draft>, usize) {
    let settings = problem.settings;
    // The paper leaves open what a trigger other than a threshold starts; here it starts both phases.
    let forced = !matches!(cause, Trigger::Utilisation | Trigger::Failure);
    let phases: [(Step, Measure, f64); 2] = [
        (primary_step, Loads::highest, settings.trigger),
        (backup_step, Loads::worst, settings.failure_trigger.unwrap_or(settings.trigger)),
    ];
    let mut drafts = vec![problem.start.clone()];
    for (step, measure, threshold) in phases {
        let first = drafts.len() - 1;
        let mut draft = drafts[first].clone();
        let mut curve = vec![(draft.spent.changes, measure(&draft.loads, problem.links))];
        let mut going = forced || curve[0].1 > threshold;
        while going && let Some((index, exits)) = step(problem, &draft) {
            problem.assign(&mut draft, index, exits);
            let (before, after) = (curve[curve.len() - 1].1, measure(&draft.loads, problem.links));
            going = before - after >= settings.min_step * before;
            curve.push((draft.spent.changes, after));
            drafts.push(draft.clone());
        }
        let kept = within_budget(&curve, settings.budget);
        let gain = curve[0].1 - curve[kept - 1].1;
        drafts.truncate(first + if gain > 0.0 && gain >= settings.min_gain * curve[0].1 { kept } else { 1 });
    }
    let last = drafts.len() - 1;
    (drafts, last)
}

/// The fullest and the emptiest link by `utilisation`, among the `links` that some prefix could use.
fn extremes(
    problem: &Problem,
    links: impl Iterator<Item = LinkId>,
    utilisation: impl Fn(LinkId) -> f64,
) -> Option<(LinkId, LinkId)> {
    let usable = |link: &LinkId| problem.candidates.iter().any(|candidate| candidate.paths.eligible.contains(*link));
    let mut links: Vec<LinkId> = links.filter(usable).collect();
    links.sort_by(|&a, &b| utilisation(b).total_cmp(&utilisation(a)));
    Some((*links.first()?, *links.last()?))
}

/// Of the changes that `change` offers, the one that leaves the higher of two links' utilisations lowest.
fn best_fit(
    problem: &Problem,
    draft: &Draft,
    [(from, fuller), (to, emptier)]: [(LinkId, f64); 2],
    change: impl Fn(Exits) -> Option<Exits>,
) -> Option<(usize, Exits)> {
    let share = |size: f64, link: LinkId| size / problem.links[link].capacity.0;
    let fits = problem.candidates.iter().enumerate().filter_map(|(index, candidate)| {
        let exits = change(draft.exits[index]).filter(|_| candidate.paths.eligible.contains(to))?;
        let after = (fuller - share(candidate.size, from)).max(emptier + share(candidate.size, to));
        (after < fuller * (1.0 - 1e-9) && problem.allows(draft, index, exits)).then_some((after, index, exits))
    });
    fits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, index, exits)| (index, exits))
}

/// The paper's section 3.1.3. A prefix that moves onto its backup gets its old primary as the new one.
fn primary_step(problem: &Problem, draft: &Draft) -> Option<(usize, Exits)> {
    let utilisation = |link| draft.loads.utilisation(problem.links, link, link);
    let (from, to) = extremes(problem, problem.links.ids(), utilisation)?;
    let moved =
        |exits: Exits| Exits { primary: to, backup: exits.backup.filter(|&backup| backup != to).or(Some(from)) };
    let change = |exits: Exits| (exits.primary == from).then(|| moved(exits));
    best_fit(problem, draft, [from, to].map(|link| (link, utilisation(link))), change)
}

/// The paper's section 3.2.2.
fn backup_step(problem: &Problem, draft: &Draft) -> Option<(usize, Exits)> {
    let (links, loads) = (problem.links, &draft.loads);
    let failed =
        links.ids().max_by(|&a, &b| loads.highest_without(links, a).total_cmp(&loads.highest_without(links, b)))?;
    let utilisation = |link| loads.utilisation(links, failed, link);
    let (from, to) = extremes(problem, links.ids().filter(|&link| link != failed), utilisation)?;
    let change =
        |exits| (exits == Exits { primary: failed, backup: Some(from) }).then_some(Exits { backup: Some(to), ..exits });
    best_fit(problem, draft, [from, to].map(|link| (link, utilisation(link))), change)
}
