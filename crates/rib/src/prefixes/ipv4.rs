//! IPv4 prefixes in order: each /8 is cut into equal ranges of addresses, with a sorted list for each.
//!
//! A lookup reads one list, where a trie would follow five links, and a prefix takes eight bytes. The ranges are halved
//! as the /8 fills, so a list stays a few lines of the cache long however large the table is.

use std::hint::black_box;

use ipnet::Ipv4Net;

use super::{Order, PrefixId};

/// The last three octets of the address and then the length, which sorts as the prefix does.
type Key = u32;
type List = Vec<(Key, PrefixId)>;

/// Above this mean length, the lists of a block are split.
const MEAN_LENGTH: usize = 32;
/// Of the processor's cache.
const ENTRIES_PER_LINE: usize = 8;
/// The lines of one list that are worth reading ahead.
const MOST_WARMED: usize = 8;

/// The prefixes of one /8.
#[derive(Clone)]
struct Block {
    /// A power of two of them.
    lists: Vec<List>,
    len: usize,
}

impl Default for Block {
    fn default() -> Self {
        Self { lists: vec![List::new()], len: 0 }
    }
}

/// Which of so many lists a key belongs to.
#[inline]
fn place(key: Key, lists: usize) -> usize {
    ((u64::from(key) * lists as u64) >> Key::BITS) as usize
}

impl Block {
    #[inline]
    fn list(&self, key: Key) -> &List {
        &self.lists[place(key, self.lists.len())]
    }

    #[inline]
    fn list_mut(&mut self, key: Key) -> &mut List {
        let place = place(key, self.lists.len());
        &mut self.lists[place]
    }

    #[cold]
    fn split(&mut self) {
        let count = 2 * self.lists.len();
        let halves = |mut low: List| {
            let high = low.split_off(low.partition_point(|(key, _)| place(*key, count).is_multiple_of(2)));
            low.shrink_to_fit();
            [low, high]
        };
        self.lists = std::mem::take(&mut self.lists).into_iter().flat_map(halves).collect();
    }
}

pub(crate) struct Lists {
    /// By the first octet.
    blocks: Vec<Block>,
    by_length: [usize; 33],
}

impl Default for Lists {
    fn default() -> Self {
        Self { blocks: vec![Block::default(); 256], by_length: [0; 33] }
    }
}

#[inline]
fn locate(prefix: Ipv4Net) -> (usize, Key) {
    let bits = prefix.network().to_bits();
    (bits as usize >> 24, bits << 8 | u32::from(prefix.prefix_len()))
}

#[inline]
fn search(list: &[(Key, PrefixId)], key: Key) -> Result<usize, usize> {
    list.binary_search_by_key(&key, |(key, _)| *key)
}

impl Lists {
    /// See [`crate::warm`].
    pub(super) fn warm(&self, prefixes: impl Iterator<Item = Ipv4Net>) {
        let lists: Vec<&[_]> = prefixes.map(locate).map(|(block, key)| &self.blocks[block].list(key)[..]).collect();
        for list in lists {
            let step = ENTRIES_PER_LINE.max(list.len() / MOST_WARMED);
            black_box(list.iter().step_by(step).chain(list.last()).fold(0, |all, (key, _)| all ^ key));
        }
    }
}

impl Order<Ipv4Net> for Lists {
    #[inline]
    fn get(&self, prefix: Ipv4Net) -> Option<PrefixId> {
        let (block, key) = locate(prefix);
        let list = self.blocks[block].list(key);
        search(list, key).ok().map(|at| list[at].1)
    }

    #[inline]
    fn get_or_add(&mut self, prefix: Ipv4Net, id: impl FnOnce() -> PrefixId) -> PrefixId {
        let (block, key) = locate(prefix);
        let block = &mut self.blocks[block];
        let list = block.list_mut(key);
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
        block.len += 1;
        if block.len > MEAN_LENGTH * block.lists.len() {
            block.split();
        }
        id
    }

    fn remove(&mut self, prefix: Ipv4Net) {
        let (block, key) = locate(prefix);
        let block = &mut self.blocks[block];
        let list = block.list_mut(key);
        let Ok(at) = search(list, key) else { return };
        list.remove(at);
        if list.len() <= list.capacity() / 4 {
            list.shrink_to_fit();
        }
        self.by_length[usize::from(prefix.prefix_len())] -= 1;
        block.len -= 1;
        if block.len == 0 {
            *block = Block::default();
        }
    }

    fn after(&self, prefix: Option<Ipv4Net>) -> impl Iterator<Item = PrefixId> {
        // No prefix has the last key, since none is 255 bits long.
        let (block, key) = prefix.map(locate).map_or((0, 0), |(block, key)| (block, key + 1));
        let lists = &self.blocks[block].lists;
        let (first, rest) = (place(key, lists.len()), self.blocks[block + 1..].iter().flat_map(|it| &it.lists));
        let skipped = search(&lists[first], key).unwrap_or_else(|at| at);
        lists[first][skipped..].iter().chain(lists[first + 1..].iter().chain(rest).flatten()).map(|(_, id)| *id)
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
            let prefix = Ipv4Net::new_assert((rng.u32(..) & 0x81c1_e181).into(), rng.u8(..=32)).trunc();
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
