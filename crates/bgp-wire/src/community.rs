//! The four kinds of community, and their usual spellings.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::{AttributeCode, ParseError};

pub(crate) mod sealed {
    /// How a community lies in its attribute.
    pub trait Layout: Sized {
        const CODE: crate::AttributeCode;
        const LEN: usize;
        fn read(octets: &[u8]) -> Option<Self>;
        fn write(&self, out: &mut Vec<u8>);
    }
}

/// Any of the four kinds of community, for [`Attributes::communities`](crate::Attributes::communities).
pub trait CommunityKind: sealed::Layout + Copy + Ord + fmt::Debug + fmt::Display + FromStr<Err = ParseError> {}

macro_rules! community_kind {
    ($kind:ty, $code:ident, $len:literal, $from_octets:expr, $to_octets:expr) => {
        impl CommunityKind for $kind {}

        impl sealed::Layout for $kind {
            const CODE: AttributeCode = AttributeCode::$code;
            const LEN: usize = $len;

            fn read(octets: &[u8]) -> Option<Self> {
                <[u8; $len]>::try_from(octets).ok().map($from_octets).map(Self)
            }

            fn write(&self, out: &mut Vec<u8>) {
                out.extend($to_octets(self.0));
            }
        }
    };
}

community_kind!(Community, COMMUNITIES, 4, u32::from_be_bytes, u32::to_be_bytes);
community_kind!(ExtendedCommunity, EXTENDED_COMMUNITIES, 8, std::convert::identity, std::convert::identity);
community_kind!(Ipv6ExtendedCommunity, IPV6_EXTENDED_COMMUNITIES, 20, std::convert::identity, std::convert::identity);
community_kind!(LargeCommunity, LARGE_COMMUNITIES, 12, words, |w: [u32; 3]| w.into_iter().flat_map(u32::to_be_bytes));

fn words(octets: [u8; 12]) -> [u32; 3] {
    std::array::from_fn(|word| u32::from_be_bytes(std::array::from_fn(|octet| octets[4 * word + octet])))
}

/// A community (RFC 1997), written `64500:1` or by its well-known name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Community(pub u32);

impl Community {
    /// The route's neighbor is about to go down (RFC 8326).
    pub const GRACEFUL_SHUTDOWN: Self = Self(0xffff_0000);
    /// The route is kept from a neighbor that has been gone for long (RFC 9494).
    pub const LLGR_STALE: Self = Self(0xffff_0006);
    /// The route must not be kept so (RFC 9494).
    pub const NO_LLGR: Self = Self(0xffff_0007);
    /// Traffic to the prefix is to be dropped (RFC 7999).
    pub const BLACKHOLE: Self = Self(0xffff_029a);
    /// Not to be advertised outside the AS or confederation.
    pub const NO_EXPORT: Self = Self(0xffff_ff01);
    /// Not to be advertised at all.
    pub const NO_ADVERTISE: Self = Self(0xffff_ff02);
    /// Not to be advertised outside the AS, even within a confederation.
    pub const NO_EXPORT_SUBCONFED: Self = Self(0xffff_ff03);

    const NAMES: [(Self, &'static str); 8] = [
        (Self::LLGR_STALE, "llgr-stale"),
        (Self::NO_LLGR, "no-llgr"),
        (Self::GRACEFUL_SHUTDOWN, "graceful-shutdown"),
        (Self::BLACKHOLE, "blackhole"),
        (Self::NO_EXPORT, "no-export"),
        (Self::NO_ADVERTISE, "no-advertise"),
        (Self::NO_EXPORT_SUBCONFED, "no-export-subconfed"),
        (Self(0xffff_ff04), "no-peer"),
    ];

    /// The well-known name, if there is one. [`Display`](fmt::Display) always prints numbers.
    pub fn name(self) -> Option<&'static str> {
        Self::NAMES.iter().find(|(known, _)| *known == self).map(|(_, name)| *name)
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0 >> 16, self.0 & 0xffff)
    }
}

impl FromStr for Community {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let name = text.to_ascii_lowercase().replace('_', "-");
        let named = Self::NAMES.iter().find(|(_, known)| *known == name).map(|(community, _)| *community);
        let numbered = || {
            let (high, low) = text.split_once(':')?;
            Some(Self(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?)))
        };
        named.or_else(numbered).ok_or_else(|| {
            ParseError::new(text, "a community, such as \"64500:1\" (each part at most 65535) or \"no-export\"")
        })
    }
}

/// A large community (RFC 8092), written `64500:1:2`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LargeCommunity(pub [u32; 3]);

impl fmt::Display for LargeCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.0[0], self.0[1], self.0[2])
    }
}

impl FromStr for LargeCommunity {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parts: Option<Vec<u32>> = text.split(':').map(|part| part.parse().ok()).collect();
        let words = parts.and_then(|parts| parts.try_into().ok());
        words.map(Self).ok_or_else(|| ParseError::new(text, "a large community, such as \"64500:1:2\""))
    }
}

/// The sub-types that have a spelling: route target and route origin (RFC 4360 §4, §5).
const SUBTYPES: [(u8, &str); 2] = [(2, "rt"), (3, "ro")];
const NON_TRANSITIVE: u8 = 0x40;
const LINK_BANDWIDTH: u8 = 4;

fn subtype_name(subtype: u8) -> Option<&'static str> {
    SUBTYPES.iter().find(|(code, _)| *code == subtype).map(|(_, name)| *name)
}

