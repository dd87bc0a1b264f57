//! Decodes UPDATE messages.

use bytes::Bytes;

use crate::attribute::{self, Decoded, Reset};
use crate::reader::Reader;
use crate::{
    AttributeCode, AttributeFault, Attributes, Codec, ErrorKind, Family, Handling, Malformed, NextHop, NlriList,
    Notification, RawAttribute,
};

/// Destinations that are reached by one next hop.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Announcement {
    /// The next hop; `None` in a family that [is not known](Family::is_known).
    pub next_hop: Option<NextHop>,
    /// The destinations.
    pub nlri: NlriList,
}

/// A received UPDATE. Apply `withdrawn` before `announced`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// What is withdrawn, and what was announced with a fault that has it treated as withdrawn.
    pub withdrawn: Vec<NlriList>,
    /// The attributes of all that is announced.
    pub attributes: Attributes,
    /// What is announced.
    pub announced: Vec<Announcement>,
    /// The family whose initial routes are now all sent (RFC 4724 §2).
    pub end_of_rib: Option<Family>,
    /// The faults that were dealt with short of ending the session. RFC 7606 §6 wants them logged.
    pub faults: Vec<AttributeFault>,
}

impl From<Reset<'_>> for Notification {
    fn from(Reset(kind, attribute): Reset<'_>) -> Self {
        let mut data = Vec::new();
        // An attribute too long to quote is left out.
        let _ = attribute.map(|attribute| attribute.write(&mut data));
        Self::new(kind, data)
    }
}

impl Update {
    pub(crate) fn decode(body: &Bytes, codec: &Codec) -> Result<Self, Notification> {
        let mut reader = Reader(body);
        let (Ok(withdrawn), Ok(block)) = (reader.long_field(), reader.long_field()) else {
            return Err(ErrorKind::MALFORMED_ATTRIBUTE_LIST.into());
        };
        let classic = reader.0;
        let list = |family, nlri| NlriList::parse(family, codec.has_path_ids(family), body.slice_ref(nlri));
        let classic_list = |nlri| list(Family::IPV4_UNICAST, nlri).map_err(|_| ErrorKind::INVALID_NETWORK_FIELD);
        let broken = |attribute| Reset(ErrorKind::OPTIONAL_ATTRIBUTE_ERROR, Some(attribute)); // RFC 4760 §7

        let mut decoded = attribute::decode(block, codec)?;
        let mut update = Self::default();
        if !withdrawn.is_empty() {
            update.withdrawn.push(classic_list(withdrawn)?);
        } else if classic.is_empty() && block.is_empty() {
            update.end_of_rib = Some(Family::IPV4_UNICAST);
        }
        if let Some(unreach) = decoded.unreach {
            let mut reader = Reader(unreach.value);
            let family = reader.family().map_err(|_| broken(unreach))?;
            if !reader.is_empty() {
                update.withdrawn.push(list(family, reader.0).map_err(|_| broken(unreach))?);
            } else if decoded.count == 1 && withdrawn.is_empty() && classic.is_empty() {
                update.end_of_rib = Some(family);
            }
        }
        if classic.is_empty() {
            decoded.faults.retain(|fault| fault.code != AttributeCode::NEXT_HOP); // RFC 4760 §3: ignored
        } else {
            let next_hop = decoded.next_hop.map(|address| NextHop::new(address.into()));
            if next_hop.is_none() {
                decoded.missing(AttributeCode::NEXT_HOP);
            }
            update.announced.reserve_exact(1);
            update.announced.push(Announcement { next_hop, nlri: classic_list(classic)? });
        }
        if let Some(reach) = decoded.reach {
            let (family, next_hop, nlri) = split_reach(reach).map_err(|_| broken(reach))?;
            if !nlri.is_empty() {
                update.announced.push(Announcement { next_hop, nlri: list(family, nlri).map_err(|_| broken(reach))? });
            }
        }
        update.settle(decoded)
    }

    /// Takes the attributes, or the consequences of their faults.
    fn settle(mut self, mut decoded: Decoded<'_>) -> Result<Self, Notification> {
        if !self.announced.is_empty() {
            for mandatory in [AttributeCode::ORIGIN, AttributeCode::AS_PATH] {
                if decoded.attributes.get(mandatory).is_none() {
                    decoded.missing(mandatory);
                }
            }
        }
        self.faults = decoded.faults;
        if self.faults.iter().any(|fault| fault.handling == Handling::TreatAsWithdraw) {
            if self.announced.is_empty() {
                // RFC 7606 §5.2: the fault may have hidden the prefixes.
                return Err(ErrorKind::MALFORMED_ATTRIBUTE_LIST.into());
            }
            self.withdrawn.extend(self.announced.drain(..).map(|announcement| announcement.nlri));
            return Ok(self);
        }
        self.attributes = decoded.attributes;
        if !self.announced.iter().any(|announcement| announcement.nlri.family().is_tunnel()) {
            self.attributes.remove(AttributeCode::SAFI_SPECIFIC);
        }
        if !self.announced.iter().all(|announcement| announcement.nlri.family() == Family::LINK_STATE) {
            self.attributes.remove(AttributeCode::LINK_STATE); // RFC 7752 §3.3
        }
        Ok(self)
    }
}

impl Decoded<'_> {
    fn missing(&mut self, code: AttributeCode) {
        self.fault(code, Malformed("missing"), Handling::TreatAsWithdraw); // RFC 7606 §3 d
    }
}

/// The family, next hop and NLRI of MP_REACH_NLRI.
pub(crate) fn split_reach(reach: RawAttribute<'_>) -> Result<(Family, Option<NextHop>, &[u8]), Malformed> {
    let mut reader = Reader(reach.value);
    let (family, field, _reserved) = (reader.family()?, reader.short_field()?, reader.u8()?);
    let next_hop = family.is_known().then(|| NextHop::decode(field)).transpose()?;
    if family == Family::IPV6_UNICAST && field.len() == 4 {
        return Err(Malformed("an IPv6 route has an IPv4 next hop"));
    }
    Ok((family, next_hop, reader.0))
}
