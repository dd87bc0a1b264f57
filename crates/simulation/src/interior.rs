//! Hop-by-hop splitting among our borders, which form a ring with one chord.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;
use te::hop_by_hop::{Adjacency, Advert, Controller, Database, Description, Message, RouterId, Sample, Settings};
use te::{Bps, Mode};

use crate::design::{CAPACITY, loopback, number_of};

fn id(router: usize) -> RouterId {
    RouterId(loopback(router))
}

fn number(id: RouterId) -> usize {
    number_of(id.0.into())
}

struct Member {
    nonce: u64,
    database: Database,
    controller: Controller,
}

/// One direction of a link.
#[derive(Default)]
struct Flood {
    /// The sequence number of each advert that was sent.
    sent: BTreeMap<RouterId, u64>,
    /// `None` withdraws a router's advert.
    under_way: VecDeque<(Instant, RouterId, Option<Advert>)>,
}

struct Edge {
    ends: [usize; 2],
    delay: Duration,
    cut: bool,
    /// It drops packets whatever it is given.
    congested: bool,
}

pub(crate) struct Interior {
    members: Vec<Option<Member>>,
    edges: Vec<Edge>,
    /// By sender and receiver, for the links that work.
    floods: BTreeMap<[usize; 2], Flood>,
    /// The last step changed something, so there may be more to conclude.
    unsettled: bool,
}

impl Interior {
    pub(crate) fn random(rng: &mut Rng, borders: usize) -> Self {
        let ends = (0..borders).map(|a| [a, (a + 1) % borders]).chain((borders > 3).then_some([0, 2]));
        let edge =
            |ends| Edge { ends, delay: Duration::from_millis(rng.u64(1..9)), cut: false, congested: rng.u8(..3) == 0 };
        let (edges, members) = (ends.map(edge).collect(), (0..borders).map(|_| None).collect());
        let mut interior = Self { members, edges, floods: BTreeMap::new(), unsettled: true };
        (0..borders).for_each(|border| interior.set_power(border, true, 0, rng));
        interior
    }

    pub(crate) fn set_power(&mut self, border: usize, on: bool, time: u64, rng: &mut Rng) {
        self.members[border] = on.then(|| Member {
            nonce: rng.u64(..),
            database: Database::new(id(border), time << 20),
            controller: Controller::new(id(border), Settings::default()),
        });
        self.describe();
    }

    pub(crate) fn toggle_chord(&mut self) {
        self.edges.iter_mut().skip(self.members.len()).for_each(|chord| chord.cut ^= true);
        self.describe();
    }

    /// The links that work from a border, each with its far end.
    fn edges_of(&self, border: usize) -> impl Iterator<Item = (usize, &Edge)> {
        let working =
            self.edges.iter().filter(|edge| !edge.cut && edge.ends.iter().all(|&end| self.members[end].is_some()));
        working
            .filter(move |edge| edge.ends.contains(&border))
            .map(move |edge| (edge.ends[0] + edge.ends[1] - border, edge))
    }

    fn describe(&mut self) {
        let mut before = std::mem::take(&mut self.floods);
        for border in 0..self.members.len() {
            let adjacency = |(far, edge): (usize, &Edge)| {
                let (local, remote) = (loopback(border).into(), loopback(far).into());
                Adjacency { neighbor: id(far), local, remote, delay: edge.delay, capacity: Bps(CAPACITY) }
            };
            let links: Vec<Adjacency> = self.edges_of(border).map(adjacency).collect();
            let directions = links.iter().map(|link| [border, number(link.neighbor)]);
            self.floods.extend(directions.map(|ends| (ends, before.remove(&ends).unwrap_or_default())));
            let Some(Member { nonce, database, .. }) = &mut self.members[border] else { continue };
            database.describe(Description { mode: Mode::Apply, nonce: *nonce, links, ..Description::default() });
        }
        for [from, to] in before.into_keys() {
            self.members[to].iter_mut().for_each(|member| member.database.forget_neighbor(id(from)));
        }
        self.unsettled = true;
    }