/// Splits `rt:GLOBAL:LOCAL`.
fn split_subtype(text: &str) -> Option<(u8, &str, &str)> {
    let (name, rest) = text.split_once(':')?;
    let (global, local) = rest.rsplit_once(':')?;
    Some((SUBTYPES.iter().find(|(_, known)| *known == name)?.0, global, local))
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digits = text.strip_prefix("0x").filter(|digits| digits.len() == 2 * N)?;
    let nibbles: Vec<u8> = digits.chars().map(|digit| digit.to_digit(16).map(|n| n as u8)).collect::<Option<_>>()?;
    Some(std::array::from_fn(|i| nibbles[2 * i] << 4 | nibbles[2 * i + 1]))
}

fn write_hex(f: &mut fmt::Formatter<'_>, octets: &[u8]) -> fmt::Result {
    f.write_str("0x")?;
    octets.iter().try_for_each(|octet| write!(f, "{octet:02x}"))
}

/// An extended community (RFC 4360, 5668).
///
/// Route targets and origins are written `rt:64500:1`, `ro:192.0.2.1:1` or `rt:4200000000:1`; an `L` after a small AS
/// number asks for the four-octet form. Any other is `0x` and sixteen hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtendedCommunity(pub [u8; 8]);

impl ExtendedCommunity {
    /// Whether it may cross into another AS.
    pub fn is_transitive(self) -> bool {
        self.0[0] & NON_TRANSITIVE == 0
    }

    /// The non-transitive link-bandwidth community (draft-ietf-idr-link-bandwidth).
    pub fn for_link_bandwidth(asn: crate::Asn, bytes_per_second: f32) -> Self {
        let ([high, low], [a, b, c, d]) = (asn.to_two_octets(), bytes_per_second.to_be_bytes());
        Self([NON_TRANSITIVE, LINK_BANDWIDTH, high, low, a, b, c, d])
    }

    /// Bytes per second, if this is a link-bandwidth community, transitive or not.
    pub fn link_bandwidth(self) -> Option<f32> {
        let [0 | NON_TRANSITIVE, LINK_BANDWIDTH, _, _, rate @ ..] = self.0 else { return None };
        Some(f32::from_be_bytes(rate))
    }

    fn parse_spelt(text: &str) -> Option<Self> {
        let (subtype, global, local) = split_subtype(text)?;
        let (kind, value) = if let Ok(asn) = global.parse::<u16>() {
            (0, u64::from(asn) << 32 | u64::from(local.parse::<u32>().ok()?))
        } else {
            let (kind, global) = match global.parse::<Ipv4Addr>() {
                Ok(address) => (1, address.to_bits()),
                Err(_) => (2, global.strip_suffix('L').unwrap_or(global).parse().ok()?),
            };
            (kind, u64::from(global) << 16 | u64::from(local.parse::<u16>().ok()?))
        };
        Some(Self((kind << 56 | u64::from(subtype) << 48 | value).to_be_bytes()))
    }
}

impl fmt::Display for ExtendedCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = u64::from_be_bytes(self.0);
        let (global, local) = ((bits >> 16) as u32, bits as u16);
        match (self.0[0], subtype_name(self.0[1])) {
            (0, Some(name)) => write!(f, "{name}:{}:{}", (bits >> 32) as u16, bits as u32),
            (1, Some(name)) => write!(f, "{name}:{}:{local}", Ipv4Addr::from_bits(global)),
            (2, Some(name)) => write!(f, "{name}:{global}{}:{local}", if global >> 16 == 0 { "L" } else { "" }),
            _ => write_hex(f, &self.0),
        }
    }
}

impl FromStr for ExtendedCommunity {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        from_hex(text).map(Self).or_else(|| Self::parse_spelt(text)).ok_or_else(|| {
            ParseError::new(text, "an extended community, such as \"rt:64500:1\" or \"0x\" and 16 hex digits")
        })
    }
}

/// An IPv6 address specific extended community (RFC 5701), written `rt:[2001:db8::1]:1` or as `0x` and 40 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ipv6ExtendedCommunity(pub [u8; 20]);

impl Ipv6ExtendedCommunity {
    /// Whether it may cross into another AS.
    pub fn is_transitive(self) -> bool {
        self.0[0] & NON_TRANSITIVE == 0
    }

    fn parse_spelt(text: &str) -> Option<Self> {
        let (subtype, global, local) = split_subtype(text)?;
        let address: Ipv6Addr = global.strip_prefix('[')?.strip_suffix(']')?.parse().ok()?;
        let octets = [&[0, subtype][..], &address.octets(), &local.parse::<u16>().ok()?.to_be_bytes()].concat();
        octets.try_into().ok().map(Self)
    }
}

impl fmt::Display for Ipv6ExtendedCommunity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kind, subtype, address @ .., high, low] = self.0;
        match (kind, subtype_name(subtype)) {
            (0, Some(name)) => write!(f, "{name}:[{}]:{}", Ipv6Addr::from(address), u16::from_be_bytes([high, low])),
            _ => write_hex(f, &self.0),
        }
    }
}

impl FromStr for Ipv6ExtendedCommunity {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        from_hex(text)
            .map(Self)
            .or_else(|| Self::parse_spelt(text))
            .ok_or_else(|| ParseError::new(text, "an IPv6 extended community, such as \"rt:[2001:db8::1]:1\""))
    }
}
