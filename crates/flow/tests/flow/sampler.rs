//! Real packets over a veth pair in a private network namespace, against the kernel's own counters.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;

use flow::{Config, Exporter, InterfaceName, Runner, SamplerState};

use crate::harness::{Totals, ip, on_loopback, output, under};

const NAMESPACE: [&str; 4] = ["unshare", "--user", "--map-root-user", "--net"];
/// The addresses of `near` and `far` in each family.
const ENDS: [[&str; 2]; 2] = [["10.0.0.1", "10.0.0.2"], ["2001:db8::1", "2001:db8::2"]];

fn shell(script: &str) -> String {
    output(Command::new("sh").args(["-ec", script]))
}

fn sampling(interface: &str, rate: u32) -> Config {
    let (interfaces, sampling_rate) = (vec![interface.parse().unwrap()], rate.try_into().unwrap());
    Config { listen: Vec::new(), interfaces, sampling_rate, ..on_loopback() }
}

fn create_link() {
    shell("ip link add near address 02:00:00:00:00:01 type veth peer name far address 02:00:00:00:00:02");
    shell("tc qdisc add dev near root pfifo limit 1000");
}

/// Both ends are in one namespace, so what this machine sends is looked up ahead of the local table. With fixed
/// neighbours there is no ARP, and the link carries only IP.
fn raise_link() {
    shell("ip link set lo up; echo 1 > /proc/sys/net/ipv4/conf/all/accept_local");
    shell("for end in near far; do ip link set $end addrgenmode none; ip link set $end up; done");
    for (family, [near, far]) in [4, 6].into_iter().zip(ENDS) {
        let (ip, flags) = (format!("ip -{family}"), if family == 6 { "nodad" } else { "" });
        shell(&format!("{ip} rule flush; {ip} rule del pref 0 || true; {ip} rule add pref 1 iif lo lookup 1"));
        shell(&format!("{ip} rule add pref 2 lookup local"));
        for (end, own, other, mac) in [("near", near, far, 2), ("far", far, near, 1)] {
            shell(&format!("{ip} address add {own} dev {end} {flags}; {ip} route add {other} dev {end} table 1"));
            shell(&format!("{ip} neighbour add {other} lladdr 02:00:00:00:00:0{mac} dev {end}"));
        }
    }
}

fn json(command: &str, pointer: &str) -> u64 {
    serde_json::from_str::<serde_json::Value>(&shell(command)).unwrap().pointer(pointer).unwrap().as_u64().unwrap()
}

fn counter(name: &str) -> u64 {
    json("ip -j -s link show near", &format!("/0/stats64/{name}"))
}

/// With offloads a veth's counters leave headers out, but its queue counts every segment in full.
fn queued_bytes() -> u64 {
    json("tc -j -s qdisc show dev near", "/0/bytes")
}

fn send_udp([from, to]: [&str; 2], count: usize, size: usize) {
    let [sender, receiver] = [from, to].map(|address| UdpSocket::bind((address, 0)).unwrap());
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    (0..count).for_each(|_| _ = sender.send(&vec![0; size]).unwrap());
}

#[allow(unsafe_code)]
fn send_segmented_udp([_, to]: [&str; 2]) {
    let (socket, size) = (UdpSocket::bind("[::]:0").unwrap(), 1000i32);
    let (fd, option) = (socket.as_raw_fd(), (&raw const size).cast());
    // SAFETY: the kernel reads four bytes, which is the size of `size`.
    assert_eq!(unsafe { libc::setsockopt(fd, libc::SOL_UDP, libc::UDP_SEGMENT, option, 4) }, 0);
    socket.send_to(&[0; 20_500], (to, 9)).unwrap();
}

fn send_tcp([_, to]: [&str; 2]) {
    let listener = TcpListener::bind((to, 0)).unwrap();
    let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let receiver = std::thread::spawn(move || io::copy(&mut listener.accept().unwrap().0, &mut io::sink()).unwrap());
    sender.write_all(&[0; 100_000]).unwrap();
    drop(sender);
    assert_eq!(receiver.join().unwrap(), 100_000);
}

#[test]
fn every_packet_adds_up_to_the_interface_counters() {
    under(&NAMESPACE, || {
        create_link();
        let (_runner, mut totals) = Totals::start(sampling("near", 1));
        raise_link();
        for [near, far] in ENDS {
            send_udp([near, far], 20, 1000);
            send_udp([far, near], 10, 30);
        }
        totals.until(|totals| (totals.sent(), totals.received()) == (counter("tx/bytes"), counter("rx/bytes")));
        assert_eq!(ENDS.map(|[_, far]| totals.outbound[&ip(far)]), [20 * 1042, 20 * 1062]);
        let (key, bytes) = totals.inbound.iter().find(|(key, _)| key.source == ip("10.0.0.2")).unwrap();
        assert_eq!((key.exporter, *bytes), (Exporter::Local("near".parse().unwrap()), 10 * 72));
    });
}

