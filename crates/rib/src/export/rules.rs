//! Whether a route goes to a neighbor, and what it looks like when it does (RFC 4271 §5.1, §9.2; RFC 4456).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use bgp_wire::{
    AttributeCode, Attributes, Codec, Community, CommunityKind, ExtendedCommunity, Family, Ipv6ExtendedCommunity,
    NextHop, TooLong,
};
use ipnet::IpNet;

use crate::decision::DEFAULT_LOCAL_PREF;
use crate::policy::{Draft, NextHopAction, Policy, Ruling, Trace};
use crate::table::Unit;
use crate::{Hop, Relation, Settings, Source};

/// How many paths of a prefix a neighbor that negotiated Add-Path is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendPaths {
    /// The best so many of those that export allows.
    Best(u32),
    All,
}

/// How a neighbor is sent routes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Export {
    pub policy: Arc<Policy>,
    pub families: Vec<Family>,
    pub codec: Codec,
    pub paths: SendPaths,
    pub next_hop_self: bool,
    /// Our end of the session, in each family where we have an address.
    pub own_next_hops: Vec<NextHop>,
}

/// Why a route does not go to a neighbor.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Withheld {
    Policy(Ruling),
    OwnRoute,
    Internal,
    Steering,
    Community(Community),
    NoOwnAddress,
    TooLong,
}

impl fmt::Display for Withheld {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(ruling) => ruling.fmt(f),
            Self::OwnRoute => f.write_str("it came from this neighbor"),
            Self::Internal => f.write_str("it came over iBGP, and neither neighbor is a route reflector client"),
            Self::Steering => f.write_str("steering never leaves the AS"),
            Self::Community(community) => write!(f, "it carries {}", community.name().unwrap_or_default()),
            Self::NoOwnAddress => {
                f.write_str("the session's interface has no address of this family to be the next hop")
            }
            Self::TooLong => f.write_str("its attributes do not fit in an UPDATE"),
        }
    }
}

impl From<TooLong> for Withheld {
    fn from(_: TooLong) -> Self {
        Self::TooLong
    }
}

/// A route as a neighbor gets it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Rewritten {
    pub(crate) attributes: Attributes,
    /// `None` is our end of each session, so that neighbors on different links can share the route.
    pub(crate) next_hop: Option<NextHop>,
}

/// All that decides what a neighbor is sent in one family.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Rules {
    pub(crate) family: Family,
    relation: Relation,
    /// `None` without Add-Path.
    pub(crate) paths: Option<SendPaths>,
    next_hop_self: bool,
    /// A stand-in as long as the real one.
    own_next_hop: Option<NextHop>,
    cluster_id: Ipv4Addr,
    pub(crate) codec: Codec,
    pub(crate) policy: Arc<Policy>,
}

impl Rules {
    pub(crate) fn new(settings: &Settings, family: Family, relation: Relation, export: &Export) -> Self {
        let own_next_hop = export.own_next_hop(family).map(|own| match own.address() {
            IpAddr::V4(_) => NextHop::new(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(_) => NextHop::with_link_local(Ipv6Addr::LOCALHOST, Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1)),
        });
        Self {
            family,
            relation,
            paths: export.codec.has_path_ids(family).then_some(export.paths),
            next_hop_self: export.next_hop_self,
            own_next_hop,
            cluster_id: settings.cluster_id,
            codec: export.codec.clone(),
            policy: export.policy.clone(),
        }
    }

    pub(crate) fn unit(&self) -> Unit {
        if self.paths.is_some() { Unit::Path } else { Unit::Prefix }
    }

    pub(crate) fn is_internal(&self) -> bool {
        self.relation.is_internal()
    }

    pub(crate) fn takes_best_few(&self) -> bool {
        matches!(self.paths, Some(SendPaths::Best(_)))
    }

