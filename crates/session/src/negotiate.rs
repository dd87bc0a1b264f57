//! What we offer in an OPEN, and what the two OPENs agree on.

use std::net::Ipv4Addr;
use std::time::Duration;

use bgp_wire::{AddPath, Asn, Capability, Codec, ErrorKind, Family, Notification, Open, Peering};

use crate::Reason;

/// RFC 9687 §6: the send hold time is by default the greater of this and twice the hold time.
const LEAST_SEND_HOLD_TIME: Duration = Duration::from_secs(8 * 60);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub local_asn: Asn,
    pub router_id: Ipv4Addr,
    pub peer_asn: Asn,
    /// Seconds: 0, or at least 3.
    pub hold_time: u16,
    pub send_hold_time: Option<Duration>,
    pub connect_retry: Duration,
    pub passive: bool,
    pub families: Vec<Family>,
    pub add_path_receive: bool,
    pub add_path_send: bool,
    pub four_octet_as: bool,
    pub extended_messages: bool,
    /// Whether tunnel attributes are taken from this peer.
    pub tunnels: bool,
}

/// The terms of a session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Negotiated {
    pub router_id: Ipv4Addr,
    /// Zero turns off keepalives and both hold timers.
    pub hold_time: Duration,
    pub families: Vec<Family>,
    pub route_refresh: bool,
    pub receive: Codec,
    pub send: Codec,
}

impl Config {
    /// How long output may make no progress before the session is given up.
    pub fn send_hold_time(&self, negotiated: &Negotiated) -> Option<Duration> {
        let default = LEAST_SEND_HOLD_TIME.max(2 * negotiated.hold_time);
        (!negotiated.hold_time.is_zero()).then(|| self.send_hold_time.unwrap_or(default))
    }

    /// Whether a session under one can go on under the other.
    pub fn has_terms_of(&self, other: &Self) -> bool {
        (self.open(), self.peer_asn, self.tunnels) == (other.open(), other.peer_asn, other.tunnels)
    }

    pub(crate) fn open(&self) -> Open {
        let mut capabilities: Vec<_> = self.families.iter().copied().map(Capability::Multiprotocol).collect();
        capabilities.push(Capability::RouteRefresh);
        capabilities.extend(self.extended_messages.then_some(Capability::ExtendedMessages));
        capabilities.extend(self.four_octet_as.then_some(Capability::FourOctetAs(self.local_asn)));
        if self.add_path_receive || self.add_path_send {
            let offer = |&family| AddPath { family, receive: self.add_path_receive, send: self.add_path_send };
            capabilities.push(Capability::AddPath(self.families.iter().map(offer).collect()));
        }
        Open::new(self.local_asn, self.hold_time, self.router_id, capabilities)
    }

    /// Checks the peer's OPEN (RFC 4271 §6.2) and meets it with the one we sent.
    pub(crate) fn negotiate(&self, ours: &Open, theirs: &Open) -> Result<Negotiated, Reason> {
        let internal = self.peer_asn == self.local_asn;
        if theirs.asn != self.peer_asn {
            let detail = format!("the neighbor is AS {}, but AS {} is configured", theirs.asn, self.peer_asn);
            return Err(Reason::explained(ErrorKind::BAD_PEER_AS, detail));
        }
        // RFC 6286 §2.2: an external peer may have our identifier.
        if theirs.router_id.is_unspecified() || (internal && theirs.router_id == self.router_id) {
            let detail = format!("the neighbor's router ID is {}", theirs.router_id);
            return Err(Reason::explained(ErrorKind::BAD_BGP_IDENTIFIER, detail));
        }
        if matches!(theirs.hold_time, 1 | 2) {
            let detail = format!("the neighbor proposes {}s, and the least is 3s", theirs.hold_time);
            return Err(Reason::explained(ErrorKind::UNACCEPTABLE_HOLD_TIME, detail));
        }
        let (offered, wanted) = (families(theirs), families(ours));
        let shared = |family: &Family| offered.contains(family) && wanted.contains(family);
        let families: Vec<_> = self.families.iter().copied().filter(shared).collect();
        if families.is_empty() {
            return Err(self.no_shared_family(&offered));
        }

        let both = |has: fn(&Capability) -> bool| [ours, theirs].iter().all(|open| open.capabilities.iter().any(has));
        let codec = |sender: &Open, receiver: &Open| {
            let mut codec = Codec::default();
            codec.four_octet_as = both(|capability| matches!(capability, Capability::FourOctetAs(_)));
            codec.extended_messages = receiver.capabilities.contains(&Capability::ExtendedMessages);
            codec.peering = if internal { Peering::Internal } else { Peering::External };
            codec.tunnels = self.tunnels;
            codec.add_path = families.clone();
            codec.add_path.retain(|&family| {
                add_path(sender, family).any(|offer| offer.send)
                    && add_path(receiver, family).any(|offer| offer.receive)
            });
            codec
        };
        let (receive, mut send) = (codec(theirs, ours), codec(ours, theirs));
        send.extended_messages &= receive.extended_messages;
        Ok(Negotiated {
            router_id: theirs.router_id,
            hold_time: Duration::from_secs(ours.hold_time.min(theirs.hold_time).into()),
            route_refresh: theirs.capabilities.contains(&Capability::RouteRefresh),
            families,
            receive,
            send,
        })
    }

    /// RFC 5492 §5: the data lists the capabilities that the peer lacks.
    fn no_shared_family(&self, offered: &[Family]) -> Reason {
        let mut data = Vec::new();
        for &family in &self.families {
            Capability::Multiprotocol(family).encode(&mut data).expect("four octets fit a capability");
        }
        let names = |families: &[Family]| families.iter().map(Family::to_string).collect::<Vec<_>>().join(", ");
        let detail = format!("the neighbor offers {}, but {} is configured", names(offered), names(&self.families));
        Reason::explained(Notification::new(ErrorKind::UNSUPPORTED_CAPABILITY, data), detail)
    }
}

/// A speaker that names no family has IPv4 unicast.
fn families(open: &Open) -> Vec<Family> {
    let named = open.capabilities.iter().filter_map(|capability| match capability {
        Capability::Multiprotocol(family) => Some(*family),
        _ => None,
    });
    Some(named.collect::<Vec<_>>()).filter(|named| !named.is_empty()).unwrap_or(vec![Family::IPV4_UNICAST])
}

fn add_path(open: &Open, family: Family) -> impl Iterator<Item = &AddPath> {
    let offers = open.capabilities.iter().flat_map(|capability| match capability {
        Capability::AddPath(offers) => &offers[..],
        _ => &[],
    });
    offers.filter(move |offer| offer.family == family)
}
