//! 95th-percentile billing: what level to hold each link at, and which link takes the peak.
//!
//! A provider throws away a link's highest 5% of samples and bills the highest that remains, or the commit if that is
//! more. Balanced links peak together and so waste that allowance. If they take turns, `n` links cover the busiest
//! `5n`% of the month, and the sum of their percentiles need only carry the rest.
//!
//! Each decision finds the lowest sum of levels at which the free samples that are left would cover the peaks of a
//! future like the recent past. It shares the sum out, first to what is paid for anyway and then to the cheapest links.
//! When the predicted total exceeds it, the link with the most free samples bursts. Bursts are paced through the month,
//! and carry little more than the excess, so one sample too many raises the bill only a little.

use std::{collections::BTreeMap, time::Duration};

use chrono::{DateTime, Datelike, Months, NaiveTime};
use serde::{Deserialize, Serialize};

use super::Settings;
use crate::{Bps, LinkId, LinkName, LinkSet, Links, UnixTime};

/// One sample in this many is free.
const FREE_ONE_IN: usize = 20;
/// Providers sample every five minutes; shorter intervals are merged, which also bounds the ledger.
const SAMPLE: Duration = Duration::from_secs(300);
const DAY: u64 = 86_400;
/// The longest billing month.
const KEPT: u64 = 31 * DAY;
/// More than a month can have unless the clock misbehaves.
const MAX_SAMPLES: usize = (2 * KEPT / SAMPLE.as_secs()) as usize;
/// The past that stands for the future: a whole weekly cycle.
const WEEK: u64 = 7 * DAY;
/// A link may spend the free samples that it will earn within this time.
const ADVANCE: u64 = 2 * DAY;
/// The part of the free samples that bursts may use. The rest absorbs errors of prediction.
const PLANNED: f64 = 0.8;

/// The billing month around `time`, from its start to the next one's.
pub(super) fn month(time: UnixTime, billing_day: u8) -> (UnixTime, UnixTime) {
    let bounds = || {
        let today = DateTime::from_timestamp(time.0.try_into().ok()?, 0)?.date_naive();
        let this = today.with_day(billing_day.into())?;
        let start = if this <= today { this } else { this.checked_sub_months(Months::new(1))? };
        Some([start, start.checked_add_months(Months::new(1))?])
    };
    let Some(days) = bounds() else { return (time, time + Duration::from_secs(KEPT)) };
    days.map(|day| UnixTime(day.and_time(NaiveTime::MIN).and_utc().timestamp().try_into().unwrap_or(0))).into()
}

/// The highest rate that remains when the `free` highest are thrown away.
pub(super) fn highest_after(mut rates: Vec<f64>, free: usize) -> Bps {
    if free >= rates.len() {
        return Bps(0.0);
    }
    Bps(*rates.select_nth_unstable_by(free, |a, b| b.total_cmp(a)).1)
}

pub(super) fn free_samples(samples: usize) -> usize {
    samples / FREE_ONE_IN
}

pub(super) fn percentile(rates: Vec<f64>) -> Bps {
    let free = free_samples(rates.len());
    highest_after(rates, free)
}

/// What links with these percentiles cost for a month.
pub(super) fn bill(links: &Links, percentiles: &[Bps]) -> f64 {
    links.iter().zip(percentiles).map(|(link, rate)| link.cost * rate.mbps().max(link.commit.mbps())).sum()
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Sample {
    /// When the sampled period began.
    time: UnixTime,
    bps: f32,
    /// Whether the link had been chosen to take the peak.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    burst: bool,
}

/// The samples of the last 31 days, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    links: BTreeMap<LinkName, Vec<Sample>>,
    total: Vec<Sample>,
    /// The links that are taking the peak.
    bursting: Vec<LinkName>,
    /// How much of the newest sample has been measured.
    filled_seconds: f64,
}

/// The aim for the coming interval.
#[derive(Clone, Debug)]
pub(super) struct Levels {
    pub levels: Vec<Bps>,
    pub bursting: LinkSet,
}

fn from(samples: &[Sample], start: UnixTime) -> &[Sample] {
    &samples[samples.partition_point(|sample| sample.time < start)..]
}

