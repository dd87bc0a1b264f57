//! Whether a route goes to a neighbor, and what it looks like when it does (RFC 4271 §5.1, §9.2; RFC 4456).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use bgp_wire::{
    Asn, AttributeCode, Attributes, Codec, Community, CommunityKind, ExtendedCommunity, Family, Ipv6ExtendedCommunity,
    NextHop, Role, TooLong,
};
use ipnet::IpNet;

use crate::decision::DEFAULT_LOCAL_PREF;
use crate::policy::{Draft, NextHopAction, Policy, Ruling, Trace, Unattested};
use crate::rib::Store;
use crate::routes::Standing;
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
    /// It is sent a default route, whatever the table and the policy say.
    pub default_route: bool,
    /// The session is about to go down, and the neighbor should turn elsewhere (RFC 8326).
    pub draining: bool,
    /// It knows what to do with routes that are kept as a last resort (RFC 9494).
    pub long_lived: bool,
    pub exterior: Exterior,
}

/// What is done to a route as it leaves the AS.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Exterior {
    /// Ours.
    pub role: Option<Role>,
    /// An AS that we pretend to be.
    pub local_as: Option<Asn>,
    /// An AS, the neighbor's, that is replaced by ours wherever a path has it.
    pub overridden_as: Option<Asn>,
    pub remove_private_as: bool,
}

/// Why a route does not go to a neighbor.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Withheld {
    Policy(Ruling),
    OwnRoute,
    Internal,
    Steering,
    Monitored,
    OnlyToCustomer,
    Summarised(IpNet),
    DefaultReplaced,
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
            Self::Monitored => f.write_str("it is another router's, known only by BMP"),
            Self::OnlyToCustomer => f.write_str("it is marked Only-to-Customer"),
            Self::Summarised(prefix) => write!(f, "the aggregate {prefix} stands for it"),
            Self::DefaultReplaced => f.write_str("this neighbor is sent our own default route instead"),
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
    offer: Option<Arc<[bgp_wire::tunnel::Tunnel]>>,
    pub(crate) default_route: bool,
    draining: bool,
    long_lived: bool,
    exterior: Exterior,
    /// Aggregates whose longer prefixes are left out.
    summaries: Vec<IpNet>,
    pub(crate) codec: Codec,
    pub(crate) policy: Arc<Policy>,
}

