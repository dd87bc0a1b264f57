//! Bytes per address since the last hand-over.
//!
//! The routing table lives on another thread, so the collector cannot attribute bytes to prefixes itself. It adds them
//! up by address, which also spares the table a look-up for every record, and the other thread takes the tally whole.

use std::net::IpAddr;

use foldhash::HashMap;

use crate::{Crossing, Exporter, IfIndex, Record};

/// Seven eighths of a power of two, which fills a hash table just short of doubling. It is also few enough for the
/// receiver to look up in one go.
const MAX_KEYS: usize = 28_672;

/// Where inbound traffic came from and by which way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inbound {
    pub exporter: Exporter,
    pub input: Option<IfIndex>,
    pub source: IpAddr,
    pub source_as: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Tally {
    outbound: HashMap<IpAddr, u64>,
    inbound: HashMap<Inbound, u64>,
}

impl Tally {
    /// Never refuses a record: the caller bounds the memory, by handing the tally over once [`Self::is_full`].
    pub fn add(&mut self, record: &Record) {
        let Record { exporter, input, source, source_as, destination, bytes, crossing, .. } = *record;
        if bytes == 0 {
            return;
        }
        let add = |sum: &mut u64| *sum = sum.saturating_add(bytes);
        if let Crossing::Outbound | Crossing::Both = crossing {
            add(self.outbound.entry(destination).or_default());
        }
        if let Crossing::Inbound | Crossing::Both = crossing {
            add(self.inbound.entry(Inbound { exporter, input, source, source_as }).or_default());
        }
    }

    pub fn is_full(&self) -> bool {
        self.outbound.len().max(self.inbound.len()) >= MAX_KEYS
    }

    pub fn is_empty(&self) -> bool {
        self.outbound.is_empty() && self.inbound.is_empty()
    }

    /// Leaves an empty tally with room for as many keys, since the next second will look like the last.
    pub fn take(&mut self) -> Self {
        let mut next = Self::default();
        next.outbound.reserve(self.outbound.len());
        next.inbound.reserve(self.inbound.len());
        std::mem::replace(self, next)
    }

    /// Bytes by destination.
    pub fn outbound(&self) -> impl Iterator<Item = (IpAddr, u64)> {
        self.outbound.iter().map(|(destination, bytes)| (*destination, *bytes))
    }

    pub fn inbound(&self) -> impl Iterator<Item = (Inbound, u64)> {
        self.inbound.iter().map(|(key, bytes)| (*key, *bytes))
    }
}
