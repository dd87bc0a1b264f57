//! The sessions that carry tunnel routes: those with our own routers, and those with other ASes, which exist on demand.
//!
//! Tunnel routes never enter the RIB and are never passed on as they are. Each review states anew what every peer
//! should have from us, and the difference from what it was sent goes out.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::{Asn, Attributes, Codec, ErrorKind, Notification, TooLong, Update, UpdateWriter};
use rib::Rib;
use te::virtual_peering::{Answer, Direction, Refusal, Request, RouteKey, next_hop};
use tracing::{info, warn};

use super::View;
use crate::config::{self, Config, NeighborKey, TUNNEL_FAMILIES};
use crate::engine::carrier::{Carrier, News, Said};
use crate::engine::neighbors::Neighbors;

/// Routes that another AS may send beyond those that can be of use, each of which gets its refusal.
const SPARE_ROUTES: usize = 256;
/// The time that a connection which we accepted has to become a session.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const REFUSALS_KEPT: usize = 64;

#[derive(Clone, PartialEq)]
pub(super) enum Route {
    Request(Request),
    Answer(Answer),
}

type Routes = BTreeMap<(RouteKey, Direction), Route>;

/// What each peer should have from us.
#[derive(Default)]
pub(super) struct Outbox(BTreeMap<NeighborKey, Routes>);

impl Outbox {
    pub(super) fn put(&mut self, peer: &NeighborKey, key: RouteKey, route: Route) {
        let direction = if matches!(route, Route::Request(_)) { Direction::Request } else { Direction::Answer };
        self.0.entry(peer.clone()).or_default().insert((key, direction), route);
    }
}

pub(super) struct Peer {
    /// `None` in our own AS.
    pub(super) asn: Option<Asn>,
    /// Each with its tail-end.
    pub(super) requests: BTreeMap<RouteKey, (IpAddr, Result<Request, Refusal>)>,
    answers: BTreeMap<RouteKey, Answer>,
    /// `None` where the peer has asked to hear it again.
    sent: BTreeMap<(RouteKey, Direction), Option<Route>>,
    wanted: Routes,
    behind: bool,
}

struct OnDemand {
    asn: Asn,
    /// The other side opened it, and it ends with its connection.
    accepted: bool,
    was_up: bool,
    last_used: Instant,
}

pub(super) struct RefusedSession {
    pub(super) address: IpAddr,
    pub(super) asn: Option<Asn>,
    pub(super) refusal: Refusal,
}

pub(super) struct Sessions {
    carrier: Carrier,
    pub(super) peers: BTreeMap<NeighborKey, Peer>,
    on_demand: BTreeMap<NeighborKey, OnDemand>,
    /// The latest first.
    pub(super) refused: VecDeque<RefusedSession>,
}

impl Peer {
    /// The answer to the present version of a request.
    pub(super) fn answer(&self, key: RouteKey, tail_end: IpAddr) -> Option<&Answer> {
        self.answers.get(&key).filter(|answer| answer.tail_end == tail_end)
    }

    fn hear(&mut self, update: &Update) {
        let withdrawn = update.withdrawn.iter().filter(|list| TUNNEL_FAMILIES.contains(&list.family()));
        for (key, direction) in withdrawn.flat_map(|list| list.iter()).map(RouteKey::of) {
            match direction {
                Direction::Request => drop(self.requests.remove(&key)),
                Direction::Answer => drop(self.answers.remove(&key)),
            }
        }
        for announced in update.announced.iter().filter(|each| TUNNEL_FAMILIES.contains(&each.nlri.family())) {
            let Some(tail_end) = announced.next_hop.map(|hop| hop.address().to_canonical()) else { continue };
            // Another AS speaks for itself only, whatever its route says.
            let own = |request| match self.asn {
                Some(asn) => Request { requester: Some(asn), head_ends: Vec::new(), ..request },
                None => request,
            };
            let request = Request::decode(&update.attributes, tail_end).map(own);
            for (key, direction) in announced.nlri.iter().map(RouteKey::of) {
                match direction {
                    Direction::Request => drop(self.requests.insert(key, (tail_end, request.clone()))),
                    Direction::Answer => drop(self.answers.insert(key, Answer::decode(&update.attributes, tail_end))),
                }
            }
        }
    }

