//! Sets of prefix ranges.

use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::LazyLock;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use smallvec::SmallVec;

/// A prefix, and the lengths of those within it that are meant: `10.0.0.0/8 ge 16 le 24`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PrefixRange {
    prefix: IpNet,
    lengths: RangeInclusive<u8>,
}

impl FromStr for PrefixRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed =
            || format!("{text:?} is not a prefix range, such as \"10.0.0.0/8\" or \"10.0.0.0/8 ge 16 le 24\"");
        let words: Vec<&str> = text.split_whitespace().collect();
        let prefix: IpNet = words.first().and_then(|word| word.parse().ok()).ok_or_else(malformed)?;
        if prefix != prefix.trunc() {
            return Err(format!("{prefix} has bits set past its length; did you mean {}?", prefix.trunc()));
        }
        let (own, most) = (prefix.prefix_len(), prefix.max_prefix_len());
        let length = |word: &str| word.parse::<u8>().map_err(|_| malformed());
        let (low, high) = match words[1..] {
            [] => (own, own),
            ["le", high] => (own, length(high)?),
            ["ge", low] => (length(low)?, most),
            ["ge", low, "le", high] | ["le", high, "ge", low] => (length(low)?, length(high)?),
            _ => return Err(malformed()),
        };
        if ![own, low, high, most].is_sorted() {
            return Err(format!("{text:?}: the lengths must satisfy {own} <= ge <= le <= {most}"));
        }
        Ok(Self { prefix, lengths: low..=high })
    }
}

/// A lookup follows one branch of a trie, however many ranges there are.
#[derive(Debug, Clone, Default)]
pub struct PrefixSet {
    ranges: JointPrefixMap<IpNet, SmallVec<[RangeInclusive<u8>; 2]>>,
    /// Sets are compared by this, since a reload compares each for every neighbor that uses it.
    digest: [u64; 2],
}

impl PrefixSet {
    pub fn contains(&self, prefix: IpNet) -> bool {
        self.ranges.cover_values(&prefix).flatten().any(|lengths| lengths.contains(&prefix.prefix_len()))
    }
}

impl FromIterator<PrefixRange> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = PrefixRange>>(ranges: I) -> Self {
        // Keyed at random, so that whoever registers a prefix cannot choose the digest.
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let mut set = Self::default();
        for PrefixRange { prefix, lengths } in ranges {
            set.digest = [0, 1].map(|half| set.digest[half].wrapping_add(HASHER.hash_one((half, prefix, &lengths))));
            set.ranges.entry(prefix).or_default().push(lengths);
        }
        set
    }
}

impl PartialEq for PrefixSet {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for PrefixSet {}
