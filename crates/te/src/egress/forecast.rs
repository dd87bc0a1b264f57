//! Foretells each prefix's rate in the next interval, and how far off that tends to be.
//!
//! The paper found the last value better than its moving average, on its trace. Which is better depends on the traffic:
//! the last value is right for a rate that wanders, an average for one that jitters round a level, as sampled flow data
//! does. The adaptive predictor therefore runs a few averages beside the last value and trusts each by its recent
//! errors. The averages follow the growth of the total, so the daily cycle does not leave them behind.
//!
//! Memory is bounded: silent prefixes are forgotten, and beyond [`MAX_PREFIXES`] the smallest count only as load.

use std::{borrow::Cow, time::Duration};

use indexmap::IndexMap;
use ipnet::IpNet;

use super::{Predictor, Routes};
use crate::{Bps, LinkId, Paths};

/// About 30 MB.
const MAX_PREFIXES: usize = 250_000;
/// Intervals without traffic after which a prefix is forgotten.
const MAX_SILENCE: u8 = 6;
/// The weight of the newest value in each of the adaptive predictor's averages; the first is the last value.
const WEIGHTS: [f32; 4] = [1.0, 0.6, 0.3, 0.1];
/// Until there is evidence, the last value is trusted.
const PRIOR_ERRORS: [f32; 4] = [0.7, 1.0, 1.1, 1.2];
/// Errors below this part of the traffic are no evidence.
const NEGLIGIBLE_ERROR: f64 = 1e-3;
/// The weight of the newest error in the running means of errors.
const ERROR_WEIGHT: f32 = 0.1;
/// How sharply an average is preferred for its accuracy on one prefix, and on all of them, which is surer evidence.
const OWN_STEEPNESS: i32 = 4;
const POOLED_STEEPNESS: i32 = 16;
/// LpEMA's largest weight, α_max in the paper's equation 2.
const LPEMA_WEIGHT: f32 = 0.9;
/// LpEMA normalises by the mean gradient of this many intervals (the paper's section 2.1).
const LPEMA_WINDOW: usize = 6;
/// The relative error assumed for a link until one has been measured.
const PRIOR_NOISE: f64 = 0.02;

/// The traffic of one period.
#[derive(Clone, Copy, Debug)]
pub struct Measurement<'a> {
    pub duration: Duration,
    /// Bytes sent to each routed prefix.
    pub bytes: &'a [(IpNet, u64)],
    /// Bytes on each link, in the order of the links, that belong to no prefix above. May be empty.
    pub background: &'a [u64],
}

impl Measurement<'_> {
    pub(super) fn is_empty(&self) -> bool {
        self.duration.is_zero() || self.bytes.iter().all(|&(_, bytes)| bytes == 0)
    }
}

#[derive(Clone, Debug, Default)]
struct Track {
    /// The rate of the interval being read in.
    fresh: f32,
    averages: [f32; WEIGHTS.len()],
    /// The mean absolute error of each average.
    errors: [f32; WEIGHTS.len()],
    lpema: f32,
    gradients: [f32; LPEMA_WINDOW],
    predicted: f32,
    /// The mean absolute error of `predicted`.
    error: f32,
    age: u8,
    silence: u8,
}

impl Track {
    fn advance(&mut self, growth: f32) -> [f32; WEIGHTS.len()] {
        let rate = std::mem::take(&mut self.fresh);
        self.silence = if rate > 0.0 { 0 } else { self.silence + 1 };
        let mut errors = [0.0; WEIGHTS.len()];
        if self.age == 0 {
            (self.averages, self.lpema) = ([rate; WEIGHTS.len()], rate);
        } else {
            let gradient = (rate - self.averages[0]).abs();
            self.gradients.rotate_right(1);
            self.gradients[0] = gradient;
            let norm = self.gradients.iter().sum::<f32>() / usize::from(self.age).min(LPEMA_WINDOW) as f32;
            let steepness = if norm > 0.0 { gradient / norm } else { 0.0 };
            self.lpema += LPEMA_WEIGHT / (1.0 + steepness) * (rate - self.lpema);

            let weight = ERROR_WEIGHT.max(1.0 / f32::from(self.age));
            self.error += weight * ((rate - self.predicted * growth).abs() - self.error);
            for (k, average) in self.averages.iter_mut().enumerate() {
                let expected = *average * growth;
                errors[k] = (rate - expected).abs();
                self.errors[k] += weight * (errors[k] - self.errors[k]);
                *average = WEIGHTS[k] * rate + (1.0 - WEIGHTS[k]) * expected;
            }
        }
        self.age = self.age.saturating_add(1);
        errors
    }