    fn catch_up(&mut self, ours: Asn, codec: &Codec, out: &mut Vec<u8>) -> usize {
        let mut messages = 0;
        for ((key, direction), _) in self.sent.extract_if(.., |id, _| !self.wanted.contains_key(id)) {
            messages += UpdateWriter::new(codec, key.family(), out).withdraw([key.nlri(direction)]);
        }
        for (&(key, direction), route) in &self.wanted {
            if self.sent.insert((key, direction), Some(route.clone())).flatten().as_ref() != Some(route) {
                let announced = route.encode(self.asn.map(|_| ours)).and_then(|(attributes, tail_end)| {
                    let mut writer = UpdateWriter::new(codec, key.family(), out);
                    writer.announce(&attributes, &next_hop(key, tail_end), [key.nlri(direction)])
                });
                messages +=
                    announced.inspect_err(|_| warn!("the tunnel route of {} is too long", key.prefix)).unwrap_or(0);
            }
        }
        self.behind = false;
        messages
    }
}

impl Route {
    /// `leaving` is our AS, if the route goes to another.
    fn encode(&self, leaving: Option<Asn>) -> Result<(Attributes, IpAddr), TooLong> {
        let (mut attributes, tail_end) = match self {
            Self::Request(request) => (request.attributes()?, request.tail_end),
            Self::Answer(answer) => (answer.attributes()?, answer.tail_end),
        };
        match (leaving, self) {
            (None, _) => attributes.set_local_pref(rib::DEFAULT_LOCAL_PREF),
            (Some(ours), Self::Answer(_)) => attributes.prepend(&[ours])?,
            (Some(_), Self::Request(_)) => {}
        }
        Ok((attributes, tail_end))
    }
}

impl Sessions {
    pub(super) fn new() -> Self {
        let (peers, on_demand, refused) = Default::default();
        Self { carrier: Carrier::new(&TUNNEL_FAMILIES), peers, on_demand, refused }
    }

    /// Whether anything happened.
    pub(super) fn listen(&mut self, neighbors: &mut Neighbors) -> bool {
        let all = self.carrier.poll(neighbors);
        for (key, news) in &all {
            match (news, self.peers.get_mut(key)) {
                (News::Up, _) => {
                    let config = neighbors.all.get(key).map(|neighbor| &neighbor.config);
                    let asn = config.filter(|it| !it.relation.is_internal()).map(|it| it.session.peer_asn);
                    let (requests, answers, sent, wanted) = Default::default();
                    self.peers.insert(key.clone(), Peer { asn, requests, answers, sent, wanted, behind: false });
                    self.on_demand.entry(key.clone()).and_modify(|session| session.was_up = true);
                    self.refused.retain(|refused| refused.address != key.address);
                }
                (News::Down, _) => drop(self.peers.remove(key)),
                (News::Said(Said::Update(update)), Some(peer)) => peer.hear(update),
                (News::Said(Said::Refresh(_)), Some(peer)) => peer.sent.values_mut().for_each(|sent| *sent = None),
                (News::Said(_), None) => {}
            }
        }
        !all.is_empty()
    }

    pub(super) fn internal(&self) -> impl Iterator<Item = (&NeighborKey, &Peer)> {
        self.peers.iter().filter(|(_, peer)| peer.asn.is_none())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.on_demand.is_empty() && self.peers.values().all(|peer| peer.requests.is_empty())
    }

    /// Whether a session with this AS at this address exists on demand, or could.
    pub(super) fn may_use(&self, key: &NeighborKey, asn: Asn, neighbors: &Neighbors) -> bool {
        self.on_demand.get(key).map_or(!neighbors.all.contains_key(key), |session| session.asn == asn)
    }

    /// The AS that a stranger's connection may come from: the listed one that originates its address.
    pub(super) fn judge(&mut self, address: IpAddr, view: &View<'_>) -> Option<Asn> {
        let asn = view.origin_of(address.into());
        let verdict = asn.ok_or(Refusal::ForeignAddress).and_then(|asn| {
            let terms = view.settings.accept.get(&asn).ok_or(Refusal::NotListed)?;
            let open = self.on_demand.values().filter(|session| session.asn == asn && session.accepted).count();
            if open < terms.max_sessions { Ok(asn) } else { Err(Refusal::TooManySessions) }
        });
        verdict.map_err(|refusal| self.refuse(RefusedSession { address, asn, refusal })).ok()
    }

