//! The requester's controller: turns the peerings that are wanted into sessions and requests.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::Asn;
use bgp_wire::tunnel::TunnelType;
use ipnet::IpNet;
use te::virtual_peering::{ProbeKey, Purpose, Refusal, Report, Request, RouteKey, State};
use te::{LinkName, Mode};

use super::View;
use super::directory::Directory;
use super::plan::Plan;
use super::sessions::{Outbox, Route, Sessions};
use crate::config::{Manual, NeighborKey};
use crate::net::seal::random;

/// How long one of several controllers is tried before the next.
const TRY_TIME: Duration = Duration::from_secs(3);
/// The identifier of a route that carries traffic. It is the same for every link, so that an update moves a peering.
const CARRY_ID: u16 = 0;

/// Why nothing can be asked of a source.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Obstacle {
    NoController,
    Controller(Refusal),
    IsNeighbor,
    LinkDown,
}

impl Obstacle {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::NoController => "no_controller",
            Self::Controller(refusal) => refusal.name(),
            Self::IsNeighbor => "controller_is_neighbor",
            Self::LinkDown => "link_down",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoController => f.write_str("the routes of the AS advertise no controller"),
            Self::Controller(refusal) => refusal.fmt(f),
            Self::IsNeighbor => f.write_str("the controller's address is that of another of our sessions"),
            Self::LinkDown => f.write_str("the link is down"),
        }
    }
}

/// One prefix that one source is asked to send to one link.
pub(super) struct Asked {
    pub(super) source: Asn,
    pub(super) link: LinkName,
    pub(super) manual: bool,
    pub(super) prefix: IpNet,
    pub(super) request: Request,
    pub(super) controller: Result<NeighborKey, Obstacle>,
    pub(super) reports: Vec<Report>,
    /// Tells it from what other sources are asked, among the routes for our own tail-ends.
    id: u16,
}

impl Asked {
    pub(super) fn is_carried(&self) -> bool {
        self.reports.iter().any(|report| report.state == State::Carrying)
    }

    /// What the tail-end has to know.
    pub(super) fn duty(&self) -> (RouteKey, Request) {
        let head_ends = self.reports.iter().filter(|report| report.is_head_end()).map(|report| report.router).collect();
        (RouteKey { prefix: self.prefix, id: self.id }, Request { requester: None, head_ends, ..self.request.clone() })
    }
}

#[derive(Default)]
pub(super) struct Requester {
    /// The configuration's, less those that a pause holds back.
    pub(super) manual: Vec<Manual>,
    /// A key and a number for each source and tail-end.
    secrets: BTreeMap<(Asn, IpAddr), (ProbeKey, u16)>,
    /// The controller that each source is asked at, and when it was last up or first tried.
    trying: BTreeMap<Asn, (NeighborKey, Instant)>,
    pub(super) asked: Vec<Asked>,
}

/// The controllers of a source that can be asked, of which there is at least one.
pub(super) fn usable_controllers(
    source: Asn,
    directory: &Directory,
    sessions: &Sessions,
    view: &View<'_>,
) -> Result<Vec<NeighborKey>, Obstacle> {
    let (mut usable, mut obstacle) = (Vec::new(), Obstacle::NoController);
    for (controller, verdict) in directory.controllers(source, view) {
        let key = NeighborKey { address: controller.address.into(), interface: None };
        match verdict {
            Err(refusal) => obstacle = Obstacle::Controller(refusal),
            Ok(()) if !view.offered_types().iter().any(|kind| controller.kinds.contains(kind)) => {
                obstacle = Obstacle::Controller(Refusal::NoSharedTunnel);
            }
            Ok(()) if !sessions.may_use(&key, source, view.neighbors) => obstacle = Obstacle::IsNeighbor,
            Ok(()) => usable.push(key),
        }
    }
    if usable.is_empty() { Err(obstacle) } else { Ok(usable) }
}

