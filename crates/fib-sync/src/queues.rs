//! Reads what links have sent and what waits in their queues.
//!
//! A link's queue is a tree of disciplines. The root counts the backlog and the drops of all of it, but only a leaf
//! knows its limit and its ECN marks, and the leaves that `tbf` and `htb` make for themselves are listed only on
//! request. One dump gives every tree, and one more `send` the counters of the links that were asked for.

use std::io;

use foldhash::HashMap;

use crate::IfIndex;
use crate::netlink::message::messages;
use crate::netlink::qdisc::{self, Qdisc};
use crate::netlink::socket::{Received, Socket};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkSample {
    pub interface: IfIndex,
    pub sent_bytes: u64,
    pub sent_packets: u64,
    pub received_bytes: u64,
    pub received_packets: u64,
    pub queue: Queue,
}

/// The counts never go back, even when the queue is replaced. A link without a queue has all at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Queue {
    /// Packets that have passed, with each segment of an offloaded one counted.
    pub packets: u64,
    pub drops: u64,
    /// Packets that got an ECN mark.
    pub marks: u64,
    pub backlog_bytes: u32,
    pub backlog_packets: u32,
    /// The limit of the fullest leaf, if its discipline is a known one.
    pub limit: Option<Limit>,
    /// That leaf's backlog as a share of its limit.
    pub fill: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Bytes(u32),
    Packets(u32),
}

/// Extends one of the kernel's 32-bit counters.
#[derive(Clone, Copy, Default)]
struct Counter {
    last: Option<u32>,
    total: u64,
}

impl Counter {
    fn advance(&mut self, now: u32) -> u64 {
        // A step of half the range or more is a counter that began again.
        let step = self.last.replace(now).map(|last| now.wrapping_sub(last)).filter(|step| *step < 1 << 31);
        self.total += u64::from(step.unwrap_or(now));
        self.total
    }
}

/// Needs no privileges.
pub struct Queues {
    socket: Socket,
    qdiscs: Vec<Qdisc>,
    counters: HashMap<IfIndex, [Counter; 3]>,
}

impl Queues {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: Socket::open()?, qdiscs: Vec::new(), counters: HashMap::default() })
    }

    /// One sample for each of the interfaces that exists, in their order.
    pub fn read(&mut self, interfaces: &[IfIndex]) -> io::Result<Vec<LinkSample>> {
        let mut samples = Vec::with_capacity(interfaces.len());
        if interfaces.is_empty() {
            return Ok(samples);
        }
        self.qdiscs.clear();
        self.socket.call(qdisc::dump, |message| self.qdiscs.extend(Qdisc::parse(message, interfaces)))?;
        interfaces.iter().for_each(|interface| qdisc::get_counters(&mut self.socket.requests, *interface));
        self.socket.send()?;
        for _ in interfaces {
            let Received::Datagram(datagram) = self.socket.receive()? else { break };
            samples.extend(messages(datagram).filter_map(qdisc::parse_counters));
        }
        for sample in &mut samples {
            sample.queue = self.queue(sample.interface);
        }
        Ok(samples)
    }

    fn queue(&mut self, interface: IfIndex) -> Queue {
        let tree = || self.qdiscs.iter().filter(|qdisc| qdisc.interface == interface);
        let root = tree().find(|qdisc| qdisc.is_root()).copied().unwrap_or_default();
        let leaves = tree().filter(|qdisc| !tree().any(|other| other.is_child_of(qdisc)));
        let fills = leaves.filter_map(|leaf| {
            let (backlog, most) = match leaf.limit? {
                Limit::Bytes(most) => (leaf.backlog_bytes, most),
                Limit::Packets(most) => (leaf.backlog_packets, most),
            };
            Some((leaf.limit?, (f64::from(backlog) / f64::from(most.max(1))).min(1.0)))
        });
        let (limit, fill) = fills.max_by(|a, b| a.1.total_cmp(&b.1)).unzip();
        let marked = tree().fold(0, |sum: u32, qdisc| sum.wrapping_add(qdisc.marks));
        let [packets, drops, marks] = self.counters.entry(interface).or_default();
        Queue {
            packets: packets.advance(root.packets),
            drops: drops.advance(root.drops),
            marks: marks.advance(marked),
            backlog_bytes: root.backlog_bytes,
            backlog_packets: root.backlog_packets,
            limit,
            fill,
        }
    }
}
