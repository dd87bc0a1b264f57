//! NetFlow v9 (RFC 3954) and IPFIX (RFC 7011), which differ only in their headers and in how templates are spelt.
//!
//! A message is a row of sets, taken in order. Templates belong to their stream. Data whose template has not come yet
//! is held for a while, so a collector that starts in mid-stream loses little. Options data teaches sampling rates.

mod data;
mod rates;
mod template;

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use lru::LruCache;

use self::data::{Clock, Lessons};
use self::template::{Kind, Template};
use crate::collector::{Position, Stream};
use crate::observer::{Observer, elapsed};
use crate::reader::Reader;
use crate::{Problem, Protocol};

const MAX_TEMPLATES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_HELD_SETS: usize = 256;
const MAX_HELD_BYTES: usize = 256 << 10;
/// Older traffic would count towards the wrong interval.
const MAX_HOLD: Duration = Duration::from_secs(60);
const FIRST_DATA_SET: u16 = 256;

/// One exporter's state.
pub(crate) struct Templated {
    templates: LruCache<(Stream, u16), Template>,
    lessons: Lessons,
    held: VecDeque<HeldSet>,
    held_bytes: usize,
}

struct HeldSet {
    stream: Stream,
    id: u16,
    clock: Clock,
    received: SystemTime,
    body: Box<[u8]>,
}

/// What the sets of one message add up to.
struct Progress {
    /// Unknown once a set could not be read.
    records: Option<u32>,
    templates: usize,
}

impl Templated {
    pub(crate) fn new() -> Self {
        let templates = LruCache::sparse(MAX_TEMPLATES);
        Self { templates, lessons: Lessons::new(), held: VecDeque::new(), held_bytes: 0 }
    }

    pub(crate) fn decode(
        &mut self,
        protocol: Protocol,
        port: u16,
        mut reader: Reader,
        observer: &mut Observer,
    ) -> Result<Position, Problem> {
        let (_version, length_or_count) = (reader.u16()?, reader.u16()?);
        let uptime = if protocol == Protocol::Netflow9 { Some(reader.u32()?) } else { None };
        let (clock, sequence) = (Clock { export_seconds: reader.u32()?, uptime }, reader.u32()?);
        let stream = Stream { protocol, port, domain: reader.u32()? };
        if protocol == Protocol::Ipfix {
            let length = usize::from(length_or_count).checked_sub(16).ok_or(Problem::Truncated)?;
            reader.0 = reader.0.get(..length).unwrap_or(reader.0);
        }

        self.shed(observer);
        let mut progress = Progress { records: Some(0), templates: 0 };
        let outcome = self.sets(stream, clock, reader, &mut progress, observer);
        if progress.templates > 0 {
            self.release(observer);
        }
        observer.status.held_sets = self.held.len();
        outcome?;
        let advance = if protocol == Protocol::Ipfix { progress.records } else { Some(1) };
        Ok(Position { domain: stream.domain, sequence, advance })
    }

    fn sets(
        &mut self,
        stream: Stream,
        clock: Clock,
        mut reader: Reader,
        progress: &mut Progress,
        observer: &mut Observer,
    ) -> Result<(), Problem> {
        // Palo Alto and Cisco ACI fill the datagram up with zeros.
        while !reader.is_padding() {
            let id = reader.u16()?;
            let length = usize::from(reader.u16()?).checked_sub(4).ok_or(Problem::BadSet)?;
            let body = reader.take(length)?;
            let kind = match (stream.protocol, id) {
                (Protocol::Netflow9, 0) | (Protocol::Ipfix, 2) => Kind::Flows,
                (Protocol::Netflow9, 1) | (Protocol::Ipfix, 3) => Kind::Options,
                (_, FIRST_DATA_SET..) => {
                    let records = self.data_set(stream, id, clock, body, observer);
                    progress.records = progress.records.zip(records).map(|(before, more)| before + more);
                    continue;
                }
                _ => {
                    observer.status.count(Problem::BadSet);
                    continue;
                }
            };
            progress.templates += 1;
            let result = self.template_set(stream, kind, Reader(body), observer);
            observer.count_failure(result);
        }
        Ok(())
    }

    fn template_set(
        &mut self,
        stream: Stream,
        kind: Kind,
        mut reader: Reader,
        observer: &mut Observer,
    ) -> Result<(), Problem> {
        // Padding ought to be zeros, but is not always.
        while reader.0.len() >= 4 && !reader.is_padding() {
            let key = (stream, reader.u16()?);
            match Template::parse(stream.protocol, kind, &mut reader) {
                // Withdrawals mean nothing over UDP (RFC 7011 section 8.4).
                Ok(None) => {}
                Ok(Some(template)) if key.1 >= FIRST_DATA_SET && template.is_usable() => {
                    if self.templates.push(key, template).is_some_and(|(old, _)| old != key) {
                        observer.status.count(Problem::TooManyTemplates);
                    }
                }
                // The ID has a new meaning, so its old template would misread what follows.
                unusable => {
                    self.templates.pop(&key);
                    unusable?;
                    observer.status.count(Problem::BadTemplate);
                }
            }
        }
        Ok(())
    }

    /// Returns the number of records, if all could be read.
    fn data_set(&mut self, stream: Stream, id: u16, clock: Clock, body: &[u8], observer: &mut Observer) -> Option<u32> {
        let Some(template) = self.templates.get(&(stream, id)) else {
            self.held_bytes += body.len();
            self.held.push_back(HeldSet { stream, id, clock, received: observer.received, body: body.into() });
            self.shed(observer);
            return None;
        };
        let result = self.lessons.read_set(stream, id, template, clock, Reader(body), observer);
        result.map_err(|problem| observer.status.count(problem)).ok()
    }

    /// Gives up on the oldest held sets until the rest are within the limits.
    fn shed(&mut self, observer: &mut Observer) {
        while let Some(oldest) = self.held.front()
            && (self.held.len() > MAX_HELD_SETS
                || self.held_bytes > MAX_HELD_BYTES
                || elapsed(oldest.received, observer.received) > MAX_HOLD)
        {
            self.held_bytes -= oldest.body.len();
            self.held.pop_front();
            observer.status.count(Problem::NoTemplate);
        }
    }

    /// Decodes the held sets that now have a template: options first, since they may hold the others' sampling rate.
    fn release(&mut self, observer: &mut Observer) {
        let now = observer.received;
        for kind in [Kind::Options, Kind::Flows] {
            for set in std::mem::take(&mut self.held) {
                if self.templates.peek(&(set.stream, set.id)).is_some_and(|template| template.kind == kind) {
                    self.held_bytes -= set.body.len();
                    observer.received = set.received;
                    self.data_set(set.stream, set.id, set.clock, &set.body, observer);
                } else {
                    self.held.push_back(set);
                }
            }
        }
        observer.received = now;
    }
}
