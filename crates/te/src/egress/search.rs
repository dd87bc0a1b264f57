//! The evolutionary search (the paper's section 2.3).
//!
//! Every plan of generation `n` has `n` moves. Its offspring have one more, and must improve on it in some objective.
//! Non-dominated sorting and crowding distance choose the next generation among them, and the best plan of each
//! generation joins the front of objective against number of updates.
//!
//! The paper draws moves at random. With heavy-tailed traffic almost all of those are too small to matter, so here each
//! plan also tries, for every pair of links, the prefixes that best fit the gap between them. And since a large prefix
//! one way and a smaller one back can fit where no single prefix does, each generation carries a few *scouts*: plans
//! whose last move made things worse, which get one chance to repair it.

use fastrand::Rng;

use super::{
    Method,
    goal::{EPSILON, Goal, Position, Score},
    ladder::Ladders,
    pareto,
};
use crate::LinkId;

/// The paper's MAXPOP and MAXITER, to which it gives no values.
const PAPER_POPULATION: usize = 50;
const PAPER_ROUNDS: usize = 40;
/// Random moves that each plan tries beside the best-fit ones.
const RANDOM_TRIES: usize = 8;
/// Prefixes tried on each side of the best fit.
const NEIGHBOURS: usize = 2;
/// Offspring that enter the sorting, which is quadratic, for each place in the population.
const SHORTLIST: usize = 4;
/// About how many pairs of links a whole search examines. It sets the size of the population.
const EFFORT: usize = 12_000;
/// Generations without a better plan after which the search ends.
const PATIENCE: usize = 3;

/// One move of a plan: an index into the candidates, and a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub candidate: u32,
    pub to: LinkId,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub steps: Vec<Step>,
    pub position: Position,
    /// The sum of the moves' tolls.
    pub toll: f64,
    /// How many more prefixes are steered than before.
    growth: isize,
    /// The same for plans with the same moves in any order.
    fingerprint: u64,
}

impl Plan {
    fn worth(&self) -> f64 {
        self.position.score.merit + self.toll
    }

    fn has_moved(&self, candidate: u32) -> bool {
        self.steps.iter().any(|step| step.candidate == candidate)
    }
}

/// A plan that is not yet written out: most offspring never are.
struct Child<'a> {
    parent: &'a Plan,
    step: Step,
    score: Score,
    toll: f64,
    growth: isize,
}

impl Child<'_> {
    fn worth(&self) -> f64 {
        self.score.merit + self.toll
    }

    fn fingerprint(&self) -> u64 {
        let step = u64::from(self.step.candidate) << 8 | u64::from(self.step.to.0);
        self.parent.fingerprint ^ Rng::with_seed(step).u64(..)
    }

    fn improves(&self) -> bool {
        let (before, toll) = (&self.parent.position.score, self.toll - self.parent.toll + EPSILON);
        self.worth() + EPSILON < self.parent.worth()
            || self.score.regrets.iter().zip(before.regrets).any(|(after, before)| after + toll < before)
    }
}

pub(super) struct Search<'a> {
    pub goal: &'a Goal,
    pub ladders: &'a Ladders,
    pub method: Method,
    /// How many more prefixes may be steered.
    pub room: usize,
    pub rng: &'a mut Rng,
}