fn rates(samples: &[Sample]) -> Vec<f64> {
    samples.iter().map(|sample| sample.bps.into()).collect()
}

impl Ledger {
    /// Records the loads of the period of length `duration` that ended at `now`.
    pub(super) fn record(&mut self, now: UnixTime, duration: Duration, links: &Links, loads: &[Bps]) {
        let time = UnixTime(now.0.saturating_sub(duration.as_secs()));
        let newest = self.total.last().map(|last| last.time);
        let open = newest.filter(|&newest| newest <= time && time.since(newest) + duration / 2 < SAMPLE);
        self.filled_seconds = duration.as_secs_f64() + open.map_or(0.0, |_| self.filled_seconds.max(0.0));
        let weight = (duration.as_secs_f64() / self.filled_seconds) as f32;
        // After the clock is set back, the samples stay in order and the month is not lost.
        let time = open.unwrap_or(time.max(newest.unwrap_or(time)));
        let add = |samples: &mut Vec<Sample>, load: f64, burst: bool| match samples.last_mut() {
            Some(last) if Some(last.time) == open => {
                last.bps += weight * (load as f32 - last.bps);
                last.burst |= burst;
            }
            _ => {
                samples.push(Sample { time, bps: load as f32, burst });
                let expired = samples.len() - from(samples, UnixTime(time.0.saturating_sub(KEPT))).len();
                samples.drain(..expired.max(samples.len().saturating_sub(MAX_SAMPLES)));
            }
        };
        add(&mut self.total, loads.iter().map(|load| load.0).sum(), false);
        for (link, load) in links.iter().zip(loads) {
            add(self.links.entry(link.name.clone()).or_default(), load.0, self.bursting.contains(&link.name));
        }
        // A link that a reload removed keeps its month, in case it comes back.
        self.links.retain(|_, samples| samples.last().is_some_and(|last| now.since(last.time).as_secs() <= KEPT));
    }

    fn samples(&self, link: &LinkName, start: UnixTime) -> &[Sample] {
        self.links.get(link).map_or(&[], |samples| from(samples, start))
    }

    /// A link's 95th percentile of the month so far.
    pub(super) fn percentile(&self, link: &LinkName, now: UnixTime, billing_day: u8) -> Bps {
        percentile(rates(self.samples(link, month(now, billing_day).0)))
    }

    pub(super) fn set_bursting(&mut self, links: &Links, bursting: LinkSet) {
        self.bursting = links.ids().filter(|&id| bursting.contains(id)).map(|id| links[id].name.clone()).collect();
    }

    /// Plans an interval in which `total` is expected, of which `fixed` cannot be moved off each link.
    pub(super) fn plan(&self, now: UnixTime, links: &Links, settings: &Settings, total: Bps, fixed: &[Bps]) -> Levels {
        let (start, end) = month(now, settings.billing_day);
        let step = settings.interval.max(SAMPLE).as_secs_f64();
        let ahead = |limit: u64| end.since(now).as_secs().min(limit) as f64 / step;
        let samples: Vec<&[Sample]> = links.iter().map(|link| self.samples(&link.name, start)).collect();
        let paid = links.iter().zip(&samples).zip(fixed).map(|((link, samples), fixed)| {
            let sunk = highest_after(rates(samples), free_samples(samples.len() + ahead(KEPT) as usize));
            Bps(sunk.0.max(link.commit.0).max(fixed.0))
        });
        let month = Month {
            links,
            full: settings.max_utilisation,
            paid: paid.collect(),
            seen: samples.iter().map(|samples| samples.len()).collect(),
            bursts: samples.iter().map(|samples| burst_rates(samples, settings.tabu)).collect(),
        };
        let mut recent = rates(from(&self.total, UnixTime(now.0.saturating_sub(WEEK))));
        recent.push(total.0);

        let (mut low, mut high) = (0.0, recent.iter().copied().fold(0.0, f64::max));
        for _ in 0..12 {
            let middle = (low + high) / 2.0;
            *(if month.covers(Bps(middle), &recent, ahead(WEEK)) { &mut high } else { &mut low }) = middle;
        }
        if (recent.len() as f64) < DAY as f64 / step {
            // Before a whole day has been seen, a peak cannot be told from a morning.
            high = high.max(highest_after(recent, 1).0);
        }
        let levels = month.levels(Bps(high));

        // A burst in progress goes on, since handing it over takes updates. With no free samples left, the cheapest
        // link takes the peak alone, so that the others' percentiles do not suffer too.
        let free = month.free(&levels, ahead(ADVANCE));
        let ongoing = |id: LinkId| self.bursting.contains(&links[id].name);
        let has_free = |id: LinkId| free[id.index()] >= 1.0;
        let price = |id: LinkId| if has_free(id) { 0.0 } else { links[id].cost };
        let mut order: Vec<LinkId> = links.ids().filter(|&id| month.has_room(id, &levels)).collect();
        order.sort_by(|&a, &b| {
            let by_price = has_free(b).cmp(&has_free(a)).then(price(a).total_cmp(&price(b)));
            by_price.then(ongoing(b).cmp(&ongoing(a))).then(free[b.index()].total_cmp(&free[a.index()]))
        });
        let mut excess = total.0 - levels.iter().map(|level| level.0).sum::<f64>();
        let mut bursting = LinkSet::default();
        for id in order {
            if excess > 0.0 {
                bursting.insert(id);
                excess -= month.room(id, &levels);
            }
        }
        Levels { levels, bursting }
    }
}

