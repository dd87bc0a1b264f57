//! Bytes per key in bounded memory: exact while the keys fit, and with a known error after that.
//!
//! This is Space-Saving (Metwally, Agrawal and El Abbadi) with evictions in batches, which needs no heap and costs one
//! hash look-up per addition. When the table is full, its lightest quarter goes, and the heaviest of those sets the
//! *floor*: no absent key has had more. A key that enters may therefore have missed up to the floor of that moment, and
//! nothing afterwards. Each rise of the floor is paid for by the three quarters that stay, so the floor never exceeds
//! 4/3 of the total divided by the limit.

use std::cmp::Reverse;
use std::hash::Hash;
use std::num::NonZeroUsize;

use foldhash::HashMap;

/// The true figure lies between `bytes` and `bytes + error`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Estimate {
    pub bytes: u64,
    pub error: u64,
}

impl Estimate {
    fn most(self) -> u64 {
        self.bytes.saturating_add(self.error)
    }
}

#[derive(Clone, Debug)]
pub struct HeavyHitters<K> {
    keys: HashMap<K, Estimate>,
    limit: NonZeroUsize,
    floor: u64,
    total: u64,
}

impl<K: Copy + Hash + Ord> HeavyHitters<K> {
    /// Holds at most `limit` keys, and allocates only for those it has.
    pub fn new(limit: NonZeroUsize) -> Self {
        Self { keys: HashMap::default(), limit, floor: 0, total: 0 }
    }

    pub fn add(&mut self, key: K, bytes: u64) {
        self.total = self.total.saturating_add(bytes);
        if let Some(estimate) = self.keys.get_mut(&key) {
            estimate.bytes = estimate.bytes.saturating_add(bytes);
        } else if bytes > 0 {
            let error = self.floor;
            if self.keys.len() == self.limit.get() {
                self.evict();
            }
            // The eviction may have lifted the floor above this key's bound, and then it is as good as evicted too.
            let estimate = Estimate { bytes, error };
            if estimate.most() > self.floor {
                self.keys.insert(key, estimate);
            }
        }
    }

    fn evict(&mut self) {
        let mut bounds: Vec<_> = self.keys.values().map(|estimate| estimate.most()).collect();
        let quarter = bounds.len() / 4;
        self.floor = *bounds.select_nth_unstable(quarter).1;
        self.keys.retain(|_, estimate| estimate.most() > self.floor);
    }

    /// Exact, evicted keys included.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The most that any key can have missed, and that an absent key can have had. Zero while everything is exact.
    pub fn max_error(&self) -> u64 {
        self.floor
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K, Estimate)> {
        self.keys.iter().map(|(key, estimate)| (*key, *estimate))
    }

    /// The heaviest first, and equals in order of key.
    pub fn top(&self, count: usize) -> Vec<(K, Estimate)> {
        let rank = |&(key, estimate): &(K, Estimate)| (Reverse(estimate.bytes), key);
        let mut all: Vec<_> = self.iter().collect();
        if count < all.len() {
            all.select_nth_unstable_by_key(count, rank);
            all.truncate(count);
        }
        all.sort_unstable_by_key(rank);
        all
    }
}
