//! IPv4 prefixes in order: a sorted list for each /16.
//!
//! A lookup reads one list, where a trie would follow five links, and a prefix takes eight bytes. A list holds a few
//! hundred prefixes in a real table and 131,000 at the very most, which bounds what an insertion has to move.

use std::hint::black_box;

use ipnet::Ipv4Net;

use super::{Order, PrefixId};

/// The last two octets of the address and then the length, which sorts as the prefix does.
type Key = u32;
type List = Vec<(Key, PrefixId)>;

/// Of the processor's cache.
const ENTRIES_PER_LINE: usize = 8;
/// The lines of one list that are worth reading ahead.
const MOST_WARMED: usize = 32;

pub(crate) struct Lists {
    /// By the first octet and by the second.
    lists: Vec<Option<Box<[List; 256]>>>,
    by_length: [usize; 33],
}

impl Default for Lists {
    fn default() -> Self {
        Self { lists: vec![None; 256], by_length: [0; 33] }
    }
}

#[inline]
fn locate(prefix: Ipv4Net) -> (usize, Key) {
    let bits = prefix.network().to_bits();
    (bits as usize >> 16, (bits & 0xffff) << 8 | u32::from(prefix.prefix_len()))
}

#[inline]
fn search(list: &[(Key, PrefixId)], key: Key) -> Result<usize, usize> {
    list.binary_search_by_key(&key, |(key, _)| *key)
}

impl Lists {
    /// See [`crate::warm`].
    pub(super) fn warm(&self, prefixes: impl Iterator<Item = Ipv4Net>) {
        let lists: Vec<_> = prefixes.map(|prefix| self.list(locate(prefix).0)).collect();
        for list in lists {
            let step = ENTRIES_PER_LINE.max(list.len() / MOST_WARMED);
            black_box(list.iter().step_by(step).chain(list.last()).fold(0, |all, (key, _)| all ^ key));
        }
    }

    #[inline]
    fn list(&self, number: usize) -> &[(Key, PrefixId)] {
        self.lists[number >> 8].as_ref().map_or(&[], |lists| &lists[number & 0xff])
    }

    #[inline]
    fn list_mut(&mut self, number: usize) -> &mut List {
        &mut self.lists[number >> 8].get_or_insert_with(|| Box::new([const { List::new() }; 256]))[number & 0xff]
    }
}

impl Order<Ipv4Net> for Lists {
    #[inline]
    fn get(&self, prefix: Ipv4Net) -> Option<PrefixId> {
        let (number, key) = locate(prefix);
        let list = self.list(number);
        search(list, key).ok().map(|at| list[at].1)
    }

    #[inline]
    fn get_or_add(&mut self, prefix: Ipv4Net, id: impl FnOnce() -> PrefixId) -> PrefixId {
        let (number, key) = locate(prefix);
        let list = self.list_mut(number);
        let at = match search(list, key) {
            Ok(at) => return list[at].1,
            Err(at) => at,
        };
        if list.len() == list.capacity() {
            // Doubling would leave a third of the table's room unused.
            list.reserve_exact(7 + list.len() / 4);
        }
        let id = id();
        list.insert(at, (key, id));
        self.by_length[usize::from(prefix.prefix_len())] += 1;
        id
    }

    fn remove(&mut self, prefix: Ipv4Net) {
        let (number, key) = locate(prefix);
        let list = self.list_mut(number);
        let Ok(at) = search(list, key) else { return };
        list.remove(at);
        if list.len() <= list.capacity() / 4 {
            list.shrink_to_fit();
        }
        self.by_length[usize::from(prefix.prefix_len())] -= 1;
    }

    fn after(&self, prefix: Option<Ipv4Net>) -> impl Iterator<Item = PrefixId> {
        let (first, skipped) = prefix
            .map(locate)
            .map_or((0, 0), |(number, key)| (number, search(self.list(number), key).map_or_else(|at| at, |at| at + 1)));
        let blocks = (first >> 8..256).filter(|&block| self.lists[block].is_some());
        let numbers = blocks.flat_map(move |block| (block << 8).max(first)..(block + 1) << 8);
        numbers
            .flat_map(move |number| &self.list(number)[if number == first { skipped } else { 0 }..])
            .map(|(_, id)| *id)
    }

    fn longest_match(&self, prefix: Ipv4Net, test: impl Fn(PrefixId) -> bool) -> Option<PrefixId> {
        let lengths = (0..=prefix.prefix_len()).rev().filter(|&length| self.by_length[usize::from(length)] > 0);
        lengths.filter_map(|length| self.get(Ipv4Net::new_assert(prefix.addr(), length))).find(|&id| test(id))
    }
}

#[cfg(test)]
mod tests {
    use prefix_trie::PrefixMap;

    use super::*;

    #[test]
    fn it_answers_as_the_trie_does() {
        let (mut rng, mut lists, mut trie) = (fastrand::Rng::with_seed(1), Lists::default(), PrefixMap::new());
        for step in 0..20_000 {
            let prefix = Ipv4Net::new_assert((rng.u32(..) & 0x8101_8181).into(), rng.u8(..=32)).trunc();
            if rng.bool() {
                assert_eq!(lists.get_or_add(prefix, || PrefixId(step)), trie.get_or_add(prefix, || PrefixId(step)));
            } else {
                lists.remove(prefix);
                Order::remove(&mut trie, prefix);
            }
            let (from, even) = (Some(prefix).filter(|_| step % 100 != 0), |id: PrefixId| id.0.is_multiple_of(2));
            assert!(lists.after(from).take(3).eq(trie.after(from).take(3)), "after {from:?}");
            assert_eq!(lists.longest_match(prefix, even), trie.longest_match(prefix, even), "{prefix}");
        }
    }
}
