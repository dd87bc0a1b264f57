//! The values that reading and writing share.

use std::fmt;
use std::net::IpAddr;

/// The kernel's index of an interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IfIndex(pub u32);

/// The number of a kernel routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableId(pub u32);

impl TableId {
    pub const MAIN: Self = Self(254);
    pub(crate) const LOCAL: Self = Self(255);

    /// One of the tables that a [`Fib`](crate::Fib) with this protocol number may use without being told.
    pub fn private(protocol: Protocol, number: u32) -> Self {
        Self(protocol.first_id() | number & !Protocol::ID_MASK)
    }
}

/// The number by which a route or nexthop names the program that installed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Protocol(pub u8);

impl Protocol {
    /// BGP's port number, which `linux/rtnetlink.h` gives to no other daemon.
    pub const WEIR: Self = Self(179);
    pub(crate) const UNSPECIFIED: Self = Self(0);
    pub(crate) const KERNEL: Self = Self(2);
    /// The highest number that the kernel and `ip route` use by themselves, apart from router advertisements.
    pub(crate) const STATIC: Self = Self(4);
    pub(crate) const ROUTER_ADVERTISEMENT: Self = Self(9);
    /// The bits that all ids of one protocol share.
    pub(crate) const ID_MASK: u32 = u32::MAX << 22;

    /// Where our nexthop ids, private tables, packet marks and interface group begin. Zebra adopts nexthops below 2^28
    /// as its own, and undoes our changes to them.
    pub(crate) fn first_id(self) -> u32 {
        1 << 30 | u32::from(self.0) << Self::ID_MASK.trailing_zeros()
    }

    pub(crate) fn owns(self, id: u32) -> bool {
        id & Self::ID_MASK == self.first_id()
    }
}

/// A neighbour to hand packets to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gateway {
    pub address: IpAddr,
    pub interface: IfIndex,
    /// Its share of the flows, relative to the other gateways of a group. With 0 it is left out.
    pub weight: u16,
    /// The address is on the link although no connected prefix covers it.
    pub onlink: bool,
}

impl fmt::Display for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "gateway {} on interface {}", self.address, self.interface.0)
    }
}

/// One way out of a kernel route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// `None` where the destination itself is on the link.
    pub gateway: Option<IpAddr>,
    pub interface: IfIndex,
    /// 0 for a backup, which gets no flow while the others are there.
    pub weight: u16,
    pub onlink: bool,
}

/// What a kernel route does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RouteKind {
    Unicast,
    /// `blackhole`, `unreachable` or `prohibit`.
    Discard,
    /// The lookup goes on in the next table.
    Throw,
    /// Local, broadcast, anycast or multicast.
    Other,
}
