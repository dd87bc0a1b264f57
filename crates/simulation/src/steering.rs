//! The modules that steer, wired to an arbiter and a RIB as in the daemon.
//!
//! The first border is the egress controller. Every border deflects, and the last is the head-end of the stub's
//! virtual peering.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::{Asn, Community, Nlri};
use fastrand::Rng;
use ipnet::IpNet;
use rib::{Exit, Rib, SourceId, Steer};
use te::deflection::{self, Audience, Choices, Reading, Sample, Toward};
use te::egress::{self, Measurement, SavedState, Strategy};
use te::virtual_peering::{self as peering, Evidence, Prober, State};
use te::{Arbiter, Bps, Change, Link, LinkId, LinkName, Links, Mode, Module, Paths, Reason, Steering};

use crate::design::{CAPACITY, Design, MARKER, OUR_AS, number_of, prefix};
use crate::network::{Network, STEP};
use crate::router::{Router, local_source};
use crate::{Fault, forwarding};

pub(crate) const LOCAL_PREF: u32 = 1000;
const INTERVAL: Duration = Duration::from_secs(2);
/// Added to the marker by [`Fault::Leak`], so that the RIB does not know it and the check does.
const DISGUISE: u32 = 1 << 16;

/// What the operators and the stub want.
#[derive(Debug)]
pub(crate) struct Orders {
    strategy: Strategy,
    mode: Mode,
    pub(crate) paused: Vec<bool>,
    /// A prefix whose traffic is a whole link's more for now.
    pub(crate) surge: Option<usize>,
    /// The stub's prefix, and the provider that it asks to have that tunnelled to.
    request: Option<(IpNet, usize)>,
}

impl Orders {
    pub(crate) fn random(rng: &mut Rng, design: &Design) -> Self {
        let providers: Vec<usize> = design.ends_of(design.stub).map(|(pair, _)| design.pairs[pair].ends[1]).collect();
        let links = providers.iter().map(|provider| Link::new(&provider.to_string(), Bps(CAPACITY)));
        let links = Links::new(links.collect()).expect("the links are sound");
        // Another source fills the stub's first link, and ours can move.
        let source = |asn, targets| peering::Source::new(asn, vec![(LinkId(0), Bps(CAPACITY * 0.4))], targets);
        let sources =
            [source(OUR_AS, links.ids().filter(|_| rng.u8(..4) > 0).collect()), source(Asn(1), Default::default())];
        let chosen = peering::choose(&links, &sources, &Default::default()).tunnels[0];
        Self {
            strategy: if rng.bool() { Strategy::Tabu } else { Strategy::PrimaryBackup },
            mode: if rng.u8(..8) > 0 { Mode::Apply } else { Mode::Advise },
            paused: vec![false; design.borders],
            surge: None,
            request: chosen.map(|link| (prefix(design.providers.len() + rng.usize(..2)), providers[link.index()])),
        }
    }

    fn egress(&self) -> egress::Settings {
        egress::Settings { strategy: self.strategy, interval: INTERVAL, tabu: 2 * INTERVAL, ..Default::default() }
    }

    pub(crate) fn demand(&self, design: &Design, number: usize) -> f64 {
        design.demands[number].1 + if self.surge == Some(number) { CAPACITY } else { 0.0 }
    }
}

/// A virtual peering, at its head-end.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Tunnel {
    pub(crate) prefix: IpNet,
    /// The provider that has the tail-end's address.
    pub(crate) provider: usize,
    /// The link that the route to the tail-end leaves by.
    pub(crate) link: LinkId,
}

pub(crate) struct Border {
    pub(crate) arbiter: Arbiter,
    source: SourceId,
    egress: Option<egress::Controller>,
    deflection: deflection::Controller,
    probed: Option<(Tunnel, Prober)>,
    pub(crate) tunnel: Option<Tunnel>,
    /// It has taken up the present orders.
    pub(crate) ordered: bool,
}

/// A border's routes, seen as links.
#[derive(Clone, Copy)]
struct View<'a> {
    design: &'a Design,
    rib: &'a Rib,
    border: usize,
    tunnel: Option<Tunnel>,
    blind: bool,
}

impl<'a> View<'a> {
    fn exits(self, prefix: IpNet) -> impl Iterator<Item = (LinkId, Exit<'a>)> {
        let mut exits =
            self.rib.exits(prefix).map(move |exit| (self.design.link_of(exit.hop.next_hop.address()), exit)).peekable();
        let leaves_by_link = exits.peek().is_some_and(|(link, _)| link.is_some());
        exits.filter(move |_| leaves_by_link).filter_map(|(link, exit)| Some((link?, exit)))
    }

    fn is_own(self, link: LinkId) -> bool {
        self.design.pairs[link.index()].ends[0] == self.border
    }

