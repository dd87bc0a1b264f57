//! sFlow v5: each flow sample is one packet, described by one or more records.
//!
//! A sample counts once and always as a frame, whichever records describe it and in whatever order. Samples and records
//! carry their lengths, so those that demand does not need are stepped over unread and cannot spoil the rest.

use std::net::IpAddr;

use crate::collector::Position;
use crate::observer::{Age, Flow, Observer, Rate};
use crate::packet::{self, IpPacket};
use crate::reader::Reader;
use crate::{Direction, IfIndex, Problem};

const FLOW_SAMPLE: u32 = 1;
const EXPANDED_FLOW_SAMPLE: u32 = 3;

const SAMPLED_HEADER: u32 = 1;
const SAMPLED_ETHERNET: u32 = 2;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
const EXTENDED_GATEWAY: u32 = 1003;

/// Header and checksum, which make a frame's length out of an IP packet's.
const ETHERNET_OVERHEAD: u64 = 18;

pub(crate) fn decode(mut reader: Reader, observer: &mut Observer) -> Result<Position, Problem> {
    let (_version, _agent) = (reader.u32()?, skip_address(&mut reader)?);
    let (sub_agent, sequence, _uptime) = (reader.u32()?, reader.u32()?, reader.u32()?);
    for _ in 0..reader.u32()? {
        let (format, body) = (reader.u32()?, opaque(&mut reader)?);
        if let FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE = format {
            let result = sample(format, Reader(body)).map(|flow| observer.observe(&flow));
            observer.count_failure(result);
        }
    }
    Ok(Position { domain: sub_agent, sequence, advance: Some(1) })
}

fn sample(format: u32, mut reader: Reader) -> Result<Flow, Problem> {
    /// The kinds of data source and of interface value that are an ifIndex, and the kind that is a reason to discard.
    const IF_INDEX: u32 = 0;
    const DISCARDED: u32 = 1;
    /// The router itself.
    const INTERNAL: u32 = 0x3fff_ffff;

    // The compact form packs a kind and a value into one word; the expanded form gives each its own.
    let pair = |reader: &mut Reader, value_bits: u32| match reader.u32()? {
        word if format == FLOW_SAMPLE => Ok((word >> value_bits, word & ((1 << value_bits) - 1))),
        kind => Ok::<_, Problem>((kind, reader.u32()?)),
    };
    let index = |(kind, value)| IfIndex::new(value).filter(|_| kind == IF_INDEX && value != INTERNAL);

    let (_sequence, sampled_at) = (reader.u32()?, index(pair(&mut reader, 24)?));
    let (rate, _pool_and_drops) = (reader.u32()?, reader.take(8)?);
    let (input, output) = (index(pair(&mut reader, 30)?), pair(&mut reader, 30)?);
    let (dropped, output) = (output.0 == DISCARDED, index(output));
    let mut packet = Description::default();
    for _ in 0..reader.u32()? {
        packet.add(reader.u32()?, Reader(opaque(&mut reader)?))?;
    }
    let (source, destination) = packet.addresses.ok_or(Problem::NoAddress)?;
    Ok(Flow {
        source,
        destination,
        sampled_bytes: packet.frame_length.or(packet.inferred_length).ok_or(Problem::NoByteCount)?,
        rate: Rate::one_in(rate),
        input,
        output,
        direction: match sampled_at {
            Some(_) if sampled_at == input => Some(Direction::Ingress),
            Some(_) if sampled_at == output => Some(Direction::Egress),
            _ => None,
        },
        source_as: packet.source_as,
        dropped,
        start: Age::default(),
        end: Age::default(),
    })
}

/// What a sample's records say of its packet. The raw header has the last word.
#[derive(Default)]
struct Description {
    addresses: Option<(IpAddr, IpAddr)>,
    frame_length: Option<u64>,
    inferred_length: Option<u64>,
    source_as: u32,
}

impl Description {
    fn add(&mut self, format: u32, mut reader: Reader) -> Result<(), Problem> {
        match format {
            SAMPLED_HEADER => {
                let (protocol, length, stripped) = (reader.u32()?, u64::from(reader.u32()?), reader.u32()?);
                let header = opaque(&mut reader)?;
                // Above layer 2, the length includes the framing only if the agent says that it stripped some.
                let framing = if stripped == 0 { ETHERNET_OVERHEAD } else { 0 };
                let (packet, framing) = match protocol {
                    1 => (IpPacket::in_ethernet(header), 0),
                    11 => (IpPacket::under(packet::IPV4, header), framing),
                    12 => (IpPacket::under(packet::IPV6, header), framing),
                    13 => (IpPacket::under(packet::MPLS, header), framing),
                    _ => (None, 0),
                };
                self.addresses = packet.map(|packet| (packet.source, packet.destination)).or(self.addresses);
                self.frame_length = Some(length + framing);
            }
            SAMPLED_ETHERNET => _ = self.frame_length.get_or_insert(reader.u32()?.into()),
            SAMPLED_IPV4 | SAMPLED_IPV6 => {
                let (length, _protocol) = (reader.u32()?, reader.u32()?);
                let mut address = || match format {
                    SAMPLED_IPV4 => reader.array::<4>().map(IpAddr::from),
                    _ => reader.array::<16>().map(IpAddr::from),
                };
                self.addresses.get_or_insert((address()?, address()?));
                self.inferred_length = Some(u64::from(length) + ETHERNET_OVERHEAD);
            }
            EXTENDED_GATEWAY => {
                let (_next_hop, _own_as) = (skip_address(&mut reader)?, reader.u32()?);
                self.source_as = reader.u32()?;
            }
            _ => {}
        }
        Ok(())
    }
}

fn skip_address(reader: &mut Reader) -> Result<(), Problem> {
    let length = match reader.u32()? {
        1 => 4,
        2 => 16,
        _ => 0,
    };
    reader.take(length).map(drop)
}

/// An XDR byte string. Its padding may be missing at the very end.
fn opaque<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Problem> {
    let length = reader.u32()? as usize;
    let bytes = reader.take(length)?;
    _ = reader.take(length.wrapping_neg() % 4);
    Ok(bytes)
}
