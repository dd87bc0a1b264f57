//! Routing policy: terms that run in order, of which the first with an action decides.
//!
//! The prefixes of an UPDATE share their attributes, and most policies treat them alike. So a run leaves a [`Trace`]
//! of the questions that it asked about the prefix, and a [`Memo`] hands the same outcome to every other prefix that
//! answers them the same way. Patterns are matched, and attributes rewritten, about once per UPDATE.

mod as_path;
mod communities;
mod prefix_set;

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

pub use as_path::AsPathPattern;
use bgp_wire::{Asn, Attributes, NextHop, Origin, TooLong};
pub use communities::{CommunityEdit, CommunityEdits, CommunityMatch, CommunityPattern};
use ipnet::IpNet;
pub use prefix_set::{PrefixRange, PrefixSet};
use smallvec::SmallVec;

use crate::Validity;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Policy {
    pub name: Arc<str>,
    pub terms: Vec<Term>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Term {
    pub conditions: Conditions,
    pub edits: Edits,
    /// Without one, the edits stand and the next term runs.
    pub action: Option<Action>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Accept,
    Reject,
}

/// A term matches when each list that is not empty has a member that matches.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Conditions {
    pub prefixes: Vec<Arc<PrefixSet>>,
    pub as_paths: Vec<AsPathPattern>,
    pub communities: CommunityMatch,
    pub next_hops: Vec<IpNet>,
    pub origins: Vec<Origin>,
    /// These two are known on import only.
    pub origin_validities: Vec<Validity>,
    pub aspa_validities: Vec<Validity>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Edits {
    pub local_pref: Option<u32>,
    pub med: Option<u32>,
    pub prepend: Vec<Asn>,
    pub communities: CommunityEdits,
    /// An address applies to the prefixes of its own family.
    pub next_hops: Vec<NextHopAction>,
    /// On import: packets to the prefix are dropped.
    pub blackhole: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NextHopAction {
    Address(IpAddr),
    /// On export: our end of the session.
    Own,
    /// On export: as it is, even to an external neighbor.
    Unchanged,
}

/// What a policy decided, and where.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ruling {
    policy: Arc<str>,
    by: By,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum By {
    Term(usize, Action),
    End,
    Overflow(usize),
}

impl Ruling {
    pub fn accepts(&self) -> bool {
        matches!(self.by, By::Term(_, Action::Accept))
    }
}

impl fmt::Display for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (outcome, policy) = (if self.accepts() { "accepted" } else { "rejected" }, &self.policy);
        match self.by {
            _ if matches!(&**policy, "accept" | "reject") => write!(f, "{outcome} by policy {policy:?}"),
            By::Term(index, _) => write!(f, "{outcome} by term {} of policy {policy:?}", index + 1),
            By::End => write!(f, "rejected by the end of policy {policy:?}"),
            By::Overflow(index) => {
                write!(f, "rejected: term {} of policy {policy:?} makes an attribute too long", index + 1)
            }
        }
    }
}

/// A route on its way through a policy.
pub(crate) struct Draft<'a> {
    pub(crate) attributes: Cow<'a, Attributes>,
    received_next_hop: Option<NextHop>,
    pub(crate) next_hop: Option<NextHopAction>,
    pub(crate) med_set: bool,
    pub(crate) blackhole: bool,
}

/// What the RPKI says of the route as it was received. It is asked only when a term wants to know.
pub(crate) trait Attested {
    fn origin(&self, prefix: IpNet) -> Validity;
    fn path(&self) -> Validity;
}

/// For export, whose policies may not ask.
pub(crate) struct Unattested;

impl Attested for Unattested {
    fn origin(&self, _: IpNet) -> Validity {
        Validity::Unknown
    }

    fn path(&self) -> Validity {
        Validity::Unknown
    }
}

impl<'a> Draft<'a> {
    pub(crate) fn new(attributes: &'a Attributes, next_hop: Option<NextHop>) -> Self {
        Self {
            attributes: Cow::Borrowed(attributes),
            received_next_hop: next_hop,
            next_hop: None,
            med_set: false,
            blackhole: false,
        }
    }

    fn next_hop_address(&self) -> Option<IpAddr> {
        match self.next_hop {
            Some(NextHopAction::Address(address)) => Some(address),
            _ => self.received_next_hop.map(|next_hop| next_hop.address()),
        }
    }
}

impl Policy {
    /// The policy named "accept" or "reject".
    pub fn fixed(action: Action) -> Self {
        let name = if action == Action::Accept { "accept" } else { "reject" };
        Self { name: name.into(), terms: vec![Term { action: Some(action), ..Term::default() }] }
    }

