//! Traffic and baselines that the tests and the benchmark share.

use std::{collections::HashMap, io::Read, net::Ipv4Addr, path::Path, time::Duration};

use fastrand::Rng;
use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};
use ipnet::{IpNet, Ipv4Net};
use te::{
    Bps, Link, LinkId, Links, Paths, UnixTime,
    egress::{Interval, Replay, Settings, replay},
};

/// 2004-03-01 00:00 UTC, when the Abilene week and a billing month begin.
pub(crate) const START: u64 = 1_078_099_200;
pub(crate) const INTERVAL: Duration = Duration::from_secs(600);

pub(crate) fn prefix(k: usize) -> IpNet {
    Ipv4Net::new_assert(Ipv4Addr::from(0x0a00_0000 + ((k as u32) << 8)), 24).into()
}

pub(crate) fn time(interval: usize) -> UnixTime {
    UnixTime(START + interval as u64 * INTERVAL.as_secs())
}

/// Links named "a", "b" and so on, from their capacities in bit/s and their prices.
pub(crate) fn links(specs: &[(f64, f64)]) -> Links {
    let link = |(name, &(capacity, cost)): (char, _)| Link { cost, ..Link::new(&name.to_string(), Bps(capacity)) };
    Links::new(('a'..).zip(specs).map(link).collect()).unwrap()
}

/// How rates change from one interval to the next: the deviations of their logarithms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dynamics {
    /// A change that lasts.
    pub drift: f64,
    /// One that does not.
    pub jitter: f64,
    /// The amplitude of the daily cycle.
    pub daily: f64,
}

/// The paths of prefixes `0..n`, and each interval's rates in bit/s.
#[derive(Clone)]
pub(crate) struct Scenario {
    pub paths: Vec<Paths>,
    pub rates: Vec<Vec<f64>>,
}

fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}

fn skewed_over_three(k: usize) -> Paths {
    Paths::new([[0, 0, 0, 0, 0, 1, 1, 2][k % 8], 0, 1, 2].map(LinkId)).unwrap()
}

impl Scenario {
    /// A week of Abilene's traffic matrices as 144 destinations in 10-minute intervals, on three links.
    pub(crate) fn abilene(data: &Path) -> Self {
        let file = std::fs::File::open(data.join("topology/abilene-tm/AbileneTM.gz")).unwrap();
        let mut text = String::new();
        flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap();
        let values: Vec<f64> = text.split_whitespace().map(|value| value.parse().unwrap()).collect();
        // A matrix covers five minutes, in units of 100 bytes.
        let rates = |two: &[f64]| (0..144).map(|k| (two[k] + two[144 + k]) * 800.0 / 600.0).collect();
        Self { paths: (0..144).map(skewed_over_three).collect(), rates: values.chunks(288).map(rates).collect() }
    }

    /// The same rates in every interval, on three links.
    #[allow(dead_code, reason = "the benchmark has no steady traffic")]
    pub(crate) fn steady(rates: &[f64], intervals: usize) -> Self {
        Self { paths: (0..rates.len()).map(skewed_over_three).collect(), rates: vec![rates.into(); intervals] }
    }

    /// Rates of Weibull shape 0.3 that add up to about 3 Gbit/s, on three links.
    pub(crate) fn weibull(seed: u64, prefixes: usize, intervals: usize, dynamics: Dynamics) -> Self {
        let mut rng = Rng::with_seed(seed);
        let sizes: Vec<f64> = (0..prefixes).map(|_| (-(1.0 - rng.f64()).ln()).powf(1.0 / 0.3)).collect();
        let scale = 3e9 / sizes.iter().sum::<f64>();
        let mut drifts = vec![0.0; prefixes];
        let interval = |t: usize| {
            let cycle = 1.0 - dynamics.daily * (std::f64::consts::TAU * t as f64 / 144.0).cos();
            let rate = |(size, drift): (&f64, &mut f64)| {
                // The slight pull toward zero keeps a long trace from ending as one giant prefix.
                *drift = 0.99 * *drift + dynamics.drift * normal(&mut rng);
                size * scale * cycle * (*drift + dynamics.jitter * normal(&mut rng)).exp()
            };
            sizes.iter().zip(&mut drifts).map(rate).collect()
        };
        Self { paths: (0..prefixes).map(skewed_over_three).collect(), rates: (0..intervals).map(interval).collect() }
    }

    /// Gives each prefix a random best link among `links`, the first ones more often, and a path over each other link
    /// with probability `reach`.
    pub(crate) fn spread(mut self, links: u8, reach: f64) -> Self {
        let mut rng = Rng::with_seed(1);
        for paths in &mut self.paths {
            let best = rng.u8(..links).min(rng.u8(..links));
            *paths =
                Paths::new([best].into_iter().chain((0..links).filter(|_| rng.f64() < reach)).map(LinkId)).unwrap();
        }
        self
    }