    /// The path that steering follows. For a tunnel that is the head-end's own native one.
    fn over(self, prefix: IpNet, name: &LinkName) -> Option<Exit<'a>> {
        let is_it = |link| match self.design.links.find(name.as_str()) {
            Some(named) => link == named,
            None => self.is_own(link) && self.tunnel.is_some_and(|tunnel| tunnel.prefix == prefix),
        };
        self.exits(prefix).find(|(link, _)| is_it(*link)).map(|(_, exit)| exit)
    }

    fn live(self) -> impl Fn(IpNet, &LinkName) -> bool {
        move |prefix, link| self.blind || self.over(prefix, link).is_some()
    }

    fn paths(self) -> impl Fn(IpNet) -> Option<Paths> {
        move |prefix| Paths::new(self.exits(prefix).map(|(link, _)| link))
    }

    /// What the head-end can make of the stub's request.
    fn assess(self, (wanted, provider): (IpNet, usize)) -> Option<Tunnel> {
        let covering = prefix(provider - self.design.providers.start);
        let (link, _) = self.exits(covering).next().filter(|(link, _)| self.is_own(*link))?;
        let origin = self.exits(wanted).find(|(link, _)| self.is_own(*link))?.1.attributes.as_path().origin();
        let evidence = Evidence { origin, rpki_valid: None, tail_end_route: Some(covering) };
        evidence.supports(self.design.asn(self.design.stub), wanted, covering.addr()).ok()?;
        Some(Tunnel { prefix: wanted, provider, link })
    }
}

impl deflection::Routes for View<'_> {
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        self.rib.longest_match(address)
    }

    fn choices(&self, prefix: IpNet) -> Option<Choices> {
        let home = self.design.link_of(self.rib.forwarding_hops(prefix).first()?.next_hop.address())?;
        let paths = self.exits(prefix).map(|(link, _)| (link, Toward::Other));
        // No other network deflects, so there is no valley to fear.
        self.is_own(home).then(|| Choices::new([home].into_iter().collect(), Audience::Customers, paths))
    }
}

impl Border {
    pub(crate) fn start(router: &mut Router, design: &Design, orders: &Orders, saved: Option<SavedState>) -> Self {
        let mut egress = (router.number == 0).then(|| egress::Controller::new(design.links.clone(), orders.egress()));
        egress.iter_mut().zip(saved).for_each(|(egress, saved)| egress.restore(saved));
        let settings = deflection::Settings { mode: Mode::Apply, hold: STEP, ..Default::default() };
        router.rib.watch(design.prefixes());
        Self {
            arbiter: Arbiter::default(),
            source: local_source(&mut router.rib, "steering", design, router.number),
            egress,
            deflection: deflection::Controller::new(design.links.clone(), settings),
            probed: None,
            tunnel: None,
            ordered: false,
        }
    }

    pub(crate) fn saved(&self) -> Option<SavedState> {
        self.egress.as_ref().map(egress::Controller::export)
    }

    fn obey(&mut self, orders: &Orders, view: View<'_>) {
        self.egress.iter_mut().for_each(|it| drop(it.reconfigure(view.design.links.clone(), orders.egress())));
        for module in [Module::Deflection, Module::VirtualPeering] {
            self.arbiter.set_mode(module, Mode::Apply, view.live());
        }
        self.arbiter.set_mode(Module::Egress, orders.mode, view.live());
        if orders.paused[view.border] { self.arbiter.pause() } else { self.arbiter.resume(view.live()) }
    }

    fn probe(&mut self, now: Instant, wanted: Option<Tunnel>, answered: bool) -> Option<Tunnel> {
        self.probed.take_if(|(tunnel, _)| Some(*tunnel) != wanted);
        let (tunnel, prober) = self.probed.get_or_insert((wanted?, Prober::new(now, STEP, 0)));
        prober.tick(now).filter(|_| answered).into_iter().for_each(|number| prober.answered(now, number));
        Some(*tunnel).filter(|_| prober.health().state == State::Ready)
    }

    /// `loads` is by prefix and link.
    fn deflect(&mut self, now: Instant, loads: &[Vec<f64>], view: View<'_>) {
        for link in view.design.links.ids() {
            let offered: f64 = loads.iter().map(|links| links[link.index()]).sum();
            let sent_bytes = (offered.min(CAPACITY) * STEP.as_secs_f64() / 8.0) as u64;
            let (sent_packets, drops) =
                (sent_bytes / 1000, ((offered - CAPACITY) * STEP.as_secs_f64() / 8000.0) as u64);
            let samples =
                loads.iter().enumerate().filter(|(_, links)| links[link.index()] > 0.0).flat_map(|(number, links)| {
                    let (destination, bytes) = (prefix(number).addr(), (links[link.index()] / 1e4) as u32);
                    (0..2).map(move |flow| Sample { destination, flow, bytes })
                });
            self.deflection.observe(
                now,
                link,
                Reading { elapsed: STEP, sent_bytes, sent_packets, drops, ..Reading::default() },
                samples,
            );
        }
        if !self.arbiter.is_paused() {
            self.deflection.decide(now, &view);
        }
    }