    pub fn asks_origin(&self) -> bool {
        self.terms.iter().any(|term| !term.conditions.origin_validities.is_empty())
    }

    pub fn asks_aspa(&self) -> bool {
        self.terms.iter().any(|term| !term.conditions.aspa_validities.is_empty())
    }

    pub(crate) fn run(&self, prefix: IpNet, draft: &mut Draft<'_>, rpki: &impl Attested, trace: &mut Trace) -> Ruling {
        let decided = self.terms.iter().enumerate().find_map(|(index, term)| {
            if !term.conditions.match_route(draft, rpki) {
                return None;
            }
            if !term.conditions.prefixes.is_empty() || !term.conditions.origin_validities.is_empty() {
                let matched = term.conditions.match_prefix(prefix, rpki);
                trace.answers.push((index as u32, matched));
                matched.then_some(())?;
            }
            match term.edits.apply(prefix, draft) {
                Ok(()) => term.action.map(|action| By::Term(index, action)),
                Err(_) => Some(By::Overflow(index)),
            }
        });
        Ruling { policy: self.name.clone(), by: decided.unwrap_or(By::End) }
    }
}

fn any_or_empty<T>(list: &[T], test: impl FnMut(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(test)
}

impl Conditions {
    fn match_route(&self, draft: &Draft<'_>, rpki: &impl Attested) -> bool {
        let attributes = &draft.attributes;
        any_or_empty(&self.origins, |origin| *origin == attributes.origin())
            && any_or_empty(&self.next_hops, |range| draft.next_hop_address().is_some_and(|hop| range.contains(&hop)))
            && self.communities.matches(attributes)
            && (self.aspa_validities.is_empty() || self.aspa_validities.contains(&rpki.path()))
            && (self.as_paths.is_empty() || AsPathPattern::any_matches(&self.as_paths, attributes.as_path()))
    }

    fn match_prefix(&self, prefix: IpNet, rpki: &impl Attested) -> bool {
        any_or_empty(&self.prefixes, |set| set.contains(prefix))
            && (self.origin_validities.is_empty() || self.origin_validities.contains(&rpki.origin(prefix)))
    }
}

impl Edits {
    fn apply(&self, prefix: IpNet, draft: &mut Draft<'_>) -> Result<(), TooLong> {
        if let Some(local_pref) = self.local_pref {
            draft.attributes.to_mut().set_local_pref(local_pref);
        }
        if let Some(med) = self.med {
            draft.attributes.to_mut().set_med(med);
            draft.med_set = true;
        }
        if !self.prepend.is_empty() {
            draft.attributes.to_mut().prepend(&self.prepend)?;
        }
        let suits = |action: &NextHopAction| match action {
            NextHopAction::Address(address) => address.is_ipv4() == prefix.addr().is_ipv4(),
            _ => true,
        };
        draft.next_hop = self.next_hops.iter().copied().find(suits).or(draft.next_hop);
        draft.blackhole |= self.blackhole;
        self.communities.apply(&mut draft.attributes)
    }
}

/// All that a run learnt about its prefix. The family is not in it: a [`Memo`] serves one family.
pub(crate) struct Trace {
    multicast: bool,
    /// Terms, and whether their prefix conditions matched.
    answers: SmallVec<[(u32, bool); 4]>,
}

impl Trace {
    pub(crate) fn new(prefix: IpNet) -> Self {
        Self { multicast: prefix.addr().is_multicast(), answers: SmallVec::new() }
    }
}

/// The outcomes of one policy for one route.
pub(crate) struct Memo<T>(SmallVec<[(Trace, T); 1]>);

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<T> Memo<T> {
    #[inline]
    pub(crate) fn get(&self, policy: &Policy, prefix: IpNet, rpki: &impl Attested) -> Option<&T> {
        let agrees = |&(term, matched): &(u32, bool)| {
            policy.terms[term as usize].conditions.match_prefix(prefix, rpki) == matched
        };
        let fits = |trace: &Trace| trace.multicast == prefix.addr().is_multicast() && trace.answers.iter().all(agrees);
        self.0.iter().find(|(trace, _)| fits(trace)).map(|(_, outcome)| outcome)
    }

    pub(crate) fn insert(&mut self, trace: Trace, outcome: T) {
        self.0.push((trace, outcome));
    }

    pub(crate) fn into_values(self) -> impl Iterator<Item = T> {
        self.0.into_iter().map(|(_, outcome)| outcome)
    }
}
