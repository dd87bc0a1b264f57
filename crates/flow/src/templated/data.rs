//! What the records of a data set mean: flows, or options that say how to read flows.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroUsize;

use lru::LruCache;

use super::rates::Rates;
use super::template::{Field, Kind, Template, Values};
use crate::collector::Stream;
use crate::observer::{Age, Flow, Observer};
use crate::packet::IpPacket;
use crate::reader::Reader;
use crate::{Direction, IfIndex, Problem};

const MAX_DOMAINS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// From 1900, where NTP counts from, to 1970.
const NTP_EPOCH_SECONDS: u32 = 2_208_988_800;

/// In order of preference. Firewalls and YAF have only the last ones.
const BYTE_COUNTS: [Field; 6] = [
    Field::Octets,
    Field::PostOctets,
    Field::Layer2Octets,
    Field::FrameSize,
    Field::InitiatorOctets,
    Field::TotalOctets,
];
const START: [Field; 5] =
    [Field::StartMillis, Field::StartUptime, Field::StartSeconds, Field::StartNtp, Field::StartDeltaMicros];
const END: [Field; 5] = [Field::EndMillis, Field::EndUptime, Field::EndSeconds, Field::EndNtp, Field::EndDeltaMicros];

/// The exporter's clocks when it sent a message.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub(super) export_seconds: u32,
    /// In milliseconds. IPFIX has none in its header.
    pub(super) uptime: Option<u32>,
}

impl Clock {
    fn export_millis(self) -> i64 {
        i64::from(self.export_seconds) * 1000
    }

    fn booted_at(self, boot_millis: Option<u64>) -> Self {
        let since = |boot: u64| (self.export_millis() as u32).wrapping_sub(boot as u32);
        Self { uptime: self.uptime.or(boot_millis.map(since)), ..self }
    }

    fn age(self, values: &Values, [millis, uptime, seconds, ntp, delta_micros]: [Field; 5]) -> Option<Age> {
        // Zero is how exporters leave a time out.
        let time = |field| values.u64(field).filter(|&time| time != 0);
        let seconds_ago = |then: u32| i64::from(self.export_seconds.wrapping_sub(then).cast_signed());
        let from_ntp = |time: u64| {
            let fraction_millis = (i64::from(time as u32) * 1000) >> 32;
            seconds_ago(((time >> 32) as u32).wrapping_sub(NTP_EPOCH_SECONDS)) * 1000 - fraction_millis
        };
        // With no uptime to go by, a flow keeps its duration and ends at its export.
        let export_uptime = || self.uptime.or(values.u32(Field::EndUptime));
        None.or_else(|| Some(Age::from_millis(self.export_millis().saturating_sub_unsigned(time(millis)?))))
            .or_else(|| Some(Age::from_uptimes(values.u32(uptime)?, export_uptime()?)))
            .or_else(|| Some(Age::from_millis(seconds_ago(time(seconds)? as u32) * 1000)))
            .or_else(|| Some(Age::from_millis(from_ntp(time(ntp)?))))
            .or_else(|| Some(Age::from_millis((values.u32(delta_micros)? / 1000).into())))
    }
}

/// What one exporter's options data has taught.
pub(super) struct Lessons {
    rates: Rates,
    boot_millis: LruCache<u32, u64>,
}

impl Lessons {
    pub(super) fn new() -> Self {
        Self { rates: Rates::new(), boot_millis: LruCache::sparse(MAX_DOMAINS) }
    }

    /// Returns the number of records.
    pub(super) fn read_set(
        &mut self,
        stream: Stream,
        id: u16,
        template: &Template,
        clock: Clock,
        mut reader: Reader,
        observer: &mut Observer,
    ) -> Result<u32, Problem> {
        let boot_millis = self.boot_millis.get(&stream.domain).copied();
        let (mut values, mut records) = (Values::new(), 0);
        while reader.0.len() >= template.min_length {
            template.read(&mut reader, &mut values)?;
            records += 1;
            let stated_boot = values.u64(Field::BootMillis);
            if template.kind == Kind::Options {
                self.rates.learn(stream, &values, observer.status);
                if let Some(boot) = stated_boot {
                    self.boot_millis.put(stream.domain, boot);
                }
                continue;
            }
            match flow(&values, clock.booted_at(stated_boot.or(boot_millis))) {
                Ok(mut flow) => {
                    let observed_on = if flow.direction == Some(Direction::Egress) { flow.output } else { flow.input };
                    flow.rate = self.rates.find(stream, id, observed_on, &values);
                    observer.observe(&flow);
                    if let Some(reply) = reverse(&flow, &values) {
                        observer.observe(&reply);
                    }
                }
                Err(problem) => observer.status.count(problem),
            }
        }
        Ok(records)
    }
}

fn flow(values: &Values, clock: Clock) -> Result<Flow, Problem> {
    /// In the top two bits of the forwarding status's last byte.
    const DROPPED: u8 = 2;

    let (source, destination) = addresses(values).ok_or(Problem::NoAddress)?;
    let end = clock.age(values, END).unwrap_or_default();
    Ok(Flow {
        source,
        destination,
        sampled_bytes: BYTE_COUNTS.iter().find_map(|&field| values.u64(field)).ok_or(Problem::NoByteCount)?,
        rate: None,
        input: values.u32(Field::Input).and_then(IfIndex::new),
        output: values.u32(Field::Output).and_then(IfIndex::new),
        direction: match values.u64(Field::Direction) {
            Some(0) => Some(Direction::Ingress),
            Some(1) => Some(Direction::Egress),
            _ => None,
        },
        source_as: values.u32(Field::SourceAs).unwrap_or(0),
        dropped: values.u64(Field::ForwardingStatus).is_some_and(|status| status as u8 >> 6 == DROPPED),
        start: clock.age(values, START).unwrap_or(end),
        end,
    })
}

/// The other half of a record that describes both directions of a conversation.
fn reverse(flow: &Flow, values: &Values) -> Option<Flow> {
    Some(Flow {
        sampled_bytes: values.u64(Field::ReverseOctets).filter(|&bytes| bytes > 0)?,
        source: flow.destination,
        destination: flow.source,
        input: flow.output,
        output: flow.input,
        direction: flow.direction.map(|direction| match direction {
            Direction::Ingress => Direction::Egress,
            Direction::Egress => Direction::Ingress,
        }),
        source_as: values.u32(Field::DestinationAs).unwrap_or(0),
        ..*flow
    })
}

/// A template for both families leaves the unused one zero. If both are set it is SRv6, and IPv6 is what was routed.
fn addresses(values: &Values) -> Option<(IpAddr, IpAddr)> {
    let v4 = |field| <[u8; 4]>::try_from(values.bytes(field)).ok().map(IpAddr::from);
    let v6 = |field| <[u8; 16]>::try_from(values.bytes(field)).ok().map(IpAddr::from);
    match (v4(Field::DestinationV4), v6(Field::DestinationV6)) {
        (other, Some(to)) if other.is_none() || !to.is_unspecified() => {
            Some((v6(Field::SourceV6).unwrap_or(Ipv6Addr::UNSPECIFIED.into()), to))
        }
        (Some(to), _) => Some((v4(Field::SourceV4).unwrap_or(Ipv4Addr::UNSPECIFIED.into()), to)),
        _ => IpPacket::in_ethernet(values.bytes(Field::FrameSection)).map(|ip| (ip.source, ip.destination)),
    }
}
