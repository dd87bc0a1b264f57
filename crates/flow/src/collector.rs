//! Datagrams in, records out.
//!
//! The collector checks who sent a datagram, tells its protocol from its first bytes, and gives it to a decoder along
//! with the sender's state. All state belongs to one exporter and is bounded there, so a faulty router can spoil only
//! its own figures. Decoders work in place and pass each record to the caller as they reach it, so whatever precedes a
//! fault in a datagram still counts.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use lru::LruCache;

use crate::crossing::Border;
use crate::observer::{Observer, elapsed};
use crate::reader::Reader;
use crate::templated::Templated;
use crate::{ExporterStatus, IfIndex, Problem, Protocol, Record, Status, netflow5, sflow};

const MAX_EXPORTERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Only an exporter this long silent gives up its place, so that forged senders cannot push out real templates.
const EXPORTER_IDLE: Duration = Duration::from_secs(600);
const MAX_STREAMS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CollectorConfig {
    /// Datagrams from all other addresses are ignored.
    pub exporters: Vec<IpNet>,
    /// For records whose exporter states no rate.
    pub default_sampling_rate: NonZeroU32,
    /// The interfaces that face other networks, by exporter. For an exporter listed here only traffic through them
    /// counts; for any other, all its traffic does.
    pub external_interfaces: BTreeSet<(IpAddr, IfIndex)>,
}

impl CollectorConfig {
    fn allows(&self, address: IpAddr) -> bool {
        self.exporters.iter().any(|network| network.contains(&address))
    }

    fn external_interfaces_of(&self, address: IpAddr) -> Vec<IfIndex> {
        self.external_interfaces.iter().filter(|(exporter, _)| *exporter == address).map(|(_, index)| *index).collect()
    }
}

/// A series of datagrams with its own sequence numbers and templates (RFC 7011 section 8.4).
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Stream {
    pub(crate) protocol: Protocol,
    pub(crate) port: u16,
    /// Observation domain, source ID, engine or sub-agent.
    pub(crate) domain: u32,
}

/// A datagram's place in its stream.
pub(crate) struct Position {
    pub(crate) domain: u32,
    pub(crate) sequence: u32,
    /// How far the datagram moves the sequence number, if that can be told.
    pub(crate) advance: Option<u32>,
}

struct ExporterState {
    status: ExporterStatus,
    border: Border,
    templated: Templated,
    positions: LruCache<Stream, Position>,
}

pub struct Collector {
    config: CollectorConfig,
    exporters: LruCache<IpAddr, ExporterState>,
    /// The counters that belong to no exporter.
    strays: Status,
}

impl Collector {
    pub fn new(config: CollectorConfig) -> Self {
        Self { config, exporters: LruCache::sparse(MAX_EXPORTERS), strays: Status::default() }
    }

    /// Keeps the templates and rates of exporters that are still allowed, which may take minutes to come again.
    pub fn reconfigure(&mut self, config: CollectorConfig) {
        let addresses: Vec<_> = self.exporters.iter().map(|(address, _)| *address).collect();
        for address in addresses {
            if !config.allows(address) {
                self.exporters.pop(&address);
            } else if let Some(exporter) = self.exporters.peek_mut(&address) {
                exporter.border.external = config.external_interfaces_of(address);
            }
        }
        self.config = config;
    }

    /// Decodes one datagram and passes its records to `sink`. What cannot be decoded shows in [`Self::status`].
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: SystemTime, mut sink: impl FnMut(&Record)) {
        let default_rate = self.config.default_sampling_rate;
        if let Some(exporter) = self.admit(from.ip().to_canonical(), now) {
            exporter.receive(from.port(), datagram, default_rate, now, &mut sink);
        }
    }

    pub fn status(&self) -> Status {
        let mut exporters: Vec<_> = self.exporters.iter().map(|(_, exporter)| exporter.status.clone()).collect();
        exporters.sort_by_key(|exporter| exporter.address);
        Status { exporters, ..self.strays.clone() }
    }

    fn admit(&mut self, address: IpAddr, now: SystemTime) -> Option<&mut ExporterState> {
        if !self.exporters.contains(&address) {
            if !self.config.allows(address) {
                self.strays.ignored_datagrams += 1;
                self.strays.last_ignored = Some(address);
                return None;
            }
            if self.exporters.len() == MAX_EXPORTERS.get()
                && elapsed(self.exporters.peek_lru()?.1.status.last_seen, now) < EXPORTER_IDLE
            {
                self.strays.refused_datagrams += 1;
                return None;
            }
        }
        Some(self.exporters.get_or_insert_mut(address, || {
            let mut border = Border::new();
            border.external = self.config.external_interfaces_of(address);
            let (status, positions) = (ExporterStatus::new(address, now), LruCache::sparse(MAX_STREAMS));
            ExporterState { status, border, templated: Templated::new(), positions }
        }))
    }
}

impl ExporterState {
    fn receive(
        &mut self,
        port: u16,
        datagram: &[u8],
        default_rate: NonZeroU32,
        now: SystemTime,
        sink: &mut dyn FnMut(&Record),
    ) {
        self.status.datagrams += 1;
        self.status.last_seen = now;
        // sFlow's version takes four bytes and the others' two, so they cannot be confused.
        let protocol = match datagram {
            [0, 0, 0, 5, ..] => Protocol::Sflow5,
            [0, 5, ..] => Protocol::Netflow5,
            [0, 9, ..] => Protocol::Netflow9,
            [0, 10, ..] => Protocol::Ipfix,
            _ => return self.status.count(Problem::UnknownProtocol),
        };
        self.status.protocol = Some(protocol);
        let observer =
            &mut Observer { status: &mut self.status, border: &mut self.border, default_rate, received: now, sink };
        let position = match protocol {
            Protocol::Sflow5 => sflow::decode(Reader(datagram), observer),
            Protocol::Netflow5 => netflow5::decode(Reader(datagram), observer),
            Protocol::Netflow9 | Protocol::Ipfix => self.templated.decode(protocol, port, Reader(datagram), observer),
        };
        match position {
            Ok(position) => self.follow(Stream { protocol, port, domain: position.domain }, position),
            Err(problem) => self.status.count(problem),
        }
    }

    fn follow(&mut self, stream: Stream, position: Position) {
        let Position { sequence, advance, .. } = position;
        if let Some(Position { sequence: previous, advance: Some(expected), .. }) = self.positions.put(stream, position)
        {
            // A step back is a restart or reordering. Some exporters, softflowd among them, number a message after its
            // records rather than before.
            let step = sequence.wrapping_sub(previous);
            let gap = step.cast_signed() > expected.cast_signed() && Some(step) != advance;
            self.status.sequence_gaps += u64::from(gap);
        }
    }
}