/// The rates of the samples taken during a burst, or while the tabu kept its prefixes on the link.
fn burst_rates(samples: &[Sample], tabu: Duration) -> Vec<f64> {
    let mut until = UnixTime(0);
    let spent = samples.iter().filter(|sample| {
        if sample.burst {
            until = sample.time + tabu;
        }
        sample.burst || sample.time < until
    });
    spent.map(|sample| sample.bps.into()).collect()
}

/// The billing month as it stands.
struct Month<'a> {
    links: &'a Links,
    full: f64,
    /// The level of each link that will be billed whatever is done now.
    paid: Vec<Bps>,
    seen: Vec<usize>,
    bursts: Vec<Vec<f64>>,
}

impl Month<'_> {
    fn levels(&self, sum: Bps) -> Vec<Bps> {
        let mut levels = self.paid.clone();
        self.links.fill_cheapest(&mut levels, sum, self.full);
        levels
    }

    fn room(&self, id: LinkId, levels: &[Bps]) -> f64 {
        (self.links[id].capacity.0 * self.full - levels[id.index()].0).max(0.0)
    }

    fn has_room(&self, id: LinkId, levels: &[Bps]) -> bool {
        self.room(id, levels) > 0.01 * self.links[id].capacity.0
    }

    /// How many more samples each link may spend above its level, by the time `ahead` more have been taken.
    fn free(&self, levels: &[Bps], ahead: f64) -> Vec<f64> {
        let free = |id: LinkId| {
            let allowed = PLANNED * (self.seen[id.index()] as f64 + ahead) / FREE_ONE_IN as f64;
            let spent = self.bursts[id.index()].iter().filter(|&&rate| rate > levels[id.index()].0).count();
            if self.has_room(id, levels) { allowed - spent as f64 } else { 0.0 }
        };
        self.links.ids().map(free).collect()
    }

    /// Whether levels that add up to `sum` would last through `ahead` samples that are like `recent`.
    fn covers(&self, sum: Bps, recent: &[f64], ahead: f64) -> bool {
        let levels = self.levels(sum);
        let sum: f64 = levels.iter().map(|level| level.0).sum();
        let free: Vec<f64> = self.free(&levels, ahead).into_iter().map(|free| free.max(0.0)).collect();
        let all_free: f64 = free.iter().sum();
        let room = self.links.ids().map(|id| free[id.index()] * self.room(id, &levels)).sum::<f64>();
        let typical_room = (room / all_free.max(1e-9)).max(1.0);
        let bursts = recent.iter().filter(|&&total| total > sum).map(|total| ((total - sum) / typical_room).ceil());
        bursts.sum::<f64>() * ahead / recent.len() as f64 <= all_free
    }
}
