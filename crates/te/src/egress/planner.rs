//! One decision of the tabu strategy: from the survey to moves, with their reasons.
//!
//! It runs the search and takes from its front the shortest plan that no longer one beats by more than the noise.
//! Updates that are left over return prefixes to BGP where that does no harm, so that steering does not pile up.

use fastrand::Rng;

use super::{
    Decision, FrontPoint, Method, Move, Objective, Outcome,
    billing::{self, Levels},
    failure::{Exits, Loads},
    goal::{EPSILON, Goal},
    ladder::Ladders,
    search::{Plan, Search},
    survey::{Candidate, Situation, Survey},
};
use crate::{Bps, LinkId, LinkSet, Reason};

/// The least gain that is worth an update, as a share of all traffic.
const LEAST_GAIN: f64 = 1e-5;

/// Decides on at most `budget` moves, and says which links are to burst.
pub(super) fn plan(situation: Situation, mut survey: Survey, budget: usize, rng: &mut Rng) -> (Decision, LinkSet) {
    let Situation { now, links, settings, forecast, ledger, .. } = situation;
    let total = survey.total;
    let levels = settings.wants(Objective::Billing).then(|| ledger.plan(now, links, settings, total, &survey.fixed));
    let goal = Goal::new(links, settings, total, &forecast.links, levels.as_ref());
    let ladders = Ladders::new(as_shares(std::mem::take(&mut survey.candidates), total, settings.method), links.len());
    let start = goal.at(survey.loads.normal.iter().map(|load| load.0 / total.0).collect());
    let mut search = Search { goal: &goal, ladders: &ladders, method: settings.method, room: situation.room(), rng };
    let front = search.front(start, budget);

    let worth = |plan: &Plan| goal.significant(&plan.position.score) + plan.toll;
    let chosen = front.iter().fold(&front[0], |best, plan| if worth(plan) < worth(best) { plan } else { best });
    let scene = Scene { situation, goal: &goal, ladders: &ladders, levels: levels.as_ref(), survey: &survey };
    let mut after = scene.loads(chosen);
    let mut moves: Vec<Move> =
        scene.steps(chosen).map(|(candidate, to)| scene.describe(candidate, to, &after)).collect();
    if settings.method == Method::BestFit {
        scene.release(chosen, budget, &mut moves, &mut after);
    }
    let mut outlook = situation.outlook(&survey, &after);
    for (id, link) in links.ids().zip(&mut outlook) {
        link.level_bps = levels.as_ref().map(|levels| levels.levels[id.index()]);
        link.bursting = levels.as_ref().is_some_and(|levels| levels.bursting.contains(id));
    }
    let outcome = match (chosen.steps.len(), front.len()) {
        (0, 1) => Outcome::NoGain,
        (0, _) => Outcome::WithinNoise,
        _ => Outcome::Improved,
    };
    let front = front.iter().map(|plan| scene.front_point(plan, chosen)).collect();
    let decision = Decision { time: now, outcome, trigger: None, moves, front, links: outlook };
    (decision, levels.map_or_else(LinkSet::default, |levels| levels.bursting))
}

/// The candidates that are worth trying, with sizes and tolls as shares of `total`.
fn as_shares(mut candidates: Vec<Candidate>, total: Bps, method: Method) -> Vec<Candidate> {
    // Where traffic is spread thinly, an average prefix must still be worth moving.
    let least_gain = LEAST_GAIN.min(0.1 / candidates.len() as f64);
    let paper = method == Method::Paper;
    candidates.retain_mut(|candidate| {
        candidate.size /= total.0;
        candidate.toll = if paper { 0.0 } else { least_gain + candidate.toll / total.0 };
        paper || candidate.steered || candidate.size > least_gain / 100.0
    });
    candidates
}

/// Puts a plan into the operator's terms.
struct Scene<'a> {
    situation: Situation<'a>,
    goal: &'a Goal,
    ladders: &'a Ladders,
    levels: Option<&'a Levels>,
    survey: &'a Survey,
}

