//! What a received route goes through before it may be chosen: the protocol's checks, then the operator's policy.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use bgp_wire::{Asn, AttributeCode, Attributes, Community, ExtendedCommunity, Family, NextHop, Role, TooLong};
use ipnet::IpNet;

use crate::next_hops::{Hop, Resolver};
use crate::policy::{Attested, Draft, Memo, NextHopAction, Policy, Ruling, Trace};
use crate::rib::Store;
use crate::routes::{RouteId, Routes, Standing};
use crate::source::SourceState;
use crate::{Damping, Relation, SourceId, Tally, Validity};

/// How a source's routes are taken in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Import {
    pub policy: Arc<Policy>,
    /// RFC 9774 has routes with an AS_SET treated as withdrawn unless the operator says otherwise.
    pub allow_as_sets: bool,
    /// How often our own AS may be in a path.
    pub allow_own_as: u8,
    /// An AS that we pretend to be on this session, and that counts as our own too.
    pub local_as: Option<Asn>,
    /// The path must start with the neighbor's AS.
    pub check_first_as: bool,
    /// Ours.
    pub role: Option<Role>,
    pub limit: Option<PrefixLimit>,
    pub damping: Option<Damping>,
    /// The session is about to go down, so its routes are a last resort (RFC 8326).
    pub draining: bool,
    pub heed_bandwidth: bool,
    /// IPv4 routes may have IPv6 next hops (RFC 8950).
    pub extended_next_hop: bool,
    /// Our end of the session, which no route may have as its next hop.
    pub local_address: Option<IpAddr>,
    /// See [`Hop`].
    pub scope: Option<u32>,
    pub direct: bool,
}

impl Import {
    /// With no check that is up to the operator.
    pub fn with_policy(policy: Arc<Policy>) -> Self {
        Self {
            policy,
            allow_as_sets: false,
            allow_own_as: 0,
            local_as: None,
            check_first_as: false,
            role: None,
            limit: None,
            damping: None,
            draining: false,
            heed_bandwidth: false,
            extended_next_hop: true,
            local_address: None,
            scope: None,
            direct: false,
        }
    }

    fn hop(&self, next_hop: NextHop) -> Hop {
        Hop { scope: self.scope.filter(|_| next_hop.address().is_ipv6()), direct: self.direct, ..Hop::new(next_hop) }
    }
}

/// The most paths that a source may have in each family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PrefixLimit {
    pub limit: u32,
    pub tally: Tally,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LimitExceeded {
    pub family: Family,
    pub limit: u32,
}

/// Why a route was accepted or rejected.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Policy(Ruling),
    AsLoop,
    AsSet,
    ConfederationSegment,
    OwnOriginatorId,
    ClusterLoop,
    InvalidNextHop,
    MulticastPrefix,
    FirstAs,
    Leak,
    Steering,
    TooLong,
}

impl Verdict {
    pub fn accepts(&self) -> bool {
        matches!(self, Self::Policy(ruling) if ruling.accepts())
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = match self {
            Self::Policy(ruling) => return ruling.fmt(f),
            Self::AsLoop => "the AS path contains our own AS",
            Self::AsSet => "the AS path contains an AS_SET, and allow-as-sets is off",
            Self::ConfederationSegment => "the AS path contains a confederation segment",
            Self::OwnOriginatorId => "ORIGINATOR_ID is our own router ID",
            Self::ClusterLoop => "CLUSTER_LIST contains our own cluster ID",
            Self::InvalidNextHop => "the next hop is ours, or no host of the prefix's family can have it",
            Self::FirstAs => "the AS path does not start with the neighbor's AS",
            Self::Steering => "it is a steering route, and no path",
            Self::Leak => "it is marked Only-to-Customer, so this neighbor has leaked it",
            Self::TooLong => "it has no room for a community that it must be given",
            Self::MulticastPrefix => "the prefix is a multicast one",
        };
        write!(f, "rejected: {cause}")
    }
}

/// Imports one received route for any number of prefixes, running the policy only when its answer could differ.
pub(crate) struct Importer<'a> {
    source: SourceId,
    attributes: Cow<'a, Attributes>,
    /// `None` for a route of our own.
    next_hop: Option<NextHop>,
    /// Its neighbor has been gone for longer than the restart time (RFC 9494).
    demoted: bool,
    /// Holds a reference to each of its routes until [`Importer::finish`].
    outcomes: Memo<RouteId>,
}

/// A received route in its surroundings.
pub(crate) struct Received<'a> {
    store: &'a Store,
    state: &'a SourceState,
    attributes: &'a Attributes,
}

impl<'a> Importer<'a> {
    pub(crate) fn new(source: SourceId, attributes: Cow<'a, Attributes>, next_hop: Option<NextHop>) -> Self {
        Self { source, attributes, next_hop, demoted: false, outcomes: Memo::default() }
    }

