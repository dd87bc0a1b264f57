//! A real exporter reads known packets and sends its exports over loopback.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::process::Command;

use crate::harness::{Rig, ip, output};
use crate::tshark::{self, Traffic};
use crate::wire::{frame, ip_packet};

const SAMPLING_RATE: usize = 10;

/// Conversations in both families, in runs of equal packets, so that one packet in ten gives the exact total.
fn packets() -> Vec<(String, String, u16)> {
    let conversation = |n: u16| match n % 2 {
        0 => (format!("10.0.0.{n}"), format!("198.51.100.{n}")),
        _ => (format!("2001:db8::{n}"), format!("2001:db8:1::{n}")),
    };
    let both_ways = |n| {
        let (near, far) = conversation(n);
        [(near.clone(), far.clone(), 100 + n), (far, near, 1000 + n)]
    };
    (1..=80).flat_map(both_ways).flat_map(|packet| vec![packet; SAMPLING_RATE]).collect()
}

fn exports(options: &str) -> Vec<(u16, Vec<u8>)> {
    let directory = tempfile::tempdir().unwrap();
    let frames = packets().into_iter().map(|(source, destination, length)| {
        frame(&[if source.contains(':') { 0x86dd } else { 0x0800 }], &ip_packet(&source, &destination, length))
    });
    tshark::write_pcap(&directory.path().join("in.pcap"), frames);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let arguments = format!("-d -r in.pcap -c none -p pid -n {} {options}", socket.local_addr().unwrap());
    output(Command::new("softflowd").args(arguments.split(' ')).current_dir(&directory));
    socket.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2048];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|length| (1, buffer[..length].to_vec()))).collect()
}

fn totals(traffic: impl Iterator<Item = Traffic>) -> Vec<Traffic> {
    let mut sums = BTreeMap::new();
    traffic.for_each(|(source, destination, bytes)| *sums.entry((source, destination)).or_default() += bytes);
    sums.into_iter().map(|((source, destination), bytes)| (source, destination, bytes)).collect()
}

fn check(options: &str) {
    let sent =
        packets().into_iter().map(|(source, destination, length)| (ip(&source), ip(&destination), length.into()));
    let sent = totals(sent.filter(|(source, ..)| source.is_ipv4() || !options.contains("-v 5")));
    let (mut rig, mut ours) = (Rig::new(), Vec::new());
    for export in tshark::read_datagrams(&exports(options)) {
        assert_eq!(export.decode(&mut rig), export.traffic, "{options}");
        ours.extend(export.traffic);
    }
    assert_eq!(totals(ours.into_iter()), sent, "{options}");
    let status = rig.exporter();
    assert_eq!((status.sequence_gaps, status.uncounted_records, rig.problems()), (0, 0, vec![]), "{options}");
}

#[test]
fn netflow5() {
    check("-v 5");
    check(&format!("-v 5 -s {SAMPLING_RATE}"));
}

#[test]
fn netflow9() {
    check("-v 9");
    check(&format!("-v 9 -s {SAMPLING_RATE}"));
}

#[test]
fn ipfix() {
    check("-v 10");
    check(&format!("-v 10 -s {SAMPLING_RATE}"));
    check("-v 10 -b -A nano");
}
