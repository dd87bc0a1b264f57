//! Where paths come from.

use std::net::{IpAddr, Ipv4Addr};

use bgp_wire::Asn;

use crate::stale::Epoch;
use crate::{FAMILIES, Import};

/// One session, or another origin of paths. Unless it restarts gracefully, a neighbor gets a new id each time it comes
/// up, so the paths of its last session can be swept at leisure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceId(pub(crate) u16);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Relation {
    /// This router: originated and redistributed routes.
    Local,
    /// A peer in a loaded MRT file. It ranks and is exported as an external one.
    Recorded,
    /// A peer of another router, which tells us of its routes by BMP. They rank as external ones and are never sent on.
    Monitored,
    External,
    /// An external neighbor that we are a route server for (RFC 7947).
    ServerClient,
    /// A neighbor in another member AS of our confederation (RFC 5065).
    Member,
    Internal,
    /// An internal neighbor that we reflect routes for.
    Client,
}

impl Relation {
    /// Whether it is a neighbor in our AS, as the world outside a confederation sees that.
    pub fn is_internal(self) -> bool {
        self.is_ibgp() || self == Self::Member
    }

    pub(crate) fn is_ibgp(self) -> bool {
        matches!(self, Self::Internal | Self::Client)
    }

    /// Whether it is a neighbor in another AS.
    pub fn is_external(self) -> bool {
        matches!(self, Self::External | Self::ServerClient)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Source {
    /// What the operator calls it.
    pub name: String,
    pub relation: Relation,
    pub address: IpAddr,
    pub asn: Asn,
    pub router_id: Ipv4Addr,
}

/// Which of a source's paths to count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tally {
    Received,
    Accepted,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub received: u32,
    pub accepted: u32,
    pub advertised: u32,
}

impl Counts {
    pub(crate) fn of(&self, tally: Tally) -> u32 {
        match tally {
            Tally::Received => self.received,
            Tally::Accepted => self.accepted,
        }
    }
}

pub(crate) struct SourceState {
    pub(crate) source: Source,
    pub(crate) import: Import,
    /// `advertised` is left at 0 here.
    pub(crate) counts: [Counts; FAMILIES.len()],
    /// The source has ended, and lasts only until its paths are swept.
    pub(crate) gone: bool,
    /// The family that export asks first.
    pub(crate) turn: usize,
    /// How many paths are of earlier epochs. They do not count toward a limit: with Add-Path, a neighbor that has
    /// restarted announces the same routes under new identifiers.
    pub(crate) stale: [u32; FAMILIES.len()],
    pub(crate) serial: crate::Serial,
    /// See [`crate::protection`].
    pub(crate) hidden: bool,
    pub(crate) epochs: [Epoch; FAMILIES.len()],
    /// Paths of earlier epochs than this are kept only as a last resort.
    pub(crate) demoted_before: [Option<Epoch>; FAMILIES.len()],
}
