//! The fewest moves that bring every link under its limit.
//!
//! Some source must leave an overloaded link, so the search takes that link's sources from the largest down and
//! branches: this one goes to that link, or it stays. A move may overload its target, which is how a large source goes
//! one way and a smaller one comes back. No link can do with fewer moves than its largest sources need to cover its
//! excess, and that bound orders and prunes the branches. Every branch is also finished greedily, so there is an answer
//! after the first one. The search ends when it meets the bound, which proves the answer, or when its effort is spent.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use crate::{LinkId, LinkSet};

/// A source as the search sees it.
pub(super) struct Item {
    /// Where its traffic arrives if it is not moved.
    pub(super) parts: Vec<(LinkId, f64)>,
    pub(super) targets: LinkSet,
}

impl Item {
    fn gain_of(&self, target: usize) -> f64 {
        self.parts.iter().filter(|(link, _)| link.index() != target).map(|(_, rate)| rate).sum()
    }
}

/// An item's position, and the link that it is sent to.
pub(super) type Move = (usize, LinkId);

/// The movable sources of one link, the largest first.
#[derive(Default, Clone)]
struct Queue {
    entries: Vec<(f64, usize)>,
    /// The sum of the entries before each position, and of all.
    before: Vec<f64>,
}

#[derive(Clone)]
struct Branch {
    /// Each link's load less its limit.
    excess: Vec<f64>,
    /// In each queue, the first entry that is not decided.
    cursors: Vec<usize>,
    moves: HashMap<usize, LinkId>,
}

pub(super) struct Search {
    items: Vec<Item>,
    queues: Vec<Queue>,
    pub(super) loads: Vec<f64>,
    /// One move may relieve several links.
    split: bool,
}

impl Search {
    pub(super) fn new(items: Vec<Item>, links: usize) -> Self {
        let (mut queues, mut loads, mut split) = (vec![Queue::default(); links], vec![0.0; links], false);
        for (position, item) in items.iter().enumerate() {
            for &(link, rate) in item.parts.iter().filter(|(_, rate)| *rate > 0.0) {
                loads[link.index()] += rate;
                if item.targets != LinkSet::default() {
                    queues[link.index()].entries.push((rate, position));
                    split |= item.parts.len() > 1;
                }
            }
        }
        for Queue { entries, before } in &mut queues {
            entries.sort_by(|a, b| b.0.total_cmp(&a.0));
            before.push(0.0);
            entries.iter().for_each(|(rate, _)| before.push(before[before.len() - 1] + rate));
        }
        Self { items, queues, loads, split }
    }

    /// No answer has fewer moves than this; `None` if there can be none.
    pub(super) fn lower_bound(&self, limits: &[f64]) -> Option<usize> {
        self.bound(&self.root(limits))
    }

    /// At most `most` moves, within about `effort` steps.
    pub(super) fn solve(&self, limits: &[f64], most: usize, mut effort: usize) -> Option<Vec<Move>> {
        let (mut best, mut to_beat) = (None, most.saturating_add(1));
        let mut branches = vec![self.root(limits)];
        let mut open = BinaryHeap::from([Reverse((self.bound(&branches[0])?, 0))]);
        while let Some(Reverse((bound, at))) = open.pop()
            && bound < to_beat
        {
            let branch = branches[at].clone();
            let mut finished = branch.clone();
            let balanced = self.finish(&mut finished, to_beat - 1);
            let spent = finished.moves.len() + limits.len() * 4;
            if balanced {
                (to_beat, best) = (finished.moves.len(), Some(finished.moves.into_iter().collect()));
            }
            let Some(left) = effort.checked_sub(spent * limits.len()) else { break };
            effort = left;
            for child in self.children(branch) {
                if let Some(bound) = self.bound(&child).filter(|&bound| bound < to_beat) {
                    open.push(Reverse((bound, branches.len())));
                    branches.push(child);
                }
            }
        }
        best
    }

