//! The synthetic table: what each feeder sends, and which path is best.
//!
//! Prefixes are /24s spread evenly over the unicast space, and scattered among origins as real ones are, so that one
//! UPDATE touches unrelated parts of a table. Each feeder has its own path to each origin, so the best path changes
//! from feeder to feeder as the load comes in. Everything follows from an index, so a receiver can check a route
//! without looking anything up but an array.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use weir_lab::peer::{Attributes, Nlri, code};

/// The first /24 that is used: 11.0.0.0, above the lab's own addresses.
const FIRST: u32 = 11 << 16;
const LOOPBACK: u32 = 127 << 16;
/// The /24s from there up to multicast space, without 127.0.0.0/8.
pub(crate) const MOST_PREFIXES: u32 = (224 - 11 - 1) << 16;
/// Attribute sets for each 1,000 prefixes, as in a real table.
const SETS_PER_THOUSAND: u64 = 161;

pub(crate) const DAEMON_AS: u32 = 64512;

/// The AS of the peer on a link.
pub(crate) fn peer_as(link: u8) -> u32 {
    64600 + u32::from(link)
}

/// The address and BGP identifier of the peer on a link.
pub(crate) fn peer_address(link: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, link, 2)
}

/// The table, and the peers around the daemon. Feeders are on links 1 and up, and receivers follow them.
pub(crate) struct Load {
    pub(crate) prefixes: u32,
    pub(crate) feeders: u8,
    pub(crate) receivers: u8,
}

/// SplitMix64's mixing function.
fn scatter(seed: u64) -> u64 {
    let seed = (seed ^ seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let seed = (seed ^ seed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    seed ^ seed >> 31
}

impl Load {
    pub(crate) fn links(&self) -> impl Iterator<Item = u8> + use<> {
        1..=self.feeders + self.receivers
    }

    pub(crate) fn origins(&self) -> u32 {
        (u64::from(self.prefixes) * SETS_PER_THOUSAND).div_ceil(1000) as u32
    }

    pub(crate) fn origin(&self, index: u32) -> usize {
        (scatter(index.into()) % u64::from(self.origins())) as usize
    }

    fn stride(&self) -> u32 {
        MOST_PREFIXES / self.prefixes
    }

    fn prefix(&self, index: u32) -> Nlri {
        let block = FIRST + index * self.stride();
        let block = if block >= LOOPBACK { block + (1 << 16) } else { block };
        (Ipv4Net::new_assert((block << 8).into(), 24).into(), None)
    }

    /// The index of the /24 with these three octets, if the table has it.
    pub(crate) fn index(&self, [a, b, c]: [u8; 3]) -> Option<u32> {
        let block = u32::from_be_bytes([0, a, b, c]);
        let offset = block.checked_sub(if block >= LOOPBACK { FIRST + (1 << 16) } else { FIRST })?;
        let index = offset / self.stride();
        (offset % self.stride() == 0 && index < self.prefixes).then_some(index)
    }

    /// A feeder's path to an origin, of two to six numbers.
    fn as_path(feeder: u8, origin: u32) -> Vec<u32> {
        let seed = scatter(u64::from(feeder) << 32 | u64::from(origin));
        let transit = (1..=seed % 5).map(|hop| 1 + (scatter(seed.wrapping_add(hop)) % 20_000) as u32);
        [peer_as(feeder)].into_iter().chain(transit).chain([131_072 + origin]).collect()
    }

    /// For each origin, the value of AS_PATH that a receiver must end with: the shortest, and of those the one from
    /// the lowest BGP identifier.
    pub(crate) fn best_paths(&self) -> Vec<Vec<u8>> {
        let best = |origin| {
            let shortest = (1..=self.feeders).map(|feeder| Self::as_path(feeder, origin)).min_by_key(Vec::len);
            let path = [vec![DAEMON_AS], shortest.unwrap_or_default()].concat();
            Attributes::new(&path, Ipv4Addr::UNSPECIFIED.into()).value(code::AS_PATH).to_vec()
        };
        (0..self.origins()).map(best).collect()
    }

    /// All that each feeder sends, ready for its socket.
    pub(crate) fn feeds(&self) -> Vec<Vec<u8>> {
        let mut groups = vec![Vec::new(); self.origins() as usize];
        for index in 0..self.prefixes {
            groups[self.origin(index)].push(self.prefix(index));
        }
        let feed = |feeder: u8| {
            // No two routers send a table in the same order.
            let mut order: Vec<_> = (0..self.origins()).filter(|&origin| !groups[origin as usize].is_empty()).collect();
            order.sort_by_cached_key(|&origin| scatter(u64::from(origin) << 8 | u64::from(feeder)));
            let update = |origin: u32| {
                Attributes::new(&Self::as_path(feeder, origin), peer_address(feeder).into())
                    .with_words(code::COMMUNITIES, &[peer_as(feeder) << 16 | (origin % 100)])
                    .announce(&groups[origin as usize])
            };
            order.into_iter().flat_map(update).collect()
        };
        (1..=self.feeders).map(feed).collect()
    }
}
