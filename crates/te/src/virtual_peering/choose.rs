//! Which sources to ask for a tunnel, and to which link.
//!
//! A tunnel costs a session, state in another network and 20 bytes or more of each packet, so the aim is the fewest
//! that balance the links. Tunnels that exist are the starting point: only what must change does, and one is given up
//! only if the links stay well balanced without it. Where balance is out of reach, the best level that can be reached
//! takes its place.

use std::time::Duration;

use bgp_wire::Asn;
use schemars::JsonSchema;
use serde::Deserialize;

use super::search::{Item, Search};
use crate::{Bps, LinkId, LinkSet, Links};

/// Search steps for the level that is wanted, and for each of the others that are tried: some 100 ms and 10 ms.
const EFFORT: usize = 4_000_000;
const TRIAL_EFFORT: usize = 300_000;
/// Levels of imbalance that are closer than this count as one.
const PRECISION: f64 = 1e-4;
/// Keeps rounding from putting a link just over its limit.
const ROUNDING: f64 = 1e-10;

/// An AS that sends us traffic.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub asn: Asn,
    /// Where its traffic arrives without a tunnel.
    pub native: Vec<(LinkId, Bps)>,
    /// The links that it can be asked to use; none without a controller.
    pub targets: LinkSet,
    /// The tunnel that it has now.
    pub tunnel: Option<LinkId>,
    /// The round trips that were measured through tunnels.
    pub latency: Vec<(LinkId, Duration)>,
}

impl Source {
    pub fn new(asn: Asn, native: Vec<(LinkId, Bps)>, targets: LinkSet) -> Self {
        Self { asn, native, targets, tunnel: None, latency: Vec::new() }
    }

    pub fn rate(&self) -> Bps {
        Bps(self.native.iter().map(|(_, rate)| rate.0).sum())
    }

    fn parts(&self, tunnel: Option<LinkId>) -> Vec<(LinkId, f64)> {
        match tunnel {
            Some(link) => vec![(link, self.rate().0)],
            None => self.native.iter().map(|&(link, rate)| (link, rate.0)).collect(),
        }
    }

    /// No tunnel is needed to reach the link that all the traffic takes anyway.
    fn tunnel_to(&self, link: LinkId) -> Option<LinkId> {
        Some(link).filter(|&link| self.native.iter().any(|&(native, rate)| native != link && rate.0 > 0.0))
    }

    fn round_trip(&self, link: LinkId) -> Option<f64> {
        self.latency.iter().find(|(measured, _)| *measured == link).map(|(_, time)| time.as_secs_f64())
    }

    /// Its rate times its round trip, if all links that it would use were measured.
    fn delay(&self, tunnel: Option<LinkId>) -> Option<f64> {
        self.parts(tunnel).into_iter().map(|(link, rate)| Some(rate * self.round_trip(link)?)).sum()
    }

