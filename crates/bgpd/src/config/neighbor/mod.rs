//! A neighbor's settings, once they are checked.

pub(super) mod section;

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bgp_wire::Role;
use ipnet::IpNet;
use rib::policy::Policy;
use rib::{Exterior, Import, Relation, SendPaths};

use super::bfd::Bfd;
use super::secret::Password;

/// What tells neighbors apart, written `192.0.2.1` or `fe80::1%eth0`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NeighborKey {
    pub(crate) address: IpAddr,
    /// For a link-local address, and only for one.
    pub(crate) interface: Option<Arc<str>>,
}

impl FromStr for NeighborKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, interface) =
            text.split_once('%').map_or((text, None), |(address, name)| (address, Some(name.into())));
        let address: IpAddr = address.parse().map_err(|_| format!("{text:?} is not an address"))?;
        Ok(Self { address: address.to_canonical(), interface })
    }
}

impl fmt::Display for NeighborKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        self.interface.iter().try_for_each(|interface| write!(f, "%{interface}"))
    }
}

/// What goes into the TCP connection.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Transport {
    pub(crate) port: u16,
    pub(crate) local_address: Option<IpAddr>,
    pub(crate) password: Option<Password>,
    /// How far away the neighbor may be.
    pub(crate) hops: u8,
    /// RFC 5082: the distance is checked on what arrives, and not only limited on what leaves.
    pub(crate) ttl_security: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Neighbor {
    pub(crate) description: Option<String>,
    pub(crate) enabled: bool,
    pub(crate) relation: Relation,
    pub(crate) transport: Transport,
    pub(crate) session: session::Config,
    /// What the neighbor is to us.
    pub(crate) role: Option<Role>,
    /// Less what only a session can tell.
    pub(crate) import: Import,
    pub(crate) export: Arc<Policy>,
    pub(crate) exterior: Exterior,
    pub(crate) as_override: bool,
    pub(crate) default_originate: bool,
    /// How long its routes stay after it is back from a restart, if it sends no End-of-RIB.
    pub(crate) stale_time: Duration,
    /// Where the tunnels that its unicast routes name may end (RFC 9012).
    pub(crate) tunnel_endpoints: Vec<IpNet>,
    pub(crate) next_hop_self: bool,
    pub(crate) send_paths: SendPaths,
    /// How long the neighbor stays down after passing its limit; `None` is until the operator says.
    pub(crate) limit_restart: Option<Duration>,
    pub(crate) bfd: Option<Bfd>,
    /// For how long its failure is told to nobody, where backups cover it.
    pub(crate) hide_failure: Option<Duration>,
}

/// Addresses from which anyone may become a neighbor.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Range {
    pub(crate) prefix: IpNet,
    /// For an unnumbered link, whose neighbors are found by their router advertisements.
    pub(crate) interface: Option<Arc<str>>,
    pub(crate) most: u32,
    pub(crate) neighbor: Neighbor,
}

impl Range {
    pub(crate) fn has(&self, key: &NeighborKey) -> bool {
        self.prefix.contains(&key.address) && self.interface == key.interface
    }
}

impl Neighbor {
    /// Whether a session under these settings cannot go on under the new ones.
    pub(crate) fn is_reset_by(&self, new: &Self) -> bool {
        (&self.transport, self.relation) != (&new.transport, new.relation) || !self.session.has_terms_of(&new.session)
    }

    /// An external neighbor on a shared link.
    pub(crate) fn is_direct(&self) -> bool {
        self.relation.is_external() && self.transport.hops == 1
    }
}
