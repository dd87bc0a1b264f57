//! The paper's section V-A: 100 TCP flows of 1 MB, each to a prefix of its own, over a link of 10 Mbit/s with
//! alternatives, and over one link of the same total capacity.
//!
//! Paths and order come from a capture at the far end. A connection numbers its packets in the IP header, its
//! retransmissions too, which tells a packet that was overtaken from one that was sent again.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use ipnet::Ipv4Net;
use socket2::Type;
use weir_lab::{Lab, Node};

use crate::router::{ACCESS, Parallel};

const FLOWS: u8 = 100;
const FLOW_BYTES: usize = 1_000_000;
const SEGMENT_BYTES: u32 = 1000;
const ARRIVALS_PER_SECOND: f64 = 50.0;
const MBPS: u32 = 10;
/// That of the paper's figure 5.
const BUFFER_BYTES: u32 = 400_000;
const PORT: u16 = 5001;
const CAPTURE: &str = "/run/capture";
const PATIENCE: Duration = Duration::from_secs(200);

struct Figures {
    /// All bytes, over the time from the first flow's start to the last one's end.
    goodput_mbps: f64,
    /// How many flows changed path never, once, twice, and more often.
    changes: [usize; 4],
    /// The part of the packets that arrived after a later one of their flow.
    reordered: f64,
}

pub(crate) fn run(seed: u64) -> Result<()> {
    println!("Alternatives     Goodput    One link   Ratio   Flows by changes (0, 1, 2, more)   Reordered   Plain BGP");
    for alternatives in [1, 3, 5] {
        let links = alternatives + 1;
        let (deflected, wide) = thread::scope(|scope| {
            let wide = scope.spawn(|| measure(1, MBPS * u32::from(links), seed));
            (measure(links, MBPS, seed), wide.join())
        });
        let (Figures { goodput_mbps: ours, changes, reordered }, wide) =
            (deflected?, wide.ok().context("a run panicked")??);
        println!(
            "{alternatives:<12}{ours:>5.1} Mbit/s{:>5.1} Mbit/s{:>7.1}%{:>35}{:>11.3}%{:>11.3}%",
            wide.goodput_mbps,
            100.0 * ours / wide.goodput_mbps,
            format!("{changes:?}"),
            100.0 * reordered,
            100.0 * wide.reordered
        );
    }
    Ok(())
}

fn destination(flow: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, flow, 1)
}

fn measure(links: u8, mbps: u32, seed: u64) -> Result<Figures> {
    let prefixes: Vec<_> =
        (1..=FLOWS).map(|flow| (Ipv4Net::new_assert(destination(flow), 24).trunc().into(), None)).collect();
    let Parallel { lab, .. } = &Parallel::up(links, mbps, BUFFER_BYTES, &prefixes)?;
    let (client, far) = (&lab["client"], &lab["far"]);
    // Each source has an access link of its own, which is a class that its socket's priority names.
    let class =
        |flow| format!("class add dev eth{ACCESS} parent 1: classid 1:{flow:x} htb rate {MBPS}mbit quantum 1500\n");
    let classes: String = (1..=FLOWS).map(class).collect();
    client.write("/run/classes", format!("qdisc add dev eth{ACCESS} root handle 1: htb\n{classes}"))?;
    client.run("tc -batch /run/classes")?;
    client.run(&format!("ip link set eth{ACCESS} gso_max_segs 1"))?;

    let listener = far.socket(Type::STREAM, (Ipv4Addr::UNSPECIFIED, PORT).into())?;
    listener.listen(FLOWS.into())?;
    listener.set_read_timeout(Some(PATIENCE))?;
    let listener = &TcpListener::from(listener);
    let (seconds, packets) = captured(lab, far, || {
        let (mut rng, start) = (fastrand::Rng::with_seed(seed), Instant::now());
        thread::scope(|scope| {
            let mut ends = Vec::new();
            for flow in 1..=FLOWS {
                ends.push(scope.spawn(move || receive(listener)));
                ends.push(scope.spawn(move || send(client, flow)));
                thread::sleep(Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / ARRIVALS_PER_SECOND));
            }
            ends.into_iter().try_for_each(|end| end.join().ok().context("a flow panicked")?)
        })?;
        Ok(start.elapsed().as_secs_f64())
    })?;

    let (mut changes, mut late, mut all) = ([0; 4], 0, 0);
    for mut packets in packets.into_values() {
        let mut newest = i16::MIN;
        for &(number, _) in &packets {
            late += usize::from(number < newest);
            newest = newest.max(number);
        }
        all += packets.len();
        packets.sort_unstable();
        changes[packets.windows(2).filter(|pair| pair[0].1 != pair[1].1).count().min(3)] += 1;
    }
    ensure!(all >= usize::from(FLOWS) * FLOW_BYTES / SEGMENT_BYTES as usize, "the capture has only {all} packets");
    let goodput_mbps = f64::from(FLOWS) * FLOW_BYTES as f64 * 8.0 / seconds / 1e6;
    Ok(Figures { goodput_mbps, changes, reordered: late as f64 / all as f64 })
}