    /// What is not measured is taken not to change.
    fn added_delay(&self, old: Option<LinkId>, new: Option<LinkId>) -> f64 {
        let known = !self.latency.is_empty();
        known.then(|| Some(self.delay(new)? - self.delay(old)?)).flatten().unwrap_or(0.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    Balance,
    /// Beside balance it comes second. Alone, it fills a link up to its capacity.
    Latency,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Goal {
    pub objectives: Vec<Objective>,
    /// Balanced means an imbalance of at most 1 + this.
    pub tolerance: f64,
    pub max_peerings: usize,
    /// The least gain in round trip that is worth a tunnel.
    pub latency_margin: Duration,
}

impl Default for Goal {
    fn default() -> Self {
        let latency_margin = Duration::from_millis(5);
        Self { objectives: vec![Objective::Balance], tolerance: 0.01, max_peerings: usize::MAX, latency_margin }
    }
}

/// The tunnel of each source, in their order, and what follows from them.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub tunnels: Vec<Option<LinkId>>,
    pub loads: Vec<Bps>,
    pub imbalance: f64,
}

impl Choice {
    pub fn of(links: &Links, sources: &[Source], tunnels: Vec<Option<LinkId>>) -> Self {
        let mut loads = vec![Bps(0.0); links.len()];
        for (link, rate) in sources.iter().zip(&tunnels).flat_map(|(source, &tunnel)| source.parts(tunnel)) {
            loads[link.index()].0 += rate;
        }
        Self { tunnels, imbalance: links.imbalance(&loads), loads }
    }

    /// What plain BGP gives.
    pub fn native(links: &Links, sources: &[Source]) -> Self {
        Self::of(links, sources, vec![None; sources.len()])
    }

    pub fn count(&self) -> usize {
        self.tunnels.iter().flatten().count()
    }
}

pub fn choose(links: &Links, sources: &[Source], goal: &Goal) -> Choice {
    let problem = Problem::new(links, sources, goal);
    let mut choice = Choice::native(links, sources);
    if goal.objectives.contains(&Objective::Balance) {
        choice = problem.balance_keeping_tunnels(choice);
    }
    if goal.objectives.contains(&Objective::Latency) {
        choice = problem.hasten(choice);
    }
    choice
}

/// The fewest largest sources that cover each link's excess; `None` if they cannot.
pub fn lower_bound(links: &Links, sources: &[Source], goal: &Goal) -> Option<usize> {
    let problem = Problem::new(links, sources, goal);
    let search = problem.search(&Choice::native(links, sources));
    search.lower_bound(&problem.limits(&search, 1.0 + goal.tolerance))
}

struct Problem<'a> {
    links: &'a Links,
    sources: &'a [Source],
    goal: &'a Goal,
    /// The sources that were placed for their latency.
    held: Vec<bool>,
    /// The delay that no single move may add.
    spare_delay: f64,
}

impl<'a> Problem<'a> {
    fn new(links: &'a Links, sources: &'a [Source], goal: &'a Goal) -> Self {
        Self { links, sources, goal, held: vec![false; sources.len()], spare_delay: f64::INFINITY }
    }

    fn balance_keeping_tunnels(&self, native: Choice) -> Choice {
        let usable = |source: &Source| source.tunnel_to(source.tunnel.filter(|&link| source.targets.contains(link))?);
        let present = Choice::of(self.links, self.sources, self.sources.iter().map(usable).collect());
        let fresh = self.balance(&native, EFFORT);
        if present.count() == 0 {
            return fresh;
        }
        let (present, wanted) = (self.prune(present), 1.0 + self.goal.tolerance);
        // Short of balance, a gain within the tolerance is noise.
        let enough = if fresh.imbalance <= wanted { wanted } else { fresh.imbalance + self.goal.tolerance };
        let kept = if present.imbalance <= enough { present } else { self.prune(self.balance(&present, EFFORT)) };
        let most = self.goal.max_peerings.min(2 * fresh.count() + 2);
        if kept.imbalance <= enough && kept.count() <= most { kept } else { fresh }
    }

    /// The fewest changes that reach the tolerance, or else come within half of it of the lowest level there is.
    fn balance(&self, start: &Choice, effort: usize) -> Choice {
        let (search, wanted) = (self.search(start), 1.0 + self.goal.tolerance);
        if start.imbalance <= wanted {
            return start.clone();
        }
        let reach = |level: f64, most: usize, effort: usize| {
            let moves = search.solve(&self.limits(&search, level), most, effort)?;
            let mut tunnels = start.tunnels.clone();
            moves.iter().for_each(|&(at, link)| tunnels[at] = self.sources[at].tunnel_to(link));
            Some((moves.len(), Choice::of(self.links, self.sources, tunnels)))
        };
        let allowed = self.goal.max_peerings.saturating_sub(start.count());
        // The lowest level from `low` up that so many moves can reach.
        let lowest = |mut best: Choice, mut low: f64, most: usize, effort: usize| {
            let mut high = best.imbalance;
            while high - low > PRECISION * low {
                let level = (low * high).sqrt();
                match reach(level, most, effort) {
                    Some((_, choice)) => (high, best) = (choice.imbalance.min(level), choice),
                    None => low = level,
                }
            }
            best
        };
        let (moves, found) = reach(wanted, allowed, effort).unwrap_or_else(|| {
            // The last bit of an unreachable balance can cost thousands of tunnels.
            let best = lowest(start.clone(), wanted, allowed, effort.min(TRIAL_EFFORT));
            reach(best.imbalance + self.goal.tolerance / 2.0, allowed, effort).unwrap_or((0, best))
        });
        // The same number of moves may balance better, which leaves room for traffic to vary.
        lowest(found, 1.0, moves, 0)
    }

