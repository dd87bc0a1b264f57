//! This router as a member of the network: its links, its view of the topology and its controller.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Instant, SystemTime};

use fib_sync::{Kernel, Queues};
use flow::Sent;
use rib::Rib;
use te::hop_by_hop::{Controller, Database, Description, Message, RouterId, Settings, Step};
use tracing::warn;

use super::channel::Channel;
use super::flooding::Flooding;
use super::interior::Owners;
use super::ports::{self, Port};
use super::{MAX_ADDRESSES, MAX_NAME};
use crate::config::hop_by_hop::HopByHop as Config;
use crate::engine::EngineHandle;
use crate::engine::neighbors::Neighbors;
use crate::net::seal;

/// The sampled bytes of one interval for one destination.
#[derive(Default)]
struct Tally {
    incoming: BTreeMap<RouterId, f64>,
    outgoing: f64,
    variance: f64,
}

impl Tally {
    fn add(&mut self, from: Option<RouterId>, bytes: f64) {
        *from.map_or(&mut self.outgoing, |from| self.incoming.entry(from).or_default()) += bytes;
        self.variance += bytes * bytes;
    }

    /// What left and did not come from a neighbor has entered the network here. An excess within four standard
    /// deviations of the sampling of the through traffic counts as none.
    fn entering(&self) -> f64 {
        let through: f64 = self.incoming.values().sum();
        let excess = self.outgoing - through;
        if excess > 4.0 * (self.variance * through / self.outgoing).sqrt() { excess } else { 0.0 }
    }
}

pub(super) struct Router {
    pub(super) id: RouterId,
    pub(super) config: Config,
    pub(super) ports: Vec<Port>,
    pub(super) flooding: Flooding,
    pub(super) database: Database,
    pub(super) controller: Controller,
    /// Of the routers that have been reached. One stays so while the routers disagree and no hop to it is safe.
    pub(super) owners: Owners,
    pub(super) nonce: u64,
    /// The number of datagrams sent.
    counter: u64,
    queues: Option<Queues>,
    pub(super) last_tick: Instant,
}

impl Router {
    pub(super) fn new(id: RouterId, config: Config) -> Self {
        let millis = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        let queues =
            Queues::open().inspect_err(|cause| warn!("cannot read the links' queues, so nothing is split: {cause}"));
        Self {
            id,
            ports: Vec::new(),
            flooding: Flooding::new(),
            database: Database::new(id, millis),
            controller: Controller::new(id, config.settings.clone()),
            owners: Owners::default(),
            nonce: u64::from_ne_bytes(seal::random()),
            counter: 0,
            queues: queues.ok(),
            last_tick: Instant::now(),
            config,
        }
    }

    pub(super) fn configure(&mut self, config: Config) {
        let (mut before, interval) = (std::mem::take(&mut self.ports), config.settings.probe_interval);
        for link in &config.links {
            let same = |port: &mut Port| port.link == *link && interval == self.config.settings.probe_interval;
            let kept = before.extract_if(.., same).next();
            self.ports.push(kept.unwrap_or_else(|| Port::new(link.clone(), interval)));
        }
        self.config = config;
    }

    /// Looks at the links and sessions again, and draws the conclusions from them and from what was heard.
    pub(super) fn review(&mut self, neighbors: &Neighbors, kernel: &Kernel) {
        self.ports.iter_mut().for_each(|port| port.review(&self.flooding, neighbors, kernel));
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        self.database.describe(Description {
            name: host.trim().chars().take(MAX_NAME).collect(),
            mode: self.config.mode,
            nonce: self.nonce,
            addresses: self.addresses(neighbors, kernel),
            links: ports::in_use(&self.ports).filter_map(|(_, port)| Some(port.up.clone()?.0)).collect(),
        });
        self.database.settle();
        self.controller.set_next_hops(self.database.next_hops());

        let reached: BTreeSet<RouterId> = self.owners.0.values().copied().collect();
        let adverts = self.database.adverts();
        self.owners.0.clear();
        // An address that several claim goes to the lowest.
        for (router, hops) in self.database.next_hops().iter().rev() {
            let addresses = adverts.get(router).into_iter().flat_map(|advert| &advert.description.addresses);
            if !hops.is_empty() || reached.contains(router) {
                self.owners.0.extend(addresses.map(|&address| (address, *router)));
            }
        }
        let own = adverts.get(&self.id).into_iter().flat_map(|advert| &advert.description.addresses);
        own.for_each(|address| _ = self.owners.0.remove(address));
    }

