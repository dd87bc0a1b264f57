//! A table of prefixes, the paths that each feeder has to them, and the bytes that say so.
//!
//! Synthetic prefixes are /24s spread evenly over the unicast space, and scattered among origins, so that one UPDATE
//! touches unrelated parts of a table. Each feeder has its own path to each origin and sends them in its own order, so
//! the best path changes from feeder to feeder as the load comes in.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};
use weir_lab::peer::{Attributes, Nlri, code, octets, withdraw};

/// The first /24 that is used: 11.0.0.0, above the lab's own addresses.
const FIRST: u32 = 11 << 16;
const LOOPBACK: u32 = 127 << 16;
/// The /24s from there up to multicast space, without 127.0.0.0/8.
pub(crate) const MOST_PREFIXES: u32 = (224 - 11 - 1) << 16;
/// Attribute sets for each 1,000 prefixes, as in a real table.
const SETS_PER_THOUSAND: u64 = 161;
/// So many always fit an UPDATE.
const PER_UPDATE: usize = 200;

pub(crate) const DAEMON_AS: u32 = 64512;

/// One of the peers around the daemon, counted from 0. Feeders come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Peer(pub(crate) u16);

impl Peer {
    pub(crate) fn asn(self) -> u32 {
        64600 + u32::from(self.0)
    }

    /// Also its BGP identifier.
    pub(crate) fn address(self) -> Ipv4Addr {
        Ipv4Addr::new(10, 1, 128 + (self.0 / 250) as u8, 1 + (self.0 % 250) as u8)
    }

    pub(crate) fn next_hop(self, prefix: IpNet) -> IpAddr {
        let ipv6 = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 1, self.0);
        if prefix.addr().is_ipv4() { self.address().into() } else { ipv6.into() }
    }
}

