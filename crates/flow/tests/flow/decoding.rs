//! What the public captures do not show.

use std::time::Duration;

use flow::{CollectorConfig, Crossing, Direction, Exporter, IfIndex, Problem, Protocol, Record};

use crate::harness::{Rig, allow_all, ip};
use crate::wire::*;

#[test]
fn every_protocol_gives_the_same_record() {
    let gateway = tagged(1003, &words(&[1, 9, 64512, 64500, 64501, 0, 0, 0]));
    let header = sampled_header(100, &frame(&[0x0800], &ip_packet("10.0.0.1", "10.0.0.2", 82)));
    let expanded = [words(&[0, 0, 1, 10, 0, 0, 0, 1, 0, 2, 2]), header.clone(), gateway.clone()].concat();
    let sets = [flow(&[(10, 1), (14, 2), (16, 64500), (61, 0), (34, 10)])];
    let mut v9_sets = sets.clone();
    v9_sets[0][1] = 0;
    for (protocol, datagram) in [
        (Protocol::Sflow5, sflow(0, &[flow_sample(1, 1, 2, &[header, gateway])])),
        (Protocol::Sflow5, sflow(0, &[tagged(3, &expanded)])),
        (Protocol::Netflow5, netflow5(0, 0, 0x4000 | 10, &[netflow5_record(0x0a00_0001, 0x0a00_0002, 0, 0)])),
        (Protocol::Netflow9, netflow9(0, 0, &v9_sets)),
        (Protocol::Ipfix, ipfix(0, 0, &sets)),
    ] {
        let mut rig = Rig::new();
        let expected = Record {
            exporter: Exporter::Router(ip("192.0.2.1")),
            source: ip("10.0.0.1"),
            destination: ip("10.0.0.2"),
            bytes: 1000,
            input: IfIndex::new(1),
            output: IfIndex::new(2),
            direction: (protocol != Protocol::Netflow5).then_some(Direction::Ingress),
            source_as: Some(64500),
            start: rig.now,
            end: rig.now,
            crossing: Crossing::Both,
        };
        assert_eq!(rig.records(&datagram), [expected], "{protocol}");
        let status = rig.exporter();
        assert_eq!((status.protocol, status.sampling_rate, status.last_seen), (Some(protocol), Some(10.0), rig.now));
        assert_eq!((status.datagrams, status.records), (1, 1));
    }
}

#[test]
fn the_ip_header_is_found_under_tags_and_labels() {
    let (v4, v6) = (("10.0.0.1", "10.0.0.2"), ("2001:db8::1", "2001:db8::2"));
    for (link, (source, destination)) in [
        (&[0x86dd][..], v6),
        (&[0x88a8, 5, 0x8100, 6, 0x0800], v4),
        (&[0x8847, 1, 0x0040, 2, 0x0140], v4),
        (&[0x8100, 5, 0x8847, 2, 0x0140], v6),
        (&[0x8864, 0x1100, 1, 62, 0x57], v6),
    ] {
        let frame = frame(link, &ip_packet(source, destination, 60));
        let section = [halves(&[100]), vec![frame.len() as u8], frame.clone()].concat();
        let psamp = ipfix(0, 0, &[set(2, &halves(&[256, 2, 312, 2, 315, 65535])), set(256, &section)]);
        for (datagram, bytes) in
            [(sflow(0, &[flow_sample(1, 1, 2, &[sampled_header(100, &frame)])]), 1000), (psamp, 100)]
        {
            let record = Rig::new().records(&datagram)[0];
            assert_eq!((record.source, record.destination, record.bytes), (ip(source), ip(destination), bytes));
        }
    }
}

#[test]
fn the_narrowest_rate_applies() {
    let mut rig = Rig::with(CollectorConfig { default_sampling_rate: 2.try_into().unwrap(), ..allow_all() });
    let record = [flow(&[(10, 5), (302, 7)])];
    assert_eq!(rig.bytes(&ipfix(0, 0, &record)), [200]);
    for (domain, fields, bytes) in [
        (0, &[(149, 0), (34, 1)][..], 100),
        (0, &[(145, 256), (309, 2), (310, 8)], 400),
        (0, &[(10, 6), (34, 99)], 400),
        (0, &[(10, 5), (311, 0.125f32.to_bits())], 800),
        (1, &[(302, 7), (34, 16)], 1600),
    ] {
        rig.records(&ipfix(domain, 0, &[options(300, fields)]));
        assert_eq!(rig.bytes(&ipfix(0, 0, &record)), [bytes], "{fields:?}");
    }
    assert_eq!(rig.bytes(&ipfix(0, 0, &[flow(&[(302, 7), (34, 32)])])), [3200]);
}