    /// The averages, weighted by their accuracy for this prefix and, through `trust`, for all prefixes.
    fn blend(&self, trust: [f32; WEIGHTS.len()]) -> f32 {
        let own = accuracy(self.errors, OWN_STEEPNESS);
        let (mut sum, mut weights) = (0.0, 0.0);
        for k in 0..WEIGHTS.len() {
            sum += own[k] * trust[k] * self.averages[k];
            weights += own[k] * trust[k];
        }
        if weights > 1e-20 { sum / weights } else { self.averages[0] }
    }
}

/// 1 for the least error, and falling steeply for larger ones. With no error at all, only the last value counts.
fn accuracy(errors: [f32; WEIGHTS.len()], steepness: i32) -> [f32; WEIGHTS.len()] {
    let least = errors.into_iter().fold(f32::INFINITY, f32::min);
    std::array::from_fn(|k| if least > 0.0 { (least / errors[k]).powi(steepness) } else { f32::from(k == 0) })
}

/// Pairs each item with its paths. They are looked up in batches, so that the cache misses of a large table overlap.
pub(super) fn look_up<T>(
    mut items: impl Iterator<Item = T>,
    paths: impl Fn(&T) -> Option<Paths>,
) -> impl Iterator<Item = (T, Option<Paths>)> {
    let batches = std::iter::from_fn(move || {
        let batch: Vec<T> = items.by_ref().take(256).collect();
        let found: Vec<Option<Paths>> = batch.iter().map(&paths).collect();
        (!batch.is_empty()).then(|| batch.into_iter().zip(found))
    });
    batches.flatten()
}

/// One prefix's expected traffic, in bit/s.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub prefix: IpNet,
    pub rate: f64,
    pub error: f64,
}

/// What is known of one link, in bit/s.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LinkTrack {
    /// Load that belongs to no tracked prefix.
    pub background: f64,
    /// The mean absolute error of the predicted load.
    pub noise: f64,
    /// The same, less the part that all links share because the total rose or fell.
    pub skew: f64,
}

#[derive(Debug, Default)]
pub(super) struct Forecast {
    tracks: IndexMap<IpNet, Track, foldhash::fast::RandomState>,
    /// The running mean of each average's error over all prefixes, relative to the other averages'.
    errors: [f32; WEIGHTS.len()],
    total: f64,
    intervals: u32,
    pub links: Vec<LinkTrack>,
}

impl Forecast {
    pub(super) fn new(links: usize) -> Self {
        Self { links: vec![LinkTrack::default(); links], errors: PRIOR_ERRORS, ..Self::default() }
    }

    pub(super) fn background(&self) -> Vec<Bps> {
        self.links.iter().map(|link| Bps(link.background)).collect()
    }