    /// The route as it is sent, and the room that it leaves for NLRI.
    pub(crate) fn rewrite(
        &self,
        settings: &Settings,
        prefix: IpNet,
        source: &Source,
        (held, hop): (&Attributes, Option<Hop>),
        trace: &mut Trace,
    ) -> Result<(Rewritten, usize), Withheld> {
        let external = !self.relation.is_internal();
        let reflected = !external && source.relation.is_internal();
        if reflected && source.relation != Relation::Client && self.relation != Relation::Client {
            return Err(Withheld::Internal);
        }
        // RFC 1997. This looks at the route that we hold, so export policy can add these for the neighbor to obey.
        let forbids = |community: &Community| match *community {
            Community::NO_EXPORT | Community::NO_EXPORT_SUBCONFED => external,
            other => other == Community::NO_ADVERTISE,
        };
        if let Some(community) = held.communities().find(forbids) {
            return Err(Withheld::Community(community));
        }
        let next_hop = hop.map(|hop| hop.next_hop);
        let mut draft = Draft::new(held, next_hop);
        let ruling = self.policy.run(prefix, &mut draft, trace);
        if !ruling.accepts() {
            return Err(Withheld::Policy(ruling));
        }

        // A link-local address means nothing on another link (RFC 2545 §3).
        let passed_on = next_hop.map(|hop| NextHop::new(hop.address())).filter(|hop| !is_link_local(hop.address()));
        // Steering onto another border's link must name that link, or the border would send its traffic here.
        let steers_elsewhere =
            source.relation == Relation::Local && hop.is_some_and(|hop| !hop.direct) && settings.marker.is_on(held);
        let next_hop = match draft.next_hop {
            Some(NextHopAction::Address(address)) => Some(NextHop::new(address)),
            Some(NextHopAction::Own) => None,
            None if external || (self.next_hop_self && !reflected && !steers_elsewhere) => None,
            None | Some(NextHopAction::Unchanged) => passed_on,
        };
        let mut attributes = draft.attributes.into_owned();
        if external {
            if !draft.med_set && source.relation != Relation::Local {
                attributes.remove(AttributeCode::MULTI_EXIT_DISC); // RFC 4271 §5.1.4
            }
            leave_the_as(&mut attributes, held, settings)?;
        } else if attributes.local_pref().is_none() {
            attributes.set_local_pref(DEFAULT_LOCAL_PREF);
        }
        if reflected {
            attributes.set_originator_id(held.originator_id().unwrap_or(source.router_id));
            attributes.prepend_cluster(self.cluster_id)?;
        }
        if !self.codec.tunnels {
            // RFC 9012 §11.
            attributes.remove(AttributeCode::TUNNEL_ENCAPSULATION);
            attributes.retain_communities(|community: &ExtendedCommunity| community.encapsulation().is_none());
        }
        let sized_hop = next_hop.or(self.own_next_hop).ok_or(Withheld::NoOwnAddress)?;
        let room = self.codec.nlri_room(self.family, &attributes, &sized_hop);
        Ok((Rewritten { attributes, next_hop }, room))
    }
}

impl Export {
    pub(crate) fn own_next_hop(&self, family: Family) -> Option<NextHop> {
        self.own_next_hops.iter().copied().find(|own| Family::unicast(own.address()) == family)
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn leave_the_as(attributes: &mut Attributes, held: &Attributes, settings: &Settings) -> Result<(), TooLong> {
    for internal in [AttributeCode::LOCAL_PREF, AttributeCode::ORIGINATOR_ID, AttributeCode::CLUSTER_LIST] {
        attributes.remove(internal);
    }
    drop_non_transitive(attributes, held, ExtendedCommunity::is_transitive);
    drop_non_transitive(attributes, held, Ipv6ExtendedCommunity::is_transitive);
    if attributes.as_path().segments().any(|segment| segment.kind().is_confederation()) {
        let outside = attributes.as_path().segments().filter(|segment| !segment.kind().is_confederation());
        let outside: Vec<(_, Vec<_>)> = outside.map(|segment| (segment.kind(), segment.asns().collect())).collect();
        attributes.set_as_path(outside)?; // RFC 5065 §4.1
    }
    attributes.prepend(&[settings.asn])
}

/// RFC 4360 §6. What export policy added is meant for this neighbor, and stays.
fn drop_non_transitive<C: CommunityKind>(attributes: &mut Attributes, held: &Attributes, is_transitive: fn(C) -> bool) {
    let mut local: Vec<C> = held.communities().filter(|&community| !is_transitive(community)).collect();
    if !local.is_empty() {
        local.sort_unstable();
        attributes.retain_communities(|community| local.binary_search(community).is_err());
    }
}