    /// Starts over from a route in the store.
    pub(crate) fn again(source: SourceId, route: RouteId, demoted: bool, routes: &Routes) -> Self {
        let received = routes.received(route);
        let next_hop = routes.hop(received).map(|hop| hop.next_hop);
        Self { demoted, ..Self::new(source, Cow::Owned(received.attributes.clone()), next_hop) }
    }

    #[inline]
    pub(crate) fn route(&mut self, store: &mut Store, prefix: IpNet, resolver: &dyn Resolver) -> RouteId {
        let received = self.received(store);
        match self.outcomes.get(&received.state.import.policy, prefix, &received) {
            Some(&route) => route,
            None => self.intern(store, prefix, resolver),
        }
    }

    pub(crate) fn finish(self, routes: &mut Routes) {
        self.outcomes.into_values().for_each(|route| routes.release(route));
    }

    pub(crate) fn verdict(&self, store: &Store, prefix: IpNet) -> Verdict {
        self.run(store, prefix, &mut Trace::new(prefix)).0
    }

    #[inline]
    fn received<'b>(&'b self, store: &'b Store) -> Received<'b> {
        Received::new(store, self.source, &self.attributes)
    }

    fn intern(&mut self, store: &mut Store, prefix: IpNet, resolver: &dyn Resolver) -> RouteId {
        let mut trace = Trace::new(prefix);
        let (verdict, draft) = self.run(store, prefix, &mut trace);
        let (received, import) = (self.received(store), &store.source(self.source).import);
        let (received_hop, standing) = (self.next_hop.map(|next_hop| import.hop(next_hop)), received.standing());
        let hop = hop_after(import, &draft, received_hop, prefix);
        let changed = hop != received_hop || matches!(&draft.attributes, Cow::Owned(new) if new != &*self.attributes);
        let routes = &mut store.routes;
        let mut as_received = |standing| routes.intern(&self.attributes, received_hop, None, standing, resolver);
        let route = match (verdict.accepts(), changed) {
            (false, _) => as_received(Standing::Rejected),
            (true, false) => as_received(standing),
            (true, true) => {
                let original = as_received(Standing::Rejected);
                routes.intern(&draft.attributes, hop, Some(original), standing, resolver)
            }
        };
        drop(draft);
        self.outcomes.insert(trace, route);
        route
    }

    fn run(&self, store: &Store, prefix: IpNet, trace: &mut Trace) -> (Verdict, Draft<'_>) {
        let (received, mut draft) = (self.received(store), Draft::new(&self.attributes, self.next_hop));
        let check = || received.check_path().or_else(|| received.check_next_hop(prefix, self.next_hop?));
        // RFC 4271 §6.3.
        if let Some(verdict) = prefix.addr().is_multicast().then_some(Verdict::MulticastPrefix).or_else(check) {
            return (verdict, draft);
        }
        let ruling = received.state.import.policy.run(prefix, &mut draft, &received, trace);
        match ruling.accepts().then(|| received.complete(&mut draft, self.demoted)) {
            Some(Err(TooLong { .. })) => (Verdict::TooLong, draft),
            _ => (Verdict::Policy(ruling), draft),
        }
    }
}

fn hop_after(import: &Import, draft: &Draft<'_>, received: Option<Hop>, prefix: IpNet) -> Option<Hop> {
    let mut hop = match draft.next_hop {
        Some(NextHopAction::Address(address)) => Hop { direct: false, ..import.hop(NextHop::new(address)) },
        _ => received.or(draft.blackhole.then(|| Hop::discarding(prefix)))?,
    };
    hop.discard = draft.blackhole;
    if import.heed_bandwidth {
        let bytes_per_second = draft.attributes.communities().find_map(ExtendedCommunity::link_bandwidth);
        hop.bandwidth = bytes_per_second.and_then(|rate| NonZeroU32::new((rate / 125.0).round() as u32));
    }
    Some(hop)
}

fn has(attributes: &Attributes, wanted: Community) -> bool {
    attributes.communities().any(|community: Community| community == wanted)
}

impl<'a> Received<'a> {
    #[inline]
    pub(crate) fn new(store: &'a Store, source: SourceId, attributes: &'a Attributes) -> Self {
        Self { store, state: store.source(source), attributes }
    }

    /// Judged as received, so that a policy which clears communities cannot turn steering into a path.
    fn standing(&self) -> Standing {
        match self.state.source.relation {
            Relation::Local => Standing::Originated,
            relation if relation.is_internal() && self.store.settings.marker.is_on(self.attributes) => {
                Standing::Steering
            }
            _ => Standing::Accepted,
        }
    }

