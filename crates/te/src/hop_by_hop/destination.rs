//! All that a router keeps for one destination: what its next hops cost, and how it splits among them.
//!
//! Traffic may not go back to where it came from, so traffic from a neighbor that is itself a next hop has a split of
//! its own, without that hop. All other traffic shares one.

use std::collections::BTreeMap;

use super::split::{Quote, Split};
use super::{Arrival, NextHop, RouterId, Settings};

/// For how many intervals a price or a neighbor's complaint holds. They cross congested links, so some are lost.
const LIFETIME: u64 = 5;
/// After how many intervals without traffic a split goes back to the shortest hop. No flow is moved by that.
const FORGET: u64 = 10;
/// For how many intervals a router with several hops tries them before it tells its upstream neighbors.
const PERSISTENCE: u64 = 10;

/// One row of the forwarding table.
#[derive(Clone, Debug, PartialEq)]
pub struct HopReport {
    pub hop: NextHop,
    /// Of the primary path behind it, where that is known.
    pub price: Option<f64>,
    /// Of all traffic to the destination.
    pub share: f64,
    /// Our link to it is congested, or it has said that it cannot avoid congestion.
    pub congested: bool,
}

/// What a destination needs to know of its router. Times are counted in intervals.
pub(super) struct Context<'a> {
    pub(super) now: u64,
    pub(super) settings: &'a Settings,
    pub(super) link_price: &'a dyn Fn(RouterId) -> f64,
}

#[derive(Default)]
struct Beyond {
    /// The price of the path from the neighbor on, and until when it holds.
    price: Option<(f64, u64)>,
    probed: Option<u64>,
    /// How long the answer to the last probe is to hold.
    lifetime: u64,
    complains_until: u64,
}

pub(super) struct Destination {
    id: RouterId,
    hops: Vec<NextHop>,
    beyond: BTreeMap<RouterId, Beyond>,
    /// By the hop that they leave out, each with how long it has been cornered.
    splits: BTreeMap<Option<RouterId>, (Split, u64)>,
    /// How much came from where, and when last.
    arrivals: BTreeMap<Arrival, (f64, u64)>,
}

impl Destination {
    pub(super) fn new(id: RouterId) -> Self {
        let splits = BTreeMap::from([(None, Default::default())]);
        Self { id, hops: Vec::new(), beyond: BTreeMap::new(), splits, arrivals: BTreeMap::new() }
    }

    pub(super) fn set_hops(&mut self, hops: &[NextHop]) {
        if self.hops == hops {
            return;
        }
        let vias = || hops.iter().map(|hop| hop.via);
        let without =
            |left_out| (left_out, (self.split(left_out).over(vias().filter(|&via| Some(via) != left_out)), 0));
        self.splits = vias().map(Some).chain([None]).map(without).collect();
        self.beyond = vias().map(|via| (via, Beyond::default())).collect();
        self.hops = hops.to_vec();
        if !self.has_traffic() {
            self.reset();
        }
    }

    fn key(&self, from: Arrival) -> Option<RouterId> {
        from.filter(|_| self.splits.contains_key(&from))
    }

    pub(super) fn split(&self, from: Arrival) -> &Split {
        &self.splits[&self.key(from)].0
    }

    pub(super) fn reset(&mut self) {
        self.splits.values_mut().for_each(|(split, _)| split.reset());
    }

    pub(super) fn carried(&mut self, from: Arrival, amount: f64, now: u64) {
        self.arrivals.insert(from, (amount, now));
    }

    pub(super) fn has_traffic(&self) -> bool {
        !self.arrivals.is_empty()
    }

    pub(super) fn answered(&mut self, via: RouterId, price: f64, now: u64) {
        if let Some(beyond) = self.beyond.get_mut(&via) {
            beyond.price = Some((price, now + beyond.lifetime));
        }
    }

    pub(super) fn complained(&mut self, via: RouterId, now: u64) {
        self.beyond.entry(via).and_modify(|beyond| beyond.complains_until = now + LIFETIME);
    }

