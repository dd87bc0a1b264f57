//! NetFlow v5: a 24-byte header and fixed 48-byte IPv4 records.

use crate::collector::Position;
use crate::observer::{Age, Flow, Observer, Rate};
use crate::reader::Reader;
use crate::{IfIndex, Problem};

pub(crate) fn decode(mut reader: Reader, observer: &mut Observer) -> Result<Position, Problem> {
    let (_version, count, uptime) = (reader.u16()?, reader.u16()?, reader.u32()?);
    let (_export_time, sequence, engine) = (reader.take(8)?, reader.u32()?, reader.u16()?);
    // The top two bits are the mode, which Juniper leaves at "none" while it samples.
    let rate = Rate::one_in((reader.u16()? & 0x3fff).into());
    for _ in 0..count {
        observer.observe(&record(Reader(reader.take(48)?), uptime, rate)?);
    }
    Ok(Position { domain: engine.into(), sequence, advance: Some(count.into()) })
}

fn record(mut reader: Reader, uptime: u32, rate: Option<Rate>) -> Result<Flow, Problem> {
    let (source, destination, _next_hop) = (reader.array::<4>()?, reader.array::<4>()?, reader.u32()?);
    let (input, output, _packets, bytes) = (reader.u16()?, reader.u16()?, reader.u32()?, reader.u32()?);
    let (first, last, _transport, source_as) = (reader.u32()?, reader.u32()?, reader.take(8)?, reader.u16()?);
    Ok(Flow {
        source: source.into(),
        destination: destination.into(),
        sampled_bytes: bytes.into(),
        rate,
        input: IfIndex::new(input.into()),
        output: IfIndex::new(output.into()),
        direction: None,
        source_as: source_as.into(),
        dropped: false,
        start: Age::from_uptimes(first, uptime),
        end: Age::from_uptimes(last, uptime),
    })
}
