//! The messages of the RPKI-to-Router protocol.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, ensure};
use bgp_wire::Asn;
use bytes::Buf;
use ipnet::IpNet;
use rib::Roa;
use tokio::io::{AsyncRead, AsyncReadExt};

const MAX_PDU_LEN: u32 = 65_535;

pub(super) const SERIAL_NOTIFY: u8 = 0;
pub(super) const SERIAL_QUERY: u8 = 1;
pub(super) const RESET_QUERY: u8 = 2;
pub(super) const CACHE_RESPONSE: u8 = 3;
pub(super) const IPV4_PREFIX: u8 = 4;
pub(super) const IPV6_PREFIX: u8 = 6;
pub(super) const END_OF_DATA: u8 = 7;
pub(super) const CACHE_RESET: u8 = 8;
pub(super) const ROUTER_KEY: u8 = 9;
pub(super) const ERROR_REPORT: u8 = 10;
pub(super) const ASPA: u8 = 11;
pub(super) const UNSUPPORTED_VERSION: u16 = 4;

pub(crate) struct Pdu {
    pub(super) version: u8,
    pub(super) kind: u8,
    /// A session, an error code or flags, by kind.
    pub(super) field: u16,
    pub(super) body: Vec<u8>,
}

impl Pdu {
    pub(crate) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> Result<Self> {
        let closed = |error: std::io::Error| match error.kind() {
            std::io::ErrorKind::UnexpectedEof => anyhow!("it closed the connection"),
            _ => error.into(),
        };
        let header = stream.read_u64().await.map_err(closed)?;
        let ([version, kind, high, low, ..], len) = (header.to_be_bytes(), header as u32);
        ensure!((8..=MAX_PDU_LEN).contains(&len), "it does not speak RTR");
        let mut body = vec![0; len as usize - 8];
        stream.read_exact(&mut body).await.map_err(closed)?;
        Ok(Self { version, kind, field: u16::from_be_bytes([high, low]), body })
    }

    pub(crate) fn roa(&self) -> Option<(Roa, bool)> {
        let (&[flags, len, max_len, _], rest) = self.body.split_first_chunk()?;
        let (address, &origin) = rest.split_last_chunk()?;
        let address = match self.kind {
            IPV4_PREFIX => <[u8; 4]>::try_from(address).ok()?.into(),
            _ => <[u8; 16]>::try_from(address).ok()?.into(),
        };
        let prefix =
            IpNet::new(address, len).ok().filter(|prefix| (len..=prefix.max_prefix_len()).contains(&max_len))?;
        Some((Roa { prefix: prefix.trunc(), max_len, origin: Asn(u32::from_be_bytes(origin)) }, flags & 1 != 0))
    }

    /// No providers is a withdrawal. The draft has moved the flags from the body into the header, and caches of both kinds
    /// say version 2; but only in the early form does a PDU with a clear header have more than a customer.
    pub(crate) fn aspa(&self) -> Option<((Asn, u8), BTreeSet<Asn>)> {
        let (announced, family, asns) = match (self.field >> 8 & 1, &self.body[..]) {
            (0, &[flags, family, _, _, ref asns @ ..]) if !asns.is_empty() => (flags & 1 != 0, family & 1, asns),
            (flag, asns) => (flag != 0, 0, asns),
        };
        let ([customer, providers @ ..], []) = asns.as_chunks::<4>() else { return None };
        let asn = |octets: &[u8; 4]| Asn(u32::from_be_bytes(*octets));
        let providers = providers.iter().map(asn).chain([Asn(0)]).filter(|_| announced);
        Some(((asn(customer), family), providers.collect()))
    }

    pub(crate) fn error_text(&self) -> Option<String> {
        let mut body = &self.body[..];
        let quoted = body.try_get_u32().ok()? as usize;
        Some(String::from_utf8_lossy(body.get(quoted..)?.get(4..)?).chars().take(200).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_the_aspa_pdu_are_read() {
        let read = |field, words: &[u32]| {
            let body = words.iter().flat_map(|word| word.to_be_bytes()).collect();
            Pdu { version: 2, kind: ASPA, field, body }.aspa().map(|(key, providers)| (key.0.0, providers.len()))
        };
        assert_eq!([read(0x100, &[7, 8, 9]), read(0, &[0x0100_0002, 7, 8, 9])], [Some((7, 3)); 2]);
        assert_eq!([read(0, &[7]), read(0, &[0, 7])], [Some((7, 0)); 2]);
        assert_eq!(read(0x100, &[]), None);
    }
}
