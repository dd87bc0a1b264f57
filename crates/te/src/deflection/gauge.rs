//! Turns readings of a link's queue into its condition.
//!
//! No single figure will do. Under TCP the fill of a saturated queue jumps between 40% and 100% from one reading to the
//! next; under fq_codel it stays near zero while packets are dropped or marked; and a sender that paces itself can fill
//! the link with no queue at all. So any of four signals means congestion, and none is believed on one reading.
//!
//! The load is what *arrives* at the queue: what was sent, plus what was dropped, plus the growth of the backlog. What
//! is sent stays at 100% for as long as a queue drains, and would call for more relief when enough has been given.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Settings;
use crate::{Bps, Link};

/// Congestion must last this long to be believed.
pub(super) const ONSET: Duration = Duration::from_millis(30);
/// How far a gauge looks back, and so how long a move takes to show in full.
pub(super) const MEMORY: Duration = Duration::from_millis(100);
const FULL_PACKET_BYTES: f64 = 1500.0;

/// What a link's queue did since the last reading, and what it holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    pub elapsed: Duration,
    pub sent_bytes: u64,
    pub sent_packets: u64,
    pub drops: u64,
    /// Packets given an ECN mark in place of a drop.
    pub marks: u64,
    pub backlog_bytes: u64,
    /// The backlog as a part of what the queue can hold.
    pub fill: f64,
}

/// What shows that a link is congested.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    Queue,
    Drops,
    Marks,
    Utilisation,
}

impl Signal {
    pub fn name(self) -> &'static str {
        match self {
            Self::Queue => "queue",
            Self::Drops => "drops",
            Self::Marks => "marks",
            Self::Utilisation => "utilisation",
        }
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Queue => "its queue was filling",
            Self::Drops => "it was dropping packets",
            Self::Marks => "it was marking packets",
            Self::Utilisation => "it was saturated",
        })
    }
}

/// How a link is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Condition {
    /// What arrives at the queue, which can exceed the capacity.
    pub load: Bps,
    pub queue_fill: f64,
    /// Queuing, transmission and propagation: the paper's equation 1.
    pub forwarding_delay: Duration,
    pub congestion: Option<Signal>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Gauge {
    /// The newest first, each with the bytes that arrived during it.
    readings: VecDeque<(Reading, f64)>,
}

impl Gauge {
    pub(super) fn add(&mut self, reading: Reading) {
        let before = self.readings.front().map_or(reading.backlog_bytes, |(last, _)| last.backlog_bytes);
        let packet = match reading.sent_packets {
            0 => FULL_PACKET_BYTES,
            packets => reading.sent_bytes as f64 / packets as f64,
        };
        let growth = reading.backlog_bytes as f64 - before as f64;
        self.readings.push_front((reading, reading.sent_bytes as f64 + reading.drops as f64 * packet + growth));
        self.readings.truncate(self.last(MEMORY).count());
    }

    /// The fewest readings that cover a span.
    fn last(&self, span: Duration) -> impl Iterator<Item = &(Reading, f64)> {
        let mut covered = Duration::ZERO;
        self.readings.iter().take_while(move |(reading, _)| {
            covered += reading.elapsed;
            covered - reading.elapsed < span
        })
    }

    /// Per second over a span. Time that no reading covers counts as idle.
    fn rate(&self, span: Duration, amount: impl Fn(&Reading, f64) -> f64) -> f64 {
        let elapsed: Duration = self.last(span).map(|(reading, _)| reading.elapsed).sum();
        let total: f64 = self.last(span).map(|(reading, arrived)| amount(reading, *arrived)).sum();
        total / elapsed.max(span).as_secs_f64()
    }

    /// What the link sends, which is all that it can while it is congested.
    pub(super) fn sent(&self) -> Bps {
        Bps([ONSET, MEMORY]
            .map(|span| self.rate(span, |reading, _| reading.sent_bytes as f64) * 8.0)
            .into_iter()
            .fold(0.0, f64::max))
    }

    pub(super) fn condition(&self, link: &Link, settings: &Settings) -> Condition {
        let mean = |level: fn(&Reading) -> f64| self.rate(ONSET, |now, _| level(now) * now.elapsed.as_secs_f64());
        let (queue_fill, backlog) = (mean(|reading| reading.fill), mean(|reading| reading.backlog_bytes as f64));
        let utilisation = self.rate(ONSET, |reading, _| reading.sent_bytes as f64) * 8.0 / link.capacity.0;
        let repeated = |count: fn(&Reading) -> u64| {
            let times = |span| self.last(span).filter(|(reading, _)| count(reading) > 0).count();
            times(ONSET) > 0 && times(MEMORY) > 1
        };
        let signals = [
            (Signal::Drops, repeated(|reading| reading.drops)),
            (Signal::Marks, repeated(|reading| reading.marks)),
            (Signal::Queue, queue_fill >= settings.queue_threshold),
            (Signal::Utilisation, utilisation >= settings.utilisation_threshold),
        ];
        // A rise counts at once, and a fall only when it has lasted.
        let arriving = [ONSET, MEMORY].map(|span| self.rate(span, |_, arrived| arrived) * 8.0);
        let queued = Duration::try_from_secs_f64((backlog + FULL_PACKET_BYTES) * 8.0 / link.capacity.0);
        Condition {
            load: Bps(arriving.into_iter().fold(0.0, f64::max)),
            queue_fill,
            forwarding_delay: queued.unwrap_or(Duration::MAX).saturating_add(link.delay.unwrap_or_default()),
            congestion: signals.into_iter().find(|(_, present)| *present).map(|(signal, _)| signal),
        }
    }
}