    pub(crate) fn routes(&self) -> impl Fn(IpNet) -> Option<Paths> {
        |prefix| match prefix {
            IpNet::V4(net) => self.paths.get((net.addr().to_bits().checked_sub(0x0a00_0000)? >> 8) as usize).copied(),
            IpNet::V6(_) => None,
        }
    }

    pub(crate) fn trace(&self) -> Vec<Interval> {
        let bytes = |(k, rate): (usize, &f64)| (prefix(k), (rate * INTERVAL.as_secs_f64() / 8.0).round() as u64);
        let interval = |(t, rates): (usize, &Vec<f64>)| Interval {
            time: time(t),
            duration: INTERVAL,
            bytes: rates.iter().enumerate().map(bytes).collect(),
        };
        self.rates.iter().enumerate().map(interval).collect()
    }

    pub(crate) fn replay(&self, links: &Links, settings: &Settings) -> Replay {
        replay(links, settings, self.routes(), &self.trace())
    }

    /// The highest total rate of any interval.
    pub(crate) fn peak(&self) -> f64 {
        self.rates.iter().map(|rates| rates.iter().sum()).fold(0.0, f64::max)
    }

    /// The mean imbalance of a plain best-fit greedy on equal links: on the last interval's rates it makes, `budget`
    /// times, the move off the fullest link that leaves the fuller of the two lowest.
    pub(crate) fn greedy(&self, links: &Links, budget: usize, tabu_intervals: usize) -> f64 {
        let mut placed: Vec<LinkId> = self.paths.iter().map(|paths| paths.best).collect();
        let mut free_at = vec![0; placed.len()];
        let mut sum = 0.0;
        for (t, rates) in self.rates.iter().enumerate() {
            let mut loads = vec![Bps(0.0); links.len()];
            placed.iter().zip(rates).for_each(|(link, rate)| loads[link.index()].0 += rate);
            sum += links.imbalance(&loads);
            for _ in 0..budget {
                let from = links.ids().max_by(|a, b| loads[a.index()].0.total_cmp(&loads[b.index()].0)).unwrap();
                let highest = loads[from.index()].0;
                let movable = (0..placed.len()).filter(|&k| placed[k] == from && free_at[k] <= t);
                let moves = movable.flat_map(|k| links.ids().map(move |to| (k, to)));
                let best = moves
                    .filter(|&(k, to)| self.paths[k].eligible.contains(to))
                    .map(|(k, to)| ((highest - rates[k]).max(loads[to.index()].0 + rates[k]), k, to))
                    .min_by(|a, b| a.0.total_cmp(&b.0));
                let Some((_, k, to)) = best.filter(|best| best.0 < highest) else { break };
                loads[from.index()].0 -= rates[k];
                loads[to.index()].0 += rates[k];
                (placed[k], free_at[k]) = (to, t + tabu_intervals);
            }
        }
        sum / self.rates.len() as f64
    }

    /// The mean over the intervals of the lowest cost within the capacities, if each interval's traffic were known and
    /// could be split at will: a linear programme. `None` if some interval does not fit.
    pub(crate) fn cheapest(&self, links: &Links) -> Option<f64> {
        let mut classes = HashMap::new();
        self.paths.iter().enumerate().for_each(|(k, p)| classes.entry(p.eligible).or_insert_with(Vec::new).push(k));
        let optimum = |rates: &Vec<f64>| {
            let (mut variables, mut constraints) = (ProblemVariables::new(), Vec::new());
            let mut loads = vec![Expression::default(); links.len()];
            for (eligible, members) in &classes {
                let mut sent = Expression::default();
                for link in links.ids().filter(|&link| eligible.contains(link)) {
                    let flow = variables.add(variable().min(0));
                    sent += flow;
                    loads[link.index()] += flow;
                }
                constraints.push(sent.eq(members.iter().map(|&k| rates[k] / 1e6).sum::<f64>()));
            }
            let cost: Expression = links.iter().zip(&loads).map(|(link, load)| load.clone() * link.cost).sum();
            constraints.extend(links.iter().zip(loads).map(|(link, load)| load.leq(link.capacity.mbps())));
            Some(variables.minimise(&cost).using(microlp).with_all(constraints).solve().ok()?.eval(&cost))
        };
        Some(self.rates.iter().map(optimum).sum::<Option<f64>>()? / self.rates.len() as f64)
    }
}

/// Runs the sections of a benchmark that its arguments name, or all of them.
#[allow(dead_code, reason = "only the benchmarks have sections")]
pub(crate) fn run_sections(sections: &[(&str, &dyn Fn())]) {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, section) in sections.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|it| it == name)) {
        println!("\n== {name}");
        section();
    }
}
