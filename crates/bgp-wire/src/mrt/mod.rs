//! MRT routing dumps (RFC 6396, with the Add-Path forms of RFC 8050).
//!
//! [`Reader`] takes TABLE_DUMP, TABLE_DUMP_V2, BGP4MP and BGP4MP_ET from uncompressed bytes. [`TableWriter`] writes
//! TABLE_DUMP_V2, and [`Session`] BGP4MP_ET.

mod bgp4mp;
mod log;
mod read;
mod table_dump;
mod write;

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
pub use log::Session;
pub use read::{Error, Reader};
pub use write::TableWriter;

use crate::{Asn, AttributeFault, Attributes, Family, Message, NextHop};

const TABLE_DUMP: u16 = 12;
const TABLE_DUMP_V2: u16 = 13;
const BGP4MP: u16 = 16;
const BGP4MP_ET: u16 = 17;

/// The subtypes of TABLE_DUMP_V2 that hold routes: the subtype, its family, and whether entries have path identifiers.
const RIB_SUBTYPES: [(u16, Family, bool); 8] = [
    (2, Family::IPV4_UNICAST, false),
    (3, Family { afi: 1, safi: 2 }, false),
    (4, Family::IPV6_UNICAST, false),
    (5, Family { afi: 2, safi: 2 }, false),
    (8, Family::IPV4_UNICAST, true),
    (9, Family { afi: 1, safi: 2 }, true),
    (10, Family::IPV6_UNICAST, true),
    (11, Family { afi: 2, safi: 2 }, true),
];
const PEER_INDEX_TABLE: u16 = 1;
/// Bits of a peer entry's type.
const PEER_IPV6: u8 = 1;
const PEER_FOUR_OCTET_AS: u8 = 2;

/// One record of a file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Unix seconds.
    pub time: u32,
    /// The fraction that BGP4MP_ET adds; otherwise 0.
    pub microseconds: u32,
    /// What it says.
    pub body: Body,
}

/// What a record says.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body {
    /// The peers of the table dump that follows. The reader also fills them into its entries.
    Peers(Vec<Peer>),
    /// The paths of one prefix in a table dump.
    Rib(Rib),
    /// A message that the collector received from `peer`.
    Received {
        /// The other end of the session.
        peer: Peer,
        /// The message.
        message: Message,
    },
    /// A message that the collector sent to `peer`.
    Sent {
        /// The other end of the session.
        peer: Peer,
        /// The message.
        message: Message,
    },
    /// A session changed state. States are numbered from 1, Idle, to 6, Established.
    StateChange {
        /// The other end of the session.
        peer: Peer,
        /// The state that it left.
        old: u16,
        /// The state that it entered.
        new: u16,
    },
    /// A record of a type, or a table of a family, that this crate does not read.
    Unsupported {
        /// The MRT type.
        kind: u16,
        /// The MRT subtype.
        subtype: u16,
    },
}

/// A peer of the collector.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Peer {
    /// Its address.
    pub address: IpAddr,
    /// Its AS.
    pub asn: Asn,
    /// Its BGP identifier, or 0.0.0.0 where the record has none.
    pub router_id: Ipv4Addr,
}

/// The paths of one prefix.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rib {
    /// Unicast or multicast.
    pub family: Family,
    /// The prefix.
    pub prefix: IpNet,
    /// The paths.
    pub entries: Vec<RibEntry>,
}

/// One path of a table dump.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RibEntry {
    /// Where it was learnt.
    pub peer: Peer,
    /// When it was learnt, in Unix seconds.
    pub originated: u32,
    /// Its Add-Path identifier.
    pub path_id: Option<u32>,
    /// Its next hop. Routes that the collector originated may have none.
    pub next_hop: Option<NextHop>,
    /// Its attributes, less the malformed ones.
    pub attributes: Attributes,
    /// What was malformed.
    pub faults: Vec<AttributeFault>,
}

impl RibEntry {
    /// An entry to write.
    pub fn new(peer: Peer, originated: u32, next_hop: Option<NextHop>, attributes: Attributes) -> Self {
        Self { peer, originated, path_id: None, next_hop, attributes, faults: Vec::new() }
    }
}