#[test]
fn every_kind_of_timestamp_is_understood() {
    let seconds = u64::from(EXPORT_SECONDS);
    let ntp = |seconds| (seconds + 2_208_988_800) << 32;
    let message = |first: u16, last: u16, start: u64, end: u64| {
        let record = [&words(&[9, 1])[..], &start.to_be_bytes(), &end.to_be_bytes()].concat();
        ipfix(0, 0, &[set(2, &halves(&[256, 4, 12, 4, 1, 4, first, 8, last, 8])), set(256, &record)])
    };
    let mut rig = Rig::new();
    assert_eq!(rig.ages(&message(150, 151, seconds - 5, seconds - 2)), [5000, 2000]);
    assert_eq!(rig.ages(&message(152, 153, seconds * 1000 - 5000, seconds * 1000 + 300)), [5000, 0]);
    assert_eq!(rig.ages(&message(154, 155, ntp(seconds - 5), ntp(seconds - 2) | 1 << 31)), [5000, 1500]);
    assert_eq!(rig.ages(&message(158, 159, 5_000_000, 2_000_000)), [5000, 2000]);
    assert_eq!(rig.ages(&message(22, 21, 5000, 8000)), [3000, 0], "boot time not known");
    let boot = [&words(&[0])[..], &(seconds * 1000 - 10_000).to_be_bytes()].concat();
    rig.records(&ipfix(0, 0, &[set(3, &halves(&[300, 2, 1, 149, 4, 160, 8])), set(300, &boot)]));
    assert_eq!(rig.ages(&message(22, 21, 5000, 8000)), [5000, 2000]);
    assert_eq!(rig.exporter().longest_flow, Duration::from_secs(5));
}

#[test]
fn a_lost_datagram_is_a_gap_and_a_restart_is_not() {
    let record = netflow5_record(1, 2, 0, 0);
    let protocols: [&dyn Fn(u32) -> Vec<u8>; 4] = [
        &|n| sflow(n, &[]),
        &|n| netflow9(0, n, &[]),
        &|n| netflow5(0, n.wrapping_mul(2), 0, &[record.clone(), record.clone()]),
        &|n| ipfix(0, n.wrapping_mul(2), &[flow(&[]), options(300, &[(149, 0), (34, 1)])]),
    ];
    for datagram in protocols {
        let mut rig = Rig::new();
        let gaps = [u32::MAX, 0, 1, 3, 4, 0, 1].map(|n| {
            rig.records(&datagram(n));
            rig.exporter().sequence_gaps
        });
        assert_eq!(gaps, [0, 0, 0, 1, 1, 1, 1]);
    }
}

#[test]
fn a_fault_is_named_and_spares_its_neighbours() {
    let lone = |elements: &[u16], values: &[u32]| [set(2, &template(300, elements)), set(300, &words(values))].concat();
    for (fault, problem) in [
        (set(100, &[1; 4]), Problem::BadSet),
        (set(2, &template(255, &[1])), Problem::BadTemplate),
        (set(2, &halves(&[300, 1, 1, 0])), Problem::BadTemplate),
        (set(2, &halves(&[&[300, 200][..], &[82, 65535].repeat(200)].concat())), Problem::BadTemplate),
        (set(2, &halves(&[300, 9, 1, 4])), Problem::Truncated),
        (lone(&[8, 1], &[9, 9]), Problem::NoAddress),
        (lone(&[8, 12], &[9, 9]), Problem::NoByteCount),
        (lone(&[12, 1, 34], &[9, u32::MAX, u32::MAX]), Problem::ImplausibleByteCount),
    ] {
        let mut rig = Rig::new();
        assert_eq!(rig.bytes(&ipfix(0, 0, &[flow(&[]), fault, flow(&[])])), [100, 100]);
        assert_eq!(rig.problems(), [(problem, 1)]);
    }
    let mut rig = Rig::new();
    let whole = ipfix(0, 0, &[flow(&[]), flow(&[])]);
    assert_eq!(rig.bytes(&whole[..whole.len() - 1]), [100]);
    assert_eq!(rig.records(b"hello"), []);
    assert_eq!(rig.problems(), [(Problem::UnknownProtocol, 1), (Problem::Truncated, 1)]);
}

#[test]
fn a_withdrawal_is_ignored_but_a_bad_redefinition_ends_the_template() {
    let mut rig = Rig::new();
    let data = set(256, &words(&[1, 2, 7]));
    assert_eq!(rig.bytes(&ipfix(0, 0, &[flow(&[]), set(2, &halves(&[256, 0])), data.clone()])), [100, 7]);
    assert_eq!(rig.records(&ipfix(0, 0, &[set(2, &halves(&[256, 1, 1, 0])), data])), []);
}

#[test]
fn sflow_records_of_no_use_are_not_read() {
    // 802.11 aggregation records may contain each other, which would overflow the stack of a recursive decoder.
    let nested = (0..4000).fold(tagged(9999, &[]), |inner, _| tagged(1016, &[words(&[1, 1]), inner].concat()));
    let header = sampled_header(100, &frame(&[0x0800], &ip_packet("10.0.0.1", "10.0.0.2", 82)));
    let arp = flow_sample(1, 1, 2, &[sampled_header(64, &frame(&[0x0806], &[0; 28]))]);
    let mut rig = Rig::new();
    assert_eq!(rig.bytes(&sflow(0, &[tagged(2, &[0xff; 5]), arp, flow_sample(1, 1, 2, &[nested, header])])), [1000]);
    assert_eq!(rig.problems(), [(Problem::NoAddress, 1)]);
}