    /// True while the topology is still being flooded.
    pub(crate) fn step(&mut self, now: Instant, rng: &mut Rng) -> bool {
        self.unsettled = self.unsettled && self.flood(now, rng);
        let mut messages: VecDeque<(usize, RouterId, Message)> = VecDeque::new();
        for border in 0..self.members.len() {
            let sample = |edge: &Edge| Sample {
                packets: 100.0,
                congested: 5.0 * f64::from(u8::from(edge.congested)),
                utilisation: 0.5,
            };
            let samples: Vec<_> = self.edges_of(border).map(|(far, edge)| (id(far), sample(edge))).collect();
            let Some(Member { controller, database, .. }) = &mut self.members[border] else { continue };
            for &destination in database.next_hops().keys() {
                let arrivals = samples.iter().map(|(far, _)| Some(*far)).filter(|far| *far != Some(destination));
                arrivals.chain([None]).for_each(|from| controller.carried(destination, from, 1.0));
            }
            controller.measure(samples);
            messages.extend(controller.tick().into_iter().map(|(to, message)| (border, to, message)));
        }
        while let Some((from, to, message)) = messages.pop_front() {
            let arrives = self.floods.contains_key(&[from, number(to)]) && rng.u8(..20) > 0;
            let receiver = self.members[number(to)].as_mut().filter(|_| arrives);
            let next = receiver.and_then(|member| member.controller.receive(id(from), message));
            messages.extend(next.map(|(next, message)| (number(to), next, message)));
        }
        self.unsettled
    }

    fn flood(&mut self, now: Instant, rng: &mut Rng) -> bool {
        for (&[from, to], flood) in &mut self.floods {
            while let Some((_, router, advert)) = flood.under_way.pop_front_if(|(at, ..)| *at <= now)
                && let Some(member) = &mut self.members[to]
            {
                match advert {
                    Some(advert) => member.database.hear(id(from), advert),
                    None => member.database.forget(id(from), router),
                }
            }
        }
        for Member { database, controller, .. } in self.members.iter_mut().flatten() {
            database.settle();
            database.confirm();
            controller.set_next_hops(database.next_hops());
        }
        for (&[from, _], Flood { sent, under_way }) in &mut self.floods {
            let Some(adverts) = self.members[from].as_ref().map(|member| member.database.adverts()) else { continue };
            let at = now + Duration::from_millis(rng.u64(..600));
            let gone = sent.extract_if(.., |router, _| !adverts.contains_key(router));
            under_way.extend(gone.map(|(router, _)| (at, router, None)));
            let news = adverts.values().filter(|it| sent.insert(it.router, it.sequence) != Some(it.sequence));
            under_way.extend(news.map(|advert| (at, advert.router, Some(Advert::clone(advert)))));
        }
        self.floods.values().any(|flood| !flood.under_way.is_empty())
    }

    /// The neighbors that a border hands packets for another to, each with its share.
    pub(crate) fn split(&self, at: usize, from: Option<usize>, to: usize) -> Vec<(usize, f64)> {
        let weights = self.members[at].iter().flat_map(|member| member.controller.weights(id(to), from.map(id)));
        let used = weights.filter(|&(via, weight)| weight > 0 && self.floods.contains_key(&[at, number(via)]));
        used.map(|(via, weight)| (number(via), f64::from(weight) / f64::from(te::hop_by_hop::BUCKETS))).collect()
    }

    /// How many borders send some traffic another way than the shortest.
    pub(crate) fn splitting(&self) -> u64 {
        let splits = |member: &&Member| {
            let spills =
                |to: &RouterId| member.controller.weights(*to, None).iter().skip(1).any(|(_, weight)| *weight > 0);
            member.database.next_hops().keys().any(spills)
        };
        self.members.iter().flatten().filter(splits).count() as u64
    }
}
