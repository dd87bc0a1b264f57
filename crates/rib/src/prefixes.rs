//! The prefixes of one family, and their integer ids.

use bgp_wire::Family;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::{Prefix, PrefixMap};

/// Ids are handed out in order of arrival, so the prefixes of one UPDATE share a page and leave in one UPDATE too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PrefixId(pub(crate) u32);

pub(crate) struct Index<P> {
    ids: PrefixMap<P, PrefixId>,
    prefixes: Vec<P>,
    free: Vec<PrefixId>,
    /// The id that was last asked for.
    latest: u32,
    /// By id: it is not in `free`.
    in_use: Vec<bool>,
}

impl<P: Prefix + Copy + PartialEq> Index<P> {
    fn new() -> Self {
        Self { ids: PrefixMap::new(), prefixes: Vec::new(), free: Vec::new(), latest: 0, in_use: Vec::new() }
    }

    /// Prefixes that arrived together tend to come together again, from other neighbors too. So the id after the last
    /// is worth a try before the trie, each of whose levels is a miss of the cache.
    #[inline]
    fn guess(&self, prefix: P) -> Option<PrefixId> {
        let next = self.latest + 1;
        (self.prefixes.get(next as usize) == Some(&prefix) && self.in_use[next as usize]).then_some(PrefixId(next))
    }

    #[inline]
    fn follow(&mut self, prefix: P) -> Option<PrefixId> {
        self.guess(prefix).or_else(|| self.ids.get(&prefix).copied()).inspect(|id| self.latest = id.0)
    }

    #[inline]
    fn intern(&mut self, prefix: P) -> PrefixId {
        let id = self.guess(prefix).unwrap_or_else(|| self.find_or_add(prefix));
        self.latest = id.0;
        id
    }

    fn find_or_add(&mut self, prefix: P) -> PrefixId {
        *self.ids.entry(prefix).or_insert_with(|| match self.free.pop() {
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
        self.ids.remove(&self.prefixes[id.0 as usize]);
        self.free.push(id);
        self.in_use[id.0 as usize] = false;
    }
}

/// Each family keeps its own type of prefix: an `IpNet` is more than three times the size of an IPv4 one.
pub(crate) enum Prefixes {
    V4(Index<Ipv4Net>),
    V6(Index<Ipv6Net>),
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
        if family == Family::IPV4_UNICAST { Self::V4(Index::new()) } else { Self::V6(Index::new()) }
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
        either!(self, |index, prefix| index.ids.get(&prefix).copied())
    }

    #[inline]
    pub(crate) fn prefix(&self, id: PrefixId) -> IpNet {
        either!(self, |index| index.prefixes[id.0 as usize].into())
    }

    pub(crate) fn remove(&mut self, id: PrefixId) {
        either!(self, |index| index.remove(id));
    }

    pub(crate) fn len(&self) -> usize {
        either!(self, |index| index.ids.len())
    }

    /// In address order, starting after `prefix` or else with the first.
    pub(crate) fn after(&self, prefix: Option<IpNet>) -> Ids<'_> {
        match prefix {
            None => either!(self, |index| Box::new(index.ids.values().copied())),
            Some(prefix) => {
                either!(self, |index, prefix| Box::new(index.ids.iter_from(&prefix, false).map(|(_, id)| *id)))
            }
        }
    }

    /// The longest prefix that covers `prefix` and passes a test.
    pub(crate) fn longest_match(&self, prefix: IpNet, test: impl Fn(PrefixId) -> bool) -> Option<PrefixId> {
        either!(self, |index, prefix| match index.ids.get_lpm(&prefix)? {
            (_, &id) if test(id) => Some(id),
            _ => index.ids.cover_values(&prefix).copied().filter(|&id| test(id)).last(),
        })
    }
}