impl Requester {
    /// Returns the sessions that are needed.
    pub(super) fn review(
        &mut self,
        plan: &Plan,
        directory: &Directory,
        sessions: &Sessions,
        view: &View<'_>,
        outbox: &mut Outbox,
    ) -> BTreeMap<NeighborKey, Asn> {
        let settings = view.settings;
        match view.arbiter.is_paused() {
            true => self.manual.retain(|manual| settings.manual.contains(manual)),
            false => self.manual.clone_from(&settings.manual),
        }
        let (first, manual) = (settings.prefixes.iter().copied().take(1).collect(), self.manual.clone());
        let planned = plan.peerings.iter().filter(|(source, _)| manual.iter().all(|each| each.source != **source));
        let measured =
            plan.measured.iter().flat_map(|source| settings.tail_ends.keys().map(move |link| (source, link)));
        let wanted = (manual.iter().map(|each| (each.source, &each.link, &each.prefixes, Purpose::Carry, true)))
            .chain(planned.map(|(source, link)| (*source, link, &settings.prefixes, Purpose::Carry, false)))
            .chain(measured.map(|(source, link)| (*source, link, &first, Purpose::Measure, false)));

        self.asked.clear();
        for (source, link, prefixes, purpose, manual) in wanted {
            let Some(&tail_end) = settings.tail_ends.get(link) else { continue };
            let controller = if view.is_up(link) {
                self.controller(source, directory, sessions, view)
            } else {
                Err(Obstacle::LinkDown)
            };
            let (key, number) = self.secret(source, tail_end);
            let kinds: Vec<TunnelType> = view.offered_types();
            let request = Request {
                requester: Some(view.config.settings.public_asn()),
                tail_end,
                kinds,
                purpose,
                key,
                head_ends: Vec::new(),
            };
            let id = 2 * number + u16::from(purpose == Purpose::Measure);
            for &prefix in prefixes {
                let route = RouteKey { prefix, id: if purpose == Purpose::Carry { CARRY_ID } else { id } };
                let mut reports = Vec::new();
                if let (Ok(controller), Mode::Apply) = (&controller, settings.mode) {
                    outbox.put(controller, route, Route::Request(request.clone()));
                    let answer = sessions.peers.get(controller).and_then(|peer| peer.answer(route, tail_end));
                    reports.extend(answer.iter().flat_map(|answer| &answer.reports));
                }
                let (link, request, controller) = (link.clone(), request.clone(), controller.clone());
                self.asked.push(Asked { source, link, manual, prefix, request, controller, reports, id });
            }
        }
        let in_use: BTreeSet<(Asn, IpAddr)> =
            self.asked.iter().map(|each| (each.source, each.request.tail_end)).collect();
        self.secrets.retain(|pair, _| in_use.contains(pair));
        self.trying.retain(|source, _| in_use.iter().any(|(asked, _)| asked == source));
        let needed = self.asked.iter().filter(|_| settings.mode == Mode::Apply);
        needed.filter_map(|asked| Some((asked.controller.clone().ok()?, asked.source))).collect()
    }

    /// Stays with a controller while its session is up, and else tries each in turn.
    fn controller(
        &mut self,
        source: Asn,
        directory: &Directory,
        sessions: &Sessions,
        view: &View<'_>,
    ) -> Result<NeighborKey, Obstacle> {
        let (usable, now) = (usable_controllers(source, directory, sessions, view)?, Instant::now());
        let (key, since) = self.trying.entry(source).or_insert_with(|| (usable[0].clone(), now));
        let place = usable.iter().position(|each| each == key);
        if place.is_some() && sessions.peers.contains_key(key) {
            *since = now;
        } else if place.is_none() || now - *since >= TRY_TIME {
            (*key, *since) = (usable[place.map_or(0, |place| (place + 1) % usable.len())].clone(), now);
        }
        Ok(key.clone())
    }

    fn secret(&mut self, source: Asn, tail_end: IpAddr) -> (ProbeKey, u16) {
        if let Some(&known) = self.secrets.get(&(source, tail_end)) {
            return known;
        }
        let taken: BTreeSet<u16> = self.secrets.values().map(|(_, number)| *number).collect();
        let free = (1..0x4000).find(|number| !taken.contains(number)).unwrap_or(0);
        *self.secrets.entry((source, tail_end)).or_insert((ProbeKey(random()), free))
    }
}
