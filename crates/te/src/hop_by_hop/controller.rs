//! One router's part in the control loop.
//!
//! Once an interval its owner says what the links did and which traffic passed, calls [`Controller::tick`], delivers
//! the messages and applies the weights. Messages only ever go to a neighbor: a probe is handed on from router to
//! router, each adding the price of its own link, and its reply retraces the path.

use std::collections::BTreeMap;

use super::destination::{Context, Destination, HopReport};
use super::price::{Price, Sample};
use super::{Arrival, NextHops, RouterId, Settings};

#[derive(Clone, Debug, PartialEq)]
pub struct Probe {
    pub destination: RouterId,
    /// The routers that the reply has yet to pass, the one that asked first.
    pub path: Vec<RouterId>,
    /// The sum over all links but the first, whose price the router that asked knows better.
    pub price: f64,
}

impl Probe {
    /// An IP packet would not get further.
    pub const MAX_PATH: usize = 255;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request(Probe),
    Reply(Probe),
    /// Your traffic to this destination meets congestion, and I have no way round it.
    Congested(RouterId),
}

pub struct Controller {
    id: RouterId,
    settings: Settings,
    now: u64,
    prices: BTreeMap<RouterId, Price>,
    destinations: BTreeMap<RouterId, Destination>,
}

fn price_of(prices: &BTreeMap<RouterId, Price>, neighbor: RouterId) -> f64 {
    prices.get(&neighbor).map_or(0.0, |price| price.value)
}

impl Controller {
    pub fn new(id: RouterId, settings: Settings) -> Self {
        Self { id, settings, now: 0, prices: BTreeMap::new(), destinations: BTreeMap::new() }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// A hop that is gone is left at once. The others keep their traffic.
    pub fn set_next_hops(&mut self, next_hops: &NextHops) {
        self.destinations.retain(|id, _| next_hops.contains_key(id));
        for (&id, hops) in next_hops {
            self.destinations.entry(id).or_insert_with(|| Destination::new(id)).set_hops(hops);
        }
    }

    /// Takes the last interval of the link to each neighbor.
    pub fn measure(&mut self, links: impl IntoIterator<Item = (RouterId, Sample)>) {
        let mut before = std::mem::take(&mut self.prices);
        for (neighbor, sample) in links {
            let mut price = before.remove(&neighbor).unwrap_or_default();
            price.observe(sample, &self.settings);
            self.prices.insert(neighbor, price);
        }
    }

    /// Notes the traffic of the last interval, in any unit. Without it a destination is neither probed nor split.
    pub fn carried(&mut self, destination: RouterId, from: Arrival, amount: f64) {
        if let Some(destination) = self.destinations.get_mut(&destination).filter(|_| amount > 0.0) {
            destination.carried(from, amount, self.now);
        }
    }

    /// Takes one step, and returns the messages for the neighbors.
    pub fn tick(&mut self) -> Vec<(RouterId, Message)> {
        self.now += 1;
        let link_price = |neighbor| price_of(&self.prices, neighbor);
        let context = Context { now: self.now, settings: &self.settings, link_price: &link_price };
        let mut messages = Vec::new();
        for (&id, destination) in self.destinations.iter_mut().filter(|(_, each)| each.has_traffic()) {
            destination.step(&context);
            let request = || Message::Request(Probe { destination: id, path: vec![self.id], price: 0.0 });
            messages.extend(destination.take_probes(&context).into_iter().map(|via| (via, request())));
            messages.extend(destination.to_tell(self.now).map(|upstream| (upstream, Message::Congested(id))));
        }
        messages
    }

    /// Takes a neighbor's message, and returns the one that it leads to.
    pub fn receive(&mut self, from: RouterId, message: Message) -> Option<(RouterId, Message)> {
        match message {
            Message::Request(probe) if probe.destination == self.id => Some((from, Message::Reply(probe))),
            Message::Request(probe) if probe.path.len() >= Probe::MAX_PATH || probe.path.contains(&self.id) => None,
            Message::Request(mut probe) => {
                let via = self.destinations.get(&probe.destination)?.split(Some(from)).primary()?;
                probe.price += self.link_price(via);
                probe.path.push(self.id);
                Some((via, Message::Request(probe)))
            }
            Message::Reply(mut probe) => {
                probe.path.pop_if(|last| *last == self.id)?;
                if probe.path.is_empty() {
                    self.destinations.get_mut(&probe.destination)?.answered(from, probe.price, self.now);
                }
                Some((*probe.path.last()?, Message::Reply(probe)))
            }
            Message::Congested(destination) => {
                self.destinations.get_mut(&destination)?.complained(from, self.now);
                None
            }
        }
    }

    /// Puts all traffic back on the shortest paths.
    pub fn clear(&mut self) {
        self.destinations.values_mut().for_each(Destination::reset);
    }

    /// The next hops for traffic from one side, the shortest first, each with its number of
    /// [`BUCKETS`](super::BUCKETS).
    pub fn weights(&self, destination: RouterId, from: Arrival) -> Vec<(RouterId, u16)> {
        self.destinations.get(&destination).map(|each| each.split(from).weights()).unwrap_or_default()
    }

    pub fn link_price(&self, neighbor: RouterId) -> f64 {
        price_of(&self.prices, neighbor)
    }

    pub fn has_traffic(&self, destination: RouterId) -> bool {
        self.destinations.get(&destination).is_some_and(Destination::has_traffic)
    }

    pub fn report(&self, destination: RouterId) -> Vec<HopReport> {
        let context = Context { now: self.now, settings: &self.settings, link_price: &|via| self.link_price(via) };
        self.destinations.get(&destination).map(|each| each.report(&context)).unwrap_or_default()
    }
}
