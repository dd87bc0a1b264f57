//! The links that traffic can be steered onto.
//!
//! A link is known in two ways. Its [`LinkName`] lasts: steering, reasons and saved state use it, so a reload or a
//! restart cannot make them point at another link. Its [`LinkId`] is its position in the current [`Links`], and serves
//! where there is a value for every prefix of a full table.

use std::{fmt, ops::Index, sync::Arc, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Bps;

/// The name that the operator gave a link. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct LinkName(Arc<str>);

impl LinkName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for LinkName {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl fmt::Display for LinkName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A link's position in one [`Links`]. A reload may change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u8);

impl LinkId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A link that traffic can be steered onto.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub name: LinkName,
    pub capacity: Bps,
    /// The price of one Mbit/s: of the mean rate under volume billing, of the 95th percentile under percentile billing.
    pub cost: f64,
    /// The propagation delay, where it is known.
    pub delay: Option<Duration>,
    /// The rate that is paid for under percentile billing whether it is used or not.
    pub commit: Bps,
}

impl Link {
    /// A link of cost 1 with no commit.
    pub fn new(name: &str, capacity: Bps) -> Self {
        Self { name: name.into(), capacity, cost: 1.0, delay: None, commit: Bps(0.0) }
    }
}

/// Why a list of links cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("there are {0} links, and at most {max} are supported", max = Links::MAX)]
    TooMany(usize),
    #[error("two links are named \"{0}\"")]
    Duplicate(LinkName),
    #[error("link \"{0}\" needs a capacity of at least 1bps")]
    Capacity(LinkName),
    #[error("link \"{0}\" needs a cost of zero or more")]
    Cost(LinkName),
    #[error("link \"{0}\" needs a commit between zero and its capacity")]
    Commit(LinkName),
}

/// All links, checked, in the order of the configuration.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Links(Vec<Link>);

impl Links {
    /// As many as a [`LinkSet`] holds.
    pub const MAX: usize = u128::BITS as usize;

    pub fn new(links: Vec<Link>) -> Result<Self, LinkError> {
        if links.len() > Self::MAX {
            return Err(LinkError::TooMany(links.len()));
        }
        for (position, link) in links.iter().enumerate() {
            let fault = if links[..position].iter().any(|other| other.name == link.name) {
                LinkError::Duplicate
            } else if !(1.0..f64::INFINITY).contains(&link.capacity.0) {
                LinkError::Capacity
            } else if !(0.0..f64::INFINITY).contains(&link.cost) {
                LinkError::Cost
            } else if !(0.0..=link.capacity.0).contains(&link.commit.0) {
                LinkError::Commit
            } else {
                continue;
            };
            return Err(fault(link.name.clone()));
        }
        Ok(Self(links))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Link> {
        self.0.iter()
    }

    pub fn ids(&self) -> impl Iterator<Item = LinkId> + use<> {
        (0..self.len() as u8).map(LinkId)
    }

    pub fn find(&self, name: &str) -> Option<LinkId> {
        self.ids().find(|&id| self[id].name.as_str() == name)
    }

    /// The highest utilisation divided by the utilisation of all links together; 1 when there is no traffic.
    pub fn imbalance(&self, loads: &[Bps]) -> f64 {
        let total: f64 = loads.iter().map(|load| load.0).sum();
        let highest = self.iter().zip(loads).map(|(link, load)| load.0 / link.capacity.0).fold(0.0, f64::max);
        if total > 0.0 { highest * self.capacity().0 / total } else { 1.0 }
    }

    /// The sum of each link's rate in Mbit/s times its price.
    pub fn cost(&self, loads: &[Bps]) -> f64 {
        self.iter().zip(loads).map(|(link, load)| link.cost * load.mbps()).sum()
    }

    /// The traffic that does not fit.
    pub fn overload(&self, loads: &[Bps]) -> Bps {
        Bps(self.iter().zip(loads).map(|(link, load)| (load.0 - link.capacity.0).max(0.0)).sum())
    }

    pub(crate) fn capacity(&self) -> Bps {
        Bps(self.iter().map(|link| link.capacity.0).sum())
    }

    /// Raises `loads` until they sum to `total` or every link is `full`, the cheapest links first. Links of one price
    /// rise in proportion to the room they have.
    pub(crate) fn fill_cheapest(&self, loads: &mut [Bps], total: Bps, full: f64) {
        let mut order: Vec<LinkId> = self.ids().collect();
        order.sort_by(|&a, &b| self[a].cost.total_cmp(&self[b].cost));
        let mut left = total.0 - loads.iter().map(|load| load.0).sum::<f64>();
        let room = |id: LinkId, load: Bps| (self[id].capacity.0 * full - load.0).max(0.0);
        for tier in order.chunk_by(|&a, &b| self[a].cost == self[b].cost) {
            let tier_room: f64 = tier.iter().map(|&id| room(id, loads[id.index()])).sum();
            if left > 0.0 && tier_room > 0.0 {
                for &id in tier {
                    loads[id.index()].0 += room(id, loads[id.index()]) * (left / tier_room).min(1.0);
                }
                left -= tier_room;
            }
        }
    }
}

impl Index<LinkId> for Links {
    type Output = Link;

    fn index(&self, id: LinkId) -> &Link {
        &self.0[id.index()]
    }
}

/// A set of links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LinkSet(u128);

impl LinkSet {
    pub fn insert(&mut self, id: LinkId) {
        self.0 |= Self::bit(id);
    }

    pub fn contains(self, id: LinkId) -> bool {
        self.0 & Self::bit(id) != 0
    }

    fn bit(id: LinkId) -> u128 {
        1u128.checked_shl(id.0.into()).unwrap_or(0)
    }
}

impl FromIterator<LinkId> for LinkSet {
    fn from_iter<I: IntoIterator<Item = LinkId>>(ids: I) -> Self {
        Self(ids.into_iter().fold(0, |set, id| set | Self::bit(id)))
    }
}

/// Where the traffic to one prefix goes under plain BGP, and where it may be steered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Paths {
    /// The link of BGP's own choice, steering aside.
    pub best: LinkId,
    /// The link that BGP would fall to if `best` failed.
    pub next: Option<LinkId>,
    /// The links that steering can select, `best` among them. By LOCAL_PREF that is every link with a path; by MED,
    /// only those whose paths tie with the best up to the MED step.
    pub eligible: LinkSet,
}

impl Paths {
    /// From the eligible links in BGP's order of preference; `None` if there are none.
    pub fn new(links: impl IntoIterator<Item = LinkId>) -> Option<Self> {
        let mut links = links.into_iter();
        let best = links.next()?;
        let mut paths = Self { best, next: None, eligible: LinkSet::from_iter([best]) };
        links.for_each(|link| paths.push(link));
        Some(paths)
    }

    /// Adds a link that BGP likes less than those before it.
    pub fn push(&mut self, link: LinkId) {
        self.next = self.next.or((link != self.best).then_some(link));
        self.eligible.insert(link);
    }

    pub(crate) fn has_alternative(self) -> bool {
        self.eligible.0.count_ones() > 1
    }
}