    fn root(&self, limits: &[f64]) -> Branch {
        let excess = self.loads.iter().zip(limits).map(|(load, limit)| load - limit).collect();
        Branch { excess, cursors: vec![0; limits.len()], moves: HashMap::default() }
    }

    fn bound(&self, branch: &Branch) -> Option<usize> {
        let mut needed = 0;
        for link in branch.overloaded() {
            let before = &self.queues[link].before[branch.cursors[link]..];
            let count = before.partition_point(|sum| sum - before[0] < branch.excess[link]);
            before.get(count)?;
            needed = if self.split { needed.max(count) } else { needed + count };
        }
        Some(branch.moves.len() + needed)
    }

    /// Decides the largest source that is still open on an overloaded link.
    fn children(&self, mut branch: Branch) -> Vec<Branch> {
        let heads =
            branch.overloaded().filter_map(|link| Some((*self.queues[link].entries.get(branch.cursors[link])?, link)));
        let Some(((_, item), link)) = heads.max_by(|a, b| a.0.0.total_cmp(&b.0.0)) else { return Vec::new() };
        branch.cursors[link] += 1;
        let targets = self.targets(&branch, item, link).map(|target| {
            let mut child = branch.clone();
            self.apply(&mut child, item, target);
            child
        });
        let mut children: Vec<Branch> = targets.collect();
        children.push(branch);
        children
    }

    /// Keeps moving the largest source that fits somewhere. False if that does not balance within `most` moves.
    fn finish(&self, branch: &mut Branch, most: usize) -> bool {
        while branch.overloaded().next().is_some() {
            let room = -branch.excess.iter().copied().fold(0.0, f64::min);
            let mut largest: Option<(f64, usize, usize)> = None;
            for link in 0..branch.excess.len() {
                if branch.excess[link] > 0.0 {
                    let Some(next) = self.next_move(branch, link, room) else { return false };
                    largest = largest.filter(|held| held.0 >= next.0).or(Some(next));
                }
            }
            let Some((_, item, target)) = largest.filter(|_| branch.moves.len() < most) else { return false };
            self.apply(branch, item, target);
        }
        true
    }

    /// The rate, item and target of a link's next move: the smallest source that ends its excess, else the largest.
    fn next_move(&self, branch: &mut Branch, link: usize, room: f64) -> Option<(f64, usize, usize)> {
        let entries = &self.queues[link].entries;
        let first = branch.cursors[link].max(entries.partition_point(|(rate, _)| *rate > room));
        let placed = |at: usize| {
            let (rate, item) = entries[at];
            let after = |target: usize| branch.excess[target] + self.items[item].gain_of(target);
            let fitting = self.targets(branch, item, link).filter(|&target| after(target) <= 0.0);
            Some((at, (rate, item, fitting.max_by(|&a, &b| after(a).total_cmp(&after(b)))?)))
        };
        let (first, largest) = (first..entries.len()).find_map(placed)?;
        let enough = entries.partition_point(|(rate, _)| *rate >= branch.excess[link]);
        let ending = (first..enough).rev().find_map(placed);
        branch.cursors[link] = first;
        Some(ending.map_or(largest, |(_, ending)| ending))
    }

    fn targets(&self, branch: &Branch, item: usize, from: usize) -> impl Iterator<Item = usize> {
        let moved = branch.moves.contains_key(&item);
        let allowed = move |&link: &usize| link != from && self.items[item].targets.contains(LinkId(link as u8));
        (0..if moved { 0 } else { self.loads.len() }).filter(allowed)
    }

    fn apply(&self, branch: &mut Branch, item: usize, target: usize) {
        for &(link, rate) in &self.items[item].parts {
            branch.excess[link.index()] -= rate;
            branch.excess[target] += rate;
        }
        branch.moves.insert(item, LinkId(target as u8));
    }
}

impl Branch {
    fn overloaded(&self) -> impl Iterator<Item = usize> {
        (0..self.excess.len()).filter(|&link| self.excess[link] > 0.0)
    }
}