    /// Takes in one interval, in which each prefix left by `link_of`, and returns the load of each link.
    pub(super) fn observe(
        &mut self,
        measurement: Measurement,
        predictor: Predictor,
        routes: &impl Routes,
        link_of: impl Fn(IpNet, Paths) -> LinkId,
    ) -> Vec<Bps> {
        let rate = |bytes| Bps::of(bytes, measurement.duration).0;
        let mut loads: Vec<f64> =
            (0..self.links.len()).map(|link| measurement.background.get(link).map_or(0.0, |&b| rate(b))).collect();
        let mut bytes = Cow::Borrowed(measurement.bytes);
        if bytes.len() > MAX_PREFIXES {
            bytes.to_mut().select_nth_unstable_by_key(MAX_PREFIXES, |&(prefix, n)| (std::cmp::Reverse(n), prefix));
        }
        let (tracked, rest) = bytes.split_at(bytes.len().min(MAX_PREFIXES));
        for &(prefix, bytes) in rest {
            if let Some(paths) = routes(prefix) {
                loads[link_of(prefix, paths).index()] += rate(bytes);
            }
        }
        let mut expected: Vec<f64> = self.links.iter().map(|link| link.background).collect();
        self.links.iter_mut().zip(&loads).for_each(|(link, &load)| link.background = load);

        let mut total = 0.0;
        for &(prefix, bytes) in tracked.iter().filter(|(_, bytes)| *bytes > 0) {
            self.tracks.entry(prefix).or_default().fresh += rate(bytes) as f32;
            total += rate(bytes);
        }
        let growth = if self.total > 0.0 { (total / self.total).clamp(1e-3, 1e3) as f32 } else { 1.0 };
        self.total = total;
        let max_silence = if self.tracks.len() > MAX_PREFIXES { 0 } else { MAX_SILENCE };
        let mut errors = [0.0f32; WEIGHTS.len()];
        for ((&prefix, track), paths) in look_up(self.tracks.iter_mut(), |(prefix, _)| routes(**prefix)) {
            if let Some(link) = paths.map(|paths| link_of(prefix, paths)) {
                loads[link.index()] += f64::from(track.fresh);
                expected[link.index()] += f64::from(track.predicted);
            }
            errors.iter_mut().zip(track.advance(growth)).for_each(|(sum, error)| *sum += error);
        }
        self.tracks.retain(|_, track| track.silence <= max_silence);
        // Each interval has one vote, so a sudden change, which every average misses alike, does not erase the record.
        let mean = errors.iter().sum::<f32>() / errors.len() as f32;
        if f64::from(mean) > NEGLIGIBLE_ERROR * total {
            self.errors
                .iter_mut()
                .zip(errors)
                .for_each(|(pooled, sum)| *pooled += ERROR_WEIGHT * (sum / mean - *pooled));
        }
        self.learn_noise(&loads, &expected);
        self.predict(predictor);
        loads.into_iter().map(Bps).collect()
    }

    fn learn_noise(&mut self, loads: &[f64], expected: &[f64]) {
        let growth = loads.iter().sum::<f64>() / expected.iter().sum::<f64>().max(1.0);
        let weight = f64::from(ERROR_WEIGHT).max(1.0 / f64::from(self.intervals + 1));
        let mean_load = loads.iter().sum::<f64>() / loads.len() as f64;
        for ((link, load), expected) in self.links.iter_mut().zip(loads).zip(expected) {
            if self.intervals == 0 {
                link.noise = PRIOR_NOISE * load.max(mean_load);
            } else {
                link.noise += weight * ((load - expected).abs() - link.noise);
                link.skew += weight * ((load - expected * growth).abs() - link.skew);
            }
        }
        self.intervals = (self.intervals + 1).min(1000);
    }

    fn predict(&mut self, predictor: Predictor) {
        let trust = accuracy(self.errors, POOLED_STEEPNESS);
        for track in self.tracks.values_mut() {
            track.predicted = match predictor {
                Predictor::Adaptive => track.blend(trust),
                Predictor::LastValue => track.averages[0],
                Predictor::Lpema => track.lpema,
            };
        }
    }

    /// The prediction for every tracked prefix.
    pub(super) fn predicted(&self) -> impl Iterator<Item = Demand> {
        self.demands(|track| track.predicted)
    }

    /// The same prefixes at their last rates.
    pub(super) fn latest(&self) -> impl Iterator<Item = Demand> {
        self.demands(|track| track.averages[0])
    }

    fn demands(&self, rate: fn(&Track) -> f32) -> impl Iterator<Item = Demand> {
        let demand = move |(&prefix, track)| Demand { prefix, rate: rate(track).into(), error: track.error.into() };
        self.tracks.iter().map(demand)
    }

    /// Whether `prefix` has had traffic lately.
    pub(super) fn knows(&self, prefix: IpNet) -> bool {
        self.tracks.contains_key(&prefix)
    }

    /// Whether enough intervals have been seen to tell that an unknown prefix is idle.
    pub(super) fn is_settled(&self) -> bool {
        self.intervals > MAX_SILENCE.into()
    }
}