    /// Copies of the paths that the arbiter has settled on.
    fn routes(&self, prefix: IpNet, view: View<'_>) -> Vec<Steer> {
        let Some(steering) = self.arbiter.regular(prefix) else { return Vec::new() };
        let links = steering.shares.iter().map(|share| &share.link).chain(&steering.backup);
        let first = LOCAL_PREF + u32::from(steering.module == Module::VirtualPeering);
        let copy = |(exit, steps_down): (Exit<'_>, u32)| {
            let mut attributes = exit.attributes.clone();
            attributes.set_local_pref(first - steps_down);
            Steer { attributes, hop: exit.hop }
        };
        links.filter_map(|link| view.over(prefix, link)).zip(0..).map(copy).collect()
    }
}

impl Network {
    pub(crate) fn steer(&mut self) {
        let loads = forwarding::loads(self);
        for number in 0..self.design.borders {
            let probed = self.borders[number].probed.as_ref().map(|(tunnel, _)| *tunnel);
            let answered =
                probed.is_some_and(|it| self.fault == Some(Fault::UnprobedTunnel) || forwarding::carries(self, it));
            for change in self.steer_border(number, &loads, answered) {
                self.say(format_args!("border {number}: {change:?}"));
                self.note_change("a change of steering");
                if let Change::Steer(steering) = change {
                    let modules = [Module::Egress, Module::Deflection, Module::VirtualPeering];
                    self.tally
                        .steerings
                        .iter_mut()
                        .zip(modules)
                        .for_each(|(count, it)| *count += u64::from(it == steering.module));
                }
            }
        }
    }

    fn steer_border(&mut self, number: usize, loads: &[Vec<f64>], answered: bool) -> Vec<Change> {
        let (time, interval_ends) = (self.unix_time(), self.elapsed().as_millis().is_multiple_of(INTERVAL.as_millis()));
        let Self { design, orders, now, fault, .. } = self;
        let (Some(router), border) = (&mut self.routers[number], &mut self.borders[number]) else { return Vec::new() };
        let mut touched = router.rib.take_touched();
        touched.sort();
        let blind = *fault == Some(Fault::BlindArbiter);
        let mut view = View { design, rib: &router.rib, border: number, tunnel: border.tunnel, blind };
        let reordered = !std::mem::replace(&mut border.ordered, true);
        if reordered {
            border.obey(orders, view);
        }

        let wanted = orders.request.filter(|_| number == design.borders - 1).and_then(|request| view.assess(request));
        view.tunnel = border.probe(*now, wanted, answered);
        if std::mem::replace(&mut border.tunnel, view.tunnel) != view.tunnel {
            let wish = |tunnel: Tunnel| {
                let reason =
                    Reason::VirtualPeering { requester: design.asn(design.stub).0, tail_end: tunnel.prefix.addr() };
                Steering::whole(tunnel.prefix, "tunnel".into(), Module::VirtualPeering, reason)
            };
            border.arbiter.replace(&[Module::VirtualPeering], view.tunnel.map(wish), view.live());
        }

        for &prefix in touched.iter().filter(|_| !blind) {
            border.egress.iter_mut().for_each(|egress| drop(egress.paths_changed(prefix, view.paths()(prefix))));
            border.deflection.paths_changed(prefix, &view);
            border.arbiter.paths_changed(prefix, view.live());
        }
        border.deflect(*now, loads, view);
        if let Some(wishes) = border.deflection.take_steering() {
            border.arbiter.replace(&[Module::Deflection], wishes, view.live());
        }
        if let Some(egress) = border.egress.as_mut().filter(|_| interval_ends || reordered || !touched.is_empty()) {
            if interval_ends {
                let volume =
                    |it: IpNet| (orders.demand(design, number_of(it.addr())) * INTERVAL.as_secs_f64() / 8.0) as u64;
                let bytes: Vec<_> = design.prefixes().map(|prefix| (prefix, volume(prefix))).collect();
                egress.observe(
                    time,
                    Some(Measurement { duration: INTERVAL, bytes: &bytes, background: &[] }),
                    view.paths(),
                );
                if *fault == Some(Fault::Restless) && egress.steering().next().is_some() {
                    egress.clear();
                } else if !border.arbiter.is_paused() {
                    egress.decide(time, view.paths());
                }
            }
            border.arbiter.replace(&egress::Controller::MODULES, egress.steering(), view.live());
        }

        let changes = border.arbiter.take_changes();
        touched.extend(changes.iter().map(|change| match change {
            Change::Steer(steering) => steering.prefix,
            Change::Release(prefix) => *prefix,
        }));
        let all: Vec<_> = touched.into_iter().map(|prefix| (prefix, border.routes(prefix, view))).collect();
        for (prefix, mut routes) in all {
            if let Some(Steer { mut attributes, .. }) = routes.pop_if(|_| *fault == Some(Fault::Leak)) {
                let _ = attributes.add_communities(&[Community(MARKER.0 + DISGUISE)]);
                router.rib.announce(router.own, &attributes, None, [Nlri::new(prefix, 1)], design);
            }
            router.rib.steer(border.source, prefix, routes, design);
        }
        changes
    }
}
