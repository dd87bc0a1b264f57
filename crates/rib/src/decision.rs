//! The decision process (RFC 4271 §9.1.2.2, RFC 4456 §9).
//!
//! Each step removes paths from consideration, as the RFC words it. Comparing paths two at a time would be shorter,
//! but MEDs are comparable only within a neighboring AS, and the winner would depend on the order of arrival.

use std::cmp::Reverse;
use std::fmt;

use bgp_wire::{Attributes, Community};
use smallvec::SmallVec;

use crate::Source;
use crate::paths::PathId;
use crate::routes::{Route, Standing};

/// The LOCAL_PREF of a route that has none.
pub const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Fresh,
    Originated,
    LocalPref,
    AsPath,
    Origin,
    Med,
    External,
    IgpMetric,
    RouterId,
    ClusterList,
    Address,
    PathId,
}

/// What the steps before [`Step::Med`] compare, the best being least. These are a total order, so a path that ranks
/// behind the best can be added or removed without deciding again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(u64);

impl Rank {
    pub(crate) fn of(attributes: &Attributes, standing: Standing) -> Self {
        let learnt = u64::from(standing != Standing::Originated);
        let local_pref = u64::from(!attributes.local_pref().unwrap_or(DEFAULT_LOCAL_PREF));
        let stale = u64::from(attributes.communities().any(|community: Community| community == Community::LLGR_STALE));
        Self(
            stale << 57
                | learnt << 56
                | local_pref << 24
                | (attributes.as_path().hops() as u64) << 8
                | attributes.origin() as u64,
        )
    }

    /// The part that the steps up to this one compare.
    fn through(self, step: Step) -> u64 {
        self.0 >> [57, 56, 24, 8, 0][step as usize]
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub(crate) id: PathId,
    pub(crate) route: &'a Route,
    pub(crate) source: &'a Source,
    pub(crate) metric: u32,
    pub(crate) path_id: u32,
}

pub(crate) type Candidates<'a> = SmallVec<[Candidate<'a>; 8]>;

impl Step {
    pub(crate) const ALL: [Self; 12] = [
        Self::Fresh,
        Self::Originated,
        Self::LocalPref,
        Self::AsPath,
        Self::Origin,
        Self::Med,
        Self::External,
        Self::IgpMetric,
        Self::RouterId,
        Self::ClusterList,
        Self::Address,
        Self::PathId,
    ];

    pub(crate) fn apply(self, paths: &mut Candidates<'_>, always_compare_med: bool) {
        match self {
            Self::Fresh | Self::Originated | Self::LocalPref | Self::AsPath | Self::Origin => {
                keep_least(paths, |path| path.route.rank.through(self));
            }
            Self::Med if always_compare_med => keep_least(paths, |path| path.route.med),
            Self::Med => keep_least_med_of_each_as(paths),
            Self::External => keep_least(paths, |path| Reverse(!path.source.relation.is_internal())),
            Self::IgpMetric => keep_least(paths, |path| path.metric),
            Self::RouterId => keep_least(paths, |path| match path.source.relation.is_internal() {
                true => path.route.attributes.originator_id().unwrap_or(path.source.router_id),
                false => path.source.router_id,
            }),
            Self::ClusterList => keep_least(paths, |path| path.route.attributes.cluster_list().len()),
            // The name tells apart link-local neighbors with one address, and this router's own sources.
            Self::Address => keep_least(paths, |path| (path.source.address, &path.source.name)),
            Self::PathId => keep_least(paths, |path| path.path_id),
        }
    }
}

/// Leaves the paths that tie up to and including `last`.
pub(crate) fn narrow(paths: &mut Candidates<'_>, last: Step, always_compare_med: bool) {
    // The rank of the last of its steps includes those before.
    for step in &Step::ALL[Step::Origin as usize..=last as usize] {
        if paths.len() > 1 {
            step.apply(paths, always_compare_med);
        }
    }
}

/// The best path, then the best of the rest, and so on.
pub(crate) fn ranked(mut rest: Candidates<'_>, always_compare_med: bool) -> impl Iterator<Item = Candidate<'_>> {
    std::iter::from_fn(move || {
        let mut tied = rest.clone();
        narrow(&mut tied, Step::PathId, always_compare_med);
        let best = tied.pop()?;
        rest.retain(|path| path.id != best.id);
        Some(best)
    })
}

fn keep_least<'a, K: Ord>(paths: &mut Candidates<'a>, key: impl Fn(&Candidate<'a>) -> K) {
    if let Some(least) = paths.iter().map(&key).min() {
        paths.retain(|path| key(path) == least);
    }
}

fn keep_least_med_of_each_as(paths: &mut Candidates<'_>) {
    paths.sort_unstable_by_key(|path| (path.route.neighbor_as, path.route.med));
    let mut least = None;
    paths.retain(|path| {
        least.take_if(|(asn, _)| *asn != path.route.neighbor_as);
        least.get_or_insert((path.route.neighbor_as, path.route.med)).1 == path.route.med
    });
}

/// Says what the winner had that the loser lacked.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Fresh => "not kept from a neighbor that is long gone",
            Self::Originated => "originated by this router",
            Self::LocalPref => "higher local preference",
            Self::AsPath => "shorter AS path",
            Self::Origin => "lower origin",
            Self::Med => "lower MED",
            Self::External => "external over internal",
            Self::IgpMetric => "lower metric to the next hop",
            Self::RouterId => "lower router ID",
            Self::ClusterList => "shorter cluster list",
            Self::Address => "lower neighbor address",
            Self::PathId => "lower path identifier",
        })
    }
}
