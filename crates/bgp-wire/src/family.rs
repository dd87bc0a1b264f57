//! Address families (RFC 4760).

use std::fmt;
use std::net::IpAddr;

/// An address family identifier with its subsequent address family identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Family {
    /// 1 for IPv4, 2 for IPv6.
    pub afi: u16,
    /// 1 for unicast.
    pub safi: u8,
}

impl Family {
    pub(crate) const AFI_IPV4: u16 = 1;
    pub(crate) const AFI_IPV6: u16 = 2;
    const SAFI_UNICAST: u8 = 1;
    const SAFI_MULTICAST: u8 = 2;
    const SAFI_TUNNEL: u8 = 64;

    /// IPv4 unicast.
    pub const IPV4_UNICAST: Self = Self { afi: Self::AFI_IPV4, safi: Self::SAFI_UNICAST };
    /// IPv6 unicast.
    pub const IPV6_UNICAST: Self = Self { afi: Self::AFI_IPV6, safi: Self::SAFI_UNICAST };
    /// The tunnel SAFI over IPv4 (draft-nalawade-kapoor-tunnel-safi).
    pub const IPV4_TUNNEL: Self = Self { afi: Self::AFI_IPV4, safi: Self::SAFI_TUNNEL };
    /// The tunnel SAFI over IPv6.
    pub const IPV6_TUNNEL: Self = Self { afi: Self::AFI_IPV6, safi: Self::SAFI_TUNNEL };
    /// BGP-LS (RFC 7752), whose NLRI [`link_state`](crate::link_state) reads.
    pub const LINK_STATE: Self = Self { afi: 16388, safi: 71 };

    /// The unicast family that an address belongs to.
    pub fn unicast(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::IPV4_UNICAST } else { Self::IPV6_UNICAST }
    }

    /// Whether the family's NLRI are read as prefixes. Those of other families are handed over as bytes.
    #[inline]
    pub fn is_known(self) -> bool {
        matches!(self.afi, Self::AFI_IPV4 | Self::AFI_IPV6)
            && matches!(self.safi, Self::SAFI_UNICAST | Self::SAFI_MULTICAST | Self::SAFI_TUNNEL)
    }

    #[inline]
    pub(crate) fn is_tunnel(self) -> bool {
        self.safi == Self::SAFI_TUNNEL
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.afi.to_be_bytes());
        out.push(self.safi);
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::IPV4_UNICAST => f.write_str("ipv4"),
            Self::IPV6_UNICAST => f.write_str("ipv6"),
            Self::IPV4_TUNNEL => f.write_str("ipv4-tunnel"),
            Self::IPV6_TUNNEL => f.write_str("ipv6-tunnel"),
            Self::LINK_STATE => f.write_str("link-state"),
            Self { afi, safi } => write!(f, "afi {afi} safi {safi}"),
        }
    }
}
