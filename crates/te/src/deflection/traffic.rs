//! Which prefixes make up a link's load just now.
//!
//! The load itself comes from counters. Samples only divide it among prefixes, so a few hundred are enough at any
//! speed, and they are kept as addresses until a decision needs them.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use ipnet::IpNet;

use super::Routes;
use crate::Bps;

/// Enough to size a prefix with a tenth of the load to within a seventh.
const SAMPLES: usize = 512;
const LIFETIME: Duration = Duration::from_millis(300);
/// A prefix with more than this part of its traffic in one flow cannot usefully be split.
const DOMINANT: f64 = 0.8;

/// A packet that a link sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    pub destination: IpAddr,
    /// Equal for the packets of one flow.
    pub flow: u32,
    /// The traffic that it stands for.
    pub bytes: u32,
}

/// One prefix's traffic on one link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Demand {
    pub(super) bps: f64,
    pub(super) divisible: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Traffic(VecDeque<(Instant, Sample)>);

impl Traffic {
    pub(super) fn add(&mut self, now: Instant, samples: impl IntoIterator<Item = Sample>) {
        self.0.extend(samples.into_iter().map(|sample| (now, sample)));
        self.keep(now, LIFETIME);
    }

    pub(super) fn keep(&mut self, now: Instant, span: Duration) {
        let expired = self.0.partition_point(|(seen, _)| now.duration_since(*seen) >= span);
        self.0.drain(..expired.max(self.0.len().saturating_sub(SAMPLES)));
    }

    /// After a move, the samples describe traffic that is no more.
    pub(super) fn forget(&mut self) {
        self.0.clear();
    }

    /// The most that a prefix without a sample is likely to carry.
    pub(super) fn unseen(&self, load: Bps) -> f64 {
        load.0 / (2 * self.0.len()).max(1) as f64
    }

    pub(super) fn divide(&self, load: Bps, routes: &impl Routes) -> BTreeMap<IpNet, Demand> {
        let mut flows: HashMap<(IpAddr, u32), u64> = HashMap::default();
        for (_, sample) in &self.0 {
            *flows.entry((sample.destination, sample.flow)).or_default() += u64::from(sample.bytes);
        }
        let total = flows.values().sum::<u64>().max(1) as f64;
        let mut prefixes: BTreeMap<IpNet, (u64, u64)> = BTreeMap::new();
        for (prefix, bytes) in flows.iter().filter_map(|((to, _), bytes)| Some((routes.prefix_of(*to)?, *bytes))) {
            let (sum, largest) = prefixes.entry(prefix).or_default();
            (*sum, *largest) = (*sum + bytes, bytes.max(*largest));
        }
        let demand = |sum, largest| Demand { bps: load.0 * sum / total, divisible: largest <= DOMINANT * sum };
        prefixes.into_iter().map(|(prefix, (sum, largest))| (prefix, demand(sum as f64, largest as f64))).collect()
    }
}
