//! An interface and its addresses.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use crate::IfIndex;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: IfIndex,
    pub name: String,
    /// Switched on, and with carrier.
    pub up: bool,
    pub addresses: Vec<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// This machine's end.
    pub local: IpAddr,
    /// What the address puts on the link: its subnet, or the far end of a point-to-point link.
    pub prefix: IpNet,
}

impl Interface {
    /// The addresses that mean something beyond this link and this machine.
    pub fn global_addresses(&self) -> impl Iterator<Item = &Address> {
        // The kernel gives tunnel devices its IPv4 addresses in the form ::192.0.2.1.
        let is_embedded = |address| matches!(address, IpAddr::V6(address) if address.to_bits() >> 32 == 0);
        let is_global = move |local: IpAddr| !local.is_loopback() && !is_link_local(local) && !is_embedded(local);
        self.addresses.iter().filter(move |address| is_global(address.local))
    }

    pub fn link_local(&self) -> Option<Ipv6Addr> {
        self.addresses.iter().find_map(|address| match address.local {
            IpAddr::V6(local) if local.is_unicast_link_local() => Some(local),
            _ => None,
        })
    }

    pub(crate) fn has(&self, local: IpAddr) -> bool {
        self.addresses.iter().any(|address| address.local == local)
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
