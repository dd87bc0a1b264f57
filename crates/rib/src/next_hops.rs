//! Interned next hops, and whether each can be reached.

use bgp_wire::NextHop;
use foldhash::HashMap;

use crate::slab::Slab;

/// A next hop, with what is needed to find it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub next_hop: NextHop,
    /// The interface of the session, which tells equal link-local addresses apart (RFC 4007 §6).
    pub scope: Option<u32>,
    /// It came from an external neighbor one hop away, and so must be on a connected subnet (RFC 4271 §6.3).
    pub direct: bool,
    /// Packets are dropped here. The address is only passed on, and need not be reachable.
    pub discard: bool,
    /// From the link-bandwidth community, in kbit/s, where the neighbor's is heeded.
    pub bandwidth: Option<std::num::NonZeroU32>,
}

impl Hop {
    pub fn new(next_hop: NextHop) -> Self {
        Self { next_hop, scope: None, direct: false, discard: false, bandwidth: None }
    }

    /// For a route of our own that drops packets. Its address is unspecified, which export takes for ours.
    pub(crate) fn discarding(prefix: ipnet::IpNet) -> Self {
        Self { discard: true, ..Self::new(NextHop::new(ipnet::IpNet::new_assert(prefix.addr(), 0).network())) }
    }
}

/// How a next hop is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reach {
    /// The interior cost.
    pub metric: u32,
    /// The length of the route that leads there.
    pub prefix_len: u8,
}

impl Reach {
    /// At no cost, and by a route that no other can displace.
    pub const ASSURED: Self = Self { metric: 0, prefix_len: u8::MAX };
}

/// The forwarding table beneath BGP.
pub trait Resolver {
    /// `None` if the next hop cannot be reached.
    fn reach(&self, hop: &Hop) -> Option<Reach>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HopId(u32);

struct Entry {
    hop: Option<Hop>,
    reach: Option<Reach>,
    references: u32,
}

/// `None` stands for this router, the next hop of what it originates.
#[derive(Default)]
pub(crate) struct NextHops {
    entries: Slab<Entry>,
    ids: HashMap<Option<Hop>, HopId>,
}

impl NextHops {
    /// Returns the id with one more reference.
    pub(crate) fn intern(&mut self, hop: Option<Hop>, resolver: &dyn Resolver) -> HopId {
        let id = *self.ids.entry(hop).or_insert_with(|| {
            let reach = hop.filter(|hop| !hop.discard).map_or(Some(Reach::ASSURED), |hop| resolver.reach(&hop));
            HopId(self.entries.insert(Entry { hop, reach, references: 0 }))
        });
        self.retain(id);
        id
    }

    pub(crate) fn retain(&mut self, id: HopId) {
        self.entries[id.0].references += 1;
    }

    pub(crate) fn release(&mut self, id: HopId) {
        self.entries[id.0].references -= 1;
        if self.entries[id.0].references == 0 {
            self.ids.remove(&self.entries.remove(id.0).hop);
        }
    }

    pub(crate) fn hop(&self, id: HopId) -> Option<Hop> {
        self.entries[id.0].hop
    }

    #[inline]
    pub(crate) fn metric(&self, id: HopId) -> Option<u32> {
        self.entries[id.0].reach.map(|reach| reach.metric)
    }

    /// Whether a route to `prefix` can use the next hop: it is reached, and not by a route that this one would displace
    /// (RFC 4271 §9.1.2.1).
    #[inline]
    pub(crate) fn serves(&self, id: HopId, prefix: ipnet::IpNet) -> bool {
        let Entry { hop, reach, .. } = &self.entries[id.0];
        let covers_it = || hop.is_some_and(|hop| prefix.contains(&hop.next_hop.address()));
        reach.is_some_and(|reach| prefix.prefix_len() <= reach.prefix_len || !covers_it())
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Resolves every next hop again, and returns those whose answer changed.
    pub(crate) fn refresh(&mut self, resolver: &dyn Resolver) -> Vec<HopId> {
        let known =
            self.ids.iter().filter_map(|(hop, id)| Some((*id, resolver.reach(&hop.filter(|hop| !hop.discard)?))));
        let changed = known.filter(|&(id, reach)| std::mem::replace(&mut self.entries[id.0].reach, reach) != reach);
        changed.map(|(id, _)| id).collect()
    }
}
