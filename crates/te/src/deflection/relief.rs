//! Chooses what to move from one link to another: just enough, and in as few pieces as will do.
//!
//! Whole prefixes come first, since the flows of a prefix then share their fate, and small ones before one that is
//! larger than needed. Only when no whole prefixes will do is one split. A single flow is never split, and is moved
//! only to where it fits: elsewhere it would take the congestion along.

use ipnet::IpNet;

use super::traffic::Demand;

/// A prefix's traffic on the congested link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub(super) prefix: IpNet,
    pub(super) demand: Demand,
    pub(super) buckets: u16,
}

impl Candidate {
    /// As many buckets as carry `need`, or else as fit in `room`. One always stays.
    pub(super) fn split(self, need: f64, room: f64) -> Option<Self> {
        let each = self.demand.bps / f64::from(self.buckets);
        let buckets = ((need / each).ceil().min((room / each).floor()) as u16).min(self.buckets.saturating_sub(1));
        let demand = Demand { bps: each * f64::from(buckets), ..self.demand };
        (self.demand.divisible && buckets > 0).then_some(Self { demand, buckets, ..self })
    }
}

/// The parts to move, of `need` bit/s in all if that can be done, and of `room` at most.
pub(super) fn choose(mut candidates: Vec<Candidate>, need: f64, room: f64) -> Vec<Candidate> {
    candidates.sort_by(|a, b| b.demand.bps.total_cmp(&a.demand.bps));
    let wanted = need.min(room);
    let (large, small) = candidates.split_at(candidates.partition_point(|each| each.demand.bps > wanted));
    let (mut chosen, mut sum) = (Vec::new(), 0.0);
    for each in small {
        if sum < wanted && sum + each.demand.bps <= room {
            sum += each.demand.bps;
            chosen.push(*each);
        }
    }
    if small.iter().map(|each| each.demand.bps).sum::<f64>() >= wanted {
        return chosen;
    }
    let whole = large.iter().rev().find(|each| each.demand.bps <= room).copied();
    whole.or_else(|| large.iter().find_map(|each| each.split(need, room))).map_or(chosen, |one| vec![one])
}