    /// The next hops that our routes may have: our own addresses, and those of our external neighbors. An interface
    /// that is down keeps its addresses, since routes that name them may still reach the others by another way.
    fn addresses(&self, neighbors: &Neighbors, kernel: &Kernel) -> Vec<IpAddr> {
        let sessions = neighbors.all.values().filter_map(|neighbor| neighbor.up.as_ref());
        let local: Vec<IpAddr> = sessions.map(|up| up.session.local.ip()).collect();
        let mut own: Vec<IpAddr> =
            kernel.interfaces().flat_map(|it| it.global_addresses()).map(|it| it.local).collect();
        own.sort_by_key(|address| !local.contains(address));
        let external = neighbors
            .all
            .iter()
            .filter(|(key, it)| it.config.is_direct() && it.up.is_some() && key.interface.is_none());
        let addresses: BTreeSet<IpAddr> =
            own.into_iter().chain(external.map(|(key, _)| key.address)).take(MAX_ADDRESSES).collect();
        addresses.into_iter().collect()
    }

    pub(super) fn open_channels(&mut self, kernel: &Kernel, runtime: &tokio::runtime::Handle, engine: &EngineHandle) {
        let adverts = self.database.adverts();
        let Some(own) = adverts.get(&self.id) else { return };
        for port in &mut self.ports {
            let theirs = port.neighbor.and_then(|neighbor| adverts.get(&neighbor));
            if let Some(terms) = port.meet(own, theirs.map(AsRef::as_ref), self.config.port, kernel) {
                let channel = Channel::open(terms, port.counters.clone(), runtime, engine.clone());
                port.channel = channel.inspect_err(|cause| warn!("cannot probe over {}: {cause}", port.link.name)).ok();
            }
        }
    }

    /// Ends an interval. While `frozen`, it goes on measuring and probing but moves nothing.
    pub(super) fn tick(&mut self, rib: &Rib, frozen: bool) {
        let elapsed = std::mem::replace(&mut self.last_tick, Instant::now()).elapsed();
        let step = if frozen { Step::Fixed(0.0) } else { self.config.settings.step };
        self.controller.configure(Settings { step, ..self.config.settings.clone() });

        let indices: Vec<_> = self.ports.iter().filter_map(|port| Some(port.up.as_ref()?.1)).collect();
        let readings = self.queues.as_mut().and_then(|queues| queues.read(&indices).ok()).unwrap_or_default();
        let samples: BTreeMap<_, _> =
            self.ports.iter_mut().map(|port| (port.link.interface, port.measure(&readings, elapsed))).collect();
        self.controller
            .measure(ports::in_use(&self.ports).map(|(neighbor, port)| (neighbor, samples[&port.link.interface])));
        self.count_traffic(rib);
        self.controller.tick().into_iter().for_each(|message| self.send(message));
    }

    fn count_traffic(&mut self, rib: &Rib) {
        let (mut tallies, mut routers) = (BTreeMap::<RouterId, Tally>::new(), foldhash::HashMap::default());
        let router_of = |address| Some(self.owners.exit(&rib.forwarding_hops(rib.longest_match(address)?))?.0);
        for port in self.ports.iter().filter(|port| port.up.is_some()) {
            let taps = port.taps.iter().flatten().zip([port.neighbor, None]);
            for (tap, from) in taps.filter(|(tap, _)| tap.attach().is_some()) {
                for Sent { destination, bytes, .. } in tap.read() {
                    if let Some(router) = *routers.entry(destination).or_insert_with(|| router_of(destination)) {
                        tallies.entry(router).or_default().add(from, bytes.into());
                    }
                }
            }
        }
        for (router, tally) in tallies {
            self.controller.carried(router, None, tally.entering());
            tally.incoming.into_iter().for_each(|(from, bytes)| self.controller.carried(router, Some(from), bytes));
        }
    }

    pub(super) fn receive(&mut self, from: RouterId, message: Message) {
        self.controller.receive(from, message).into_iter().for_each(|message| self.send(message));
    }

    fn send(&mut self, (to, message): (RouterId, Message)) {
        if let Some(channel) = ports::toward(&self.ports, to).and_then(|port| port.channel.as_ref()) {
            self.counter += 1;
            channel.send(self.counter, &message);
        }
    }
}
