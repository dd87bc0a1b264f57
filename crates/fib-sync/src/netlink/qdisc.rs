//! Messages about queueing disciplines and link counters, from `linux/pkt_sched.h` and `linux/gen_stats.h`.

use libc::{RTM_GETQDISC, RTM_GETSTATS, RTM_NEWQDISC, RTM_NEWSTATS, TCA_KIND, TCA_OPTIONS, TCA_STATS2};

use super::message::{DUMP, Message, Requests, find, u32_at};
use crate::{IfIndex, Limit, LinkSample, Queue};

const FIXED_LEN: usize = 20;
const ROOT: u32 = u32::MAX;
pub(super) const INGRESS: u32 = 0xffff_fff1;
const DUMP_INVISIBLE: u16 = 10;
const STATS_BASIC: u16 = 1;
const STATS_QUEUE: u16 = 3;
const STATS_OWN: u16 = 4;

const COUNTERS_FIXED_LEN: usize = 12;
const LINK_64: u16 = 1;

#[derive(Clone, Copy, Default)]
pub(crate) struct Qdisc {
    pub(crate) interface: IfIndex,
    handle: u32,
    parent: u32,
    pub(crate) packets: u32,
    pub(crate) drops: u32,
    pub(crate) marks: u32,
    pub(crate) backlog_bytes: u32,
    pub(crate) backlog_packets: u32,
    pub(crate) limit: Option<Limit>,
}

impl Qdisc {
    /// Reads a discipline on the way out of one of the `wanted` interfaces.
    pub(crate) fn parse(message: Message<'_>, wanted: &[IfIndex]) -> Option<Self> {
        let (fixed, rest) = message.body.split_first_chunk::<FIXED_LEN>()?;
        let (interface, handle, parent) = (IfIndex(u32_at(fixed, 4)?), u32_at(fixed, 8)?, u32_at(fixed, 12)?);
        if message.kind != RTM_NEWQDISC || parent == INGRESS || !wanted.contains(&interface) {
            return None;
        }
        let (options, stats) = (find(rest, TCA_OPTIONS).unwrap_or_default(), find(rest, TCA_STATS2)?);
        let option = |kind, offset| u32_at(find(options, kind)?, offset);
        let stat = |kind, offset| find(stats, kind).and_then(|value| u32_at(value, offset)).unwrap_or(0);
        // The second count of each is of marks at `ce_threshold`.
        let marks_at = |first, second| stat(STATS_OWN, first).wrapping_add(stat(STATS_OWN, second));
        let (limit, marks) = match find(rest, TCA_KIND)? {
            b"pfifo\0" | b"pfifo_head_drop\0" => (u32_at(options, 0).map(Limit::Packets), 0),
            b"bfifo\0" => (u32_at(options, 0).map(Limit::Bytes), 0),
            b"tbf\0" => (option(1, 24).map(Limit::Bytes), 0),
            b"fq_codel\0" => (option(2, 0).map(Limit::Packets), marks_at(12, 28)),
            b"codel\0" => (option(2, 0).map(Limit::Packets), marks_at(24, 32)),
            b"fq\0" => (option(1, 0).map(Limit::Packets), 0),
            b"netem\0" => (u32_at(options, 4).map(Limit::Packets), 0),
            _ => (None, 0),
        };
        Some(Self {
            interface,
            handle,
            parent,
            packets: stat(STATS_BASIC, 8),
            backlog_packets: stat(STATS_QUEUE, 0),
            backlog_bytes: stat(STATS_QUEUE, 4),
            drops: stat(STATS_QUEUE, 8),
            marks,
            limit,
        })
    }

    pub(crate) fn is_root(&self) -> bool {
        self.parent == ROOT
    }

    pub(crate) fn is_child_of(&self, other: &Self) -> bool {
        // What the kernel makes by itself has no handle. Of those, only a root can have children.
        !self.is_root() && self.parent >> 16 == other.handle >> 16 && (other.handle != 0 || other.is_root())
    }
}

pub(crate) fn dump(requests: &mut Requests) {
    requests.begin(RTM_GETQDISC, DUMP, &[0; FIXED_LEN]).attribute(DUMP_INVISIBLE, &[]);
}

/// The answer is one message, which may be an error.
pub(crate) fn get_counters(requests: &mut Requests, interface: IfIndex) {
    requests.begin(RTM_GETSTATS, 0, [0, interface.0, 1 << (LINK_64 - 1)].map(u32::to_ne_bytes).as_flattened());
}

pub(crate) fn parse_counters(message: Message<'_>) -> Option<LinkSample> {
    let body = Some(message.body).filter(|_| message.kind == RTM_NEWSTATS)?;
    let counters = find(body.get(COUNTERS_FIXED_LEN..)?, LINK_64)?;
    let nth = |n: usize| Some(u64::from_ne_bytes(*counters.get(n * 8..)?.first_chunk()?));
    Some(LinkSample {
        interface: IfIndex(u32_at(body, 4)?),
        received_packets: nth(0)?,
        sent_packets: nth(1)?,
        received_bytes: nth(2)?,
        sent_bytes: nth(3)?,
        queue: Queue::default(),
    })
}
