//! Capabilities (RFC 5492).

use crate::reader::Reader;
use crate::{Asn, Family, Malformed, TooLong};

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_MESSAGES: u8 = 6;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;

/// A speaker's Add-Path offer for one family (RFC 7911 §4).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AddPath {
    /// The family.
    pub family: Family,
    /// The speaker can receive several paths.
    pub receive: bool,
    /// The speaker would send several paths.
    pub send: bool,
}

/// A capability of an OPEN.
///
/// A capability that is `Other` today may get a variant of its own later. [`Capability::code`] and
/// [`Capability::value`] read any of them the same way in every release.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capability {
    /// RFC 4760.
    Multiprotocol(Family),
    /// RFC 2918.
    RouteRefresh,
    /// RFC 8654.
    ExtendedMessages,
    /// RFC 6793.
    FourOctetAs(Asn),
    /// RFC 7911.
    AddPath(Vec<AddPath>),
    /// One that this crate does not interpret.
    Other {
        /// The capability code.
        code: u8,
        /// The value.
        value: Vec<u8>,
    },
}

impl Capability {
    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (code, value) = (reader.u8()?, reader.short_field()?);
        let other = || Self::Other { code, value: value.to_vec() };
        match (code, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => {
                Ok(Self::Multiprotocol(Family { afi: u16::from_be_bytes([high, low]), safi }))
            }
            (FOUR_OCTET_AS, [_, _, _, _]) => Reader(value).asn(true).map(Self::FourOctetAs),
            (MULTIPROTOCOL | FOUR_OCTET_AS, _) => Err(Malformed("a capability has the wrong length")),
            (ROUTE_REFRESH, []) => Ok(Self::RouteRefresh),
            (EXTENDED_MESSAGES, []) => Ok(Self::ExtendedMessages),
            // RFC 7911 §4: with any other mode the capability is not understood, and so ignored.
            (ADD_PATH, _) => Ok(value.chunks(4).map(add_path).collect::<Option<_>>().map_or_else(other, Self::AddPath)),
            _ => Ok(other()),
        }
    }

    /// The capability code.
    pub fn code(&self) -> u8 {
        match self {
            Self::Multiprotocol(_) => MULTIPROTOCOL,
            Self::RouteRefresh => ROUTE_REFRESH,
            Self::ExtendedMessages => EXTENDED_MESSAGES,
            Self::FourOctetAs(_) => FOUR_OCTET_AS,
            Self::AddPath(_) => ADD_PATH,
            Self::Other { code, .. } => *code,
        }
    }

    /// The value in wire form.
    pub fn value(&self) -> Vec<u8> {
        let entry = |family: Family, third, fourth| family.afi.to_be_bytes().into_iter().chain([third, fourth]);
        match self {
            Self::Multiprotocol(family) => entry(*family, 0, family.safi).collect(),
            Self::RouteRefresh | Self::ExtendedMessages => Vec::new(),
            Self::FourOctetAs(asn) => asn.0.to_be_bytes().to_vec(),
            Self::AddPath(offers) => offers
                .iter()
                .flat_map(|offer| {
                    entry(offer.family, offer.family.safi, u8::from(offer.send) << 1 | u8::from(offer.receive))
                })
                .collect(),
            Self::Other { value, .. } => value.clone(),
        }
    }

    /// Appends the code, length and value.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let value = self.value();
        out.extend([self.code(), value.len().try_into().map_err(|_| TooLong)?]);
        out.extend(value);
        Ok(())
    }
}

fn add_path(entry: &[u8]) -> Option<AddPath> {
    let mut reader = Reader(entry);
    let (family, mode) = (reader.family().ok()?, reader.u8().ok()?);
    (1..=3).contains(&mode).then_some(AddPath { family, receive: mode & 1 != 0, send: mode & 2 != 0 })
}
