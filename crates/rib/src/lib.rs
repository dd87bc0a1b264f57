//! The routing information base: paths in, best paths and advertisements out. No I/O and no clock.
//!
//! A change does the least that keeps the table right: it links a path, decides its prefix, and sets a bit. Everything
//! downstream *pulls*. A neighbor or the kernel that is ready asks for its next page of changes and gets the state of
//! that moment, so a slow one costs a bitmap and sees fewer intermediate states, and holds up nobody. Whatever must
//! visit the whole table is a job that [`Rib::work`] advances one slice at a time.

mod bitmap;
mod border;
mod damping;
mod decision;
mod export;
mod forwarding;
mod generated;
mod import;
mod next_hops;
mod paths;
pub mod policy;
mod prefixes;
mod protection;
mod rib;
mod routes;
mod rpki;
mod slab;
mod source;
mod stale;
mod steering;
mod sweep;
mod table;
mod view;
mod warm;

pub use border::Offered;
pub use damping::Damping;
pub use decision::{DEFAULT_LOCAL_PREF, Step};
pub use export::{Export, Exterior, Outgoing, SendPaths, Withheld};
pub use forwarding::{ForwardingChange, HopSetId};
pub use generated::Aggregate;
pub use import::{Import, LimitExceeded, PrefixLimit, Verdict};
pub use next_hops::{Hop, Reach, Resolver};
pub use protection::{Backup, Protection, Serial};
pub use rib::{Rib, Settings};
pub use rpki::{Attestation, Roa, Validity};
pub use source::{Counts, Relation, Source, SourceId, Tally};
pub use steering::{Exit, Marker, Steer};
pub use view::{Advertised, PathView, Status, Totals};

use bgp_wire::Family;

/// The families that have a table. What is kept per family is an array in this order.
pub const FAMILIES: [Family; 2] = [Family::IPV4_UNICAST, Family::IPV6_UNICAST];

fn family_index(family: Family) -> Option<usize> {
    FAMILIES.iter().position(|known| *known == family)
}

fn prefix_index(prefix: ipnet::IpNet) -> usize {
    prefix.addr().is_ipv6().into()
}
