//! A border of the source: says whether it can be a head-end, and once picked, probes and wishes to steer.
//!
//! It takes the controller's word for who may ask, and checks the rest against its own routes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bgp_wire::{Asn, Attributes, Community, Origin};
use fib_sync::{Family, Tunnel};
use ipnet::IpNet;
use rib::{Rib, Steer};
use te::virtual_peering::{Answer, Purpose, Refusal, Report, Request, RouteKey, State};
use te::{LinkName, Mode, Module, Reason, Steering};

use super::View;
use super::controller::Controller;
use super::probes::{End, Probes};
use super::sessions::{Outbox, Route, Sessions};
use crate::config::NeighborKey;
use crate::engine::tunnels::tunnel_type;

/// A tunnel that this router can build, and the route that would draw the AS's traffic to it.
#[derive(Clone, PartialEq)]
pub(in crate::engine) struct Way {
    requester: Asn,
    pub(super) tunnel: Tunnel,
    attributes: Attributes,
    /// That of our native path, which carries the traffic whenever the tunnel does not.
    hop: rib::Hop,
}

impl Way {
    /// No configured link can have this name.
    fn link(&self) -> LinkName {
        format!("tunnel@{}", self.tunnel.tail_end).as_str().into()
    }

    pub(in crate::engine) fn is_live(&self, prefix: IpNet, link: &LinkName, rib: &Rib) -> bool {
        *link == self.link() && rib.exits(prefix).any(|exit| exit.hop == self.hop)
    }

    pub(in crate::engine) fn route(&self) -> Steer {
        Steer { attributes: self.attributes.clone(), hop: self.hop }
    }

    pub(super) fn wish(&self, prefix: IpNet) -> Steering {
        let reason = Reason::VirtualPeering { requester: self.requester.0, tail_end: self.tunnel.tail_end };
        Steering::whole(prefix, self.link(), Module::VirtualPeering, reason)
    }

    fn is_in_force(&self, prefix: IpNet, view: &View<'_>) -> bool {
        view.arbiter.regular(prefix).is_some_and(|steering| *steering == self.wish(prefix))
    }
}

pub(super) struct Job {
    pub(super) requester: Asn,
    pub(super) request: Request,
    pub(super) report: Report,
    /// Once this router is picked.
    pub(super) probed: Option<(Tunnel, End)>,
}

#[derive(Default)]
pub(super) struct HeadEnd {
    /// By controller, which is `None` for this router.
    pub(super) jobs: BTreeMap<(Option<NeighborKey>, RouteKey), Job>,
    /// The tunnels that are to carry traffic and whose probes are answered.
    pub(super) ways: BTreeMap<IpNet, Way>,
}

impl HeadEnd {
    pub(super) fn review(
        own: &Controller,
        sessions: &Sessions,
        probes: &Probes,
        view: &View<'_>,
        outbox: &mut Outbox,
    ) -> Self {
        let relayed = sessions.internal().flat_map(|(from, peer)| {
            peer.requests.iter().filter_map(move |(key, (_, request))| Some((Some(from), *key, request.as_ref().ok()?)))
        });
        let mut new = Self::default();
        for (from, key, request) in own.admitted().map(|(key, request)| (None, key, request)).chain(relayed) {
            let Some(requester) = request.requester else { continue };
            let (report, probed) = match assess(key.prefix, requester, request, view) {
                Ok(way) => new.follow(key.prefix, request, way, probes, view),
                Err(refusal) => (Report::refusal(view.own_name(), refusal), None),
            };
            if let Some(controller) = from {
                outbox.put(
                    controller,
                    key,
                    Route::Answer(Answer { tail_end: request.tail_end, reports: vec![report] }),
                );
            }
            new.jobs.insert((from.cloned(), key), Job { requester, request: request.clone(), report, probed });
        }
        new
    }

    fn follow(
        &mut self,
        prefix: IpNet,
        request: &Request,
        way: Way,
        probes: &Probes,
        view: &View<'_>,
    ) -> (Report, Option<(Tunnel, End)>) {
        let (tunnel @ Tunnel { kind, source, tail_end, .. }, hops) = (way.tunnel, way.attributes.as_path().hops());
        let distance = hops.try_into().unwrap_or(u8::MAX);
        let able = Report { router: source, kind: tunnel_type(kind), state: State::Able, distance, round_trip: None };
        if !request.head_ends.contains(&source) {
            return (able, None);
        }
        let device = tunnel.device(Family::of(tail_end), view.config.kernel.protocol);
        let end = End { local: source, device, tail_end, key: request.key };
        let health = probes.health(&end);
        let carries = health.state == State::Ready && request.purpose == Purpose::Carry;
        let state = if carries && way.is_in_force(prefix, view) { State::Carrying } else { health.state };
        if carries {
            self.ways.entry(prefix).or_insert(way);
        }
        (Report { state, round_trip: health.round_trip, ..able }, Some((tunnel, end)))
    }
}

fn assess(prefix: IpNet, requester: Asn, request: &Request, view: &View<'_>) -> Result<Way, Refusal> {
    let (rib, tail_end) = (view.rib, request.tail_end);
    if !view.config.kernel.install {
        return Err(Refusal::NoHeadEnd);
    }
    let evidence = view.evidence(requester, prefix, tail_end);
    let external = |exit: &rib::Exit<'_>| rib.source(exit.source).relation.is_external() && exit.hop.direct;
    let to_tail_end = evidence.tail_end_route.and_then(|route| rib.exits(route).next()).filter(external);
    let native = rib.exits(prefix).filter(external).find(|exit| exit.attributes.as_path().origin() == Some(requester));
    let (to_tail_end, native) = to_tail_end.zip(native).ok_or(Refusal::NoExternalRoute)?;
    evidence.supports(requester, prefix, tail_end)?;
    if !view.regular().has_few_within(prefix) {
        return Err(Refusal::TooManyInside);
    }
    let shared = view.kinds.iter().find(|&&kind| request.kinds.contains(&tunnel_type(kind)));
    let source: IpAddr = view.tunnel_source(to_tail_end.source, tail_end).ok_or(Refusal::NoHeadEnd)?;
    let tunnel = Tunnel { kind: *shared.ok_or(Refusal::NoSharedTunnel)?, source, tail_end, key: None };

    let mut attributes = Attributes::new(Origin::Igp);
    // A virtual peering outranks the egress plan, whichever router has made that.
    attributes.set_local_pref(view.config.te.local_pref.saturating_add(1));
    let path = to_tail_end.attributes.as_path().segments().map(|segment| (segment.kind(), segment.asns()));
    let complete = attributes.set_as_path(path).and_then(|()| attributes.add_communities(&[Community::NO_EXPORT]));
    complete.map_err(|_| Refusal::NoExternalRoute)?;
    let way = Way { requester, tunnel, attributes, hop: native.hop };
    match request.purpose {
        _ if view.settings.mode == Mode::Advise => Err(Refusal::Advising),
        Purpose::Carry if view.arbiter.is_paused() && !way.is_in_force(prefix, view) => Err(Refusal::Paused),
        _ => Ok(way),
    }
}
