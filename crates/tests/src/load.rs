//! Traffic that congests a link of a lab: TCP from iperf3, and UDP at a steady rate.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use socket2::Type;

use crate::{Lab, Node};

const PAYLOAD: usize = 1000;
/// With Ethernet, IPv4 and UDP.
const FRAME_BITS: f64 = (PAYLOAD + 42) as f64 * 8.0;
const LONGEST: Duration = Duration::from_secs(300);

/// UDP flows of equal rates, which run until this is dropped.
pub struct Stream {
    /// No packet was sent before this.
    pub started: Instant,
    _stop: mpsc::Sender<()>,
}

impl Stream {
    /// Where the flows go: the discard port.
    pub const PORT: u16 = 9;

    pub fn start(node: &Node, to: IpAddr, flows: usize, bps: f64) -> Result<Self> {
        let any = if to.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let open = |_| Ok(node.socket(Type::DGRAM.nonblocking(), SocketAddr::new(any, 0))?.into());
        let sockets: Vec<UdpSocket> = (0..flows).map(open).collect::<Result<_>>()?;
        let ((stop, stopped), start) = (mpsc::channel(), Instant::now());
        thread::spawn(move || {
            let mut sent = 0;
            while start.elapsed() < LONGEST {
                let due = (start.elapsed().as_secs_f64() * bps / FRAME_BITS) as usize + 1;
                // After a stall it does not make up for more than a fiftieth of a second, which would be a burst.
                for number in sent.max(due.saturating_sub((bps / FRAME_BITS / 50.0) as usize + 1))..due {
                    let _ = sockets[number % flows].send_to(&[0; PAYLOAD], (to, Self::PORT));
                }
                sent = due;
                if stopped.recv_timeout(Duration::from_millis(2)) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
        });
        Ok(Self { started: start, _stop: stop })
    }
}

/// One iperf3 client's TCP flows, to a server that it starts for itself.
#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    pub client: &'a Node,
    pub server: &'a Node,
    pub address: &'a str,
    pub flows: usize,
}

impl Transfer<'_> {
    /// Runs transfers side by side, and gives the bit/s that arrived in all.
    pub fn run(lab: &Lab, transfers: &[Self], seconds: u32) -> Result<f64> {
        transfers.iter().try_for_each(|transfer| transfer.listen(lab))?;
        thread::scope(|scope| {
            let running: Vec<_> =
                transfers.iter().map(|transfer| scope.spawn(move || transfer.send(seconds))).collect();
            running.into_iter().map(|thread| thread.join().ok().context("a transfer panicked")?).sum()
        })
    }

    fn listen(&self, lab: &Lab) -> Result<()> {
        let listening = || anyhow::Ok(self.server.run("ss -Hltn")?.contains(&format!("{}:5201", self.address)));
        if !listening()? {
            self.server.run(&format!("iperf3 --server --daemon --bind {}", self.address))?;
        }
        lab.wait("iperf3 to listen", || {
            ensure!(listening()?, "it does not");
            Ok(())
        })
    }

    fn send(&self, seconds: u32) -> Result<f64> {
        let Self { address, flows, .. } = self;
        let report: Value = self.client.json(&format!("iperf3 -J -Z -c {address} -P {flows} -t {seconds}"))?;
        report["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .with_context(|| format!("iperf3: {}", report["error"]))
    }
}

/// The bytes that an interface has sent.
pub fn sent_bytes(node: &Node, interface: &str) -> Result<u64> {
    let links: Value = node.json(&format!("ip -j -s link show {interface}"))?;
    links[0]["stats64"]["tx"]["bytes"].as_u64().context("ip gave no counter")
}
