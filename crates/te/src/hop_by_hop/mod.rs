//! Hop-by-hop congestion-aware traffic engineering, after Schneider, Zhang, Mai and Benmohamed.
//!
//! Traffic stays on the path of lowest delay until that is full, and then spills onto longer ones. Two parts, which
//! run at different speeds, make a router:
//!
//! - The [`Database`] learns the topology and yields the [`NextHops`] that cannot loop. Load never changes them.
//! - The [`Controller`] prices the router's links, probes the paths behind its next hops and moves the split.
//!
//! The [`fluid`] model drives one controller for each router of a network without any packets.

mod controller;
mod database;
mod destination;
pub mod fluid;
mod graph;
mod lfid;
mod price;
mod settings;
mod split;

use std::{collections::BTreeMap, fmt, net::Ipv4Addr, time::Duration};

pub use controller::{Controller, Message, Probe};
pub use database::{Adjacency, Advert, Database, Description};
pub use destination::HopReport;
pub use price::Sample;
pub use settings::{Settings, Step};
pub use split::BUCKETS;

/// A router's BGP identifier. Its order breaks ties, the same way on every router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub Ipv4Addr);

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A neighbor that traffic to some destination may be handed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub via: RouterId,
    /// Of the shortest path that starts with this neighbor and does not come back.
    pub delay: Duration,
}

/// A router's next hops for each destination, the shortest first.
pub type NextHops = BTreeMap<RouterId, Vec<NextHop>>;

/// The neighbor that traffic came from; `None` where it enters the network.
pub type Arrival = Option<RouterId>;