    fn quote(&self, via: RouterId, context: &Context) -> Quote {
        let (beyond, own) = (&self.beyond[&via], (context.link_price)(via));
        let probed = beyond.price.filter(|&(_, until)| context.now < until).map(|(price, _)| price);
        let rest = if via == self.id { Some(0.0) } else { probed };
        Quote { price: rest.map(|rest| own + rest), congested: own > 0.0 || context.now < beyond.complains_until }
    }

    /// Where traffic has come from since the last tick.
    fn current(&self, now: u64) -> impl Iterator<Item = Arrival> {
        self.arrivals.iter().filter(move |(_, (_, last))| last + 1 >= now).map(|(&from, _)| from)
    }

    /// Moves each split that carries traffic by one step.
    pub(super) fn step(&mut self, context: &Context) {
        self.arrivals.retain(|_, (_, last)| context.now <= *last + FORGET);
        let quotes: BTreeMap<_, _> = self.hops.iter().map(|hop| (hop.via, self.quote(hop.via, context))).collect();
        let recent: Vec<_> = self.arrivals.keys().map(|&from| self.key(from)).collect();
        let current: Vec<_> = self.current(context.now).map(|from| self.key(from)).collect();
        let patience = context.settings.ticks(context.settings.price_window) + LIFETIME;
        for (key, (split, cornered)) in &mut self.splits {
            if current.contains(key) {
                split.step(|via| quotes[&via], context.settings.step, patience);
            } else if split.is_spilling() && !recent.contains(key) {
                split.reset();
            }
            *cornered = if split.is_cornered(|via| quotes[&via]) { *cornered + 1 } else { 0 };
        }
    }

    /// The upstream neighbors whose traffic meets congestion that this router cannot avoid.
    pub(super) fn to_tell(&self, now: u64) -> impl Iterator<Item = RouterId> {
        self.current(now).flatten().filter(|&from| {
            let (split, cornered) = &self.splits[&self.key(Some(from))];
            *cornered > if split.parts.len() == 1 { 0 } else { PERSISTENCE }
        })
    }

    /// The hops that are due for a probe. None is while traffic flows freely on the shortest, or has no choice.
    pub(super) fn take_probes(&mut self, context: &Context) -> Vec<RouterId> {
        let mut in_use: BTreeMap<RouterId, bool> = BTreeMap::new();
        for split in self.current(context.now).map(|from| self.split(from)).filter(|split| split.parts.len() > 1) {
            if split.is_spilling() || self.quote(split.parts[0].via, context).congested {
                split.parts.iter().for_each(|part| *in_use.entry(part.via).or_default() |= part.share > 0.0);
            }
        }
        in_use.remove(&self.id);
        let rarely = context.settings.ticks(context.settings.idle_probe_interval);
        in_use.retain(|via, in_use| {
            let Some(beyond) = self.beyond.get_mut(via) else { return false };
            let pause = if *in_use { 1 } else { rarely };
            // A probe that was lost is repeated sooner. So is the last one from before a hop fell idle.
            let unknown = beyond.price.is_none_or(|(_, until)| until <= context.now);
            let wait = if unknown { pause.min(LIFETIME) } else { pause };
            let due = beyond.probed.is_none_or(|probed| context.now >= probed + wait);
            if due {
                (beyond.probed, beyond.lifetime) = (Some(context.now), pause + LIFETIME);
            }
            due
        });
        in_use.into_keys().collect()
    }

    pub(super) fn report(&self, context: &Context) -> Vec<HopReport> {
        let total: f64 = self.arrivals.values().map(|(amount, _)| amount).sum();
        let row = |&hop: &NextHop| {
            let Quote { price, congested } = self.quote(hop.via, context);
            let carried = self.arrivals.iter().map(|(&from, (amount, _))| amount * self.split(from).share(hop.via));
            let share = if total > 0.0 { carried.sum::<f64>() / total } else { self.split(None).share(hop.via) };
            HopReport { hop, price, share, congested }
        };
        self.hops.iter().map(row).collect()
    }
}