    fn check_path(&self) -> Option<Verdict> {
        let (settings, import, source) = (&self.store.settings, &self.state.import, &self.state.source);
        let (path, external, mut ours) = (self.attributes.as_path(), source.relation.is_external(), 0);
        for segment in path.segments() {
            if segment.kind().is_set() && !import.allow_as_sets {
                return Some(Verdict::AsSet);
            } else if segment.kind().is_confederation() && external {
                return Some(Verdict::ConfederationSegment); // RFC 5065 §5
            }
            let own = if segment.kind().is_confederation() { settings.asn } else { settings.public_asn() };
            ours += segment.asns().filter(|&asn| asn == own || Some(asn) == import.local_as).count();
        }
        let (first, member) = (path.segments().next(), source.relation == Relation::Member);
        let starts_right =
            first.is_some_and(|it| it.kind().is_confederation() == member && it.asns().next() == Some(source.asn));
        // RFC 9234 §5.
        let leaked = self.attributes.only_to_customer().is_some_and(|marked_by| match import.role {
            Some(Role::Provider | Role::RouteServer) => true,
            Some(Role::Peer) => marked_by != source.asn,
            _ => false,
        });
        let reflected = source.relation.is_ibgp(); // RFC 4456 §8
        let faults = [
            (ours > import.allow_own_as.into(), Verdict::AsLoop),
            (!starts_right && (import.check_first_as || member), Verdict::FirstAs),
            (leaked, Verdict::Leak),
            (source.relation == Relation::Monitored && settings.marker.is_on(self.attributes), Verdict::Steering),
            (reflected && self.attributes.originator_id() == Some(settings.router_id), Verdict::OwnOriginatorId),
            (reflected && self.attributes.cluster_list().any(|id| id == settings.cluster_id), Verdict::ClusterLoop),
        ];
        faults.into_iter().find_map(|(found, verdict)| found.then_some(verdict))
    }

    fn check_next_hop(&self, prefix: IpNet, next_hop: NextHop) -> Option<Verdict> {
        let (address, import) = (next_hop.address(), &self.state.import);
        let no_host = address.is_unspecified() || address.is_multicast() || address == std::net::Ipv4Addr::BROADCAST;
        // Speakers on one machine may share a loopback address.
        let ours = Some(address) == import.local_address && !address.is_loopback();
        let suits = address.is_ipv4() == prefix.addr().is_ipv4() || (address.is_ipv6() && import.extended_next_hop);
        (no_host || ours || !suits).then_some(Verdict::InvalidNextHop)
    }

    /// What the protocol adds to an accepted route, whatever the policy did.
    fn complete(&self, draft: &mut Draft<'_>, demoted: bool) -> Result<(), TooLong> {
        let (import, source, marker) = (&self.state.import, &self.state.source, self.store.settings.marker);
        let attributes = &mut draft.attributes;
        if source.relation == Relation::Recorded && attributes.originator_id().is_some() {
            // These belong to the reflectors of the network that made the file.
            attributes.to_mut().remove(AttributeCode::ORIGINATOR_ID);
            attributes.to_mut().remove(AttributeCode::CLUSTER_LIST);
        }
        if matches!(import.role, Some(Role::Customer | Role::Peer | Role::RouteServerClient))
            && attributes.only_to_customer().is_none()
        {
            attributes.to_mut().set_only_to_customer(source.asn); // RFC 9234 §5
        }
        if import.draining {
            attributes.to_mut().add_communities(&[Community::GRACEFUL_SHUTDOWN])?;
        }
        if (source.relation.is_external() || import.draining) && has(attributes, Community::GRACEFUL_SHUTDOWN) {
            attributes.to_mut().set_local_pref(0); // RFC 8326 §4
        }
        if draft.blackhole && source.relation != Relation::Local && has(attributes, Community::BLACKHOLE) {
            attributes.to_mut().add_communities(&[Community::NO_EXPORT])?; // RFC 7999 §3.2
        }
        if demoted {
            attributes.to_mut().add_communities(&[Community::LLGR_STALE])?;
        }
        // Only routers of our AS steer, and what they steer stays known as such.
        match (self.standing() == Standing::Steering, marker.is_on(attributes)) {
            (false, true) => marker.remove(attributes.to_mut()),
            (true, false) => marker.add(attributes.to_mut())?,
            _ => {}
        }
        Ok(())
    }
}

impl Attested for Received<'_> {
    /// RFC 6811 §2: a path that has not left our AS has ours as its origin.
    fn origin(&self, prefix: IpNet) -> Validity {
        let path = self.attributes.as_path();
        let origin = if path.hops() == 0 { Some(self.store.settings.public_asn()) } else { path.origin() };
        self.store.rpki.origin(prefix, origin)
    }

    /// Paths are verified where they enter the AS.
    fn path(&self) -> Validity {
        match self.state.source.relation {
            relation if relation.is_internal() || relation == Relation::Local => Validity::Unknown,
            _ => self.store.rpki.path(self.attributes.as_path(), self.state.source.asn, self.state.import.role),
        }
    }
}
