//! Who may export, and how much state they can cause.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use flow::{CollectorConfig, Problem};

use crate::harness::{Rig, allow_all, ip, under};
use crate::wire::*;

#[test]
fn only_listed_exporters_are_heard() {
    let only = |network: &str| CollectorConfig { exporters: vec![network.parse().unwrap()], ..allow_all() };
    let (mut rig, datagram) = (Rig::with(only("192.0.2.0/24")), ipfix(0, 0, &[flow(&[])]));
    assert_eq!(rig.bytes_from("[::ffff:192.0.2.1]:1", &datagram), [100]);
    assert!(rig.bytes_from("198.51.100.1:1", &datagram).is_empty());
    let status = rig.collector.status();
    assert_eq!((status.exporters.len(), status.ignored_datagrams), (1, 1));
    assert_eq!(status.last_ignored, Some(ip("198.51.100.1")));

    rig.collector.reconfigure(only("198.51.100.0/24"));
    assert!(rig.bytes_from("192.0.2.1:1", &datagram).is_empty());
    assert_eq!(rig.bytes_from("198.51.100.1:1", &datagram), [100]);
}

#[test]
fn a_new_exporter_replaces_only_a_silent_one() {
    let (mut rig, datagram) = (Rig::new(), ipfix(0, 0, &[flow(&[])]));
    let heard = |rig: &mut Rig, n: u32| rig.receive(SocketAddr::new(Ipv4Addr::from(n).into(), 1), &datagram).len();
    assert_eq!((0..300).map(|n| heard(&mut rig, n)).sum::<usize>(), 256);
    assert_eq!(rig.collector.status().refused_datagrams, 44);
    rig.now += Duration::from_secs(600);
    assert_eq!([0, 999].map(|n| heard(&mut rig, n)), [1, 1]);
    let exporters = rig.collector.status().exporters;
    assert_eq!((exporters.len(), exporters[0].address, exporters[1].address), (256, ip("0.0.0.0"), ip("0.0.0.2")));
}

#[test]
fn templates_and_rates_in_use_survive_a_flood_of_others() {
    let mut rig = Rig::new();
    rig.records(&ipfix(0, 0, &[options(300, &[(302, 0), (34, 10)]), flow(&[(302, 0)])]));
    for n in 1..2000 {
        rig.records(&ipfix(0, 0, &[options(300 + n, &[(302, n.into()), (34, 2)])]));
        assert_eq!(rig.bytes(&ipfix(0, 0, &[set(256, &words(&[1, 2, 100, 0]))])), [1000]);
    }
    let problems = rig.exporter().problems;
    assert_eq!(problems[&Problem::TooManyTemplates], 2001 - 1024);
    assert!(problems[&Problem::TooManySamplers] > 0);
}

fn resident_kilobytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn an_exporter_that_fills_every_table_takes_under_three_megabytes() {
    under(&["env"], || {
        let (mut rig, before) = (Rig::new(), resident_kilobytes());
        let complex = set(2, &halves(&[&[500, 128][..], &[82, 65535].repeat(128)].concat()));
        for n in 1..30_000 {
            let sets = [
                complex.clone(),
                options(300, &[(302, n), (34, 2), (160, n)]),
                flow(&[(10, n), (61, 0)]),
                set(999, &vec![1; n as usize % 4000]),
            ];
            rig.receive(SocketAddr::new(ip("192.0.2.1"), n as u16), &ipfix(n, n, &sets));
        }
        let growth = resident_kilobytes() - before;
        assert!(growth < 3000, "{growth} kB");
        let status = rig.exporter();
        assert_eq!(status.held_sets as u64 + status.problems[&Problem::NoTemplate], 29_999);
    });
}
