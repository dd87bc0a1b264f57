//! tshark's reading of a capture, as the independent answer.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::Command;

use roxmltree::{Document, Node};

use crate::harness::{Rig, output};
use crate::wire::{EXPORT_SECONDS, frame, halves, words};

/// Source, destination and bytes.
pub(crate) type Traffic = (IpAddr, IpAddr, u64);

pub(crate) struct Export {
    pub(crate) from: SocketAddr,
    pub(crate) datagram: Vec<u8>,
    pub(crate) traffic: Vec<Traffic>,
}

impl Export {
    pub(crate) fn decode(&self, rig: &mut Rig) -> Vec<Traffic> {
        let records = rig.receive(self.from, &self.datagram);
        records.iter().map(|record| (record.source, record.destination, record.bytes)).collect()
    }
}

pub(crate) fn write_pcap(path: &Path, frames: impl Iterator<Item = Vec<u8>>) {
    let mut file = words(&[0xa1b2_c3d4, 2 << 16 | 4, 0, 0, 65535, 1]);
    for (index, frame) in (0..).zip(frames) {
        file.extend(words(&[EXPORT_SECONDS, index, frame.len() as u32, frame.len() as u32]));
        file.extend(frame);
    }
    std::fs::write(path, file).unwrap();
}

/// Reads bare datagrams, each with the number of the router that it is from.
pub(crate) fn read_datagrams(datagrams: &[(u16, Vec<u8>)]) -> Vec<Export> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let frames = datagrams.iter().map(|(router, datagram)| {
        // tshark tells the protocols apart by port.
        let (length, port) = (datagram.len() as u16, if datagram[1] == 0 { 6343 } else { 2055 });
        let ip = halves(&[0x4500, length + 28, 0, 0, 0x4011, 0, 0x0a00, *router, 0x0a01, 1]);
        frame(&[0x0800], &[ip, halves(&[50_000, port, length + 8, 0]), datagram.clone()].concat())
    });
    write_pcap(file.path(), frames);
    let exports = read_pcap(file.path());
    assert_eq!(exports.len(), datagrams.len());
    exports
}

pub(crate) fn read_pcap(path: &Path) -> Vec<Export> {
    let options = "-n -d udp.port==9991-9992,cflow -Y udp -T pdml -r".split(' ');
    let pdml = output(Command::new("tshark").args(options).arg(path));
    let document = Document::parse(&pdml).unwrap();
    let mut rates = HashMap::new();
    let packets = document.descendants().filter(|node| node.has_tag_name("packet"));
    packets.map(|packet| export(packet, &mut rates)).collect()
}

fn all<'a, 'x>(node: Node<'a, 'x>, names: &[&str]) -> impl Iterator<Item = Node<'a, 'x>> {
    node.descendants().filter(move |field| field.attribute("name").is_some_and(|name| names.contains(&name)))
}

fn shown<T: std::str::FromStr>(node: Node, names: &[&str]) -> Option<T> {
    all(node, names).next()?.attribute("show")?.parse().ok()
}

fn number(node: Node, name: &str) -> Option<u64> {
    shown(node, &[name])
}

fn export(packet: Node, rates: &mut HashMap<IpAddr, u64>) -> Export {
    let from =
        SocketAddr::new(shown(packet, &["ip.src", "ipv6.src"]).unwrap(), shown(packet, &["udp.srcport"]).unwrap());
    let hex = all(packet, &["udp.payload"]).next().unwrap().attribute("value").unwrap();
    let datagram = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    // No router in the captures has more than one rate.
    let rate = rates.entry(from.ip()).or_insert(1);
    *rate = number(packet, "cflow.samplerate").filter(|&rate| rate > 0).unwrap_or(*rate);
    let mut traffic = Vec::new();
    for node in all(packet, &[""]) {
        let title = node.attribute("show").unwrap_or_default();
        if title.to_lowercase().contains("flow sample") {
            traffic.extend(sflow_sample(node));
        } else if title.starts_with("pdu ")
            || title.strip_prefix("Flow ").is_some_and(|n| n.starts_with(char::is_numeric))
        {
            *rate = stated_rate(node).unwrap_or(*rate);
            traffic.extend(flow_record(node, *rate).into_iter().flatten());
        }
    }
    Export { from, datagram, traffic }
}

fn sflow_sample(sample: Node) -> Option<Traffic> {
    let bytes = number(sample, "sflow_245.header.frame_length")? * number(sample, "sflow.flow_sample.sampling_rate")?;
    Some((shown(sample, &["ip.src", "ipv6.src"])?, shown(sample, &["ip.dst", "ipv6.dst"])?, bytes))
}

fn stated_rate(record: Node) -> Option<u64> {
    let field = |name| number(record, &format!("cflow.sampling_{name}"));
    let spaced = || Some(1 + field("packet_space")? / field("packet_interval")?);
    (|| Some(field("population")? / field("size")?))().or_else(spaced).or(field("interval")).filter(|&rate| rate > 0)
}

fn flow_record(record: Node, rate: u64) -> Option<Vec<Traffic>> {
    let pair = |names: [&str; 2]| Some((shown::<IpAddr>(record, &names[..1])?, shown::<IpAddr>(record, &names[1..])?));
    let v6 = pair(["cflow.srcaddrv6", "cflow.dstaddrv6"]);
    let (from, to) = v6.filter(|(_, to)| !to.is_unspecified()).or(pair(["cflow.srcaddr", "cflow.dstaddr"])).or(v6)?;
    let counters = ["cflow.octets", "cflow.initiator_octets", "cflow.permanent_octets"];
    let counter = counters.into_iter().find(|name| number(record, name).is_some())?;
    // tshark gives a reverse counter the name of the forward one.
    let mut counts = all(record, &[counter])
        .map(|field| field.attribute("show").unwrap().parse::<u64>().unwrap())
        .collect::<Vec<_>>();
    counts.extend(number(record, "cflow.responder_octets"));
    let reply = counts.get(1).filter(|&&bytes| bytes > 0).map(|bytes| (to, from, bytes * rate));
    Some([(from, to, counts[0] * rate)].into_iter().chain(reply).collect())
}
