//! Interned routes: all that the prefixes of one UPDATE have in common.
//!
//! A full table has about six prefixes to each set of attributes, so a path is only an id into this store. What the
//! decision process compares is worked out once here, and it never has to read the attributes.

use std::hash::BuildHasher;
use std::num::NonZeroU32;

use bgp_wire::{Asn, Attributes};
use hashbrown::HashTable;

use crate::border::TunnelOffers;
use crate::decision::Rank;
use crate::next_hops::{Hop, HopId, NextHops, Resolver};
use crate::slab::Slab;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct RouteId(NonZeroU32);

impl RouteId {
    #[inline]
    fn slot(self) -> u32 {
        self.0.get() - 1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Standing {
    /// Rejected on import, or kept only as what another route was before policy changed it.
    Rejected,
    Accepted,
    Originated,
    /// See [`crate::steering`].
    Steering,
    /// The default route for neighbors that are to be sent one. It takes no part in the decision.
    Default,
}

pub(crate) struct Route {
    pub(crate) attributes: Attributes,
    pub(crate) hop: HopId,
    /// The route as it was received, where import changed it.
    original: Option<RouteId>,
    pub(crate) standing: Standing,
    pub(crate) rank: Rank,
    /// A missing MED counts as 0 (RFC 4271 §9.1.2.2 c).
    pub(crate) med: u32,
    /// MEDs are compared among routes with the same value here; 0 is our own AS.
    pub(crate) neighbor_as: Asn,
    hash: u32,
    references: u32,
}

impl Route {
    /// Most differ in their first AS, which is known without reading the attributes.
    #[inline]
    pub(crate) fn has_as_path_of(&self, other: &Self) -> bool {
        self.neighbor_as == other.neighbor_as && self.attributes.as_path() == other.attributes.as_path()
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    routes: Slab<Route>,
    ids: HashTable<RouteId>,
    hasher: foldhash::fast::RandomState,
    pub(crate) next_hops: NextHops,
    pub(crate) offers: TunnelOffers,
}

/// The hash table takes its tags from the high bits and its buckets from the low ones.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Routes {
    /// Returns the id with one more reference, and takes over the caller's reference to `original`.
    pub(crate) fn intern(
        &mut self,
        attributes: &Attributes,
        hop: Option<Hop>,
        original: Option<RouteId>,
        standing: Standing,
        resolver: &dyn Resolver,
    ) -> RouteId {
        let hop = self.next_hops.intern(hop, resolver);
        let key = (hop, original, standing, attributes);
        let hash = self.hasher.hash_one(key) as u32;
        let is_it = |&id: &RouteId| (self[id].hop, self[id].original, self[id].standing, &self[id].attributes) == key;
        if let Some(&id) = self.ids.find(spread(hash), is_it) {
            self.retain(id);
            self.next_hops.release(hop);
            original.into_iter().for_each(|original| self.release(original));
            return id;
        }
        if standing == Standing::Accepted {
            self.offers.count(self.next_hops.hop(hop), attributes, 1);
        }
        let slot = self.routes.insert(Route {
            attributes: attributes.clone(),
            hop,
            original,
            standing,
            rank: Rank::of(attributes, standing),
            med: attributes.med().unwrap_or(0),
            neighbor_as: attributes.as_path().neighbor().unwrap_or(Asn(0)),
            hash,
            references: 1,
        });
        let id = RouteId(NonZeroU32::MIN.saturating_add(slot));
        self.ids.insert_unique(spread(hash), id, |id| spread(self.routes[id.slot()].hash));
        id
    }

    #[inline]
    pub(crate) fn retain(&mut self, id: RouteId) {
        self.routes[id.slot()].references += 1;
    }

    pub(crate) fn release(&mut self, id: RouteId) {
        self.routes[id.slot()].references -= 1;
        if self[id].references == 0 {
            let route = self.routes.remove(id.slot());
            if let Ok(entry) = self.ids.find_entry(spread(route.hash), |known| *known == id) {
                entry.remove();
            }
            if route.standing == Standing::Accepted {
                self.offers.count(self.next_hops.hop(route.hop), &route.attributes, -1);
            }
            self.next_hops.release(route.hop);
            route.original.into_iter().for_each(|original| self.release(original));
        }
    }

    /// The route before import policy.
    pub(crate) fn received(&self, id: RouteId) -> &Route {
        &self[self[id].original.unwrap_or(id)]
    }

    pub(crate) fn hop(&self, route: &Route) -> Option<Hop> {
        self.next_hops.hop(route.hop)
    }

    /// Whether the route may take part in the decision (RFC 4271 §9.1.2).
    #[inline]
    pub(crate) fn is_usable(&self, id: RouteId, prefix: ipnet::IpNet) -> bool {
        self[id].standing != Standing::Rejected && self.next_hops.serves(self[id].hop, prefix)
    }

    pub(crate) fn len(&self) -> usize {
        self.routes.len()
    }
}

impl std::ops::Index<RouteId> for Routes {
    type Output = Route;

    #[inline]
    fn index(&self, id: RouteId) -> &Route {
        &self.routes[id.slot()]
    }
}
