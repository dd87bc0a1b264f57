//! Tunnels: what a head-end sends through, and what a tail-end accepts.
//!
//! There is one device for each driver, not one for each tunnel. The outer addresses belong to the nexthop, so a tunnel
//! costs no more than a gateway. Only IPv6 in IPv4 differs: its driver takes the tail-end from the gateway and the
//! source from the device, so it has a device for each local address.
//!
//! Such devices decapsulate whatever arrives, and by then the outer header is gone. So nftables marks the outer packets
//! of known head-ends, the mark survives decapsulation, and it picks the policy rule that delivers the inner packet.
//! One without a mark is dropped. The operator's own tunnels are never filtered.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::netlink::device;
use crate::netlink::socket::Socket;
use crate::{Family, Mark, Protocol, Rule, RuleAction, TableId};

/// IANA's port for VXLAN-GPE.
pub(crate) const GPE_PORT: u16 = 4790;
const DELIVER_PRIORITY: u32 = 1000;
const DROP_PRIORITY: u32 = 1001;
const ONWARD_PRIORITY: u32 = 1002;
/// The least MTU with which a device still carries IPv6.
const MIN_MTU: u32 = 1280;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TunnelKind {
    IpInIp,
    Gre,
    VxlanGpe,
}

impl TunnelKind {
    pub const ALL: [Self; 3] = [Self::IpInIp, Self::Gre, Self::VxlanGpe];

    /// Whether the kernel has the drivers for both families, which this makes it load. Needs `CAP_NET_ADMIN`.
    pub fn is_available(self) -> bool {
        let Ok(mut socket) = Socket::open() else { return false };
        self.drivers(&[Ipv4Addr::UNSPECIFIED.into()]).into_iter().all(|driver| {
            socket.call(|request| device::probe(request, driver), |_| {}).is_err_and(|no| no.errno == libc::EINVAL)
        })
    }

    fn drivers(self, addresses: &[IpAddr]) -> BTreeSet<Driver> {
        let sources = addresses.iter().copied().chain(Family::BOTH.map(Family::unspecified));
        sources.flat_map(|source| Family::BOTH.map(|carries| self.driver(source, carries))).collect()
    }

    fn driver(self, source: IpAddr, carries: Family) -> Driver {
        match (self, source, carries) {
            (Self::IpInIp, IpAddr::V4(_), Family::V4) => Driver::Ipip,
            (Self::IpInIp, IpAddr::V4(source), Family::V6) => Driver::Sit(source),
            (Self::IpInIp, IpAddr::V6(_), _) => Driver::Ip6tnl,
            (Self::Gre, IpAddr::V4(_), _) => Driver::Gre,
            (Self::Gre, IpAddr::V6(_), _) => Driver::Ip6gre,
            (Self::VxlanGpe, ..) => Driver::Vxlan,
        }
    }
}

impl fmt::Display for TunnelKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::IpInIp => "ip-in-ip",
            Self::Gre => "gre",
            Self::VxlanGpe => "vxlan-gpe",
        })
    }
}

/// A tunnel, as its head-end sees it. Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tunnel {
    pub kind: TunnelKind,
    pub source: IpAddr,
    pub tail_end: IpAddr,
    /// GRE's key or VXLAN's network identifier.
    pub key: Option<u32>,
}

impl Tunnel {
    /// The name of the device that packets of a family enter it by.
    pub fn device(&self, carries: Family, protocol: Protocol) -> String {
        self.driver(carries).device(protocol)
    }

    pub(crate) fn driver(&self, carries: Family) -> Driver {
        self.kind.driver(self.source, carries)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Driver {
    Ipip,
    Sit(Ipv4Addr),
    Ip6tnl,
    Gre,
    Ip6gre,
    Vxlan,
}

impl Driver {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ipip => "ipip",
            Self::Sit(_) => "sit",
            Self::Ip6tnl => "ip6tnl",
            Self::Gre => "gre",
            Self::Ip6gre => "ip6gre",
            Self::Vxlan => "vxlan",
        }
    }

    pub(crate) fn device(self, protocol: Protocol) -> String {
        match self {
            Self::Sit(source) => format!("w{}-{:08x}", protocol.0, source.to_bits()),
            _ => format!("w{}-{}", protocol.0, self.name()),
        }
    }

    /// The most that it adds to a packet, with a key.
    fn overhead(self) -> u32 {
        match self {
            Self::Ipip | Self::Sit(_) => 20,
            Self::Gre => 20 + 8,
            Self::Ip6tnl => 40,
            Self::Ip6gre => 40 + 8,
            Self::Vxlan => 40 + 8 + 8,
        }
    }
}

/// This machine's end of all its tunnels.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tunnels {
    pub kinds: Vec<TunnelKind>,
    /// The local addresses at which tunnels start or end.
    pub addresses: Vec<IpAddr>,
    /// The MTU of the paths between the ends. A sender learns by ICMP what is left of it.
    pub mtu: u32,
    /// A head-end belongs to the first that lists it.
    pub admissions: Vec<Admission>,
}

/// Who may send to this tail-end, and where their packets may go. They can always go to this machine itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admission {
    pub head_ends: Vec<IpNet>,
    pub delivery: Delivery,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// By the routes of this table and no other.
    Table(TableId),
    /// By ordinary routing, to these prefixes and no other.
    Prefixes(Vec<IpNet>),
}

impl Tunnels {
    /// The devices that are needed, with their MTUs.
    pub(crate) fn devices(&self) -> impl Iterator<Item = (Driver, u32)> {
        let drivers: BTreeSet<_> = self.kinds.iter().flat_map(|kind| kind.drivers(&self.addresses)).collect();
        let real = drivers.into_iter().filter(|driver| *driver != Driver::Sit(Ipv4Addr::UNSPECIFIED));
        real.map(|driver| (driver, self.mtu.saturating_sub(driver.overhead()).max(MIN_MTU)))
    }

    /// Each admission with the mark of its packets.
    pub(crate) fn marked(&self, protocol: Protocol) -> impl Iterator<Item = (u32, &Admission)> {
        (protocol.first_id()..).zip(&self.admissions)
    }

    /// The rules that decide the fate of decapsulated packets.
    pub(crate) fn rules(&self, protocol: Protocol) -> BTreeSet<Rule> {
        let mut rules = BTreeSet::new();
        for ((driver, _), family) in self.devices().flat_map(|device| Family::BOTH.map(|family| (device, family))) {
            let arriving =
                |priority, action| Rule { iif: Some(driver.device(protocol)), ..Rule::new(family, priority, action) };
            rules.insert(arriving(DROP_PRIORITY, RuleAction::Blackhole));
            for (value, admission) in self.marked(protocol) {
                let deliver =
                    |action| Rule { mark: Some(Mark { value, mask: u32::MAX }), ..arriving(DELIVER_PRIORITY, action) };
                match &admission.delivery {
                    Delivery::Table(table) => rules.extend([deliver(RuleAction::Lookup(*table))]),
                    Delivery::Prefixes(prefixes) => {
                        for prefix in prefixes.iter().filter(|prefix| Family::of(prefix.addr()) == family) {
                            let onward = deliver(RuleAction::Goto(ONWARD_PRIORITY));
                            rules.insert(Rule { destination: Some(*prefix), ..onward }.canonical());
                            rules.insert(Rule::new(family, ONWARD_PRIORITY, RuleAction::Nop));
                        }
                    }
                }
            }
        }
        rules
    }
}