impl Scene<'_> {
    fn steps(&self, plan: &Plan) -> impl Iterator<Item = (&Candidate, LinkId)> {
        plan.steps.iter().map(|step| (&self.ladders.candidates[step.candidate as usize], step.to))
    }

    fn shift(&self, loads: &mut Loads, candidate: &Candidate, to: LinkId) {
        loads.shift(candidate.exits, Exits::steered(to, candidate.paths), candidate.size * self.survey.total.0);
    }

    fn loads(&self, plan: &Plan) -> Loads {
        let mut loads = self.survey.loads.clone();
        self.steps(plan).for_each(|(candidate, to)| self.shift(&mut loads, candidate, to));
        loads
    }

    /// Fills `moves` up to `budget` with steered prefixes that BGP would serve as well.
    fn release(&self, plan: &Plan, budget: usize, moves: &mut Vec<Move>, loads: &mut Loads) {
        let mut release = |prefix| {
            let free = moves.len() < budget && moves.iter().all(|change| change.prefix != prefix);
            moves.extend(free.then(|| Move::release(prefix, Reason::NotNeeded)));
            free
        };
        self.situation.idle().take(budget).for_each(|prefix| _ = release(prefix));
        let mut position = plan.position.clone();
        for candidate in self.ladders.candidates.iter().filter(|candidate| candidate.steered) {
            let (from, to) = (candidate.exits.primary, candidate.paths.best);
            // Under percentile billing a move that does nothing at night is there for the next peak.
            let harmless = from == to
                || self.levels.is_none() && {
                    let after = self.goal.after(&position, from, to, candidate.size);
                    after.merit <= position.score.merit + EPSILON && after.overload <= position.score.overload + EPSILON
                };
            if harmless && release(candidate.prefix) {
                position = self.goal.moved(&position, from, to, candidate.size);
                self.shift(loads, candidate, to);
            }
        }
    }

    fn describe(&self, candidate: &Candidate, to: LinkId, after: &Loads) -> Move {
        let link = (to != candidate.paths.best).then(|| self.situation.links[to].name.clone());
        Move { prefix: candidate.prefix, to: link, backup: None, reason: self.reason(candidate, to, &after.normal) }
    }

    fn reason(&self, candidate: &Candidate, to: LinkId, after: &[Bps]) -> Reason {
        let Situation { links, settings, .. } = self.situation;
        let (before, source) = (&self.survey.loads.normal, candidate.exits.primary);
        let (from, bps) = (links[source].name.clone(), Bps(candidate.size * self.survey.total.0));
        let utilisation = |loads: &[Bps], id: LinkId| loads[id.index()].0 / links[id].capacity.0;
        let (utilisation_before, utilisation_after) = (utilisation(before, source), utilisation(after, source));
        let relieved = utilisation_after < utilisation_before;
        let (cost_before, cost_after) = (links.cost(before), links.cost(after));
        if relieved && utilisation_before > settings.max_utilisation {
            Reason::Overload { from, bps, utilisation_before, utilisation_after }
        } else if self.levels.is_some_and(|levels| levels.bursting.contains(to)) {
            Reason::Burst { from, bps, to: links[to].name.clone() }
        } else if settings.wants(Objective::Cost) && links[to].cost < links[source].cost && cost_after < cost_before {
            Reason::Cost { from, bps, cost_before, cost_after }
        } else if relieved && self.goal.is_crowded(source, before[source.index()].0 / self.survey.total.0) {
            Reason::Headroom { from, bps, utilisation_before, utilisation_after }
        } else if let Some(levels) = self.levels.filter(|levels| {
            relieved && (!settings.wants(Objective::Balance) || before[source.index()] > levels.levels[source.index()])
        }) {
            Reason::Billing { from, bps, level_bps: levels.levels[source.index()] }
        } else if settings.wants(Objective::Balance) && (relieved || utilisation_before > utilisation(before, to)) {
            let (imbalance_before, imbalance_after) = (links.imbalance(before), links.imbalance(after));
            Reason::Balance { from, bps, imbalance_before, imbalance_after }
        } else {
            Reason::Exchange { from, bps }
        }
    }

    fn front_point(&self, plan: &Plan, chosen: &Plan) -> FrontPoint {
        let (links, loads) = (self.situation.links, self.loads(plan));
        let bill = |plan: &Levels| {
            let billed = |id: LinkId| {
                let (level, load) = (plan.levels[id.index()], loads.normal[id.index()]);
                if plan.bursting.contains(id) || load < level { level } else { load }
            };
            billing::bill(links, &links.ids().map(billed).collect::<Vec<_>>())
        };
        FrontPoint {
            bill: self.levels.map(bill),
            disturbed_bps: Bps(self.steps(plan).fold(0.0, |sum, (moved, _)| sum + moved.size * self.survey.total.0)),
            chosen: plan.steps.len() == chosen.steps.len(),
            ..FrontPoint::new(links, &loads, plan.steps.len())
        }
    }
}
