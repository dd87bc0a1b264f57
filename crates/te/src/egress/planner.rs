//! One decision: from the expected demand to moves, with their reasons.
//!
//! The planner lays the demand on the links as they are steered now, runs the search, and takes from its front the
//! shortest plan that no longer one beats by more than the noise. Updates that are left over return prefixes to BGP
//! where that does no harm, so that steering does not pile up.

use fastrand::Rng;
use ipnet::IpNet;

use super::{
    Decision, FrontPoint, LinkOutlook, Method, Move, Objective, Outcome, Routes, Settings,
    billing::{self, Ledger, Levels},
    forecast::{Demand, Forecast, look_up},
    goal::{EPSILON, Goal, Position},
    ladder::{Candidate, Ladders},
    moves::Moves,
    search::{Plan, Search},
};
use crate::{Bps, LinkId, LinkSet, Links, Paths, Reason, UnixTime};

/// The least gain that is worth an update, as a share of all traffic.
const LEAST_GAIN: f64 = 1e-5;
/// A move must also gain this part of its prefix's mean error of prediction, so steady prefixes are moved first.
const RISK: f64 = 0.1;

/// What keeps a prefix from simply following BGP or being moved.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    link: Option<LinkId>,
    tabu: bool,
}

impl Mark {
    fn link_among(self, paths: Paths) -> LinkId {
        self.link.filter(|&link| paths.eligible.contains(link)).unwrap_or(paths.best)
    }
}

/// Where each prefix is, in a form that is quick to ask 100,000 times.
pub(super) struct Placement(foldhash::HashMap<IpNet, Mark>);

impl Placement {
    pub(super) fn new(links: &Links, settings: &Settings, moves: &Moves) -> Self {
        let mut marks = foldhash::HashMap::<IpNet, Mark>::default();
        for (&prefix, link) in moves.held.iter().map(|(prefix, held)| (prefix, &held.link)).chain(&settings.pinned) {
            marks.entry(prefix).or_default().link = links.find(link.as_str());
        }
        moves.tabu().for_each(|(prefix, _)| marks.entry(prefix).or_default().tabu = true);
        Self(marks)
    }

    fn mark(&self, prefix: IpNet) -> Mark {
        self.0.get(&prefix).copied().unwrap_or_default()
    }

    /// The link that a prefix leaves by.
    pub(super) fn link(&self, prefix: IpNet, paths: Paths) -> LinkId {
        self.mark(prefix).link_among(paths)
    }
}

/// The demand laid on the links.
struct Survey {
    loads: Vec<Bps>,
    bgp: Vec<Bps>,
    /// The load that no move could ever take off each link.
    fixed: Vec<Bps>,
    total: Bps,
    candidates: Vec<Candidate>,
}

pub(super) struct Planner<'a> {
    pub now: UnixTime,
    pub links: &'a Links,
    pub settings: &'a Settings,
    pub moves: &'a Moves,
    pub forecast: &'a Forecast,
    pub ledger: &'a Ledger,
}

