//! Runs the controller over recorded traffic.
//!
//! The steering of each interval is decided before its traffic is seen, and judged on that traffic. The first interval
//! therefore follows BGP, pins aside. There is one decision for each interval of the input; after a gap it is taken on
//! old data or on none, as the daemon's would be.

use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use super::{
    Controller, Decision, Measurement, Move, Routes, Settings, billing,
    failure::{Exits, Loads},
    moves::eligible,
};
use crate::{Bps, LinkId, LinkName, Links, Reason, UnixTime};

/// The traffic of one interval.
#[derive(Clone, Debug, PartialEq)]
pub struct Interval {
    /// When it began.
    pub time: UnixTime,
    pub duration: Duration,
    pub bytes: Vec<(IpNet, u64)>,
}

/// How one interval went.
#[derive(Clone, Debug, PartialEq)]
pub struct Figures {
    /// In the order of the links.
    pub loads: Vec<Bps>,
    pub imbalance: f64,
    pub cost: f64,
    /// For each link, the highest utilisation of another if it had failed.
    pub failures: Vec<f64>,
    /// The highest utilisation with at most one link down.
    pub worst_failure: f64,
}

impl Figures {
    fn new(links: &Links, loads: Loads) -> Self {
        Self {
            imbalance: links.imbalance(&loads.normal),
            cost: links.cost(&loads.normal),
            failures: links.ids().map(|failed| loads.highest_without(links, failed)).collect(),
            worst_failure: loads.worst(links),
            loads: loads.normal,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReplayedInterval {
    /// Taken as the interval began. Its moves, applied to the steering of the interval before, give this one's.
    pub decision: Decision,
    /// How many prefixes were steered.
    pub steered: usize,
    /// The traffic of the prefixes that the decision put on another link.
    pub disturbed: Bps,
    pub weir: Figures,
    pub bgp: Figures,
}

/// How a whole trace went.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Totals {
    /// Over the intervals that have traffic.
    pub mean_imbalance: f64,
    pub p95_imbalance: f64,
    pub max_imbalance: f64,
    pub max_utilisation: f64,
    pub mean_worst_failure_utilisation: f64,
    pub max_worst_failure_utilisation: f64,
    pub overloaded_intervals: usize,
    /// The share of all traffic that exceeded a link's capacity.
    pub overload_share: f64,
    /// Each link's mean Mbit/s times its price.
    pub cost: f64,
    /// For one month of percentile billing; the mean of the months, by their intervals, if the trace has several.
    pub bill: f64,
    pub links: Vec<LinkTotals>,
}

/// One link's load over a whole trace.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LinkTotals {
    pub link: LinkName,
    pub mean_bps: Bps,
    pub p95_bps: Bps,
    pub max_bps: Bps,
    /// The highest utilisation that its failure would have given another link.
    pub max_failure_utilisation: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Summary {
    pub intervals: usize,
    pub updates: usize,
    pub mean_updates: f64,
    pub max_updates: usize,
    pub max_steered: usize,
    /// The share of all traffic that had just changed link.
    pub disturbed_share: f64,
    #[serde(flatten)]
    pub weir: Totals,
    pub bgp: Totals,
    /// No steering within the capacities could have a lower bill, even with hindsight.
    pub bill_bound: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Replay {
    pub summary: Summary,
    pub intervals: Vec<ReplayedInterval>,
}

/// Replays `trace`, whose intervals are in order of time.
pub fn replay(links: &Links, settings: &Settings, routes: impl Routes, trace: &[Interval]) -> Replay {
    let mut controller = Controller::new(links.clone(), settings.clone());
    let pins = settings.pinned.iter().filter(|&(&prefix, link)| eligible(links, link, routes(prefix)).is_some());
    let mut pins: Vec<Move> = pins
        .map(|(&prefix, link)| Move { prefix, to: Some(link.clone()), backup: None, reason: Reason::Pinned })
        .collect();
    let pinned = pins.len();
    let mut intervals = Vec::with_capacity(trace.len());
    for interval in trace {
        let before = controller.placement();
        let mut decision = controller.decide(interval.time, &routes).clone();
        decision.moves.append(&mut pins);

        let (after, mut disturbed) = (controller.placement(), Bps(0.0));
        let [mut weir, mut bgp] = [(); 2].map(|()| Loads::new(vec![Bps(0.0); links.len()]));
        for &(prefix, bytes) in &interval.bytes {
            let Some(paths) = routes(prefix) else { continue };
            let (exits, rate) = (after.exits(prefix, paths), Bps::of(bytes, interval.duration).0);
            weir.add(exits, rate);
            bgp.add(Exits::of_bgp(paths), rate);
            if !decision.moves.is_empty() && before.exits(prefix, paths).primary != exits.primary {
                disturbed.0 += rate;
            }
        }
        let [weir, bgp] = [weir, bgp].map(|loads| Figures::new(links, loads));
        intervals.push(ReplayedInterval { decision, steered: pinned + controller.moved(), disturbed, weir, bgp });

        let measurement = Measurement { duration: interval.duration, bytes: &interval.bytes, background: &[] };
        controller.observe(interval.time + interval.duration, Some(measurement), &routes);
    }
    Replay {
        summary: Summariser { links, billing_day: settings.billing_day, intervals: &intervals }.summary(),
        intervals,
    }
}

struct Summariser<'a> {
    links: &'a Links,
    billing_day: u8,
    intervals: &'a [ReplayedInterval],
}

fn total(figures: &Figures) -> f64 {
    figures.loads.iter().map(|load| load.0).sum()
}

impl Summariser<'_> {
    fn summary(&self) -> Summary {
        let updates = || self.intervals.iter().map(|interval| interval.decision.moves.len());
        Summary {
            intervals: self.intervals.len(),
            updates: updates().sum(),
            mean_updates: self.mean(updates().sum::<usize>() as f64),
            max_updates: updates().max().unwrap_or(0),
            max_steered: self.intervals.iter().map(|interval| interval.steered).max().unwrap_or(0),
            disturbed_share: self.intervals.iter().map(|interval| interval.disturbed.0).sum::<f64>()
                / self.intervals.iter().map(|interval| total(&interval.bgp)).sum::<f64>().max(f64::MIN_POSITIVE),
            weir: self.totals(|interval| &interval.weir),
            bgp: self.totals(|interval| &interval.bgp),
            bill_bound: self.monthly_bill(|month| {
                // Even if the links take turns, the rest of the intervals must fit under the sum of their percentiles.
                let free = billing::free_samples(month.len()) * self.links.len();
                let carried = billing::highest_after(month.iter().map(|i| total(&i.bgp)).collect(), free);
                let mut levels: Vec<Bps> = self.links.iter().map(|link| link.commit).collect();
                self.links.fill_cheapest(&mut levels, carried, 1.0);
                levels
            }),
        }
    }

    fn mean(&self, sum: f64) -> f64 {
        sum / self.intervals.len().max(1) as f64
    }

    fn totals(&self, side: fn(&ReplayedInterval) -> &Figures) -> Totals {
        let all = || self.intervals.iter().map(side);
        let mut imbalances: Vec<f64> = all().filter(|figures| total(figures) > 0.0).map(|f| f.imbalance).collect();
        if imbalances.is_empty() {
            imbalances.push(1.0);
        }
        let overloads = || all().map(|figures| self.links.overload(&figures.loads).0);
        let utilisations = all().flat_map(|f| f.loads.iter().zip(self.links.iter()).map(|(l, k)| l.0 / k.capacity.0));
        let link = |id: LinkId| {
            let rates = || all().map(|figures| figures.loads[id.index()].0);
            LinkTotals {
                link: self.links[id].name.clone(),
                mean_bps: Bps(self.mean(rates().sum())),
                p95_bps: billing::percentile(rates().collect()),
                max_failure_utilisation: all().map(|figures| figures.failures[id.index()]).fold(0.0, f64::max),
                max_bps: Bps(rates().fold(0.0, f64::max)),
            }
        };
        Totals {
            links: self.links.ids().map(link).collect(),
            mean_imbalance: imbalances.iter().sum::<f64>() / imbalances.len() as f64,
            max_imbalance: imbalances.iter().copied().fold(1.0, f64::max),
            p95_imbalance: billing::percentile(imbalances).0,
            max_utilisation: utilisations.fold(0.0, f64::max),
            mean_worst_failure_utilisation: self.mean(all().map(|figures| figures.worst_failure).sum()),
            max_worst_failure_utilisation: all().map(|figures| figures.worst_failure).fold(0.0, f64::max),
            overloaded_intervals: overloads().filter(|&overload| overload > 0.0).count(),
            overload_share: overloads().sum::<f64>() / all().map(total).sum::<f64>().max(f64::MIN_POSITIVE),
            cost: self.mean(all().map(|figures| figures.cost).sum()),
            bill: self.monthly_bill(|month| {
                let rates = |id: LinkId| month.iter().map(|interval| side(interval).loads[id.index()].0).collect();
                self.links.ids().map(|id| billing::percentile(rates(id))).collect()
            }),
        }
    }

    fn monthly_bill(&self, percentiles: impl Fn(&[ReplayedInterval]) -> Vec<Bps>) -> f64 {
        let month_of = |interval: &ReplayedInterval| billing::month(interval.decision.time, self.billing_day);
        let months = self.intervals.chunk_by(|a, b| month_of(a) == month_of(b));
        self.mean(months.map(|month| billing::bill(self.links, &percentiles(month)) * month.len() as f64).sum())
    }
}
