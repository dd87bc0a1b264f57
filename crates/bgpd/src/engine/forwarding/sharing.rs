//! How several modules share the one writer of the kernel: each has ids of its own, and all use one set of tunnel
//! devices.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use fib_sync::{Admission, GroupId, Protocol, TableId, TunnelKind, Tunnels};

/// A module that writes to the kernel. Their rules run in this order, after those for decapsulated packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) enum Owner {
    Rib,
    VirtualPeering,
    Deflection,
    HopByHop,
}

impl Owner {
    const GROUPS: u32 = 1 << 28;
    const PRIORITIES: u32 = 1000;

    pub(in crate::engine) fn group(self, number: u32) -> GroupId {
        GroupId(self as u32 * Self::GROUPS + number % Self::GROUPS)
    }

    pub(in crate::engine) fn priority(self, number: u32) -> u32 {
        (self as u32 + 2) * Self::PRIORITIES + number.min(Self::PRIORITIES - 1)
    }

    pub(super) fn table(self, protocol: Protocol, number: u16) -> TableId {
        TableId::private(protocol, (self as u32) << u16::BITS | u32::from(number))
    }
}

/// What one module needs of the tunnel devices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::engine) struct TunnelUse {
    pub(in crate::engine) kinds: Vec<TunnelKind>,
    /// The local addresses at which its tunnels start or end.
    pub(in crate::engine) addresses: Vec<IpAddr>,
    /// Of the paths between the ends.
    pub(in crate::engine) mtu: u32,
    pub(in crate::engine) admission: Option<Admission>,
}

#[derive(Default)]
pub(super) struct TunnelUses {
    uses: BTreeMap<Owner, TunnelUse>,
    /// Those that have ever admitted a head-end. An admission's place is its packets' mark, so it must not move.
    admitting: Vec<Owner>,
}

impl TunnelUses {
    /// The needs of all modules together, if this changes them.
    pub(super) fn set(&mut self, owner: Owner, needs: Option<TunnelUse>) -> Option<Tunnels> {
        if self.uses.get(&owner) == needs.as_ref() {
            return None;
        }
        if needs.as_ref().is_some_and(|needs| needs.admission.is_some()) && !self.admitting.contains(&owner) {
            self.admitting.push(owner);
        }
        self.uses.remove(&owner);
        self.uses.extend(needs.map(|needs| (owner, needs)));
        let all = || self.uses.values();
        let admission = |owner| self.uses.get(owner).and_then(|each| each.admission.clone()).unwrap_or_default();
        Some(Tunnels {
            kinds: Vec::from_iter(all().flat_map(|each| each.kinds.clone()).collect::<BTreeSet<_>>()),
            addresses: all().flat_map(|each| each.addresses.clone()).collect(),
            mtu: all().map(|each| each.mtu).min().unwrap_or_default(),
            admissions: self.admitting.iter().map(admission).collect(),
        })
    }
}
