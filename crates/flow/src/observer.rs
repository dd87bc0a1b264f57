//! The last step of every decoder: from what an exporter said to a [`Record`] and the exporter's counters.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use crate::crossing::Border;
use crate::{Crossing, Direction, Exporter, ExporterStatus, IfIndex, Problem, Record};

/// More than an 800 Gbit/s link carries in three hours. One such record would outweigh all real traffic.
const MAX_BYTES: f64 = (1u64 << 50) as f64;

/// One packet in this many is sampled. Not always whole: a sampler may take 3 of every 1000.
#[derive(Clone, Copy)]
pub(crate) struct Rate(f64);

impl Rate {
    pub(crate) fn new(population: f64, sampled: f64) -> Option<Self> {
        Some(population / sampled).filter(|rate| rate.is_finite() && *rate >= 1.0).map(Self)
    }

    pub(crate) fn one_in(packets: u32) -> Option<Self> {
        Self::new(packets.into(), 1.0)
    }
}

/// How long before its export something happened. Ages make the exporter's clock irrelevant.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Age(u32);

impl Age {
    pub(crate) fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, i32::MAX.into()) as u32)
    }

    /// The difference is signed and wraps: uptime rolls over after 49.7 days, and a line card's may be a little ahead.
    pub(crate) fn from_uptimes(then: u32, export: u32) -> Self {
        Self::from_millis(export.wrapping_sub(then).cast_signed().into())
    }

    fn before(self, time: SystemTime) -> SystemTime {
        time.checked_sub(Duration::from_millis(self.0.into())).unwrap_or(time)
    }
}

/// Zero if the clock was set back in between.
pub(crate) fn elapsed(then: SystemTime, now: SystemTime) -> Duration {
    now.duration_since(then).unwrap_or_default()
}

/// A flow or a sampled packet as the exporter stated it.
#[derive(Clone, Copy)]
pub(crate) struct Flow {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) sampled_bytes: u64,
    pub(crate) rate: Option<Rate>,
    pub(crate) input: Option<IfIndex>,
    pub(crate) output: Option<IfIndex>,
    pub(crate) direction: Option<Direction>,
    /// Zero if unknown.
    pub(crate) source_as: u32,
    /// The router discarded it, so it came in but never left.
    pub(crate) dropped: bool,
    pub(crate) start: Age,
    pub(crate) end: Age,
}

pub(crate) struct Observer<'a> {
    pub(crate) status: &'a mut ExporterStatus,
    pub(crate) border: &'a mut Border,
    pub(crate) default_rate: NonZeroU32,
    /// When the data being decoded arrived.
    pub(crate) received: SystemTime,
    pub(crate) sink: &'a mut dyn FnMut(&Record),
}

impl Observer<'_> {
    pub(crate) fn observe(&mut self, flow: &Flow) {
        /// Stands in for any four-octet AS in a two-octet field (RFC 6793), so it names none.
        const AS_TRANS: u32 = 23456;

        let Rate(rate) = flow.rate.unwrap_or(Rate(self.default_rate.get().into()));
        let bytes = flow.sampled_bytes as f64 * rate;
        if bytes > MAX_BYTES {
            return self.status.count(Problem::ImplausibleByteCount);
        }
        let record = Record {
            exporter: Exporter::Router(self.status.address),
            source: flow.source,
            destination: flow.destination,
            bytes: (bytes + 0.5) as u64,
            input: flow.input,
            output: flow.output,
            direction: flow.direction,
            source_as: Some(flow.source_as).filter(|asn| ![0, AS_TRANS, u32::MAX].contains(asn)),
            start: flow.start.max(flow.end).before(self.received),
            end: flow.end.before(self.received),
            crossing: self.border.classify(flow, self.received),
        };
        let status = &mut *self.status;
        status.records += 1;
        status.uncounted_records += u64::from(record.crossing == Crossing::Neither);
        status.default_rate_records += u64::from(flow.rate.is_none());
        status.sampling_rate = Some(rate);
        status.longest_flow = status.longest_flow.max(elapsed(record.start, record.end));
        (self.sink)(&record);
    }

    pub(crate) fn count_failure(&mut self, result: Result<(), Problem>) {
        if let Err(problem) = result {
            self.status.count(problem);
        }
    }
}
