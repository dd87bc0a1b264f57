//! The next hop of NEXT_HOP and of MP_REACH_NLRI.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use crate::Malformed;
use crate::reader::{Reader, put_address};

/// A next hop, with the link-local address that may accompany an IPv6 one (RFC 2545 §3).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    address: IpAddr,
    link_local: Option<Ipv6Addr>,
}

impl NextHop {
    /// A next hop of one address.
    pub fn new(address: IpAddr) -> Self {
        Self { address, link_local: None }
    }

    /// An IPv6 next hop of two addresses. A second address that is not link-local, such as all zeros, is left out.
    /// Where the first is all zeros, the link-local address takes its place.
    pub fn with_link_local(global: Ipv6Addr, link_local: Ipv6Addr) -> Self {
        let link_local = Some(link_local).filter(Ipv6Addr::is_unicast_link_local);
        Self { address: link_local.filter(|_| global.is_unspecified()).unwrap_or(global).into(), link_local }
    }

    /// The first, normally global, address.
    #[inline]
    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// The second address.
    pub fn link_local(&self) -> Option<Ipv6Addr> {
        self.link_local
    }

    pub(crate) fn decode(field: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(field);
        match field.len() {
            4 => Ok(Self::new(reader.ipv4()?.into())),
            16 => Ok(Self::new(reader.ipv6()?.into())),
            32 => Ok(Self::with_link_local(reader.ipv6()?, reader.ipv6()?)),
            _ => Err(Malformed("the next hop is not 4, 16 or 32 octets long")),
        }
    }

    pub(crate) fn encoded_len(&self) -> usize {
        match (self.address, self.link_local) {
            (IpAddr::V4(_), _) => 4,
            (IpAddr::V6(_), None) => 16,
            (IpAddr::V6(_), Some(_)) => 32,
        }
    }

    /// Writes the length octet and the addresses.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.encoded_len() as u8);
        put_address(out, self.address);
        out.extend(self.link_local.iter().flat_map(Ipv6Addr::octets));
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}
