//! What the tests and the benchmark of hop-by-hop splitting share: many TCP flows, and a router's view of them.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use socket2::Type;

use crate::router::Weir;
use crate::{Lab, Node, Topology};

/// All sockets are served this often.
const ROUND: Duration = Duration::from_millis(40);
const LONGEST: Duration = Duration::from_secs(600);
/// Enough for a round, and little enough to drain soon after demand falls.
const SEND_BUFFER: usize = 48 << 10;

#[derive(Default)]
struct Shared {
    bytes_per_second: AtomicU64,
    received: AtomicU64,
}

/// TCP flows with a common demand, which run until this is dropped.
pub struct Flows(Arc<Shared>);

impl Flows {
    /// Connects them between an address of each node. They send nothing yet.
    pub fn connect(client: (&Node, IpAddr), server: (&Node, IpAddr), count: usize) -> Result<Self> {
        let listener = server.0.socket(Type::STREAM, SocketAddr::new(server.1, 0))?;
        listener.listen(1)?;
        let connect = |_| {
            let socket = client.0.socket(Type::STREAM, SocketAddr::new(client.1, 0))?;
            // The one algorithm that reacts to loss and that anybody may choose.
            socket.set_tcp_congestion(b"reno")?;
            socket.set_send_buffer_size(SEND_BUFFER)?;
            socket.connect_timeout(&listener.local_addr()?, *crate::lab::PATIENCE)?;
            let pair = [socket, listener.accept()?.0].map(TcpStream::from);
            pair.iter().try_for_each(|end| end.set_nonblocking(true))?;
            Ok(pair)
        };
        let (pairs, shared) = ((0..count).map(connect).collect::<Result<Vec<_>>>()?, Arc::default());
        let theirs = Arc::downgrade(&shared);
        thread::spawn(move || serve(pairs, &theirs));
        Ok(Self(shared))
    }

    /// Sets what all flows together would like to send, which may be infinite.
    pub fn demand(&self, bps: f64) {
        self.0.bytes_per_second.store((bps / 8.0) as u64, Ordering::Relaxed);
    }

    /// The payload that has arrived.
    pub fn received_bits(&self) -> f64 {
        self.0.received.load(Ordering::Relaxed) as f64 * 8.0
    }
}

fn serve(mut pairs: Vec<[TcpStream; 2]>, shared: &Weak<Shared>) {
    let (start, mut last, mut buffer) = (Instant::now(), Instant::now(), vec![0; 4 * SEND_BUFFER]);
    while let Some(shared) = shared.upgrade().filter(|_| start.elapsed() < LONGEST) {
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed().min(2 * ROUND);
        let due = shared.bytes_per_second.load(Ordering::Relaxed) as f64 * elapsed.as_secs_f64() / pairs.len() as f64;
        let due = (due as usize).min(buffer.len());
        for [sender, receiver] in &mut pairs {
            // What does not fit is not made up for.
            let _ = sender.write(&buffer[..due]);
            shared.received.fetch_add(receiver.read(&mut buffer).unwrap_or(0) as u64, Ordering::Relaxed);
        }
        thread::sleep(ROUND.saturating_sub(last.elapsed()));
    }
}

/// The share of its traffic to a destination that a router gives to each next hop, by host name.
pub fn split(node: &Node, destination: &str) -> Result<Vec<(String, f64)>> {
    let report = Weir.show(node, "hop-by-hop")?;
    let found = report["destinations"].as_array().and_then(|all| all.iter().find(|each| each["name"] == destination));
    let hops = found.and_then(|found| found["next_hops"].as_array());
    let hop = |hop: &Value| Some((hop["name"].as_str()?.to_owned(), hop["share"].as_f64()?));
    hops.and_then(|hops| hops.iter().map(hop).collect())
        .with_context(|| format!("{}: no way to {destination}", node.name()))
}

/// The share that goes straight to the destination.
pub fn direct_share(node: &Node, destination: &str) -> Result<f64> {
    Ok(split(node, destination)?.iter().find(|(name, _)| name == destination).map_or(0.0, |(_, share)| *share))
}

/// Waits until all routers agree on a topology with this many links, and each has a route to every other.
pub fn converge(lab: &Lab, links: usize) -> Result<()> {
    let agreed = |node: &Node| {
        let report = Weir.show(node, "hop-by-hop")?;
        let routers = report["routers"].as_array().context("no routers")?;
        let ends: usize = routers.iter().filter_map(|router| router["links"].as_array()).map(Vec::len).sum();
        ensure!(ends == 2 * links && report["waiting_for"] == Value::Array(Vec::new()), "{}: {report}", node.name());
        let routes = node.run("ip -4 route show proto 179")?;
        let count = routes.lines().filter(|line| line.contains("nhid")).count();
        ensure!(count + 1 >= routers.len(), "{}: {routes}", node.name());
        Ok(())
    };
    lab.nodes().try_for_each(|node| lab.wait("the routers to agree", || agreed(node)))
}

/// The packets whose TTL has run out anywhere in the lab. The kernel counts them among the errors of IP headers.
pub fn expired_packets(lab: &Lab) -> Result<u64> {
    let of_node = |node: &Node| {
        let table = node.run("grep ^Ip: /proc/net/snmp")?;
        let (names, values) = table.split_once('\n').context("no counters")?;
        let found = names.split(' ').zip(values.split(' ')).find(|(name, _)| *name == "InHdrErrors");
        Ok(found.context("no such counter")?.1.parse::<u64>()?)
    };
    lab.nodes().map(of_node).sum()
}

/// `labs/hop-by-hop`, with flows from Sunnyvale to Indianapolis.
pub struct Abilene {
    pub flows: Flows,
    pub lab: Lab,
}

impl Abilene {
    pub const DESTINATION: &str = "indianapolis";

    pub fn up(flows: usize) -> Result<Self> {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../labs/hop-by-hop/hop-by-hop.clab.yml");
        let lab = Lab::up(Topology::load(file)?)?;
        converge(&lab, 14)?;
        let (client, server) = ([172, 16, 2, 1].into(), [172, 16, 11, 1].into());
        Ok(Self { flows: Flows::connect((&lab["sunnyvale"], client), (&lab[Self::DESTINATION], server), flows)?, lab })
    }

    /// What Kansas City and Atlanta send straight to Indianapolis.
    pub fn direct_shares(&self) -> Result<[f64; 2]> {
        let direct = |router| direct_share(&self.lab[router], Self::DESTINATION);
        Ok([direct("kansas-city")?, direct("atlanta")?])
    }

    /// Cuts the link from Atlanta to Indianapolis.
    pub fn fail(&self) -> Result<()> {
        self.lab[Self::DESTINATION].run("ip link set eth13 down").map(drop)
    }
}
