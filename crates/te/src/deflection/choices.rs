//! Where a prefix may be deflected to without making a loop.
//!
//! BGP's loop detection covers only the path that a network announces, and a deflected packet takes another. What
//! keeps packets from circling is that every path climbs through providers, crosses at most one peering and then
//! descends through customers. A network that announces a prefix to a peer or provider may be handed packets that have
//! begun their descent, and it cannot tell them from the others, so it may deflect that prefix only to a customer.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{LinkId, LinkSet};

/// The neighbor that a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toward {
    Customer,
    /// A peer, a provider, or one whose role is not known.
    Other,
}

/// Who outside this network hears of a prefix from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Customers at most.
    Customers,
    Anyone,
}

impl Audience {
    pub fn permits(self, toward: Toward) -> bool {
        self == Self::Customers || toward == Toward::Customer
    }
}

/// The links that a prefix uses when it is not deflected, and the others that it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choices {
    pub(super) home: LinkSet,
    alternatives: LinkSet,
}

impl Choices {
    /// `home` has several links where the prefix is forwarded over equal paths.
    pub fn new(home: LinkSet, audience: Audience, paths: impl IntoIterator<Item = (LinkId, Toward)>) -> Self {
        let permitted = paths.into_iter().filter(|&(_, toward)| audience.permits(toward));
        Self { home, alternatives: permitted.map(|(link, _)| link).collect() }
    }

    pub fn allows(self, link: LinkId) -> bool {
        self.home.contains(link) || self.alternatives.contains(link)
    }
}

/// The routing table, with ids of the controller's current links.
pub trait Routes {
    /// The prefix whose route packets to an address follow.
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet>;

    /// `None` for a prefix that must be left alone.
    fn choices(&self, prefix: IpNet) -> Option<Choices>;
}