impl Search<'_> {
    /// Plans of at most `budget` moves, each better than all shorter ones. The first has no move, and none has more
    /// overload than that.
    pub(super) fn front(&mut self, start: Position, budget: usize) -> Vec<Plan> {
        let links = start.loads.len();
        let budget = budget.min(self.ladders.candidates.len());
        let overload = start.score.overload + EPSILON;
        let (size, scout_count) = match self.method {
            Method::Paper => (PAPER_POPULATION, 0),
            Method::BestFit => {
                let pairs = EFFORT / budget.max(1);
                ((pairs / (links * links)).clamp(2, 8), (pairs / (8 * links)).clamp(2, 32))
            }
        };
        let mut best = Plan { steps: Vec::new(), position: start, toll: 0.0, growth: 0, fingerprint: 0 };
        let (mut population, mut scouts, mut front) = (vec![best.clone()], Vec::new(), Vec::new());
        for generation in 1..=budget {
            let mut children = match self.method {
                Method::Paper => self.random_children(&population),
                Method::BestFit => self.seeded_children(&population, &scouts),
            };
            children.retain(|child| child.score.overload <= overload);
            let next = self.survivors(children, size);
            scouts = population.first().map_or_else(Vec::new, |leader| self.scouts(leader, scout_count));
            population = next;
            if let Some(leader) = population.first().filter(|leader| leader.worth() + EPSILON < best.worth()) {
                front.push(std::mem::replace(&mut best, leader.clone()));
            } else if generation >= best.steps.len() + PATIENCE {
                break;
            }
        }
        front.push(best);
        front
    }

    fn child<'p>(&self, parent: &'p Plan, step: Step) -> Option<Child<'p>> {
        let candidate = &self.ladders.candidates[step.candidate as usize];
        let best = candidate.paths.best;
        let growth = parent.growth + isize::from(!candidate.steered) - isize::from(step.to == best);
        let allowed = step.to != candidate.exits.primary
            && candidate.paths.eligible.contains(step.to)
            && usize::try_from(growth).map_or(true, |growth| growth <= self.room)
            && !parent.has_moved(step.candidate);
        allowed.then(|| {
            let score = self.goal.after(&parent.position, candidate.exits.primary, step.to, candidate.size);
            Child { parent, step, score, toll: parent.toll + candidate.toll, growth }
        })
    }

    /// A random move of one of the `among` largest candidates.
    fn random_child<'p>(&mut self, parent: &'p Plan, among: usize) -> Option<Child<'p>> {
        let count = self.ladders.candidates.len();
        let index = self.rng.u32(count.saturating_sub(among) as u32..count as u32);
        let candidate = &self.ladders.candidates[index as usize];
        let links = (0..parent.position.loads.len() as u8).map(LinkId);
        let mut exits =
            links.filter(|&link| link != candidate.exits.primary && candidate.paths.eligible.contains(link));
        let to = exits.nth(self.rng.u32(..exits.clone().count().max(1) as u32) as usize)?;
        self.child(parent, Step { candidate: index, to })
    }

    /// The paper's Figure 5.
    fn random_children<'p>(&mut self, population: &'p [Plan]) -> Vec<Child<'p>> {
        let parents = population.iter().cycle().take(PAPER_POPULATION * PAPER_ROUNDS);
        let children = parents.filter_map(|parent| self.random_child(parent, usize::MAX));
        children.filter(Child::improves).take(PAPER_POPULATION).collect()
    }

    fn seeded_children<'p>(&mut self, population: &'p [Plan], scouts: &'p [Plan]) -> Vec<Child<'p>> {
        let mut children = Vec::new();
        for parent in population {
            self.best_fits(parent, |_, _| true, &mut children);
            children.extend((0..RANDOM_TRIES).filter_map(|_| self.random_child(parent, usize::MAX)));
        }
        for scout in scouts {
            let Some(last) = scout.steps.last() else { continue };
            let emptied = self.ladders.candidates[last.candidate as usize].exits.primary;
            self.best_fits(scout, |from, to| from == last.to || to == emptied, &mut children);
        }
        children.retain(Child::improves);
        children
    }

    fn best_fits<'p>(&self, parent: &'p Plan, wanted: impl Fn(LinkId, LinkId) -> bool, children: &mut Vec<Child<'p>>) {
        let links = (0..parent.position.loads.len() as u8).map(LinkId);
        for from in links.clone() {
            let Some(least) = self.ladders.smallest_on(from) else { continue };
            for to in links.clone().filter(|&to| to != from && wanted(from, to)) {
                // The merit is convex, so if the smallest prefix gains nothing then none does.
                let merit = |size| self.goal.after(&parent.position, from, to, size).merit;
                let gains = |size| merit(size) < parent.position.score.merit;
                if !gains(least) || !self.ladders.between(from, to).smallest().is_some_and(gains) {
                    continue;
                }
                let (below, above) = self.ladders.between(from, to).around_best(merit);
                let child = |candidate| self.child(parent, Step { candidate, to });
                let unmoved = |&candidate: &u32| !parent.has_moved(candidate);
                children.extend(below.filter(unmoved).take(NEIGHBOURS).filter_map(child));
                children.extend(above.filter(unmoved).take(NEIGHBOURS + 1).filter_map(child));
            }
        }
    }

    fn scouts(&mut self, leader: &Plan, count: usize) -> Vec<Plan> {
        let children: Vec<Child> = (0..count).filter_map(|_| self.random_child(leader, 2 * count)).collect();
        children.iter().map(|child| self.grow(child)).collect()
    }

    /// The next generation, with the plan of the best overall merit first.
    fn survivors(&self, children: Vec<Child>, size: usize) -> Vec<Plan> {
        let mut order: Vec<(f64, usize)> = children.iter().map(Child::worth).zip(0..).collect();
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        let mut seen = foldhash::HashSet::default();
        let distinct =
            order.iter().map(|&(_, index)| &children[index]).filter(|child| seen.insert(child.fingerprint()));
        let shortlist: Vec<&Child> = distinct.take(size * SHORTLIST).collect();
        let Some((leader, others)) = shortlist.split_first() else { return Vec::new() };
        let point = |child: &&Child| {
            let [balance, cost, billing] = child.score.regrets.map(|r| if r > 0.0 { r + child.toll } else { 0.0 });
            [child.score.overload, balance, cost, billing]
        };
        let chosen = pareto::select(&others.iter().map(point).collect::<Vec<_>>(), size - 1);
        std::iter::once(leader).chain(chosen.iter().map(|&index| &others[index])).map(|c| self.grow(c)).collect()
    }

    fn grow(&self, child: &Child) -> Plan {
        let candidate = &self.ladders.candidates[child.step.candidate as usize];
        Plan {
            steps: child.parent.steps.iter().copied().chain([child.step]).collect(),
            position: self.goal.moved(&child.parent.position, candidate.exits.primary, child.step.to, candidate.size),
            toll: child.toll,
            growth: child.growth,
            fingerprint: child.fingerprint(),
        }
    }
}
