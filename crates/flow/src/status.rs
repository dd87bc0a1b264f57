//! Counters for the operator: who is exporting, and what could not be used and why.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use crate::InterfaceName;

#[derive(Clone, Debug, Default)]
pub struct Status {
    /// In order of address.
    pub exporters: Vec<ExporterStatus>,
    pub samplers: Vec<SamplerStatus>,
    /// Datagrams from addresses that are not allowed to export.
    pub ignored_datagrams: u64,
    /// The latest such address, which is often a router exporting from the wrong interface.
    pub last_ignored: Option<IpAddr>,
    /// Datagrams from new exporters while the table of exporters was full of active ones.
    pub refused_datagrams: u64,
    /// Datagrams that the kernel dropped because the collector was too slow.
    pub dropped_datagrams: u64,
}

#[derive(Clone, Debug)]
pub struct ExporterStatus {
    pub address: IpAddr,
    /// Of the latest datagram that had one.
    pub protocol: Option<Protocol>,
    pub datagrams: u64,
    pub records: u64,
    /// Records that count neither way: see [`Crossing::Neither`](crate::Crossing::Neither).
    pub uncounted_records: u64,
    /// Records for which the exporter had stated no sampling rate.
    pub default_rate_records: u64,
    pub last_seen: SystemTime,
    /// The rate applied to the latest record: one packet in this many.
    pub sampling_rate: Option<f64>,
    /// How often the sequence number jumped forward.
    pub sequence_gaps: u64,
    /// The longest flow so far, which shows the exporter's active timeout.
    pub longest_flow: Duration,
    /// Data sets that wait for their template.
    pub held_sets: usize,
    pub problems: BTreeMap<Problem, u64>,
}

impl ExporterStatus {
    pub(crate) fn new(address: IpAddr, now: SystemTime) -> Self {
        Self {
            address,
            protocol: None,
            datagrams: 0,
            records: 0,
            uncounted_records: 0,
            default_rate_records: 0,
            last_seen: now,
            sampling_rate: None,
            sequence_gaps: 0,
            longest_flow: Duration::ZERO,
            held_sets: 0,
            problems: BTreeMap::new(),
        }
    }

    pub(crate) fn count(&mut self, problem: Problem) {
        *self.problems.entry(problem).or_default() += 1;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Sflow5,
    Netflow5,
    Netflow9,
    Ipfix,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sflow5 => "sflow-v5",
            Self::Netflow5 => "netflow-v5",
            Self::Netflow9 => "netflow-v9",
            Self::Ipfix => "ipfix",
        })
    }
}

/// Why a datagram, a set or a record could not be used. What surrounds it still is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Problem {
    #[error("datagram is not sFlow v5, NetFlow v5 or v9, or IPFIX")]
    UnknownProtocol,
    #[error("a length or count points past the end of the data")]
    Truncated,
    #[error("set has a reserved ID or an impossible length")]
    BadSet,
    #[error("template has a reserved ID, describes empty records or is too complex")]
    BadTemplate,
    #[error("data set dropped because its template did not arrive")]
    NoTemplate,
    #[error("template forgotten because the exporter has too many")]
    TooManyTemplates,
    #[error("sampling rate forgotten because the exporter has too many")]
    TooManySamplers,
    #[error("record has no IP destination")]
    NoAddress,
    #[error("record has no byte count")]
    NoByteCount,
    #[error("record claims more than a petabyte")]
    ImplausibleByteCount,
}

#[derive(Clone, Debug)]
pub struct SamplerStatus {
    pub interface: InterfaceName,
    pub state: SamplerState,
    pub samples: u64,
    /// Samples lost in the kernel.
    pub dropped_samples: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SamplerState {
    Sampling,
    /// No interface has the name at present.
    Absent,
    /// The interface exists, but the kernel refused, for this reason. The sampler keeps trying.
    Failed(String),
}

impl fmt::Display for SamplerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sampling => f.pad("sampling"),
            Self::Absent => f.pad("absent"),
            Self::Failed(reason) => write!(f, "failed: {reason}"),
        }
    }
}
