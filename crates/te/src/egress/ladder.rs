//! Finds the prefixes whose size best fits the gap between two links.
//!
//! For each pair of links, the prefixes that can go from one to the other stand in order of size. Those of nearly the
//! same size share a rung, so that bisection sees a slope between any two rungs, even among 100,000 prefixes.

use std::cell::OnceCell;

use super::survey::Candidate;
use crate::{LinkId, LinkSet};

/// Each rung is at least this many times the one below.
const RUNG_RATIO: f64 = 1.01;

#[derive(Debug, Default)]
pub(super) struct Ladder {
    /// Indices of candidates, the smallest first.
    members: Vec<u32>,
    /// The size of each rung, and where it starts among the members.
    rungs: Vec<(f64, u32)>,
}

impl Ladder {
    pub(super) fn smallest(&self) -> Option<f64> {
        self.rungs.first().map(|rung| rung.0)
    }

    /// The candidates on either side of the size at which the convex `merit` is lowest, nearest first.
    pub(super) fn around_best(
        &self,
        merit: impl Fn(f64) -> f64,
    ) -> (impl Iterator<Item = u32>, impl Iterator<Item = u32>) {
        let (mut low, mut high) = (0, self.rungs.len().saturating_sub(1));
        while low < high {
            let middle = (low + high) / 2;
            if merit(self.rungs[middle + 1].0) < merit(self.rungs[middle].0) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        let split = self.rungs.get(low).map_or(0, |rung| rung.1 as usize);
        let (below, above) = self.members.split_at(split);
        (below.iter().rev().copied(), above.iter().copied())
    }
}

/// All candidates, and a ladder for each pair of links, built when it is first needed.
#[derive(Debug)]
pub(super) struct Ladders {
    /// The smallest first, with sizes as shares of all traffic.
    pub candidates: Vec<Candidate>,
    by_link: Vec<Vec<(u32, f64, LinkSet)>>,
    ladders: Vec<OnceCell<Ladder>>,
}

impl Ladders {
    pub(super) fn new(unsorted: Vec<Candidate>, links: usize) -> Self {
        // Sizes are positive, so their bits sort as they do.
        let mut order: Vec<(u64, usize)> = unsorted.iter().map(|candidate| candidate.size.to_bits()).zip(0..).collect();
        order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| unsorted[a.1].prefix.cmp(&unsorted[b.1].prefix)));
        let candidates: Vec<Candidate> = order.iter().map(|&(_, index)| unsorted[index]).collect();
        let mut by_link = vec![Vec::new(); links];
        for (index, candidate) in (0..).zip(&candidates) {
            by_link[candidate.exits.primary.index()].push((index, candidate.size, candidate.paths.eligible));
        }
        Self { candidates, by_link, ladders: (0..links * links).map(|_| OnceCell::new()).collect() }
    }

    /// The size of the smallest candidate on a link.
    pub(super) fn smallest_on(&self, link: LinkId) -> Option<f64> {
        self.by_link[link.index()].first().map(|entry| entry.1)
    }

    pub(super) fn between(&self, from: LinkId, to: LinkId) -> &Ladder {
        self.ladders[from.index() * self.by_link.len() + to.index()].get_or_init(|| {
            let mut ladder = Ladder::default();
            for &(index, size, _) in self.by_link[from.index()].iter().filter(|entry| entry.2.contains(to)) {
                if ladder.rungs.last().is_none_or(|rung| size > rung.0 * RUNG_RATIO) {
                    ladder.rungs.push((size, ladder.members.len() as u32));
                }
                ladder.members.push(index);
            }
            ladder
        })
    }
}
