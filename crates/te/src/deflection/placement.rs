//! How a prefix's flows are spread over links.

use std::collections::BTreeMap;

use crate::{LinkId, LinkSet, Links, Share};

/// A prefix's flows hash into this many buckets, and a bucket is the least that can be moved. Shares are counted in
/// buckets so that the kernel's resilient group holds exactly what was decided, and moves no other flow.
pub const BUCKETS: u16 = 64;

/// The buckets that each link has. They add up to [`BUCKETS`], and no link is listed with none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Placement(BTreeMap<LinkId, u16>);

impl Placement {
    /// Even shares, as without deflection.
    pub(super) fn even(home: LinkSet, links: &Links) -> Self {
        let mut placement = BTreeMap::new();
        for link in
            links.ids().filter(|&link| home.contains(link)).collect::<Vec<_>>().iter().cycle().take(BUCKETS.into())
        {
            *placement.entry(*link).or_default() += 1;
        }
        Self(placement)
    }

    pub(super) fn on(&self, link: LinkId) -> u16 {
        self.0.get(&link).copied().unwrap_or(0)
    }

    pub(super) fn links(&self) -> impl Iterator<Item = LinkId> + use<> {
        self.0.keys().copied().collect::<Vec<_>>().into_iter()
    }

    pub(super) fn shift(&mut self, from: LinkId, to: LinkId, buckets: u16) {
        let buckets = buckets.min(self.on(from));
        *self.0.entry(from).or_default() -= buckets;
        *self.0.entry(to).or_default() += buckets;
        self.0.retain(|_, buckets| *buckets > 0);
    }

    /// The same shares among other links; `None` if one that is used is not among them.
    pub(super) fn renumbered(&self, old: &Links, new: &Links) -> Option<Self> {
        let renumber = |(&link, &buckets): (&LinkId, &u16)| Some((new.find(old[link].name.as_str())?, buckets));
        self.0.iter().map(renumber).collect::<Option<_>>().map(Self)
    }

    pub(super) fn shares(&self, links: &Links) -> Vec<Share> {
        self.0.iter().map(|(&link, &weight)| Share { link: links[link].name.clone(), weight }).collect()
    }
}