/// SplitMix64's mixing function.
pub(crate) fn scatter(seed: u64) -> u64 {
    let seed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let seed = (seed ^ seed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    seed ^ seed >> 31
}

/// What stands for the value of an AS_PATH. It is never 0, which stands for no route.
pub(crate) fn fingerprint(as_path: &[u8]) -> u32 {
    foldhash::quality::FixedState::default().hash_one(as_path) as u32 | 1
}

pub(crate) fn fingerprint_of(asns: &[u32]) -> u32 {
    fingerprint(Attributes::new(asns, Ipv4Addr::UNSPECIFIED.into()).value(code::AS_PATH))
}

/// A prefix as NLRI gives it, in one number. IPv6 prefixes are cut to 112 bits.
fn key(ipv6: bool, nlri: &[u8]) -> u128 {
    nlri.iter().take(15).fold(u128::from(ipv6) + 1, |key, &octet| key << 8 | u128::from(octet))
}

enum Index {
    /// By arithmetic, which keeps a receiver cheap.
    Stride(u32),
    Listed(foldhash::HashMap<u128, u32>),
}

pub(crate) struct Table {
    pub(crate) prefixes: Vec<IpNet>,
    /// For each origin, the prefixes that it has.
    pub(crate) origins: Vec<Vec<u32>>,
    index: Index,
}

impl Table {
    pub(crate) fn synthetic(count: u32) -> Self {
        let stride = MOST_PREFIXES / count;
        let prefix = |index: u32| {
            let block = FIRST + index * stride;
            Ipv4Net::new_assert(((if block >= LOOPBACK { block + (1 << 16) } else { block }) << 8).into(), 24).into()
        };
        let mut origins = vec![Vec::new(); (u64::from(count) * SETS_PER_THOUSAND).div_ceil(1000) as usize];
        let spread = origins.len() as u64;
        (0..count).for_each(|index| origins[(scatter(index.into()) % spread) as usize].push(index));
        Self { prefixes: (0..count).map(prefix).collect(), origins, index: Index::Stride(stride) }
    }

    /// Real prefixes, of which those that follow each other tend to have one origin.
    pub(crate) fn listed(mut prefixes: Vec<IpNet>) -> Self {
        prefixes.sort();
        prefixes.dedup();
        let ends = |&a: &u32, &b: &u32| {
            scatter(a.into()) % 1000 < SETS_PER_THOUSAND
                || prefixes[a as usize].addr().is_ipv4() != prefixes[b as usize].addr().is_ipv4()
        };
        let all: Vec<u32> = (0..prefixes.len() as u32).collect();
        let origins = all.chunk_by(|a, b| !ends(a, b)).map(<[u32]>::to_vec).collect();
        let keyed = prefixes.iter().zip(0..).map(|(prefix, index)| {
            let nlri =
                [&[prefix.prefix_len()], &octets(prefix.addr())[..prefix.prefix_len().div_ceil(8).into()]].concat();
            (key(prefix.addr().is_ipv6(), &nlri), index)
        });
        Self { index: Index::Listed(keyed.collect()), prefixes, origins }
    }

    /// The place of a prefix, given as its length and its octets.
    #[inline]
    pub(crate) fn find(&self, ipv6: bool, nlri: &[u8]) -> Option<u32> {
        match (&self.index, nlri) {
            (Index::Listed(index), _) => index.get(&key(ipv6, nlri)).copied(),
            (&Index::Stride(stride), &[24, a, b, c]) if !ipv6 => {
                let block = u32::from_be_bytes([0, a, b, c]);
                let offset = block.checked_sub(if block >= LOOPBACK { FIRST + (1 << 16) } else { FIRST })?;
                Some(offset / stride).filter(|&index| offset % stride == 0 && (index as usize) < self.prefixes.len())
            }
            _ => None,
        }
    }

    pub(crate) fn origin_as(origin: usize) -> u32 {
        131_072 + origin as u32
    }

    /// A feeder's path to an origin, of two to six numbers.
    pub(crate) fn path(feeder: Peer, origin: usize) -> Vec<u32> {
        let seed = scatter((u64::from(feeder.0) + 1) << 32 | origin as u64);
        let transit = (1..=seed % 5).map(|hop| 1 + (scatter(seed.wrapping_add(hop)) % 20_000) as u32);
        [feeder.asn()].into_iter().chain(transit).chain([Self::origin_as(origin)]).collect()
    }

    /// The feeder with the shortest path, and of those the one with the lowest BGP identifier.
    pub(crate) fn best(feeders: &[Peer], origin: usize) -> Option<Peer> {
        feeders.iter().copied().min_by_key(|&feeder| Self::path(feeder, origin).len())
    }

    /// For each prefix, what its origin gives.
    pub(crate) fn by_origin<T: Copy + Default>(&self, value: impl Fn(usize) -> T) -> Vec<T> {
        let mut values = vec![T::default(); self.prefixes.len()];
        for (origin, members) in self.origins.iter().enumerate() {
            let value = value(origin);
            members.iter().for_each(|&index| values[index as usize] = value);
        }
        values
    }

    /// What an eBGP receiver must hold while these feeders are up.
    pub(crate) fn expected(&self, feeders: &[Peer]) -> Vec<u32> {
        let sent = |origin, best| fingerprint_of(&[vec![DAEMON_AS], Self::path(best, origin)].concat());
        self.by_origin(|origin| Self::best(feeders, origin).map_or(0, |best| sent(origin, best)))
    }

    /// The UPDATEs of a feeder for the origins that it has, ready for its socket.
    pub(crate) fn feed(
        &self,
        feeder: Peer,
        has: impl Fn(usize) -> bool,
        finish: impl Fn(Attributes) -> Attributes,
    ) -> Vec<u8> {
        let mut order: Vec<usize> = (0..self.origins.len()).filter(|&origin| has(origin)).collect();
        order.sort_by_cached_key(|&origin| scatter((origin as u64) << 16 | u64::from(feeder.0)));
        let mut bytes = Vec::new();
        for origin in order {
            for members in self.origins[origin].chunks(PER_UPDATE) {
                let nlri: Vec<Nlri> = members.iter().map(|&index| (self.prefixes[index as usize], None)).collect();
                let attributes = Attributes::new(&Self::path(feeder, origin), feeder.next_hop(nlri[0].0));
                let tagged = attributes.with_words(code::COMMUNITIES, &[feeder.asn() << 16 | (origin as u32 % 100)]);
                bytes.extend(finish(tagged).announce(&nlri));
            }
        }
        bytes
    }

    pub(crate) fn full_feed(&self, feeder: Peer) -> Vec<u8> {
        self.feed(feeder, |_| true, |attributes| attributes)
    }

    pub(crate) fn withdrawal(&self) -> Vec<u8> {
        let message = |prefixes: &[IpNet]| withdraw(&prefixes.iter().map(|&prefix| (prefix, None)).collect::<Vec<_>>());
        self.prefixes.chunks(PER_UPDATE).flat_map(message).collect()
    }
}