impl Planner<'_> {
    /// Decides on at most `budget` moves, and says which links are to burst.
    pub(super) fn plan(
        &self,
        demand: impl Iterator<Item = Demand>,
        background: Vec<Bps>,
        routes: &impl Routes,
        budget: usize,
        rng: &mut Rng,
    ) -> (Decision, LinkSet) {
        let Self { now, links, settings, .. } = *self;
        let mut survey = self.survey(demand, background, routes);
        let total = survey.total;
        let levels =
            settings.wants(Objective::Billing).then(|| self.ledger.plan(now, links, settings, total, &survey.fixed));
        let goal = Goal::new(links, settings, total, &self.forecast.links, levels.as_ref());
        let ladders = Ladders::new(std::mem::take(&mut survey.candidates), links.len());
        let room = settings.max_steered.saturating_sub(self.moves.held.len());
        let start = goal.at(survey.loads.iter().map(|load| load.0 / total.0).collect());
        let front = Search { goal: &goal, ladders: &ladders, method: settings.method, room, rng }.front(start, budget);

        let worth = |plan: &Plan| goal.significant(&plan.position.score) + plan.toll;
        let chosen = front.iter().fold(&front[0], |best, plan| if worth(plan) < worth(best) { plan } else { best });
        let mut position = chosen.position.clone();
        let idle_or_useless = match settings.method {
            Method::BestFit => self.releases(&goal, &ladders, chosen, &mut position, budget - chosen.steps.len()),
            Method::Paper => Vec::new(),
        };
        let scene = Scene { planner: self, goal: &goal, levels: levels.as_ref(), survey: &survey };
        let after = scene.loads(&position);
        let steps = chosen.steps.iter().map(|step| {
            let candidate = &ladders.candidates[step.candidate as usize];
            let to = (step.to != candidate.paths.best).then(|| links[step.to].name.clone());
            Move { prefix: candidate.prefix, to, reason: scene.reason(candidate, step.to, &after) }
        });
        let releases = idle_or_useless.into_iter().map(|prefix| Move { prefix, to: None, reason: Reason::NotNeeded });
        let decision = Decision {
            time: now,
            outcome: match (chosen.steps.len(), front.len()) {
                (0, 1) => Outcome::NoGain,
                (0, _) => Outcome::WithinNoise,
                _ => Outcome::Improved,
            },
            moves: steps.chain(releases).collect(),
            front: front.iter().map(|plan| scene.front_point(plan, chosen)).collect(),
            links: links.ids().map(|id| scene.outlook(id, after[id.index()])).collect(),
        };
        (decision, levels.map_or_else(LinkSet::default, |levels| levels.bursting))
    }

    fn survey(&self, demand: impl Iterator<Item = Demand>, background: Vec<Bps>, routes: &impl Routes) -> Survey {
        let placement = Placement::new(self.links, self.settings, self.moves);
        let (mut loads, mut bgp, mut fixed) = (background.clone(), background.clone(), background);
        let mut candidates = Vec::with_capacity(demand.size_hint().0);
        let demand = demand.filter(|demand| demand.rate > 0.0);
        for (Demand { prefix, rate, error }, paths) in look_up(demand, |demand| routes(demand.prefix)) {
            let Some(paths) = paths else { continue };
            let mark = placement.mark(prefix);
            let link = mark.link_among(paths);
            loads[link.index()].0 += rate;
            bgp[paths.best.index()].0 += rate;
            if !paths.has_alternative() || self.settings.reserves(prefix) {
                fixed[link.index()].0 += rate;
            } else if !mark.tabu {
                let steered = mark.link.is_some();
                candidates.push(Candidate { prefix, size: rate, toll: RISK * error.min(rate), link, steered, paths });
            }
        }
        let total = loads.iter().map(|load| load.0).sum::<f64>().max(1e-9);
        // Where traffic is spread thinly, an average prefix must still be worth moving.
        let least_gain = LEAST_GAIN.min(0.1 / candidates.len() as f64);
        candidates.retain_mut(|candidate| {
            candidate.size /= total;
            let paper = self.settings.method == Method::Paper;
            candidate.toll = if paper { 0.0 } else { least_gain + candidate.toll / total };
            paper || candidate.size > least_gain / 100.0 || candidate.link != candidate.paths.best
        });
        Survey { loads, bgp, fixed, total: Bps(total), candidates }
    }

    /// At most `budget` steered prefixes that BGP would serve as well; `position` is brought up to date.
    fn releases(
        &self,
        goal: &Goal,
        ladders: &Ladders,
        plan: &Plan,
        position: &mut Position,
        budget: usize,
    ) -> Vec<IpNet> {
        let planned = |prefix| plan.steps.iter().any(|s| ladders.candidates[s.candidate as usize].prefix == prefix);
        let idle = self.moves.held.keys().copied().filter(|&prefix| {
            self.forecast.is_settled() && !self.forecast.knows(prefix) && !self.moves.is_tabu(prefix)
        });
        let mut released: Vec<IpNet> = idle.filter(|&prefix| !planned(prefix)).take(budget).collect();
        for candidate in ladders.candidates.iter().filter(|candidate| candidate.steered) {
            let (from, to) = (candidate.link, candidate.paths.best);
            // Under percentile billing a move that does nothing at night is there for the next peak.
            let harmless = from == to
                || !self.settings.wants(Objective::Billing) && {
                    let after = goal.after(position, from, to, candidate.size);
                    after.merit <= position.score.merit + EPSILON && after.overload <= position.score.overload + EPSILON
                };
            if released.len() < budget
                && harmless
                && !planned(candidate.prefix)
                && !released.contains(&candidate.prefix)
            {
                *position = goal.moved(position, from, to, candidate.size);
                released.push(candidate.prefix);
            }
        }
        released
    }
}

/// Puts a decision into the operator's terms.
struct Scene<'a> {
    planner: &'a Planner<'a>,
    goal: &'a Goal,
    levels: Option<&'a Levels>,
    survey: &'a Survey,
}

impl Scene<'_> {
    fn loads(&self, position: &Position) -> Vec<Bps> {
        position.loads.iter().map(|load| Bps(load.max(0.0) * self.survey.total.0)).collect()
    }

    fn reason(&self, candidate: &Candidate, to: LinkId, after: &[Bps]) -> Reason {
        let Planner { links, settings, .. } = *self.planner;
        let (before, source) = (&self.survey.loads, candidate.link);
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
        let (links, loads) = (self.planner.links, self.loads(&plan.position));
        let bill = |plan: &Levels| {
            let billed = |id: LinkId| {
                let (level, load) = (plan.levels[id.index()], loads[id.index()]);
                if plan.bursting.contains(id) || load < level { level } else { load }
            };
            billing::bill(links, &links.ids().map(billed).collect::<Vec<_>>())
        };
        FrontPoint {
            updates: plan.steps.len(),
            imbalance: links.imbalance(&loads),
            cost: links.cost(&loads),
            bill: self.levels.map(bill),
            overload_bps: links.overload(&loads),
            chosen: plan.steps.len() == chosen.steps.len(),
        }
    }

    fn outlook(&self, id: LinkId, predicted: Bps) -> LinkOutlook {
        let Planner { now, links, settings, forecast, ledger, .. } = *self.planner;
        LinkOutlook {
            link: links[id].name.clone(),
            predicted_bps: predicted,
            bgp_bps: self.survey.bgp[id.index()],
            noise_bps: Bps(forecast.links[id.index()].noise),
            percentile_bps: ledger.percentile(&links[id].name, now, settings.billing_day),
            level_bps: self.levels.map(|levels| levels.levels[id.index()]),
            bursting: self.levels.is_some_and(|levels| levels.bursting.contains(id)),
        }
    }
}
