//! One router: its sessions, its RIB, and the kernel that the RIB programs.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::{Attributes, Family, NextHop, Nlri, Origin, Peering, RouteRefresh, Update};
use ipnet::IpNet;
use rib::{Export, ForwardingChange, HopSetId, Import, Marker, Relation, Rib, SendPaths, Source, SourceId};
use session::{Negotiated, Peer, Reason, Restart, Restarted, Side};

use crate::Fault;
use crate::design::{Design, MARKER, Rule, loopback};

const FAMILY: Family = Family::IPV4_UNICAST;
const RESTART_TIME: Duration = Duration::from_secs(4);

pub(crate) struct Neighbor {
    pub(crate) end: usize,
    pub(crate) peer: Peer,
    pub(crate) session: Option<(Side, Negotiated)>,
    /// It outlasts the session while the neighbor restarts.
    pub(crate) source: Option<SourceId>,
    pub(crate) stale_until: Option<Instant>,
}

pub(crate) struct Router {
    pub(crate) number: usize,
    pub(crate) rib: Rib,
    pub(crate) own: SourceId,
    /// By pair.
    pub(crate) neighbors: BTreeMap<usize, Neighbor>,
    hop_sets: HashMap<HopSetId, IpAddr>,
    pub(crate) kernel: BTreeMap<IpNet, IpAddr>,
    pub(crate) fault: Option<Fault>,
}

fn session_config(design: &Design, pair: usize, end: usize) -> session::Config {
    let it = &design.pairs[pair];
    session::Config {
        local_asn: design.asn(it.ends[end]),
        router_id: loopback(it.ends[end]),
        peer_asn: design.asn(it.ends[1 - end]),
        peering: if it.internal { Peering::Internal } else { Peering::External },
        hold_time: it.hold_time,
        send_hold_time: None,
        connect_retry: Duration::from_secs(1),
        passive: false,
        families: vec![FAMILY],
        add_path_receive: it.internal,
        add_path_send: it.internal,
        four_octet_as: true,
        extended_messages: true,
        tunnels: it.internal,
        extended_next_hop: false,
        role: None,
        require_role: false,
        restart: it.graceful.then_some(Restart { time: Some(RESTART_TIME), long_lived: Duration::ZERO }),
    }
}

pub(crate) fn local_source(rib: &mut Rib, name: &str, design: &Design, router: usize) -> SourceId {
    let (asn, router_id) = (design.asn(router), loopback(router));
    let source = Source { name: name.into(), relation: Relation::Local, address: [0; 4].into(), asn, router_id };
    rib.add_source(source, Import::with_policy(Rule::Accept.policy(asn))).expect("there is room")
}

impl Router {
    pub(crate) fn start(design: &Design, number: usize, now: Instant, seed: u64, fault: Option<Fault>) -> Self {
        let (asn, router_id) = (design.asn(number), loopback(number));
        let settings = rib::Settings {
            asn,
            router_id,
            cluster_id: router_id,
            always_compare_med: false,
            max_paths: 1,
            // Other networks do not know our marker, and would pass it on.
            marker: Marker::Standard(if number < design.borders { MARKER } else { bgp_wire::Community(asn.0) }),
            confederation: None,
            aggregates: Vec::new(),
        };
        let mut rib = Rib::new(settings, true);
        rib.protect(true);
        let neighbor = |(pair, end)| {
            let mut peer = Peer::new(session_config(design, pair, end), seed.wrapping_add(pair as u64));
            peer.set_restarted(Restarted { waiting: false, forwarding: true });
            peer.start(now);
            (pair, Neighbor { end, peer, session: None, source: None, stale_until: None })
        };
        let (own, neighbors) = (local_source(&mut rib, "local", design, number), design.ends_of(number).map(neighbor));
        let (neighbors, hop_sets, kernel) = (neighbors.collect(), HashMap::new(), BTreeMap::new());
        let mut router = Self { number, rib, own, neighbors, hop_sets, kernel, fault };
        router.reload(design, now);
        router
    }

    /// Takes up whatever has changed in the design.
    pub(crate) fn reload(&mut self, design: &Design, now: Instant) {
        for nlri in design.prefixes().map(|prefix| Nlri::new(prefix, 0)) {
            match design.originates(self.number, nlri.prefix) {
                true => self.rib.announce(self.own, &Attributes::new(Origin::Igp), None, [nlri], design),
                false => self.rib.withdraw(self.own, nlri),
            }
        }
        for (&pair, neighbor) in &mut self.neighbors {
            neighbor.peer.reconfigure(now, session_config(design, pair, neighbor.end));
            neighbor.apply_rules(design, pair, &mut self.rib);
        }
        self.rib.resolve_again(design);
    }