impl Rules {
    pub(crate) fn new(store: &Store, family: Family, relation: Relation, export: &Export) -> Self {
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
            cluster_id: store.settings.cluster_id,
            offer: store.offer.clone().filter(|_| relation.is_internal()),
            default_route: export.default_route,
            draining: export.draining,
            long_lived: export.long_lived,
            exterior: export.exterior,
            summaries: store
                .settings
                .aggregates
                .iter()
                .filter(|it| it.summary_only && relation.is_external())
                .map(|it| it.prefix)
                .collect(),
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

    /// RFC 7947 §2.3: one client's policy against the best path must not hide the others from it.
    pub(crate) fn takes_next_best(&self) -> bool {
        self.relation == Relation::ServerClient && self.paths.is_none()
    }

    #[inline]
    pub(crate) fn summary_of(&self, prefix: IpNet) -> Option<IpNet> {
        self.summaries.iter().copied().find(|summary| *summary != prefix && summary.contains(&prefix))
    }

    pub(crate) fn takes_best_few(&self) -> bool {
        matches!(self.paths, Some(SendPaths::Best(_)))
    }

    /// The route as it is sent, and the room that it leaves for NLRI.
    pub(crate) fn rewrite(
        &self,
        settings: &Settings,
        prefix: IpNet,
        held: &Held<'_>,
        trace: &mut Trace,
    ) -> Result<(Rewritten, usize), Withheld> {
        self.check(held)?;
        let mut draft = Draft::new(held.attributes, held.hop.map(|hop| hop.next_hop));
        if held.standing != Standing::Default {
            let ruling = self.policy.run(prefix, &mut draft, &Unattested, trace);
            ruling.accepts().then_some(()).ok_or(Withheld::Policy(ruling))?;
        }
        let next_hop = self.next_hop(held, draft.next_hop);
        let (keeps_med, mut attributes) =
            (draft.med_set || held.source.relation == Relation::Local, draft.attributes.into_owned());
        if self.draining {
            attributes.add_communities(&[Community::GRACEFUL_SHUTDOWN])?;
            attributes.set_local_pref(0);
        }
        if !self.relation.is_ibgp() {
            attributes.remove(AttributeCode::ORIGINATOR_ID);
            attributes.remove(AttributeCode::CLUSTER_LIST);
        }
        if self.relation.is_external() {
            self.leave_the_as(&mut attributes, held, keeps_med, settings)?;
        } else if attributes.local_pref().is_none() {
            attributes.set_local_pref(DEFAULT_LOCAL_PREF);
        }
        if self.relation == Relation::Member {
            attributes.prepend_member(settings.asn)?;
        } else if self.reflects(held) {
            attributes.set_originator_id(held.attributes.originator_id().unwrap_or(held.source.router_id));
            attributes.prepend_cluster(self.cluster_id)?;
        }
        if let Some(offer) = &self.offer {
            crate::border::offer(offer, &mut attributes, held.source, held.from_customer)?;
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

    fn serves(&self, held: &Held<'_>) -> bool {
        (self.relation, held.source.relation) == (Relation::ServerClient, Relation::ServerClient)
    }

    fn reflects(&self, held: &Held<'_>) -> bool {
        self.relation.is_ibgp() && held.source.relation.is_ibgp()
    }

    /// What the protocol forbids. It looks at the route that we hold, so export policy can add a community for the
    /// neighbor to obey.
    fn check(&self, held: &Held<'_>) -> Result<(), Withheld> {
        let forbids = |community: &Community| match *community {
            Community::NO_EXPORT => self.relation.is_external(), // RFC 1997
            Community::NO_EXPORT_SUBCONFED => !self.relation.is_ibgp(),
            Community::LLGR_STALE => !self.long_lived, // RFC 9494 §4.3
            other => other == Community::NO_ADVERTISE,
        };
        let upward = matches!(self.exterior.role, Some(Role::Customer | Role::Peer | Role::RouteServerClient));
        Err(match held.source.relation {
            Relation::Monitored => Withheld::Monitored,
            _ if held.standing == Standing::Steering && self.relation.is_external() => Withheld::Steering,
            Relation::Internal if self.relation == Relation::Internal => Withheld::Internal,
            _ if upward && held.attributes.only_to_customer().is_some() => Withheld::OnlyToCustomer, // RFC 9234 §5
            _ => return held.attributes.communities().find(forbids).map_or(Ok(()), |it| Err(Withheld::Community(it))),
        })
    }

    /// `None` is our own.
    fn next_hop(&self, held: &Held<'_>, by_policy: Option<NextHopAction>) -> Option<NextHop> {
        let carried = |hop: &NextHop| {
            !hop.address().is_unspecified()
                && (Family::unicast(hop.address()) == self.family || self.codec.extended_next_hop)
        };
        let received = held.hop.map(|hop| hop.next_hop).filter(carried);
        // A link-local address means nothing on another link (RFC 2545 §3).
        let passed_on = received.map(|hop| NextHop::new(hop.address())).filter(|hop| !is_link_local(hop.address()));
        // Steering onto another border's link must name that link, or that border would send its traffic here.
        let elsewhere =
            self.reflects(held) || (held.standing == Standing::Steering && held.hop.is_some_and(|hop| !hop.direct));
        match by_policy {
            Some(NextHopAction::Address(address)) => Some(NextHop::new(address)),
            Some(NextHopAction::Own) => None,
            Some(NextHopAction::Unchanged) => passed_on,
            None if (self.relation.is_external() && !self.serves(held)) || (self.next_hop_self && !elsewhere) => None,
            None => passed_on,
        }
    }

    fn leave_the_as(
        &self,
        attributes: &mut Attributes,
        held: &Held<'_>,
        keeps_med: bool,
        settings: &Settings,
    ) -> Result<(), TooLong> {
        let Exterior { role, local_as, overridden_as, remove_private_as } = self.exterior;
        let ours = local_as.unwrap_or(settings.public_asn());
        attributes.remove(AttributeCode::LOCAL_PREF);
        if matches!(role, Some(Role::Provider | Role::Peer | Role::RouteServer))
            && attributes.only_to_customer().is_none()
        {
            attributes.set_only_to_customer(ours); // RFC 9234 §5
        }
        // RFC 7947 §2.2: between its clients, a route server changes nothing.
        if self.serves(held) {
            return Ok(());
        }
        if !keeps_med {
            attributes.remove(AttributeCode::MULTI_EXIT_DISC); // RFC 4271 §5.1.4
        }
        drop_non_transitive(attributes, held.attributes, ExtendedCommunity::is_transitive);
        drop_non_transitive(attributes, held.attributes, Ipv6ExtendedCommunity::is_transitive);
        let outside = |segment: &bgp_wire::Segment<'_>| !segment.kind().is_confederation(); // RFC 5065 §4.1
        if overridden_as.is_some() || remove_private_as || !attributes.as_path().segments().all(|it| outside(&it)) {
            // Our own AS stays even if private: policy may have prepended it.
            let shown = |asn: Asn| match asn {
                _ if Some(asn) == overridden_as => Some(ours),
                _ => Some(asn).filter(|asn| *asn == ours || !(remove_private_as && asn.is_private())),
            };
            let segments = attributes.as_path().segments().filter(outside);
            let segments: Vec<(_, Vec<_>)> =
                segments.map(|it| (it.kind(), it.asns().filter_map(shown).collect())).collect();
            attributes.set_as_path(segments)?;
        }
        attributes.prepend(&[ours])
    }
}

/// A route as the RIB has it.
pub(crate) struct Held<'a> {
    pub(crate) source: &'a Source,
    pub(crate) attributes: &'a Attributes,
    pub(crate) hop: Option<Hop>,
    pub(crate) standing: Standing,
    pub(crate) from_customer: bool,
}

impl Export {
    /// An IPv4 route goes with our IPv6 address where the neighbor takes that (RFC 8950).
    pub(crate) fn own_next_hop(&self, family: Family) -> Option<NextHop> {
        let of = |family| self.own_next_hops.iter().copied().find(|own| Family::unicast(own.address()) == family);
        of(Family::IPV6_UNICAST).filter(|_| self.codec.extended_next_hop).or(of(family))
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// RFC 4360 §6. What export policy added is meant for this neighbor, and stays.
fn drop_non_transitive<C: CommunityKind>(attributes: &mut Attributes, held: &Attributes, is_transitive: fn(C) -> bool) {
    let mut local: Vec<C> = held.communities().filter(|&community| !is_transitive(community)).collect();
    if !local.is_empty() {
        local.sort_unstable();
        attributes.retain_communities(|community| local.binary_search(community).is_err());
    }
}
