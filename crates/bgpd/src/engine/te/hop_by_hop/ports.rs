//! The inner links as they are now: who is at the other end, how to reach it, and what passes.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use fib_sync::{Family, Gateway, IfIndex, Kernel, LinkSample};
use flow::Probe;
use te::Bps;
use te::hop_by_hop::{Adjacency, Advert, RouterId, Sample};
use tracing::{info, warn};

use super::channel::{Channel, Counters, End, Terms};
use super::flooding::Flooding;
use crate::config::hop_by_hop::InnerLink;
use crate::engine::neighbors::Neighbors;

/// In each direction of a full link, in one interval. They only have to show which destinations have traffic.
const SAMPLES_PER_INTERVAL: f64 = 200.0;

pub(super) struct Port {
    pub(super) link: InnerLink,
    /// Who is at the other end, or was last.
    pub(super) neighbor: Option<RouterId>,
    /// While the interface and a session over it are up.
    pub(super) up: Option<(Adjacency, IfIndex)>,
    /// The neighbor's addresses on the link.
    gateways: Vec<IpAddr>,
    pub(super) channel: Option<Channel>,
    pub(super) counters: Arc<Counters>,
    /// Of the run of the neighbor that `counters` has heard.
    nonce: Option<u64>,
    /// They sample what comes in and what goes out.
    pub(super) taps: Option<[Probe; 2]>,
    reading: Option<LinkSample>,
    pub(super) load: Bps,
}

impl Port {
    pub(super) fn new(link: InnerLink, interval: Duration) -> Self {
        let stride = link.capacity.0 / 8.0 * interval.as_secs_f64() / SAMPLES_PER_INTERVAL;
        let stride = NonZeroU32::new(stride as u32).unwrap_or(NonZeroU32::MIN);
        let taps =
            Probe::incoming(link.interface, stride).and_then(|it| Ok([it, Probe::open(link.interface, stride)?]));
        let taps =
            taps.inspect_err(|cause| warn!("traffic over {} goes unseen and is not split: {cause}", link.name)).ok();
        let (neighbor, up, gateways, channel, counters, nonce, reading, load) = Default::default();
        Self { link, neighbor, up, gateways, channel, counters, nonce, taps, reading, load }
    }

    pub(super) fn review(&mut self, flooding: &Flooding, neighbors: &Neighbors, kernel: &Kernel) {
        let InnerLink { name, interface, delay, capacity, sessions, .. } = &self.link;
        let adjacency = sessions.iter().find_map(|key| {
            let (neighbor, local) = (flooding.router(key)?, neighbors.up(key)?.session.local.ip());
            Some(Adjacency { neighbor, local, remote: key.address, delay: *delay, capacity: *capacity })
        });
        let index = kernel.interface_named(&interface.to_string()).filter(|found| found.up).map(|found| found.index);
        let up = adjacency.zip(index).filter(|(adjacency, index)| is_on_link(kernel, adjacency.remote, *index));
        match (&self.up, &up) {
            (None, Some((adjacency, _))) => info!("hop-by-hop: link {name} is up, to router {}", adjacency.neighbor),
            (Some(_), None) => info!("hop-by-hop: link {name} is down"),
            _ => {}
        }
        self.neighbor = up.as_ref().map(|(adjacency, _)| adjacency.neighbor).or(self.neighbor);
        self.up = up;
    }

    /// Follows the neighbor's advert, and returns the terms of a channel to open if the present one will not do.
    pub(super) fn meet(&mut self, own: &Advert, theirs: Option<&Advert>, port: u16, kernel: &Kernel) -> Option<Terms> {
        let Some(((adjacency, index), theirs)) = self.up.as_ref().zip(theirs) else {
            self.channel = None;
            return None;
        };
        let known = [adjacency.remote].into_iter().chain(self.link.addresses.iter().copied());
        let known = known.chain(theirs.description.addresses.iter().copied());
        self.gateways = known.filter(|&address| is_on_link(kernel, address, *index)).collect();
        if self.nonce.replace(theirs.description.nonce) != self.nonce {
            self.counters.restart();
        }
        let end = |advert: &Advert, address| End {
            router: advert.router,
            nonce: advert.description.nonce,
            address: SocketAddr::new(address, port),
        };
        let (near, far) = (end(own, adjacency.local), end(theirs, adjacency.remote));
        let terms = Terms { near, far, interface: (self.link.interface, *index), secret: self.link.secret.clone() };
        self.channel.take_if(|channel| channel.terms != terms);
        self.channel.is_none().then_some(terms)
    }

    /// IPv4 routes can do with an IPv6 gateway, but not the other way round.
    pub(super) fn gateway(&self, family: Family, weight: u16) -> Option<Gateway> {
        let mut addresses = self.gateways.iter().copied();
        let address =
            addresses.clone().find(|&it| Family::of(it) == family).or_else(|| addresses.find(IpAddr::is_ipv6))?;
        Some(Gateway { address, interface: self.up.as_ref()?.1, weight, onlink: false })
    }

    /// What the link did since the last readings.
    pub(super) fn measure(&mut self, readings: &[LinkSample], elapsed: Duration) -> Sample {
        let now = readings.iter().find(|it| self.up.as_ref().is_some_and(|(_, index)| *index == it.interface)).copied();
        let both = std::mem::replace(&mut self.reading, now).zip(now).filter(|(a, b)| a.interface == b.interface);
        let grown = |counter: fn(&LinkSample) -> u64| both.map_or(0, |(a, b)| counter(&b).saturating_sub(counter(&a)));
        self.load = Bps::of(grown(|it| it.sent_bytes), elapsed);
        Sample {
            packets: grown(|it| it.queue.packets + it.queue.drops) as f64,
            congested: grown(|it| it.queue.marks + it.queue.drops) as f64,
            utilisation: self.load.0 / self.link.capacity.0,
        }
    }
}

fn is_on_link(kernel: &Kernel, address: IpAddr, index: IfIndex) -> bool {
    let found = kernel.resolve(address, Some(index), false);
    found.is_some_and(|found| found.connected && found.gateways.iter().all(|gateway| gateway.interface == index))
}

/// The port that traffic to a neighbor takes. Of parallel links, that is the one with the lowest delay.
pub(super) fn toward(ports: &[Port], neighbor: RouterId) -> Option<&Port> {
    ports.iter().filter(|port| port.up.is_some() && port.neighbor == Some(neighbor)).min_by_key(|port| port.link.delay)
}

/// The ports that traffic takes, one for each neighbor.
pub(super) fn in_use(ports: &[Port]) -> impl Iterator<Item = (RouterId, &Port)> {
    let all = ports.iter().filter_map(|port| Some((port.neighbor?, port)));
    all.filter(|(neighbor, port)| toward(ports, *neighbor).is_some_and(|chosen| std::ptr::eq(chosen, *port)))
}