    pub(crate) fn up(&mut self, design: &Design, pair: usize, side: Side, terms: Negotiated) {
        let Some(neighbor) = self.neighbors.get_mut(&pair) else { return };
        let relation = if design.pairs[pair].internal { Relation::Internal } else { Relation::External };
        let (address, asn, router_id) = (design.address(pair, 1 - neighbor.end), terms.asn, terms.router_id);
        let source = Source { name: pair.to_string(), relation, address, asn, router_id };
        let import = Import::with_policy(Rule::Accept.policy(asn));
        neighbor.source = neighbor.source.or_else(|| self.rib.add_source(source, import));
        neighbor.session = Some((side, terms));
        neighbor.apply_rules(design, pair, &mut self.rib);
    }

    pub(crate) fn down(&mut self, pair: usize, reason: &Reason, now: Instant) {
        let Some(neighbor) = self.neighbors.get_mut(&pair) else { return };
        let Some(((_, terms), source)) = neighbor.session.take().zip(neighbor.source) else { return };
        if self.fault == Some(Fault::StuckPath) {
            self.rib.end_export(source);
        } else if terms.restart.is_some_and(|restart| restart.survives(reason)) {
            self.rib.end_export(source);
            self.rib.mark_stale(source, FAMILY);
            neighbor.stale_until.get_or_insert(now + RESTART_TIME);
        } else {
            self.rib.remove_source(source);
            (neighbor.source, neighbor.stale_until) = (None, None);
        }
    }

    pub(crate) fn update(&mut self, design: &Design, pair: usize, mut update: Update) {
        let Some(Neighbor { source: Some(source), stale_until, .. }) = self.neighbors.get_mut(&pair) else { return };
        if self.fault == Some(Fault::LostWithdrawal) {
            update.withdrawn.clear();
        }
        self.rib.anticipate(*source, [&update].into_iter());
        self.rib.update(*source, &update, design);
        if update.end_of_rib.is_some() && stale_until.take().is_some() {
            self.rib.purge_stale(*source, FAMILY);
        }
    }

    pub(crate) fn refresh(&mut self, pair: usize, refresh: RouteRefresh) {
        let Some(source) = self.neighbors[&pair].source else { return };
        match refresh.subtype {
            RouteRefresh::REQUEST => self.rib.refresh(source, FAMILY, true),
            RouteRefresh::BEGINNING => self.rib.mark_stale(source, FAMILY),
            _ => self.rib.purge_stale(source, FAMILY),
        }
    }

    /// Does up to `effort` slices of the RIB's work and the kernel's, so that walks are cut by other events. True if any.
    pub(crate) fn work(&mut self, design: &Design, now: Instant, effort: usize) -> bool {
        for neighbor in self.neighbors.values_mut() {
            match neighbor.stale_until.take_if(|until| *until <= now).and(neighbor.source) {
                Some(source) if neighbor.session.is_some() => self.rib.purge_stale(source, FAMILY),
                Some(source) => {
                    self.rib.remove_source(source);
                    neighbor.source = None;
                }
                None => {}
            }
        }
        (0..effort).take_while(|_| self.rib.work(design) | self.install()).count() > 0
    }

    fn install(&mut self) -> bool {
        let Some(changes) = self.rib.poll_forwarding() else { return false };
        for change in changes {
            match change {
                ForwardingChange::NewHopSet(id, hops, _) => _ = self.hop_sets.insert(id, hops[0].next_hop.address()),
                ForwardingChange::DropHopSet(id) => _ = self.hop_sets.remove(&id),
                ForwardingChange::Route(prefix, _)
                    if self.fault == Some(Fault::DeafKernel) && self.kernel.contains_key(&prefix) => {}
                ForwardingChange::Route(prefix, Some(id)) => _ = self.kernel.insert(prefix, self.hop_sets[&id]),
                ForwardingChange::Route(prefix, None) => _ = self.kernel.remove(&prefix),
                ForwardingChange::Exit(..) | ForwardingChange::SessionLost(_) | ForwardingChange::SessionBack(_) => {}
            }
        }
        true
    }
}

impl Neighbor {
    fn apply_rules(&self, design: &Design, pair: usize, rib: &mut Rib) {
        let (Some(source), it) = (self.source, &design.pairs[pair]) else { return };
        let policy = it.import[self.end].policy(design.asn(it.ends[1 - self.end]));
        rib.set_import(source, Import { direct: !it.internal, ..Import::with_policy(policy) });
        let Some((_, terms)) = &self.session else { return };
        let export = Export {
            policy: it.export[self.end].policy(design.asn(it.ends[self.end])),
            families: terms.families.clone(),
            codec: terms.send.clone(),
            paths: SendPaths::All,
            next_hop_self: false,
            own_next_hops: vec![NextHop::new(design.address(pair, self.end))],
            default_route: false,
            draining: false,
            long_lived: false,
            exterior: Default::default(),
        };
        rib.set_export(source, &export);
    }
}
