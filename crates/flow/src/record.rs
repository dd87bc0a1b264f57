//! What every protocol and the sampler boil down to.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::SystemTime;

/// Some traffic from one address to another, as one exporter saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub exporter: Exporter,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The sampling rate is applied.
    pub bytes: u64,
    pub input: Option<IfIndex>,
    pub output: Option<IfIndex>,
    pub direction: Option<Direction>,
    pub source_as: Option<u32>,
    /// On the collector's clock, whatever the exporter's says.
    pub start: SystemTime,
    pub end: SystemTime,
    pub crossing: Crossing,
}

/// Who saw the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Exporter {
    /// A router, by the source address of its datagrams.
    Router(IpAddr),
    /// A sampled interface of this machine.
    Local(InterfaceName),
}

/// Where in the router a packet was observed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ingress,
    Egress,
}

/// Which way a record counts as having crossed the network's border.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crossing {
    Outbound,
    Inbound,
    /// Transit traffic, or any traffic of an exporter whose external interfaces are not known.
    Both,
    /// Interior traffic, or packets that another record already counts.
    Neither,
}

/// An exporter's number for one of its interfaces: the SNMP ifIndex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct IfIndex(pub NonZeroU32);

impl IfIndex {
    /// Zero means "unknown" in every protocol.
    pub fn new(index: u32) -> Option<Self> {
        NonZeroU32::new(index).map(Self)
    }
}

/// A name that Linux accepts for an interface.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct InterfaceName([u8; libc::IFNAMSIZ]);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an interface name, which has 1 to 15 bytes and no space, slash or colon")]
pub struct InvalidInterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidInterfaceName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; libc::IFNAMSIZ];
        let forbidden = |c: char| c.is_whitespace() || "\0/:".contains(c);
        if !(1..bytes.len()).contains(&name.len()) || name.contains(forbidden) {
            return Err(InvalidInterfaceName(name.to_owned()));
        }
        bytes[..name.len()].copy_from_slice(name.as_bytes());
        Ok(Self(bytes))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}
