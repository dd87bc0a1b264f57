//! A border of the requester: takes packets from the head-ends that a source has named, for the prefixes asked for.
//!
//! When a peering ends, its probes go unanswered at once, but its packets are still taken for a while. So nothing is
//! lost while the head-end learns of the end, nor if the head-end's daemon has died and left its route behind.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib_sync::{Admission, Delivery, Tunnel};
use ipnet::IpNet;
use te::Mode;
use te::virtual_peering::Request;

use super::View;
use super::probes::End;
use super::requester::Requester;
use super::sessions::{Outbox, Route, Sessions};
use crate::config::Tunnels;

const LINGER: Duration = Duration::from_secs(300);
/// Beyond so many, those that have ended are dropped at once, so a source that keeps naming others fills nothing up.
const MOST_LINGERING: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Inflow {
    pub(super) tail_end: IpAddr,
    pub(super) head_end: IpAddr,
    pub(super) prefix: IpNet,
}

#[derive(Default)]
pub(super) struct TailEnd {
    /// Each with the time at which it was first missed, if it has ended.
    pub(super) inflows: BTreeMap<Inflow, Option<Instant>>,
    pub(super) answering: BTreeSet<End>,
}

impl TailEnd {
    pub(super) fn review(&mut self, own: &Requester, sessions: &Sessions, view: &View<'_>, outbox: &mut Outbox) {
        let is_ours = |duty: &Request| view.config.kernel.install && view.underlay.kernel.is_local(duty.tail_end, None);
        let mut duties: Vec<_> = own.asked.iter().map(|asked| asked.duty()).collect();
        duties.retain(|(_, duty)| !duty.head_ends.is_empty());
        for (key, duty) in duties.iter().filter(|(_, duty)| !is_ours(duty)) {
            sessions.internal().for_each(|(border, _)| outbox.put(border, *key, Route::Request(duty.clone())));
        }
        let relayed = sessions.internal().flat_map(|(_, peer)| &peer.requests);
        duties.extend(relayed.filter_map(|(key, (_, duty))| Some((*key, duty.clone().ok()?))));
        duties.retain(|(_, duty)| duty.requester.is_none() && is_ours(duty) && view.settings.mode == Mode::Apply);

        let (now, mut present) = (Instant::now(), BTreeSet::new());
        self.answering.clear();
        for (route, Request { tail_end, head_ends, key, .. }) in duties {
            let possible =
                |head_end: &IpAddr| head_end.is_ipv4() == tail_end.is_ipv4() && Tunnels::can_end_at(*head_end);
            for head_end in head_ends.into_iter().filter(possible) {
                present.insert(Inflow { tail_end, head_end, prefix: route.prefix });
                for &kind in &view.kinds {
                    let tunnel = Tunnel { kind, source: head_end, tail_end, key: None };
                    let device = tunnel.exit_device(view.config.kernel.protocol);
                    self.answering.insert(End { local: tail_end, device, tail_end, key });
                }
            }
        }
        let room = self.inflows.len() <= present.len() + MOST_LINGERING;
        self.inflows.retain(|_, ended| room && now - *ended.get_or_insert(now) < LINGER);
        self.inflows.extend(present.into_iter().map(|inflow| (inflow, None)));
    }

    pub(super) fn admission(&self) -> Option<Admission> {
        let (head_ends, prefixes): (BTreeSet<_>, BTreeSet<_>) =
            self.inflows.keys().map(|it| (it.head_end, it.prefix)).unzip();
        let (head_ends, prefixes) = (Vec::from_iter(head_ends), Vec::from_iter(prefixes));
        (!head_ends.is_empty()).then_some(Admission { head_ends, delivery: Delivery::Prefixes(prefixes) })
    }
}
