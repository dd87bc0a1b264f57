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
}

/// The forwarding table beneath BGP.
pub trait Resolver {
    /// The interior cost of the next hop, or `None` if it cannot be reached.
    fn metric(&self, hop: &Hop) -> Option<u32>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HopId(u32);

struct Entry {
    hop: Option<Hop>,
    metric: Option<u32>,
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
            let metric = hop.map_or(Some(0), |hop| resolver.metric(&hop));
            HopId(self.entries.insert(Entry { hop, metric, references: 0 }))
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
        self.entries[id.0].metric
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Resolves every next hop again, and returns those whose answer changed.
    pub(crate) fn refresh(&mut self, resolver: &dyn Resolver) -> Vec<HopId> {
        let known = self.ids.iter().filter_map(|(hop, id)| Some((*id, resolver.metric(hop.as_ref()?))));
        let changed = known.filter(|&(id, metric)| std::mem::replace(&mut self.entries[id.0].metric, metric) != metric);
        changed.map(|(id, _)| id).collect()
    }
}
