//! What `weir show hop-by-hop` and `weir explain` are told.

use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use ipnet::IpNet;
use te::hop_by_hop::{Advert, HopReport, RouterId};

use super::ports::{self, Port};
use super::router::Router;
use crate::api::NotFound;
use crate::api::hop_by_hop::{self as model, Destination, Named, Report};
use crate::engine::Engine;

impl Router {
    fn named(&self, router: RouterId) -> Named {
        let name = self.database.adverts().get(&router).map(|advert| advert.description.name.clone());
        Named { router_id: router.0, name: name.filter(|name| !name.is_empty()).unwrap_or_else(|| router.to_string()) }
    }

    fn destination(&self, router: RouterId) -> Destination {
        let next_hop = |HopReport { hop, price, share, congested }| model::NextHop {
            router: self.named(hop.via),
            link: ports::toward(&self.ports, hop.via).map(|port| port.link.name.clone()),
            delay_seconds: hop.delay.as_secs_f64(),
            price,
            share,
            congested,
        };
        let next_hops = self.controller.report(router).into_iter().map(next_hop).collect();
        Destination { router: self.named(router), traffic: self.controller.has_traffic(router), next_hops }
    }

    fn link(&self, port: &Port) -> model::Link {
        model::Link {
            name: port.link.name.clone(),
            neighbor: port.neighbor.map(|neighbor| self.named(neighbor)),
            up: port.up.is_some(),
            bps: port.load,
            utilisation: port.load.0 / port.link.capacity.0,
            price: port.neighbor.map_or(0.0, |neighbor| self.controller.link_price(neighbor)),
            probes_sent: port.counters.sent.load(Ordering::Relaxed),
            probes_received: port.counters.received.load(Ordering::Relaxed),
            probes_refused: port.counters.refused.load(Ordering::Relaxed),
        }
    }

    fn member(&self, advert: &Advert) -> model::Member {
        let links = advert.description.links.iter().map(|link| model::Adjacency {
            neighbor: self.named(link.neighbor),
            delay_seconds: link.delay.as_secs_f64(),
            capacity_bps: link.capacity,
        });
        model::Member { router: self.named(advert.router), mode: advert.description.mode, links: links.collect() }
    }
}

impl Engine {
    pub(crate) fn hop_by_hop_report(&self) -> Result<Report> {
        let router = self.hop_by_hop.router.as_ref().context(NotFound("[te.hop-by-hop] is not configured".into()))?;
        Ok(Report {
            mode: router.config.mode,
            paused: self.te.is_paused(),
            waiting_for: router.database.dissenters().map(|id| router.named(id)).collect(),
            destinations: router.database.next_hops().keys().map(|&id| router.destination(id)).collect(),
            links: router.ports.iter().map(|port| router.link(port)).collect(),
            routers: router.database.adverts().values().map(|advert| router.member(advert)).collect(),
        })
    }

    pub(in crate::engine) fn explain_hop_by_hop(&self, prefix: IpNet) -> Option<model::Explanation> {
        let router = self.hop_by_hop.router.as_ref()?;
        let (exit, _) = router.owners.exit(&self.rib.forwarding_hops(prefix))?;
        Some(model::Explanation { mode: router.config.mode, destination: router.destination(exit) })
    }
}