#[test]
fn one_in_fifty_estimates_the_interface_counters() {
    under(&NAMESPACE, || {
        create_link();
        raise_link();
        let (_runner, mut totals) = Totals::start(sampling("near", 50));
        send_udp(ENDS[0], 80_000, 500);
        send_udp([ENDS[1][1], ENDS[1][0]], 80_000, 100);
        // 1,600 samples each way have a standard error of 2.5%, and this allows six times that.
        let close = |estimate: u64, truth: u64| estimate.abs_diff(truth) * 100 < truth * 15;
        totals
            .until(|totals| close(totals.sent(), counter("tx/bytes")) && close(totals.received(), counter("rx/bytes")));
        totals.until(|_| true);
        assert!(close(totals.sent(), counter("tx/bytes")) && close(totals.status.samplers[0].samples, 3200));
    });
}

#[test]
fn segmentation_offload_counts_as_on_the_wire() {
    under(&NAMESPACE, || {
        create_link();
        let (_runner, mut totals) = Totals::start(sampling("near", 1));
        raise_link();
        ENDS.into_iter().for_each(send_tcp);
        ENDS.into_iter().for_each(send_segmented_udp);
        totals.until(|totals| totals.sent() == queued_bytes());
        assert!(totals.sent() > counter("tx/bytes") + 1000, "nothing was offloaded");
    });
}

#[test]
fn receive_offload_counts_as_on_the_wire() {
    under(&NAMESPACE, || {
        create_link();
        shell("ethtool -K near tso off; ethtool -K far gro on");
        let (_runner, mut totals) = Totals::start(sampling("far", 1));
        raise_link();
        ENDS.into_iter().for_each(send_tcp);
        totals.until(|totals| totals.received() == queued_bytes());
        assert!(
            totals.status.samplers[0].samples < counter("tx/packets") + counter("rx/packets"),
            "nothing was merged"
        );
    });
}

#[test]
fn a_link_that_is_not_ethernet_is_read_from_its_network_header() {
    under(&NAMESPACE, || {
        shell("ip link set lo up");
        let (_runner, mut totals) = Totals::start(sampling("lo", 1));
        send_udp(["127.0.0.1", "127.0.0.2"], 3, 58);
        totals.until(|totals| totals.outbound.get(&ip("127.0.0.2")) == Some(&300));
    });
}

#[test]
fn the_interface_may_come_late_flap_and_be_replaced() {
    under(&NAMESPACE, || {
        let (_runner, mut totals) = Totals::start(sampling("near", 1));
        let mut packets = 0;
        let mut expect_sampling = |totals: &mut Totals| {
            totals.until(|totals| totals.status.samplers[0].state == SamplerState::Sampling);
            send_udp(ENDS[0], 1, 58);
            packets += 1;
            totals.until(|totals| totals.outbound.get(&ip("10.0.0.2")) == Some(&(packets * 100)));
        };
        for _ in 0..2 {
            totals.until(|totals| totals.status.samplers[0].state == SamplerState::Absent);
            create_link();
            raise_link();
            expect_sampling(&mut totals);
            shell("ip link set near down; ip link set near up; ip route add 10.0.0.2 dev near table 1");
            shell("ip neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev near");
            expect_sampling(&mut totals);
            shell("ip link delete near");
        }
    });
}

#[test]
fn the_missing_capability_is_named() {
    under(&["unshare", "--user", "--net"], || {
        let error = Runner::start(sampling("near", 1), drop).err().unwrap();
        assert_eq!(error.to_string(), "cannot sample near: that needs the CAP_NET_RAW capability");
    });
}

#[test]
fn impossible_interface_names_are_refused() {
    for name in ["", "sixteen-bytes-xx", "eth 0", "eth0:1", "a/b", "a\0"] {
        assert!(name.parse::<InterfaceName>().is_err(), "{name:?}");
    }
    assert_eq!("fifteen-bytes.1".parse::<InterfaceName>().unwrap().to_string(), "fifteen-bytes.1");
}

#[test]
fn a_probe_weighs_what_is_sent_by_bytes_and_tells_flows_apart() {
    under(&NAMESPACE, || {
        let probe = flow::Probe::open("near".parse().unwrap(), 5000.try_into().unwrap()).unwrap();
        assert_eq!(probe.attach(), None);
        create_link();
        raise_link();
        assert!(probe.attach().is_some());
        for ([near, far], size) in ENDS.into_iter().zip([100, 1200]) {
            let (before, mut samples) = (queued_bytes(), Vec::new());
            for _ in 0..2 {
                send_udp([far, near], 100, size);
                for _ in 0..1200 / size {
                    send_udp([near, far], 1000, size);
                    samples.extend(probe.read());
                }
            }
            assert!(samples.iter().all(|sample| sample.destination.to_string() == far));
            let flows: std::collections::BTreeSet<u32> = samples.iter().map(|sample| sample.flow).collect();
            assert!((2..=2400 / size).contains(&flows.len()), "{flows:?}");
            let estimate = samples.iter().map(|sample| f64::from(sample.bytes)).sum::<f64>();
            let ratio = estimate / (queued_bytes() - before) as f64;
            assert!((0.75..1.25).contains(&ratio), "{ratio}");
        }
    });
}
