//! Records a second of CPU time for each protocol, from the datagram to the tally that is handed over.
//!
//! Addresses are random, so no two records share a key and the tally does the most work that it can. The last row adds
//! the runner's thread and its socket, fed over loopback.

#[allow(dead_code, reason = "shared with the tests, which use the rest")]
#[path = "../tests/flow/wire.rs"]
mod wire;

use std::hint::black_box;
use std::net::UdpSocket;
use std::num::NonZeroU32;
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use flow::{Collector, CollectorConfig, Config, Report, Runner, Tally};
use wire::*;

const DATAGRAMS: usize = 20_000;
/// What a border router typically exports, and the addresses that take the place of the first two in IPv6.
const V4_FIELDS: [u16; 22] = [8, 12, 1, 10, 14, 48, 2, 21, 22, 7, 11, 16, 17, 18, 9, 13, 4, 6, 5, 61, 89, 234];
const V6_ADDRESSES: [u16; 4] = [27, 16, 28, 16];

fn config() -> CollectorConfig {
    let exporters = vec!["127.0.0.0/8".parse().unwrap()];
    CollectorConfig { exporters, default_sampling_rate: NonZeroU32::MIN, external_interfaces: [].into() }
}

fn thread_cpu_time() -> Duration {
    let statistics = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    Duration::from_nanos(statistics.split(' ').next().unwrap().parse().unwrap())
}

/// A set of records whose addresses take so many words.
fn data(random: &mut Rng, address_words: usize, records: usize) -> Vec<u8> {
    let mut record = || {
        let addresses: Vec<_> = (0..address_words).map(|_| random.u32(..)).collect();
        [words(&addresses), words(&[1500, random.u32(1..9), 9, 1]), vec![0; (V4_FIELDS.len() - 6) * 4]].concat()
    };
    set(256, &(0..records).flat_map(|_| record()).collect::<Vec<_>>())
}

/// The preamble, then the data.
fn workload(preamble: Vec<u8>, mut datagram: impl FnMut(&mut Rng) -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(1);
    [preamble].into_iter().chain((0..DATAGRAMS).map(|_| datagram(&mut random))).collect()
}

fn print(name: &str, records: u64, time: Duration) {
    println!("{name:<24}{:>6.2} million records a second", records as f64 / time.as_secs_f64() / 1e6);
}

fn decode(name: &str, datagrams: &[Vec<u8>]) {
    let (mut collector, mut tally) = (Collector::new(config()), Tally::default());
    let (from, now, start) = ("127.0.0.1:1".parse().unwrap(), SystemTime::now(), thread_cpu_time());
    while thread_cpu_time() - start < Duration::from_secs(1) {
        for datagram in datagrams {
            collector.receive(from, datagram, now, |record| {
                tally.add(record);
                if tally.is_full() {
                    black_box(tally.take());
                }
            });
        }
    }
    let exporter = collector.status().exporters.remove(0);
    assert!(exporter.problems.is_empty() && exporter.default_rate_records == 0, "{exporter:?}");
    print(name, exporter.records, thread_cpu_time() - start);
}

fn through_socket(name: &str, datagrams: &[Vec<u8>]) {
    let listen = vec!["127.0.0.1:0".parse().unwrap()];
    let config = Config { listen, collector: config(), interfaces: Vec::new(), sampling_rate: NonZeroU32::MIN };
    let (sender, reports) = mpsc::channel();
    let report = move |report| {
        if let Report::Status(status) = report {
            sender.send((status, thread_cpu_time())).unwrap();
        }
    };
    let (runner, socket) = (Runner::start(config, report).unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    for datagram in datagrams.iter().cycle().take(20 * DATAGRAMS) {
        socket.send_to(datagram, runner.local_addresses()[0]).unwrap();
    }
    drop(runner);
    let (status, time) = reports.iter().last().unwrap();
    print(name, status.exporters[0].records, time);
}

fn main() {
    let sample = |random: &mut Rng| {
        let mut packet = ip_packet("10.0.0.1", "10.0.0.2", 114);
        random.fill(&mut packet[12..20]);
        flow_sample(1, 1, 2, &[tagged(1001, &[0; 16]), sampled_header(1500, &frame(&[0x0800], &packet))])
    };
    let samples = workload(sflow(0, &[]), |random| sflow(0, &[(); 6].map(|()| sample(random))));
    decode("sFlow v5", &samples);

    let fixed = |random: &mut Rng| [(); 30].map(|()| netflow5_record(random.u32(..), random.u32(..), 0, 0));
    decode("NetFlow v5", &workload(netflow5(0, 0, 0, &[]), |random| netflow5(0, 0, 1000, &fixed(random))));

    let v4 = template(256, &V4_FIELDS);
    let rate = [set(1, &halves(&[257, 4, 8, 1, 4, 48, 4, 50, 4])), set(257, &words(&[0, 1, 1000]))].concat();
    let preamble = netflow9(0, 0, &[set(0, &v4), rate]);
    decode("NetFlow v9", &workload(preamble, |random| netflow9(0, 0, &[data(random, 2, 16)])));

    let v6 = [&v4[..4], &halves(&V6_ADDRESSES), &v4[12..]].concat();
    for (name, template, address_words, records) in [("IPFIX", v4, 2, 16), ("IPFIX, IPv6", v6, 8, 12)] {
        let preamble = ipfix(0, 0, &[set(2, &template), options(300, &[(48, 1), (50, 1000)])]);
        decode(name, &workload(preamble, |random| ipfix(0, 0, &[data(random, address_words, records)])));
    }
    through_socket("sFlow v5 from a socket", &samples);
}
