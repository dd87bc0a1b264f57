//! What a received route goes through before it may be chosen: the protocol's checks, then the operator's policy.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use bgp_wire::{AttributeCode, Attributes, Community, Family, NextHop};
use ipnet::IpNet;

use crate::next_hops::{Hop, Resolver};
use crate::policy::{Draft, Memo, NextHopAction, Policy, Ruling, Trace};
use crate::rib::Store;
use crate::routes::{RouteId, Routes, Standing};
use crate::source::SourceState;
use crate::{Relation, Settings, SourceId, Tally};

/// How a source's routes are taken in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Import {
    pub policy: Arc<Policy>,
    /// RFC 9774 has routes with an AS_SET treated as withdrawn unless the operator says otherwise.
    pub allow_as_sets: bool,
    pub limit: Option<PrefixLimit>,
    /// Our end of the session, which no route may have as its next hop.
    pub local_address: Option<IpAddr>,
    /// See [`Hop`].
    pub scope: Option<u32>,
    pub direct: bool,
}

impl Import {
    /// For a source that is not a session.
    pub fn with_policy(policy: Arc<Policy>) -> Self {
        Self { policy, allow_as_sets: false, limit: None, local_address: None, scope: None, direct: false }
    }

    pub(crate) fn hop(&self, next_hop: NextHop) -> Hop {
        Hop { next_hop, scope: self.scope.filter(|_| next_hop.address().is_ipv6()), direct: self.direct }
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
    /// Holds a reference to each of its routes until [`Importer::finish`].
    outcomes: Memo<RouteId>,
}

impl<'a> Importer<'a> {
    pub(crate) fn new(source: SourceId, attributes: Cow<'a, Attributes>, next_hop: Option<NextHop>) -> Self {
        Self { source, attributes, next_hop, outcomes: Memo::default() }
    }

    /// Starts over from a route in the store.
    pub(crate) fn again(source: SourceId, route: RouteId, routes: &Routes) -> Self {
        let received = routes.received(route);
        Self::new(source, Cow::Owned(received.attributes.clone()), routes.hop(received).map(|hop| hop.next_hop))
    }

    #[inline]
    pub(crate) fn route(&mut self, store: &mut Store, prefix: IpNet, resolver: &dyn Resolver) -> RouteId {
        match self.outcomes.get(&store.source(self.source).import.policy, prefix) {
            Some(&route) => route,
            None => self.intern(store, prefix, resolver),
        }
    }

    pub(crate) fn finish(self, routes: &mut Routes) {
        self.outcomes.into_values().for_each(|route| routes.release(route));
    }

    pub(crate) fn verdict(&self, store: &Store, prefix: IpNet) -> Verdict {
        self.run(&store.settings, store.source(self.source), prefix, &mut Trace::new(prefix)).0
    }

    fn intern(&mut self, store: &mut Store, prefix: IpNet, resolver: &dyn Resolver) -> RouteId {
        let (state, routes) = (&store.sources[self.source.0.into()], &mut store.routes);
        let mut trace = Trace::new(prefix);
        let (verdict, draft) = self.run(&store.settings, state, prefix, &mut trace);
        let received_hop = self.next_hop.map(|next_hop| state.import.hop(next_hop));
        let hop = match draft.next_hop {
            Some(NextHopAction::Address(address)) => {
                Some(Hop { direct: false, ..state.import.hop(NextHop::new(address)) })
            }
            _ => received_hop,
        };
        let changed = hop != received_hop || matches!(&draft.attributes, Cow::Owned(new) if new != &*self.attributes);
        let standing = match state.source.relation {
            Relation::Local => Standing::Originated,
            // Judged as received, so that a policy which clears communities cannot turn steering into a path.
            relation if relation.is_internal() && store.settings.marker.is_on(&self.attributes) => Standing::Steering,
            _ => Standing::Accepted,
        };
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

    fn run(&self, settings: &Settings, state: &SourceState, prefix: IpNet, trace: &mut Trace) -> (Verdict, Draft<'_>) {
        let mut draft = Draft::new(&self.attributes, self.next_hop);
        if let Some(verdict) = self.check(settings, state, prefix) {
            return (verdict, draft);
        }
        let ruling = state.import.policy.run(prefix, &mut draft, trace);
        let relation = state.source.relation;
        if relation == Relation::Recorded && draft.attributes.originator_id().is_some() {
            // These belong to the reflectors of the network that made the file.
            draft.attributes.to_mut().remove(AttributeCode::ORIGINATOR_ID);
            draft.attributes.to_mut().remove(AttributeCode::CLUSTER_LIST);
        }
        if relation == Relation::External
            && draft.attributes.communities().any(|c: Community| c == Community::GRACEFUL_SHUTDOWN)
        {
            draft.attributes.to_mut().set_local_pref(0); // RFC 8326 §4
        }
        // Only routers of our AS steer, and what they steer stays known as such.
        match (
            relation.is_internal() && settings.marker.is_on(&self.attributes),
            settings.marker.is_on(&draft.attributes),
        ) {
            (false, true) => settings.marker.remove(draft.attributes.to_mut()),
            (true, false) => drop(settings.marker.add(draft.attributes.to_mut())),
            _ => {}
        }
        (Verdict::Policy(ruling), draft)
    }

    fn check(&self, settings: &Settings, state: &SourceState, prefix: IpNet) -> Option<Verdict> {
        let (attributes, import, relation) = (&self.attributes, &state.import, state.source.relation);
        if prefix.addr().is_multicast() {
            return Some(Verdict::MulticastPrefix); // RFC 4271 §6.3
        }
        for segment in attributes.as_path().segments() {
            if segment.kind().is_set() && !import.allow_as_sets {
                return Some(Verdict::AsSet);
            } else if segment.kind().is_confederation() && relation == Relation::External {
                return Some(Verdict::ConfederationSegment); // RFC 5065 §5
            } else if segment.asns().any(|asn| asn == settings.asn) {
                return Some(Verdict::AsLoop);
            }
        }
        if relation.is_internal() {
            // RFC 4456 §8.
            if attributes.originator_id() == Some(settings.router_id) {
                return Some(Verdict::OwnOriginatorId);
            } else if attributes.cluster_list().any(|cluster| cluster == settings.cluster_id) {
                return Some(Verdict::ClusterLoop);
            }
        }
        let address = self.next_hop?.address();
        let no_host = address.is_unspecified() || address.is_multicast() || address == std::net::Ipv4Addr::BROADCAST;
        // Speakers on one machine may share a loopback address.
        let ours = Some(address) == import.local_address && !address.is_loopback();
        (no_host || ours || address.is_ipv4() != prefix.addr().is_ipv4()).then_some(Verdict::InvalidNextHop)
    }
}
