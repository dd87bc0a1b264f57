//! Tunnels: what a head-end sends through, and what a tail-end accepts.
//!
//! A head-end has one device for each driver, not one for each tunnel. The outer addresses belong to the nexthop, so a
//! tunnel costs no more than a gateway. Only IPv6 in IPv4 differs: its driver takes the tail-end from the gateway and
//! the source from the device, so it has a device for each local address.
//!
//! Such devices would decapsulate whatever arrives, so they drop it. A tail-end has further devices for each head-end
//! that it knows, which the kernel prefers, and policy rules deliver by the device. VXLAN-GPE has no such devices.
//! There nftables marks the outer packets of known head-ends, the mark survives decapsulation and picks the rule, and
//! a packet without one is dropped. The operator's own tunnels are never filtered.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::netlink::socket::Socket;
use crate::netlink::{device, nftables};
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
        let has_nftables = || Socket::open_netfilter(None).is_ok_and(|mut socket| nftables::probe(&mut socket));
        if self == Self::VxlanGpe && !has_nftables() {
            return false;
        }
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
    /// GRE over IPv6 ignores it, and takes the source of the route to the tail-end.
    pub source: IpAddr,
    pub tail_end: IpAddr,
    /// GRE's key or VXLAN's network identifier. A tail-end of ours takes any identifier, but no key.
    pub key: Option<u32>,
}

impl Tunnel {
    /// The name of the device that packets of a family enter it by.
    pub fn device(&self, carries: Family, protocol: Protocol) -> String {
        Spec { driver: self.driver(carries), head_end: None }.name(protocol)
    }

    /// The name of the device that packets of the outer family come out of, on the tail-end.
    pub fn exit_device(&self, protocol: Protocol) -> String {
        let driver = self.driver(Family::of(self.source));
        Spec { driver, head_end: (driver != Driver::Vxlan).then_some(self.source) }.name(protocol)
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

    fn carries(self, family: Family) -> bool {
        !matches!((self, family), (Self::Ipip, Family::V6) | (Self::Sit(_), Family::V4))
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

/// A device: a driver's own, or the one by which it receives from one head-end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spec {
    pub(crate) driver: Driver,
    pub(crate) head_end: Option<IpAddr>,
}

impl Spec {
    pub(crate) fn name(self, protocol: Protocol) -> String {
        // A name has room for 32 bits. An IPv6 address is hashed with FNV-1a.
        let digest = |address| match address {
            IpAddr::V4(address) => address.to_bits(),
            IpAddr::V6(address) => address
                .octets()
                .iter()
                .fold(0x811c_9dc5, |hash: u32, byte| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)),
        };
        let ending = match (self.driver, self.head_end) {
            (Driver::Sit(source), None) => format!("{:08x}", source.to_bits()),
            (driver, None) => driver.name().into(),
            (Driver::Ipip, Some(head_end)) => format!("i4{:08x}", digest(head_end)),
            (Driver::Sit(_), Some(head_end)) => format!("s4{:08x}", digest(head_end)),
            (Driver::Gre, Some(head_end)) => format!("g4{:08x}", digest(head_end)),
            (Driver::Ip6gre, Some(head_end)) => format!("g6{:08x}", digest(head_end)),
            (_, Some(head_end)) => format!("i6{:08x}", digest(head_end)),
        };
        format!("w{}-{ending}", protocol.0)
    }

    /// Whether all that it decapsulates is from strangers.
    pub(crate) fn only_sends(self) -> bool {
        self.head_end.is_none() && self.driver != Driver::Vxlan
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
    pub head_ends: Vec<IpAddr>,
    pub delivery: Delivery,
}

impl Default for Admission {
    fn default() -> Self {
        Self { head_ends: Vec::new(), delivery: Delivery::Prefixes(Vec::new()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// By the routes of this table and no other.
    Table(TableId),
    /// By ordinary routing, to these prefixes and no other.
    Prefixes(Vec<IpNet>),
}

impl Tunnels {
    /// The devices that are needed.
    pub(crate) fn devices(&self) -> BTreeSet<Spec> {
        let drivers = self.kinds.iter().flat_map(|kind| kind.drivers(&self.addresses));
        let own = drivers.filter(|driver| *driver != Driver::Sit(Ipv4Addr::UNSPECIFIED));
        let head_ends = self.admissions.iter().flat_map(|admission| &admission.head_ends);
        let receiving = head_ends.flat_map(|head_end| self.receiving(*head_end));
        own.map(|driver| Spec { driver, head_end: None }).chain(receiving).collect()
    }

    /// The devices that a head-end's packets come out of.
    fn receiving(&self, head_end: IpAddr) -> impl Iterator<Item = Spec> {
        let anywhere = Family::of(head_end).unspecified();
        let drivers =
            self.kinds.iter().flat_map(move |kind| Family::BOTH.map(|carries| kind.driver(anywhere, carries)));
        drivers.map(move |driver| Spec { driver, head_end: (driver != Driver::Vxlan).then_some(head_end) })
    }

    pub(crate) fn mtu(&self, driver: Driver) -> u32 {
        self.mtu.saturating_sub(driver.overhead()).max(MIN_MTU)
    }

    /// Each admission with the mark of its packets.
    pub(crate) fn marked(&self, protocol: Protocol) -> impl Iterator<Item = (u32, &Admission)> {
        (protocol.first_id()..).zip(&self.admissions)
    }

    /// The rules that decide the fate of decapsulated packets.
    pub(crate) fn rules(&self, protocol: Protocol) -> BTreeSet<Rule> {
        let arriving = |device: Spec, priority, action| {
            let families = Family::BOTH.into_iter().filter(move |family| device.driver.carries(*family));
            families.map(move |family| Rule { iif: Some(device.name(protocol)), ..Rule::new(family, priority, action) })
        };
        let receiving = self.devices().into_iter().filter(|device| !device.only_sends());
        let mut rules: BTreeSet<_> =
            receiving.flat_map(|device| arriving(device, DROP_PRIORITY, RuleAction::Blackhole)).collect();
        let mut listed = BTreeSet::new();
        for (value, Admission { head_ends, delivery }) in self.marked(protocol) {
            let head_ends = head_ends.iter().filter(|head_end| listed.insert(**head_end));
            for device in head_ends.flat_map(|head_end| self.receiving(*head_end)) {
                let mark = device.head_end.is_none().then_some(Mark { value, mask: u32::MAX });
                let deliver = |action| arriving(device, DELIVER_PRIORITY, action).map(|rule| Rule { mark, ..rule });
                match delivery {
                    Delivery::Table(table) => rules.extend(deliver(RuleAction::Lookup(*table))),
                    Delivery::Prefixes(prefixes) => {
                        for onward in deliver(RuleAction::Goto(ONWARD_PRIORITY)) {
                            let own = prefixes.iter().filter(|prefix| Family::of(prefix.addr()) == onward.family);
                            rules.extend(own.map(|to| Rule { destination: Some(*to), ..onward.clone() }.canonical()));
                            rules.insert(Rule::new(onward.family, ONWARD_PRIORITY, RuleAction::Nop));
                        }
                    }
                }
            }
        }
        rules
    }
}
