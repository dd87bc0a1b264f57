//! Builds exports byte by byte.

use std::net::IpAddr;

pub(crate) const EXPORT_SECONDS: u32 = 1_700_000_000;

pub(crate) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn halves(halves: &[u16]) -> Vec<u8> {
    halves.iter().flat_map(|half| half.to_be_bytes()).collect()
}

pub(crate) fn octets(address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(crate) fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&halves(&[id, body.len() as u16 + 4]), body].concat()
}

/// A template record in which every field has four bytes.
pub(crate) fn template(id: u16, elements: &[u16]) -> Vec<u8> {
    let fields = elements.iter().flat_map(|&element| [element, 4]);
    halves(&[id, elements.len() as u16].into_iter().chain(fields).collect::<Vec<_>>())
}

/// An IPFIX options template and one record; the first field is the scope.
pub(crate) fn options(id: u16, fields: &[(u16, u32)]) -> Vec<u8> {
    let (elements, values): (Vec<_>, Vec<_>) = fields.iter().copied().unzip();
    let mut template = template(id, &elements);
    template.splice(4..4, [0, 1]);
    [set(3, &template), set(id, &words(&values))].concat()
}

/// An IPFIX template and one record of 100 bytes from 10.0.0.1 to 10.0.0.2, with further fields.
pub(crate) fn flow(more: &[(u16, u32)]) -> Vec<u8> {
    let fields = [(8, 0x0a00_0001), (12, 0x0a00_0002), (1, 100)].into_iter().chain(more.iter().copied());
    let (elements, values): (Vec<_>, Vec<_>) = fields.unzip();
    [set(2, &template(256, &elements)), set(256, &words(&values))].concat()
}

pub(crate) fn ipfix(domain: u32, sequence: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    let body = sets.concat();
    [halves(&[10, body.len() as u16 + 16]), words(&[EXPORT_SECONDS, sequence, domain]), body].concat()
}

pub(crate) fn netflow9(uptime: u32, sequence: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    [halves(&[9, sets.len() as u16]), words(&[uptime, EXPORT_SECONDS, sequence, 0]), sets.concat()].concat()
}

pub(crate) fn netflow5(uptime: u32, sequence: u32, sampling: u16, records: &[Vec<u8>]) -> Vec<u8> {
    let header = [halves(&[5, records.len() as u16]), words(&[uptime, EXPORT_SECONDS, 0, sequence])];
    [header.concat(), halves(&[0, sampling]), records.concat()].concat()
}

/// 100 bytes from AS 64500, in by interface 1 and out by 2.
pub(crate) fn netflow5_record(source: u32, destination: u32, first: u32, last: u32) -> Vec<u8> {
    words(&[source, destination, 0, 1 << 16 | 2, 1, 100, first, last, 0, 0, 64500 << 16, 0])
}

pub(crate) fn sflow(sequence: u32, samples: &[Vec<u8>]) -> Vec<u8> {
    [words(&[5, 1, 0xc000_0201, 0, sequence, 0, samples.len() as u32]), samples.concat()].concat()
}

/// A sample, a record or a sampled header: a word, a length, and the padded body.
pub(crate) fn tagged(tag: u32, body: &[u8]) -> Vec<u8> {
    [&words(&[tag, body.len() as u32]), body, &vec![0; body.len().wrapping_neg() % 4]].concat()
}

/// One in ten.
pub(crate) fn flow_sample(sampled_at: u32, input: u32, output: u32, records: &[Vec<u8>]) -> Vec<u8> {
    tagged(1, &[words(&[0, sampled_at, 10, 0, 0, input, output, records.len() as u32]), records.concat()].concat())
}

pub(crate) fn sampled_header(frame_length: u32, frame: &[u8]) -> Vec<u8> {
    tagged(1, &[words(&[1, frame_length]), tagged(4, frame)].concat())
}

/// A UDP packet of the given IP length.
pub(crate) fn ip_packet(source: &str, destination: &str, length: u16) -> Vec<u8> {
    let (source, destination) = (octets(source), octets(destination));
    let start = match source.len() {
        4 => halves(&[0x4500, length, 0, 0, 0x4011, 0]),
        _ => halves(&[0x6000, 0, length - 40, 0x1140]),
    };
    let mut packet = [start, source, destination].concat();
    packet.extend(halves(&[7, 7, length - packet.len() as u16, 0]));
    packet.resize(length.into(), 0);
    packet
}

/// `link` is what lies between the MAC addresses and the packet.
pub(crate) fn frame(link: &[u16], packet: &[u8]) -> Vec<u8> {
    [&[2; 12], &halves(link)[..], packet].concat()
}
