//! Hop-by-hop splitting in the daemon.
//!
//! ```text
//! sessions ── flooding ──► Database ── next hops ──► Controller ── weights ──► interior (main table), tables
//!                 ports: queues, samples, channel ◄──►
//! ```
//!
//! It lies beneath BGP and beneath the other modules: they choose the router that a prefix leaves by, and this one how
//! that router is reached. So it goes through the underlay and not through the arbiter.

pub(crate) mod channel;
mod describe;
mod flooding;
mod interior;
mod ports;
mod router;
mod tables;

use std::num::NonZeroU32;
use std::time::Instant;

use anyhow::Result;
use fib_sync::{Change, Changed, Family, Kernel};
pub(in crate::engine) use interior::Interior;
use interior::Owners;
use ipnet::IpNet;
use router::Router;
use tables::{Main, Tables};
use te::Mode;
use te::hop_by_hop::{Message, RouterId};

use crate::engine::forwarding::Batch;
use crate::engine::{Engine, EngineHandle};
use crate::net::SessionId;

/// What fits a node's UPDATE.
const MAX_ADDRESSES: usize = 160;
const MAX_NAME: usize = 64;

pub(in crate::engine) struct HopByHop {
    router: Option<Router>,
    /// They outlive the router for as long as it takes to empty them.
    tables: Tables,
    /// The links, the sessions or the configuration may have changed.
    stale: bool,
    /// The kernel has the present next hops once it has done this batch.
    awaited: Option<Batch>,
    /// The sessions that were up when the router was last described.
    sessions: Vec<SessionId>,
    runtime: tokio::runtime::Handle,
    engine: EngineHandle,
}

impl HopByHop {
    pub(in crate::engine) fn new(runtime: tokio::runtime::Handle, engine: EngineHandle) -> Self {
        Self {
            router: None,
            tables: Tables::default(),
            stale: false,
            awaited: None,
            sessions: Vec::new(),
            runtime,
            engine,
        }
    }

    fn applying(&self) -> Option<&Router> {
        self.router.as_ref().filter(|router| router.config.mode == Mode::Apply)
    }

    pub(in crate::engine) fn deadline(&self) -> Option<Instant> {
        self.router.as_ref().map(|router| router.last_tick + router.config.settings.probe_interval)
    }

    pub(in crate::engine) fn kernel_changed(&mut self, changed: &Changed, kernel: &Kernel) {
        match changed {
            Changed::Nothing => return,
            Changed::Prefix(prefix) => self.tables.review(*prefix),
            Changed::Everything => self.tables.review_foreign(kernel),
        }
        self.stale |= self.router.is_some();
    }

    /// Our own route for a prefix has changed.
    pub(in crate::engine) fn route_changed(&mut self, prefix: IpNet) {
        self.tables.review(prefix);
    }

    /// Puts all traffic back on the shortest paths.
    pub(in crate::engine) fn clear(&mut self) {
        self.router.iter_mut().for_each(|router| router.controller.clear());
        self.stale = true;
    }

    fn receive(&mut self, from: RouterId, message: Message) -> Result<()> {
        self.router.iter_mut().for_each(|router| router.receive(from, message.clone()));
        Ok(())
    }
}

impl Engine {
    pub(in crate::engine) fn configure_hop_by_hop(&mut self) {
        let (module, id) = (&mut self.hop_by_hop, RouterId(self.config.settings.router_id));
        let kept = module.router.take().filter(|router| router.id == id);
        module.router = self.config.te.hop_by_hop.as_ref().map(|config| {
            let mut router = kept.unwrap_or_else(|| Router::new(id, config.clone()));
            router.configure(config.clone());
            router
        });
        module.stale = true;
        if let Some(forwarder) = &mut self.forwarder {
            let ports = module.applying().into_iter().flat_map(|router| &router.ports);
            let interfaces: Vec<_> = ports.map(|port| port.link.interface).collect();
            module.tables.configure(&interfaces, forwarder, &self.underlay.kernel);
            // It is the same after a restart, which then moves no flow.
            let seed = module.applying().and_then(|router| NonZeroU32::new(router.id.0.to_bits()));
            forwarder.send(vec![Change::HashSeed(seed)]);
        }
    }

    /// True if there is more to do at once.
    pub(in crate::engine) fn work_hop_by_hop(&mut self) -> bool {
        let (module, kernel) = (&mut self.hop_by_hop, &self.underlay.kernel);
        let is_due = module.deadline().is_some_and(|due| due <= Instant::now());
        let mut reviewed = std::mem::take(&mut module.stale);
        if let Some(router) = &mut module.router {
            let sessions =
                self.neighbors.all.values().filter_map(|neighbor| Some(neighbor.up.as_ref()?.session.id)).collect();
            reviewed |= std::mem::replace(&mut module.sessions, sessions) != module.sessions;
            // What is confirmed must be what was written, so this comes before any news.
            if module.awaited.take_if(|batch| self.forwarder.as_ref().is_none_or(|it| it.has_done(*batch))).is_some() {
                reviewed |= router.database.confirm();
            }
            reviewed |= router.flooding.listen(&mut self.neighbors, &mut router.database);
            if reviewed {
                router.review(&self.neighbors, kernel);
                router.open_channels(kernel, &module.runtime, &module.engine);
            }
            router.flooding.tell(&self.neighbors, &router.database, self.config.settings.asn);
            if is_due {
                // Until the tables are whole, a detour could be sent back.
                router.tick(&self.rib, self.te.is_paused() || module.tables.is_walking());
            }
        }
        if reviewed || is_due {
            self.update_interior();
        }
        let more = self.update_tables(reviewed || is_due);
        let module = &mut self.hop_by_hop;
        if reviewed && module.router.is_some() {
            module.awaited = Some(self.forwarder.as_ref().map(|forwarder| forwarder.last_batch()).unwrap_or_default());
        }
        more || reviewed
    }

    fn update_interior(&mut self) {
        let mut interior = Interior::default();
        if let Some(router) = self.hop_by_hop.applying() {
            let exits = router.database.next_hops().keys().flat_map(|&to| Family::BOTH.map(|family| (to, family)));
            let gateways = |exit| (exit, interior::gateways(&router.controller, &router.ports, exit, None));
            interior = Interior { owners: Owners(router.owners.0.clone()), gateways: exits.map(gateways).collect() };
        }
        let before = std::mem::replace(&mut self.underlay.interior, interior);
        if before.owners != self.underlay.interior.owners {
            self.hop_by_hop.tables.review_owners(&self.underlay.interior.owners);
            self.resolve_again();
        } else if before.gateways != self.underlay.interior.gateways {
            self.forwarder.iter_mut().for_each(|forwarder| forwarder.resolve_again(&self.underlay));
        }
    }

    fn update_tables(&mut self, reweigh: bool) -> bool {
        let (Some(forwarder), HopByHop { router, tables, .. }) = (&mut self.forwarder, &mut self.hop_by_hop) else {
            return false;
        };
        let works = tables.has_work() && forwarder.has_room();
        if works {
            let (kernel, owners) = (&self.underlay.kernel, &self.underlay.interior.owners);
            tables.work(Main { rib: &self.rib, kernel, owners, metric: self.config.kernel.metric });
        }
        if works || reweigh {
            forwarder.send(tables.weigh(|interface, exit| {
                let Some(Router { controller, ports, .. }) = router.as_ref() else { return Vec::new() };
                let from = ports.iter().find(|port| port.link.interface == interface).and_then(|port| port.neighbor);
                interior::gateways(controller, ports, exit, from)
            }));
        }
        works && tables.has_work()
    }
}
