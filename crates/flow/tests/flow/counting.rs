//! A packet that is reported twice counts once.

use std::time::Duration;

use flow::{CollectorConfig, IfIndex, Tally};

use crate::harness::{ROUTER, Rig, allow_all, ip};
use crate::wire::*;

const INGRESS: u32 = 0;
const EGRESS: u32 = 1;

fn seen(input: u32, output: u32, direction: u32) -> Vec<u8> {
    ipfix(0, 0, &[flow(&[(10, input), (14, output), (61, direction)])])
}

fn with_external(interfaces: &[(&str, u32)]) -> Rig {
    let external_interfaces = interfaces.iter().map(|&(at, index)| (ip(at), IfIndex::new(index).unwrap())).collect();
    Rig::with(CollectorConfig { external_interfaces, ..allow_all() })
}

/// Bytes out and bytes in.
fn count(rig: &mut Rig, reports: &[(&str, Vec<u8>)]) -> (u64, u64) {
    let mut tally = Tally::default();
    for (from, datagram) in reports {
        rig.receive(from.parse().unwrap(), datagram).iter().for_each(|record| tally.add(record));
    }
    (tally.outbound().map(|(_, bytes)| bytes).sum(), tally.inbound().map(|(_, bytes)| bytes).sum())
}

#[test]
fn any_mix_of_ingress_and_egress_sampling_counts_once() {
    for points in [&[INGRESS][..], &[EGRESS], &[INGRESS, EGRESS]] {
        let packet = |input, output| points.iter().map(|&at| (ROUTER, seen(input, output, at))).collect::<Vec<_>>();
        assert_eq!(count(&mut Rig::new(), &packet(1, 2)), (100, 100));
        let mut border = with_external(&[("192.0.2.1", 2)]);
        assert_eq!(count(&mut border, &packet(1, 2)), (100, 0));
        assert_eq!(count(&mut border, &packet(2, 1)), (0, 100));
        assert_eq!(count(&mut border, &packet(1, 3)), (0, 0));
    }
}

#[test]
fn sampling_both_ways_on_the_external_interface_alone_loses_nothing() {
    let reports = [(ROUTER, seen(2, 1, INGRESS)), (ROUTER, seen(1, 2, EGRESS))];
    assert_eq!(count(&mut with_external(&[("192.0.2.1", 2)]), &reports), (100, 100));
}

#[test]
fn a_packet_through_two_borders_counts_where_it_leaves() {
    let mut rig = with_external(&[("192.0.2.1", 2), ("192.0.2.2", 4)]);
    assert_eq!(count(&mut rig, &[(ROUTER, seen(1, 4, INGRESS)), ("192.0.2.2:1", seen(3, 4, INGRESS))]), (100, 0));
    assert_eq!(rig.exporter().uncounted_records, 1);
}

#[test]
fn egress_counts_when_ingress_does_not_know_the_output() {
    let reports = [(ROUTER, seen(1, 0, INGRESS)), (ROUTER, seen(1, 2, EGRESS))];
    assert_eq!(count(&mut with_external(&[("192.0.2.1", 1), ("192.0.2.1", 2)]), &reports), (100, 100));
    assert_eq!(count(&mut Rig::new(), &reports), (100, 100));
}

#[test]
fn egress_counts_again_after_ingress_sampling_stops() {
    let mut rig = Rig::new();
    rig.records(&seen(1, 2, INGRESS));
    rig.now += Duration::from_secs(300);
    assert_eq!(count(&mut rig, &[(ROUTER, seen(1, 2, EGRESS))]), (100, 100));
}

#[test]
fn sflow_tells_the_direction_by_its_data_source() {
    let header = [sampled_header(100, &frame(&[0x0800], &ip_packet("10.0.0.1", "10.0.0.2", 82)))];
    let both = sflow(0, &[flow_sample(1, 1, 2, &header), flow_sample(2, 1, 2, &header)]);
    assert_eq!(count(&mut Rig::new(), &[(ROUTER, both)]), (1000, 1000));
}

#[test]
fn discarded_traffic_came_in_but_never_left() {
    let header = [sampled_header(10, &frame(&[0x0800], &ip_packet("10.0.0.1", "10.0.0.2", 82)))];
    for datagram in [ipfix(0, 0, &[flow(&[(89, 129)])]), sflow(0, &[flow_sample(1, 1, 0x4000_0102, &header)])] {
        assert_eq!(count(&mut Rig::new(), &[(ROUTER, datagram)]), (0, 100));
    }
}
