//! Checks received attributes against the table and brings them into canonical form (RFC 7606).

use std::fmt;
use std::net::Ipv4Addr;

use super::table::{OPTIONAL, PARTIAL, TRANSITIVE};
use super::two_octet::OldSpeaker;
use super::{AttributeCode as Code, Attributes, RawAttribute};
use crate::reader::Reader;
use crate::{Codec, ErrorKind, ExtendedCommunity, LargeCommunity, Malformed, Peering, TooLong};

/// What a malformed attribute costs short of the session (RFC 7606 §2), the milder first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Handling {
    /// The attribute is dropped and the routes stand.
    AttributeDiscard,
    /// The routes of the UPDATE count as withdrawn.
    TreatAsWithdraw,
}

/// A malformed or missing attribute, and what was done about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct AttributeFault {
    /// The attribute.
    pub code: Code,
    /// What is wrong with it.
    pub cause: Malformed,
    /// What was done.
    pub handling: Handling,
}

impl fmt::Display for AttributeFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let handling = match self.handling {
            Handling::AttributeDiscard => "attribute discarded",
            Handling::TreatAsWithdraw => "treated as withdrawn",
        };
        write!(f, "{}: {} ({handling})", self.code, self.cause)
    }
}

/// A fault that ends the session, with the attribute to quote in the NOTIFICATION.
pub(crate) struct Reset<'a>(pub(crate) ErrorKind, pub(crate) Option<RawAttribute<'a>>);

#[derive(Default)]
pub(crate) struct Decoded<'a> {
    pub(crate) attributes: Attributes,
    pub(crate) next_hop: Option<Ipv4Addr>,
    pub(crate) reach: Option<RawAttribute<'a>>,
    pub(crate) unreach: Option<RawAttribute<'a>>,
    pub(crate) faults: Vec<AttributeFault>,
    /// How many attributes there were, kept or not.
    pub(crate) count: usize,
    old: OldSpeaker<'a>,
    highest: u8,
}

pub(crate) fn decode<'a>(block: &'a [u8], codec: &Codec) -> Result<Decoded<'a>, Reset<'a>> {
    let mut decoded = Decoded::default();
    decoded.attributes.0.reserve_exact(block.len());
    let mut seen = [false; 256];
    let mut reader = Reader(block);
    while !reader.is_empty() {
        let code = Code(reader.0.get(1).copied().unwrap_or(0));
        let carries_nlri = matches!(code, Code::MP_REACH_NLRI | Code::MP_UNREACH_NLRI);
        let repeated = std::mem::replace(&mut seen[usize::from(code.0)], true);
        decoded.count += 1;
        match RawAttribute::read(&mut reader) {
            // §3 j and §3 g: routes cannot be treated as withdrawn when it is not known which they are.
            Err(_) if carries_nlri => return Err(Reset(ErrorKind::MALFORMED_ATTRIBUTE_LIST, None)),
            Ok(_) if carries_nlri && repeated => return Err(Reset(ErrorKind::MALFORMED_ATTRIBUTE_LIST, None)),
            Err(_) => {
                decoded.fault(code, Malformed("runs past the end of the attributes"), Handling::TreatAsWithdraw); // §4
                break;
            }
            Ok(_) if repeated => decoded.fault(code, Malformed("repeated"), Handling::AttributeDiscard),
            Ok(raw) => decoded.admit(raw, codec)?,
        }
    }
    if !codec.four_octet_as && decoded.old.widen(&mut decoded.attributes).is_err() {
        decoded.fault(Code::AS_PATH, Malformed("too long with four-octet AS numbers"), Handling::TreatAsWithdraw);
    }
    if seen[usize::from(Code::LARGE_COMMUNITIES.0)] {
        remove_repeated_large_communities(&mut decoded.attributes);
    }
    if seen[usize::from(Code::TUNNEL_ENCAPSULATION.0)] {
        decoded.attributes.drop_malformed_tunnels();
    }
    if !codec.tunnels && seen[usize::from(Code::EXTENDED_COMMUNITIES.0)] {
        decoded.attributes.retain_communities(|community: &ExtendedCommunity| community.encapsulation().is_none());
    }
    Ok(decoded)
}

