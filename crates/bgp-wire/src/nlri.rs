//! Network layer reachability information: the prefixes of an UPDATE.

use std::net::{Ipv4Addr, Ipv6Addr};

use bytes::Bytes;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::reader::Reader;
use crate::{Family, Malformed};

/// The length of a tunnel SAFI identifier, which the NLRI's length octet counts.
const TUNNEL_ID_BITS: u8 = 16;

/// One announced or withdrawn destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Nlri {
    /// Decoded prefixes have no bits set past their length.
    pub prefix: IpNet,
    /// The Add-Path identifier (RFC 7911); 0 where the session has none.
    pub path_id: u32,
    /// The identifier that the tunnel SAFI puts before the prefix; 0 in other families.
    pub tunnel_id: u16,
}

impl Nlri {
    /// A destination with no tunnel identifier.
    #[inline]
    pub fn new(prefix: IpNet, path_id: u32) -> Self {
        Self { prefix, path_id, tunnel_id: 0 }
    }

    #[inline]
    pub(crate) fn read(reader: &mut Reader<'_>, family: Family, path_ids: bool) -> Result<Self, Malformed> {
        const TOO_LONG: Malformed = Malformed("a prefix is longer than its family's addresses");
        let path_id = if path_ids { reader.u32()? } else { 0 };
        let (mut len, mut tunnel_id) = (reader.u8()?, 0);
        if family.is_tunnel() {
            len = len.checked_sub(TUNNEL_ID_BITS).ok_or(Malformed("a tunnel NLRI lacks its identifier"))?;
            tunnel_id = reader.u16()?;
        }
        let octets = reader.take(len.div_ceil(8).into())?;
        let prefix = if family.afi == Family::AFI_IPV4 {
            let bits = octets.iter().zip([24, 16, 8, 0]).fold(0, |bits, (&octet, at)| bits | u32::from(octet) << at);
            Ipv4Net::new(Ipv4Addr::from_bits(bits), len).map_err(|_| TOO_LONG)?.trunc().into()
        } else {
            let mut address = [0; 16];
            address.get_mut(..octets.len()).ok_or(TOO_LONG)?.copy_from_slice(octets);
            Ipv6Net::new(Ipv6Addr::from(address), len).map_err(|_| TOO_LONG)?.trunc().into()
        };
        Ok(Self { prefix, path_id, tunnel_id })
    }

    #[inline]
    pub(crate) fn encoded_len(&self, family: Family, path_ids: bool) -> usize {
        4 * usize::from(path_ids) + 1 + 2 * usize::from(family.is_tunnel()) + self.octets()
    }

    #[inline]
    pub(crate) fn encode(&self, family: Family, path_ids: bool, out: &mut Vec<u8>) {
        if path_ids {
            out.extend(self.path_id.to_be_bytes());
        }
        if family.is_tunnel() {
            out.push(self.prefix.prefix_len() + TUNNEL_ID_BITS);
            out.extend(self.tunnel_id.to_be_bytes());
        } else {
            out.push(self.prefix.prefix_len());
        }
        // A copy of fixed length that is then cut is much faster than one of variable length.
        let end = out.len() + self.octets();
        match self.prefix {
            IpNet::V4(prefix) => out.extend_from_slice(&prefix.network().octets()),
            IpNet::V6(prefix) => out.extend_from_slice(&prefix.network().octets()),
        }
        out.truncate(end);
    }

    #[inline]
    fn octets(&self) -> usize {
        self.prefix.prefix_len().div_ceil(8).into()
    }
}

/// The NLRI of one family in one UPDATE, checked but still in their wire form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NlriList {
    family: Family,
    pub(crate) path_ids: bool,
    bytes: Bytes,
}

impl NlriList {
    pub(crate) fn parse(family: Family, path_ids: bool, bytes: Bytes) -> Result<Self, Malformed> {
        let mut reader = Reader(&bytes);
        while family.is_known() && !reader.is_empty() {
            Nlri::read(&mut reader, family, path_ids)?;
        }
        Ok(Self { family, path_ids, bytes })
    }

    /// The family.
    #[inline]
    pub fn family(&self) -> Family {
        self.family
    }

    /// The destinations; none unless the family [is known](Family::is_known).
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Nlri> + '_ {
        let mut reader = Reader(if self.family.is_known() { &self.bytes } else { &[] });
        std::iter::from_fn(move || Nlri::read(&mut reader, self.family, self.path_ids).ok())
    }

    /// The wire form.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}
