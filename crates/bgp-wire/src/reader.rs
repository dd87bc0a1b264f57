//! A cursor over bytes in network order that fails where a slice would panic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::{Asn, Family, Malformed};

const CUT_OFF: Malformed = Malformed("a field runs past the end");

#[derive(Debug, Clone)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(CUT_OFF)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.0.split_first_chunk().ok_or(CUT_OFF)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    /// A field preceded by its length in one octet.
    #[inline]
    pub(crate) fn short_field(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.u8()?;
        self.take(len.into())
    }

    /// A field preceded by its length in two octets.
    #[inline]
    pub(crate) fn long_field(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.u16()?;
        self.take(len.into())
    }

    pub(crate) fn asn(&mut self, four_octets: bool) -> Result<Asn, Malformed> {
        Ok(Asn(if four_octets { self.u32()? } else { self.u16()?.into() }))
    }

    pub(crate) fn ipv4(&mut self) -> Result<Ipv4Addr, Malformed> {
        self.array::<4>().map(Ipv4Addr::from)
    }

    pub(crate) fn ipv6(&mut self) -> Result<Ipv6Addr, Malformed> {
        self.array::<16>().map(Ipv6Addr::from)
    }

    pub(crate) fn address(&mut self, afi: u16) -> Result<IpAddr, Malformed> {
        match afi {
            Family::AFI_IPV4 => self.ipv4().map(IpAddr::V4),
            Family::AFI_IPV6 => self.ipv6().map(IpAddr::V6),
            _ => Err(Malformed("the address family is neither IPv4 nor IPv6")),
        }
    }

    pub(crate) fn family(&mut self) -> Result<Family, Malformed> {
        Ok(Family { afi: self.u16()?, safi: self.u8()? })
    }
}

/// The counterpart of [`Reader::address`].
pub(crate) fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

/// The counterpart of [`Reader::long_field`].
pub(crate) fn put_long_field(out: &mut Vec<u8>, field: &[u8]) -> Result<(), crate::TooLong> {
    out.extend(u16::try_from(field.len()).map_err(|_| crate::TooLong)?.to_be_bytes());
    out.extend_from_slice(field);
    Ok(())
}