    /// Gives up the tunnels, the smallest first, that make no difference or leave half the tolerance unused.
    fn prune(&self, mut choice: Choice) -> Choice {
        let mut tunnelled: Vec<usize> = (0..self.sources.len()).filter(|&at| choice.tunnels[at].is_some()).collect();
        tunnelled.sort_by(|&a, &b| self.sources[a].rate().0.total_cmp(&self.sources[b].rate().0));
        for at in tunnelled {
            let (source, mut loads) = (&self.sources[at], choice.loads.clone());
            source.parts(choice.tunnels[at]).iter().for_each(|(link, rate)| loads[link.index()].0 -= rate);
            source.parts(None).iter().for_each(|(link, rate)| loads[link.index()].0 += rate);
            let imbalance = self.links.imbalance(&loads);
            if imbalance <= choice.imbalance.max(1.0 + self.goal.tolerance / 2.0) {
                (choice.tunnels[at], choice.loads, choice.imbalance) = (None, loads, imbalance);
            }
        }
        choice
    }

    /// Sends each measured source, the largest first, to its fastest link, if others can make up for it at less delay.
    fn hasten(mut self, mut choice: Choice) -> Choice {
        let (sources, goal) = (self.sources, self.goal);
        let mut measured: Vec<usize> = (0..sources.len()).filter(|&at| !sources[at].latency.is_empty()).collect();
        measured.sort_by(|&a, &b| sources[b].rate().0.total_cmp(&sources[a].rate().0));
        let (balancing, level) = (goal.objectives.contains(&Objective::Balance), choice.imbalance);
        for at in measured {
            let Some(link) = self.faster_link(&sources[at], choice.tunnels[at]) else { continue };
            let mut tunnels = choice.tunnels.clone();
            (tunnels[at], self.held[at]) = (sources[at].tunnel_to(link), true);
            self.spare_delay = -sources[at].added_delay(choice.tunnels[at], tunnels[at]);
            let mut trial = Choice::of(self.links, sources, tunnels);
            let fits = if balancing {
                trial = self.balance(&trial, TRIAL_EFFORT);
                trial.imbalance <= level.max(1.0 + goal.tolerance)
            } else {
                trial.loads[link.index()] <= self.links[link].capacity
            };
            let added = |at: usize| sources[at].added_delay(choice.tunnels[at], trial.tunnels[at]);
            let quicker = (0..sources.len()).map(added).sum::<f64>() < 0.0;
            self.held[at] = fits && quicker && trial.count() <= goal.max_peerings;
            if self.held[at] {
                choice = trial;
            }
        }
        choice
    }

    /// The link that beats a source's place by the margin. Its present tunnel has a head start of half the margin.
    fn faster_link(&self, source: &Source, place: Option<LinkId>) -> Option<LinkId> {
        let margin = self.goal.latency_margin.as_secs_f64();
        let head_start = |link| if source.tunnel == Some(link) { margin / 2.0 } else { 0.0 };
        let open = source.latency.iter().filter(|(link, _)| source.targets.contains(*link));
        let times = open.map(|&(link, time)| (link, time.as_secs_f64() - head_start(link)));
        let (link, time) = times.min_by(|a, b| a.1.total_cmp(&b.1))?;
        (source.delay(place)? > (time + margin) * source.rate().0).then_some(link)
    }

    fn search(&self, start: &Choice) -> Search {
        let item = |((source, &tunnel), &held): ((&Source, _), &bool)| {
            let open = self.links.ids().filter(|&link| !held && source.targets.contains(link));
            let targets = open.filter(|&link| source.added_delay(tunnel, Some(link)) < self.spare_delay).collect();
            Item { parts: source.parts(tunnel), targets }
        };
        Search::new(self.sources.iter().zip(&start.tunnels).zip(&self.held).map(item).collect(), self.links.len())
    }

    /// The most that each link may carry at a level of imbalance.
    fn limits(&self, search: &Search, level: f64) -> Vec<f64> {
        let utilisation = search.loads.iter().sum::<f64>() / self.links.capacity().0;
        self.links.iter().map(|link| link.capacity.0 * utilisation * level * (1.0 - ROUNDING)).collect()
    }
}
