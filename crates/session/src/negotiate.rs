//! What we offer in an OPEN, and what the two OPENs agree on.

use std::net::Ipv4Addr;
use std::time::Duration;

use bgp_wire::{AddPath, Asn, Capability, Codec, ErrorKind, Family, Notification, Open, Peering, Role};

use crate::{PeerRestart, Reason, Restart, Restarted};

/// RFC 9687 §6: the send hold time is by default the greater of this and twice the hold time.
const LEAST_SEND_HOLD_TIME: Duration = Duration::from_secs(8 * 60);

const IPV4_OVER_IPV6: (Family, u16) = (Family::IPV4_UNICAST, Family::IPV6_UNICAST.afi);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub local_asn: Asn,
    pub router_id: Ipv4Addr,
    /// Or [`Config::ANY_EXTERNAL`].
    pub peer_asn: Asn,
    pub peering: Peering,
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
    pub extended_next_hop: bool,
    /// Ours.
    pub role: Option<Role>,
    /// RFC 9234 §4.2: a neighbor that names no role is refused.
    pub require_role: bool,
    pub restart: Option<Restart>,
}

/// The terms of a session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Negotiated {
    pub asn: Asn,
    pub router_id: Ipv4Addr,
    /// Zero turns off keepalives and both hold timers.
    pub hold_time: Duration,
    pub families: Vec<Family>,
    pub route_refresh: bool,
    pub enhanced_route_refresh: bool,
    pub restart: Option<PeerRestart>,
    /// Ours and the peer's.
    pub opens: [Open; 2],
    pub receive: Codec,
    pub send: Codec,
}

impl Config {
    /// As `peer_asn`: any AS but our own. No speaker has this number (RFC 7607).
    pub const ANY_EXTERNAL: Asn = Asn(0);

    /// How long output may make no progress before the session is given up.
    pub fn send_hold_time(&self, negotiated: &Negotiated) -> Option<Duration> {
        let default = LEAST_SEND_HOLD_TIME.max(2 * negotiated.hold_time);
        (!negotiated.hold_time.is_zero()).then(|| self.send_hold_time.unwrap_or(default))
    }

    /// Whether a session under one can go on under the other.
    pub fn has_terms_of(&self, other: &Self) -> bool {
        let terms = |it: &Self| (it.open(Restarted::default()), it.peer_asn, it.peering, it.tunnels, it.require_role);
        terms(self) == terms(other)
    }

    pub(crate) fn open(&self, restarted: Restarted) -> Open {
        let mut capabilities: Vec<_> = self.families.iter().copied().map(Capability::Multiprotocol).collect();
        capabilities.extend([Capability::RouteRefresh, Capability::EnhancedRouteRefresh]);
        capabilities.extend(self.extended_next_hop.then(|| Capability::ExtendedNextHop(vec![IPV4_OVER_IPV6])));
        capabilities.extend(self.role.map(Capability::Role));
        capabilities.extend(self.restart.iter().flat_map(|restart| restart.capabilities(&self.families, restarted)));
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
        if self.peer_asn == Self::ANY_EXTERNAL {
            if [Self::ANY_EXTERNAL, self.local_asn].contains(&theirs.asn) {
                let detail = format!("the neighbor is AS {}, but an external one is configured", theirs.asn);
                return Err(Reason::explained(ErrorKind::BAD_PEER_AS, detail));
            }
        } else if theirs.asn != self.peer_asn {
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
        self.check_role(theirs)?;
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
            codec.peering = self.peering;
            codec.extended_next_hop = receiver
                .capabilities
                .iter()
                .any(|it| matches!(it, Capability::ExtendedNextHop(pairs) if pairs.contains(&IPV4_OVER_IPV6)));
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
        send.extended_next_hop &= receive.extended_next_hop;
        Ok(Negotiated {
            asn: theirs.asn,
            router_id: theirs.router_id,
            enhanced_route_refresh: both(|capability| *capability == Capability::EnhancedRouteRefresh),
            restart: self.restart.filter(|_| !ours.capabilities.is_empty()).and_then(|restart| restart.meet(theirs)),
            opens: [ours.clone(), theirs.clone()],
            hold_time: Duration::from_secs(ours.hold_time.min(theirs.hold_time).into()),
            route_refresh: theirs.capabilities.contains(&Capability::RouteRefresh),
            families,
            receive,
            send,
        })
    }

    /// RFC 9234 §4.2.
    fn check_role(&self, theirs: &Open) -> Result<(), Reason> {
        let Some(ours) = self.role else { return Ok(()) };
        let expected = Capability::Role(ours.counterpart());
        let mut named = theirs.capabilities.iter().filter(|capability| capability.code() == expected.code()).peekable();
        let found = match (named.peek().is_some(), named.find(|capability| **capability != expected)) {
            (_, Some(Capability::Role(role))) => format!("says it is a {role}"),
            (_, Some(_)) => "has an unknown role".to_owned(),
            (false, None) if self.require_role => "names no role".to_owned(),
            (_, None) => return Ok(()),
        };
        Err(Reason::explained(
            ErrorKind::ROLE_MISMATCH,
            format!("the neighbor {found}, and should be a {}", ours.counterpart()),
        ))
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