fn send(client: &Node, flow: u8) -> Result<()> {
    let socket = client.socket(Type::STREAM, (Ipv4Addr::UNSPECIFIED, 0).into())?;
    socket.set_priority(1 << 16 | u32::from(flow))?;
    socket.set_tcp_mss(SEGMENT_BYTES)?;
    socket.set_tcp_congestion(b"reno")?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&SocketAddr::from((destination(flow), PORT)).into())?;
    let mut stream = TcpStream::from(socket);
    stream.write_all(&vec![0; FLOW_BYTES])?;
    // A socket that is closed gives up sooner.
    Ok(io::copy(&mut stream, &mut io::sink()).map(drop)?)
}

fn receive(listener: &TcpListener) -> Result<()> {
    let received = io::copy(&mut io::Read::take(listener.accept()?.0, FLOW_BYTES as u64), &mut io::sink())?;
    ensure!(received == FLOW_BYTES as u64, "a flow ended after {received} bytes");
    Ok(())
}

/// For each flow, its data packets as they arrived: the number, counted from the first, and the interface.
type Packets = BTreeMap<u8, Vec<(i16, u32)>>;

fn captured<T>(lab: &Lab, node: &Node, work: impl FnOnce() -> Result<T>) -> Result<(T, Packets)> {
    const FILE_HEADER: usize = 24;
    const RECORD_HEADER: usize = 16;
    /// The link-layer header, and then IPv4's.
    const SNAP: usize = 20 + 20;

    let line = format!(
        "tcpdump -Z root -i any -y LINUX_SLL2 -B 65536 -s {SNAP} -U -w {CAPTURE} dst port {PORT} and greater 100"
    );
    let mut tcpdump = node.command(&line)?.stderr(Stdio::null()).spawn()?;
    lab.wait("the capture to start", || Ok(fs::metadata(node.path(CAPTURE)?)?))?;
    let outcome = work()?;
    // The kernel hands packets over within a second.
    thread::sleep(Duration::from_millis(1500));
    let file = fs::read(node.path(CAPTURE)?)?;
    tcpdump.kill()?;
    tcpdump.wait()?;

    let (mut packets, mut firsts) = (Packets::new(), BTreeMap::new());
    for record in file.get(FILE_HEADER..).unwrap_or_default().chunks_exact(RECORD_HEADER + SNAP) {
        let (link, ip) = record[RECORD_HEADER..].split_at(20);
        let (flow, id) = (ip[18], i16::from_be_bytes([ip[4], ip[5]]));
        let number = id.wrapping_sub(*firsts.entry(flow).or_insert(id));
        packets.entry(flow).or_default().push((number, u32::from_be_bytes(link[4..8].try_into()?)));
    }
    Ok((outcome, packets))
}