/// RFC 8092 §3.
fn remove_repeated_large_communities(attributes: &mut Attributes) {
    if !attributes.communities::<LargeCommunity>().is_sorted_by(|a, b| a < b) {
        let mut seen = std::collections::BTreeSet::new();
        let distinct: Vec<LargeCommunity> = attributes.communities().filter(|large| seen.insert(*large)).collect();
        attributes.set_communities(&distinct).expect("fewer communities fit where more did");
    }
}

impl<'a> Decoded<'a> {
    pub(crate) fn fault(&mut self, code: Code, cause: Malformed, handling: Handling) {
        // One fault an attribute is enough, and it bounds the list.
        if !self.faults.iter().any(|known| known.code == code && known.handling >= handling) {
            self.faults.push(AttributeFault { code, cause, handling });
        }
    }

    fn admit(&mut self, raw: RawAttribute<'a>, codec: &Codec) -> Result<(), Reset<'a>> {
        let Some(spec) = raw.code.spec() else {
            return match (raw.flags & OPTIONAL != 0, raw.flags & TRANSITIVE != 0) {
                (false, _) => Err(Reset(ErrorKind::UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE, Some(raw))),
                (true, false) => Ok(()),
                (true, true) => self.keep(RawAttribute { flags: OPTIONAL | TRANSITIVE | PARTIAL, ..raw }),
            };
        };
        let unwanted = match raw.code {
            Code::LOCAL_PREF => codec.peering == Peering::External,
            Code::ORIGINATOR_ID | Code::CLUSTER_LIST => codec.peering != Peering::Internal,
            Code::AS4_PATH | Code::AS4_AGGREGATOR => codec.four_octet_as, // RFC 6793 §4.1
            Code::TUNNEL_ENCAPSULATION => !codec.tunnels,
            _ => false,
        };
        if unwanted {
            return Ok(());
        }
        if raw.flags & (OPTIONAL | TRANSITIVE) != spec.flags {
            if matches!(raw.code, Code::MP_REACH_NLRI | Code::MP_UNREACH_NLRI) {
                return Err(Reset(ErrorKind::ATTRIBUTE_FLAGS_ERROR, Some(raw))); // §5.3
            }
            self.fault(raw.code, Malformed("wrong flags"), spec.malformed); // §3 c, §3 f
            return Ok(());
        }
        if let Err(cause) = spec.shape.check(raw.value, codec.four_octet_as) {
            self.fault(raw.code, cause, spec.malformed);
            return Ok(());
        }
        let partial = if spec.flags == OPTIONAL | TRANSITIVE { raw.flags & PARTIAL } else { 0 };
        match raw.code {
            Code::NEXT_HOP => self.next_hop = Reader(raw.value).ipv4().ok(),
            Code::MP_REACH_NLRI => self.reach = Some(raw),
            Code::MP_UNREACH_NLRI => self.unreach = Some(raw),
            Code::AS4_PATH => self.old.as4_path = Some(raw.value),
            Code::AS4_AGGREGATOR => self.old.as4_aggregator = Some(raw.value),
            _ => return self.keep(RawAttribute { flags: spec.flags | partial, ..raw }),
        }
        Ok(())
    }

    fn keep(&mut self, raw: RawAttribute<'a>) -> Result<(), Reset<'a>> {
        let in_order = raw.code.0 > self.highest;
        self.highest = self.highest.max(raw.code.0);
        let kept = if in_order { raw.write(&mut self.attributes.0) } else { self.attributes.insert(raw) };
        kept.map_err(|TooLong| Reset(ErrorKind::ATTRIBUTE_LENGTH_ERROR, Some(raw)))
    }
}