    fn refuse(&mut self, new: RefusedSession) {
        let known = self.refused.iter().position(|old| old.address == new.address);
        if known.and_then(|at| self.refused.remove(at)).is_none_or(|old| old.refusal != new.refusal) {
            info!("refused a virtual peering session from {}: {}", new.address, new.refusal);
        }
        self.refused.truncate(REFUSALS_KEPT - 1);
        self.refused.push_front(new);
    }

    pub(super) fn open(&mut self, key: &NeighborKey, neighbor: config::Neighbor, neighbors: &mut Neighbors) {
        if !neighbors.all.contains_key(key) {
            let (asn, accepted) = (neighbor.session.peer_asn, neighbor.session.passive);
            self.on_demand.insert(key.clone(), OnDemand { asn, accepted, was_up: false, last_used: Instant::now() });
            neighbors.open(key, neighbor);
        }
    }

    /// The sessions on demand that must end, with what to tell each. `needed` are those that we ask on.
    pub(super) fn take_unwanted(
        &mut self,
        needed: &BTreeMap<NeighborKey, Asn>,
        view: &View<'_>,
    ) -> Vec<(NeighborKey, Notification)> {
        let (mut unwanted, mut refused) = (Vec::new(), Vec::new());
        self.on_demand.retain(|key, session| {
            let (peer, terms) = (self.peers.get(key), view.settings.accept.get(&session.asn));
            let asks = needed.contains_key(key) && (peer.is_some() || !session.accepted);
            let in_use = asks || peer.is_some_and(|peer| !peer.requests.is_empty());
            if in_use {
                session.last_used = Instant::now();
            }
            let most_requests = terms.map_or(0, |terms| terms.max_tunnels).saturating_add(SPARE_ROUTES);
            let floods = |peer: &Peer| {
                peer.requests.len() > most_requests || peer.answers.len() > peer.sent.len() + most_requests
            };
            let refusal = if view.origin_of(key.address.into()) != Some(session.asn) && !view.is_hidden(key.address) {
                Some(Refusal::ForeignAddress)
            } else if terms.is_none() && session.accepted && !asks {
                Some(Refusal::NotListed)
            } else {
                peer.is_some_and(floods).then_some(Refusal::TooManyTunnels)
            };
            let patience = match (peer, session.accepted && !session.was_up) {
                (Some(_), _) => view.settings.idle_time,
                (None, true) => HANDSHAKE_TIME,
                (None, false) => Duration::ZERO,
            };
            let template = view.config.controller_session(session.asn, session.accepted);
            let farewell = match refusal {
                Some(refusal) => refusal.to_string(),
                None if view.neighbors.all.get(key).map(|it| &*it.config) != template.as_ref() => "reconfigured".into(),
                None if !in_use && session.last_used.elapsed() >= patience => "idle".into(),
                None => return true,
            };
            let (address, asn) = (key.address, Some(session.asn));
            refused.extend(refusal.filter(|_| session.accepted).map(|refusal| RefusedSession {
                address,
                asn,
                refusal,
            }));
            unwanted
                .push((key.clone(), Notification::with_communication(ErrorKind::ADMINISTRATIVE_SHUTDOWN, &farewell)));
            false
        });
        refused.into_iter().for_each(|refused| self.refuse(refused));
        unwanted
    }

    pub(super) fn close(
        &mut self,
        key: &NeighborKey,
        farewell: Notification,
        neighbors: &mut Neighbors,
        rib: &mut Rib,
    ) {
        self.peers.remove(key);
        neighbors.close(key, farewell, rib);
    }

    pub(super) fn post(&mut self, Outbox(mut all): Outbox, neighbors: &Neighbors) {
        for (key, peer) in &mut self.peers {
            let families = neighbors.up(key).map_or(&[][..], |up| &up.session.terms.families);
            peer.wanted = all.remove(key).unwrap_or_default();
            peer.wanted.retain(|(route, _), _| families.contains(&route.family()));
            let sent = peer.sent.iter().map(|(id, route)| (id, route.as_ref()));
            peer.behind = !sent.eq(peer.wanted.iter().map(|(id, route)| (id, Some(route))));
        }
    }

    pub(super) fn flush(&mut self, config: &Config, neighbors: &Neighbors) {
        for (key, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.behind) {
            self.carrier.send(neighbors, key, |codec, out| peer.catch_up(config.settings.public_asn(), codec, out));
        }
    }
}
