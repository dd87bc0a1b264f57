//! Capabilities (RFC 5492).

use crate::reader::Reader;
use crate::{Asn, Family, Malformed, TooLong};

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGES: u8 = 6;
const ROLE: u8 = 9;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const ENHANCED_ROUTE_REFRESH: u8 = 70;
const LONG_LIVED: u8 = 71;

const RESTARTING: u16 = 0x8000;
const GRACEFUL_NOTIFICATION: u16 = 0x4000;
const FORWARDING: u8 = 0x80;

/// What a speaker is to its neighbor (RFC 9234 §3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// It sells transit.
    Provider = 0,
    /// It is a route server.
    RouteServer = 1,
    /// It is a route server's client.
    RouteServerClient = 2,
    /// It buys transit.
    Customer = 3,
    /// It is a lateral peer.
    Peer = 4,
}

impl Role {
    const ALL: [Self; 5] = [Self::Provider, Self::RouteServer, Self::RouteServerClient, Self::Customer, Self::Peer];

    /// The role that the other end must have.
    pub fn counterpart(self) -> Self {
        [Self::Customer, Self::RouteServerClient, Self::RouteServer, Self::Provider, Self::Peer][self as usize]
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(["provider", "rs", "rs-client", "customer", "peer"][*self as usize])
    }
}

/// The Graceful Restart capability (RFC 4724 §3, RFC 8538 §2).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GracefulRestart {
    /// The R bit: the speaker has just restarted, and nobody should wait for its End-of-RIB.
    pub restarting: bool,
    /// The N bit: routes are kept after a NOTIFICATION too, unless it is a Hard Reset.
    pub notification: bool,
    /// How long the speaker may take to come back, in seconds up to 4095.
    pub time: u16,
    /// The families whose routes are to be kept, each with whether forwarding went on through the last restart.
    pub families: Vec<(Family, bool)>,
}

/// One family of the Long-Lived Graceful Restart capability (RFC 9494 §3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LongLived {
    /// The family.
    pub family: Family,
    /// Whether its state was kept through the last restart.
    pub forwarding: bool,
    /// How long its routes may be kept past the restart time, in seconds below 2^24.
    pub stale_time: u32,
}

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
    /// RFC 8950: families, each with an AFI that its next hops may have.
    ExtendedNextHop(Vec<(Family, u16)>),
    /// RFC 9234.
    Role(Role),
    /// RFC 4724.
    GracefulRestart(GracefulRestart),
    /// RFC 7313.
    EnhancedRouteRefresh,
    /// RFC 9494.
    LongLived(Vec<LongLived>),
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
            (ADD_PATH, _) => Ok(entries(value, add_path).map_or_else(other, Self::AddPath)),
            (EXTENDED_NEXT_HOP, _) => Ok(entries(value, extended_next_hop).map_or_else(other, Self::ExtendedNextHop)),
            (ROLE, &[role]) => Ok(Role::ALL.get(usize::from(role)).copied().map_or_else(other, Self::Role)),
            (GRACEFUL_RESTART, _) => Ok(graceful_restart(value).map_or_else(other, Self::GracefulRestart)),
            (ENHANCED_ROUTE_REFRESH, []) => Ok(Self::EnhancedRouteRefresh),
            (LONG_LIVED, _) => Ok(entries(value, long_lived).map_or_else(other, Self::LongLived)),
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
            Self::ExtendedNextHop(_) => EXTENDED_NEXT_HOP,
            Self::Role(_) => ROLE,
            Self::GracefulRestart(_) => GRACEFUL_RESTART,
            Self::EnhancedRouteRefresh => ENHANCED_ROUTE_REFRESH,
            Self::LongLived(_) => LONG_LIVED,
            Self::Other { code, .. } => *code,
        }
    }

    /// The value in wire form.
    pub fn value(&self) -> Vec<u8> {
        let entry = |family: Family, third, fourth| family.afi.to_be_bytes().into_iter().chain([third, fourth]);
        let flagged = |family: Family, forwarding: bool| entry(family, family.safi, FORWARDING * u8::from(forwarding));
        match self {
            Self::Multiprotocol(family) => entry(*family, 0, family.safi).collect(),
            Self::RouteRefresh | Self::ExtendedMessages | Self::EnhancedRouteRefresh => Vec::new(),
            Self::ExtendedNextHop(pairs) => {
                pairs.iter().flat_map(|&(family, afi)| entry(family, 0, family.safi).chain(afi.to_be_bytes())).collect()
            }
            Self::Role(role) => vec![*role as u8],
            Self::GracefulRestart(restart) => {
                let flags = RESTARTING * u16::from(restart.restarting)
                    + GRACEFUL_NOTIFICATION * u16::from(restart.notification);
                let families = restart.families.iter().flat_map(|&(family, kept)| flagged(family, kept));
                (flags | restart.time.min(0xfff)).to_be_bytes().into_iter().chain(families).collect()
            }
            Self::LongLived(families) => {
                let time = |each: &LongLived| each.stale_time.min(0xff_ffff).to_be_bytes().into_iter().skip(1);
                families.iter().flat_map(|each| flagged(each.family, each.forwarding).chain(time(each))).collect()
            }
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

/// A value that is a list, unless some entry is malformed.
fn entries<T>(value: &[u8], entry: fn(&mut Reader<'_>) -> Result<T, Malformed>) -> Option<Vec<T>> {
    let mut reader = Reader(value);
    std::iter::from_fn(|| (!reader.is_empty()).then(|| entry(&mut reader).ok())).collect()
}

fn add_path(reader: &mut Reader<'_>) -> Result<AddPath, Malformed> {
    match (reader.family()?, reader.u8()?) {
        (family, mode @ 1..=3) => Ok(AddPath { family, receive: mode & 1 != 0, send: mode & 2 != 0 }),
        _ => Err(Malformed("unknown Add-Path mode")),
    }
}

fn extended_next_hop(reader: &mut Reader<'_>) -> Result<(Family, u16), Malformed> {
    let (afi, safi) = (reader.u16()?, reader.u16()?.try_into().map_err(|_| Malformed("unknown SAFI"))?);
    Ok((Family { afi, safi }, reader.u16()?))
}

fn flagged_family(reader: &mut Reader<'_>) -> Result<(Family, bool), Malformed> {
    Ok((reader.family()?, reader.u8()? & FORWARDING != 0))
}

fn graceful_restart(value: &[u8]) -> Option<GracefulRestart> {
    let mut reader = Reader(value);
    let (head, families) = (reader.u16().ok()?, entries(reader.0, flagged_family)?);
    let (restarting, notification) = (head & RESTARTING != 0, head & GRACEFUL_NOTIFICATION != 0);
    Some(GracefulRestart { restarting, notification, time: head & 0xfff, families })
}

fn long_lived(reader: &mut Reader<'_>) -> Result<LongLived, Malformed> {
    let ((family, forwarding), [high, middle, low]) = (flagged_family(reader)?, reader.array()?);
    Ok(LongLived { family, forwarding, stale_time: u32::from_be_bytes([0, high, middle, low]) })
}
