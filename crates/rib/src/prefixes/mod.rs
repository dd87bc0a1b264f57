//! The prefixes of one family, and their integer ids.

mod ipv4;

use bgp_wire::Family;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::{Prefix, PrefixMap};

/// Ids are handed out in order of arrival, so the prefixes of one UPDATE share a page and leave in one UPDATE too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PrefixId(pub(crate) u32);

/// Finds the id of a prefix, and keeps the prefixes in address order.
pub(crate) trait Order<P>: Default {
    fn get(&self, prefix: P) -> Option<PrefixId>;
    fn get_or_add(&mut self, prefix: P, id: impl FnOnce() -> PrefixId) -> PrefixId;
    fn remove(&mut self, prefix: P);
    fn after(&self, prefix: Option<P>) -> impl Iterator<Item = PrefixId>;
    fn longest_match(&self, prefix: P, test: impl Fn(PrefixId) -> bool) -> Option<PrefixId>;
}

impl<P: Prefix> Order<P> for PrefixMap<P, PrefixId> {
    fn get(&self, prefix: P) -> Option<PrefixId> {
        self.get(&prefix).copied()
    }

    fn get_or_add(&mut self, prefix: P, id: impl FnOnce() -> PrefixId) -> PrefixId {
        *self.entry(prefix).or_insert_with(id)
    }

    fn remove(&mut self, prefix: P) {
        self.remove(&prefix);
    }

    fn after(&self, prefix: Option<P>) -> impl Iterator<Item = PrefixId> {
        prefix.map_or_else(|| self.iter(), |prefix| self.iter_from(&prefix, false)).map(|(_, id)| *id)
    }

    fn longest_match(&self, prefix: P, test: impl Fn(PrefixId) -> bool) -> Option<PrefixId> {
        match self.get_lpm(&prefix)? {
            (_, &id) if test(id) => Some(id),
            _ => self.cover_values(&prefix).copied().filter(|&id| test(id)).last(),
        }
    }
}

pub(crate) struct Index<P, O> {
    ids: O,
    prefixes: Vec<P>,
    free: Vec<PrefixId>,
    /// The id that was last asked for.
    latest: u32,
    /// By id: it is not in `free`.
    in_use: Vec<bool>,
}

impl<P: Copy + PartialEq, O: Order<P>> Index<P, O> {
    fn new() -> Self {
        Self { ids: O::default(), prefixes: Vec::new(), free: Vec::new(), latest: 0, in_use: Vec::new() }
    }

    /// Prefixes that arrived together tend to come together again, from other neighbors too. So the id after the last
    /// is worth a try before a lookup, which misses the cache.
    #[inline]
    fn guess(&self, prefix: P) -> Option<PrefixId> {
        let next = self.latest + 1;
        (self.prefixes.get(next as usize) == Some(&prefix) && self.in_use[next as usize]).then_some(PrefixId(next))
    }

    #[inline]
    fn follow(&mut self, prefix: P) -> Option<PrefixId> {
        self.guess(prefix).or_else(|| self.ids.get(prefix)).inspect(|id| self.latest = id.0)
    }

    #[inline]
    fn intern(&mut self, prefix: P) -> PrefixId {
        let id = self.guess(prefix).unwrap_or_else(|| self.find_or_add(prefix));
        self.latest = id.0;
        id
    }

    fn find_or_add(&mut self, prefix: P) -> PrefixId {
        self.ids.get_or_add(prefix, || match self.free.pop() {
            Some(id) => {
                self.in_use[id.0 as usize] = true;
                self.prefixes[id.0 as usize] = prefix;
                id
            }
            None => {
                self.prefixes.push(prefix);
                self.in_use.push(true);
                PrefixId(self.prefixes.len() as u32 - 1)
            }
        })
    }

    fn remove(&mut self, id: PrefixId) {
        self.ids.remove(self.prefixes[id.0 as usize]);
        self.free.push(id);
        self.in_use[id.0 as usize] = false;
    }
}

/// Each family keeps its own type of prefix: an `IpNet` is more than three times the size of an IPv4 one.
pub(crate) enum Prefixes {
    V4(Box<Index<Ipv4Net, ipv4::Lists>>),
    V6(Box<Index<Ipv6Net, PrefixMap<Ipv6Net, PrefixId>>>),
}

/// Runs the same code on either family's index, and on a prefix of that family if one is given.
macro_rules! either {
    ($prefixes:expr, |$index:ident| $body:expr) => {
        match $prefixes {
            Prefixes::V4($index) => $body,
            Prefixes::V6($index) => $body,
        }
    };
    ($prefixes:expr, |$index:ident, $prefix:ident| $body:expr) => {
        match ($prefixes, $prefix) {
            (Prefixes::V4($index), IpNet::V4($prefix)) => $body,
            (Prefixes::V6($index), IpNet::V6($prefix)) => $body,
            _ => unreachable!("a table is chosen by the family of the prefix"),
        }
    };
}

type Ids<'a> = Box<dyn Iterator<Item = PrefixId> + 'a>;

impl Prefixes {
    pub(crate) fn new(family: Family) -> Self {
        if family == Family::IPV4_UNICAST { Self::V4(Index::new().into()) } else { Self::V6(Index::new().into()) }
    }

    #[inline]
    pub(crate) fn intern(&mut self, prefix: IpNet) -> PrefixId {
        either!(self, |index, prefix| index.intern(prefix))
    }

    /// As [`Prefixes::id`], and quicker for prefixes that come in the order of their first arrival.
    #[inline]
    pub(crate) fn follow(&mut self, prefix: IpNet) -> Option<PrefixId> {
        either!(self, |index, prefix| index.follow(prefix))
    }

    #[inline]
    pub(crate) fn id(&self, prefix: IpNet) -> Option<PrefixId> {
        either!(self, |index, prefix| Order::get(&index.ids, prefix))
    }

    #[inline]
    pub(crate) fn prefix(&self, id: PrefixId) -> IpNet {
        either!(self, |index| index.prefixes[id.0 as usize].into())
    }

    pub(crate) fn remove(&mut self, id: PrefixId) {
        either!(self, |index| index.remove(id));
    }

    pub(crate) fn len(&self) -> usize {
        either!(self, |index| index.prefixes.len() - index.free.len())
    }

    /// In address order, starting after `prefix` or else with the first.
    pub(crate) fn after(&self, prefix: Option<IpNet>) -> Ids<'_> {
        match prefix {
            None => either!(self, |index| Box::new(index.ids.after(None))),
            Some(prefix) => {
                either!(self, |index, prefix| Box::new(index.ids.after(Some(prefix))))
            }
        }
    }

    /// The longest prefix that covers `prefix` and passes a test.
    pub(crate) fn longest_match(&self, prefix: IpNet, test: impl Fn(PrefixId) -> bool) -> Option<PrefixId> {
        either!(self, |index, prefix| index.ids.longest_match(prefix, test))
    }

    /// Only IPv4's lists can be reached without following links.
    pub(crate) fn warm(&self, prefixes: impl Iterator<Item = IpNet>) {
        if let Self::V4(index) = self {
            index
                .ids
                .warm(prefixes.filter_map(|prefix| if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None }));
        }
    }
}
