//! The one table that describes every attribute: its flags, its shape, and what a malformed one costs.

use std::fmt;

use super::Handling::{self, AttributeDiscard, TreatAsWithdraw};
use crate::reader::Reader;
use crate::{AsPath, Malformed, link_state, tunnel};

pub(crate) const OPTIONAL: u8 = 0x80;
pub(super) const TRANSITIVE: u8 = 0x40;
pub(super) const PARTIAL: u8 = 0x20;
pub(crate) const EXTENDED_LENGTH: u8 = 0x10;
const WELL_KNOWN: u8 = TRANSITIVE;
const PASSED_ON: u8 = OPTIONAL | TRANSITIVE;

/// The type code of a path attribute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AttributeCode(pub u8);

pub(super) struct Spec {
    name: &'static str,
    /// The Optional and Transitive bits.
    pub(super) flags: u8,
    pub(super) shape: Shape,
    pub(super) malformed: Handling,
}

macro_rules! attributes {
    ($($code:literal $name:ident $rfc:literal: $flags:expr, $shape:expr, $malformed:expr;)*) => {
        impl AttributeCode {
            $(#[doc = concat!("Type ", $code, ", ", $rfc, ".")] pub const $name: Self = Self($code);)*

            pub(super) fn spec(self) -> Option<&'static Spec> {
                use Shape::*;
                match self.0 {
                    $($code => Some(&Spec {
                        name: stringify!($name), flags: $flags, shape: $shape, malformed: $malformed
                    }),)*
                    _ => None,
                }
            }
        }
    };
}

// The last column is from RFC 7606 §7, or from the attribute's own RFC where that is younger.
attributes! {
    1 ORIGIN "RFC 4271": WELL_KNOWN, Origin, TreatAsWithdraw;
    2 AS_PATH "RFC 4271": WELL_KNOWN, Path(Width::Negotiated), TreatAsWithdraw;
    3 NEXT_HOP "RFC 4271": WELL_KNOWN, Exactly(4), TreatAsWithdraw;
    4 MULTI_EXIT_DISC "RFC 4271": OPTIONAL, Exactly(4), TreatAsWithdraw;
    5 LOCAL_PREF "RFC 4271": WELL_KNOWN, Exactly(4), TreatAsWithdraw;
    6 ATOMIC_AGGREGATE "RFC 4271": WELL_KNOWN, Exactly(0), AttributeDiscard;
    7 AGGREGATOR "RFC 4271": PASSED_ON, Aggregator(Width::Negotiated), AttributeDiscard;
    8 COMMUNITIES "RFC 1997": PASSED_ON, ListOf(4), TreatAsWithdraw;
    9 ORIGINATOR_ID "RFC 4456": OPTIONAL, Exactly(4), TreatAsWithdraw;
    10 CLUSTER_LIST "RFC 4456": OPTIONAL, ListOf(4), TreatAsWithdraw;
    14 MP_REACH_NLRI "RFC 4760": OPTIONAL, Nlri, TreatAsWithdraw;
    15 MP_UNREACH_NLRI "RFC 4760": OPTIONAL, Nlri, TreatAsWithdraw;
    16 EXTENDED_COMMUNITIES "RFC 4360": PASSED_ON, ListOf(8), TreatAsWithdraw;
    17 AS4_PATH "RFC 6793": PASSED_ON, Path(Width::Four), AttributeDiscard;
    18 AS4_AGGREGATOR "RFC 6793": PASSED_ON, Aggregator(Width::Four), AttributeDiscard;
    19 SAFI_SPECIFIC "draft-kapoor-nalawade-idr-bgp-ssa": PASSED_ON, SafiSpecific, AttributeDiscard;
    23 TUNNEL_ENCAPSULATION "RFC 9012": PASSED_ON, Tunnels, TreatAsWithdraw;
    25 IPV6_EXTENDED_COMMUNITIES "RFC 5701": PASSED_ON, ListOf(20), TreatAsWithdraw;
    29 LINK_STATE "RFC 7752": OPTIONAL, LinkState, AttributeDiscard;
    32 LARGE_COMMUNITIES "RFC 8092": PASSED_ON, ListOf(12), TreatAsWithdraw;
    35 ONLY_TO_CUSTOMER "RFC 9234": PASSED_ON, Exactly(4), TreatAsWithdraw;
}

impl AttributeCode {
    /// Whether this crate knows the attribute. Others are kept only when transitive, and marked partial.
    pub fn is_known(self) -> bool {
        self.spec().is_some()
    }

    pub(crate) fn flags(self) -> u8 {
        self.spec().map_or(PASSED_ON, |spec| spec.flags)
    }
}

impl fmt::Display for AttributeCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.spec() {
            Some(spec) => f.write_str(spec.name),
            None => write!(f, "attribute {}", self.0),
        }
    }
}

/// The width of the AS numbers in an attribute.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Width {
    Negotiated,
    Four,
}

pub(super) enum Shape {
    Origin,
    Exactly(usize),
    /// One or more entries of this length.
    ListOf(usize),
    Path(Width),
    Aggregator(Width),
    /// Checked with the prefixes, whose faults end the session.
    Nlri,
    SafiSpecific,
    Tunnels,
    LinkState,
}

impl Shape {
    pub(super) fn check(&self, value: &[u8], four_octet_as: bool) -> Result<(), Malformed> {
        const LENGTH: &str = "wrong length";
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(Malformed(otherwise)) };
        let is_four = |width| four_octet_as || width == Width::Four;
        match *self {
            Self::Origin => require(matches!(value, [0..=2]), "not one of the three origins"),
            Self::Exactly(len) => require(value.len() == len, LENGTH),
            Self::ListOf(len) => require(!value.is_empty() && value.len().is_multiple_of(len), LENGTH),
            Self::Path(width) => {
                require(width == Width::Negotiated || !value.is_empty(), LENGTH)?; // RFC 6793 §6
                AsPath::parse(value, is_four(width)).map(drop)
            }
            Self::Aggregator(width) => {
                require(value.len() == if is_four(width) { 8 } else { 6 }, LENGTH)?;
                require(Reader(value).asn(is_four(width))?.0 != 0, "contains AS 0") // RFC 7607 §2
            }
            Self::Nlri => Ok(()),
            Self::SafiSpecific => tunnel::SafiTunnel::decode_all(value).map(drop),
            Self::LinkState => link_state::Properties::decode(value).map(drop),
            Self::Tunnels => require(!tunnel::Tunnel::decode_all(value)?.is_empty(), "holds no valid tunnel"),
        }
    }
}
