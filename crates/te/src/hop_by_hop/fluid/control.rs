//! The daemon's controller in every router of a fluid network.
//!
//! Each interval, the flows are divided by the weights that the controllers give, the rates settle, and the
//! controllers get what they would have measured. Their messages arrive within the interval.

use std::{collections::BTreeMap, net::Ipv4Addr, time::Duration};

use super::{Bundle, Demand, Network, Rates};
use crate::Bps;
use crate::hop_by_hop::split::apportion;
use crate::hop_by_hop::{Arrival, BUCKETS, Controller, NextHops, RouterId, Sample, Settings, Step, lfid};

/// The flows of one demand, which also bounds the number of its paths.
const FLOWS: u16 = 32 * BUCKETS;
/// Results are means over this many intervals, which is longer than idle hops wait for a probe.
const WINDOW: usize = 100;
/// Equilibrium is when no demand and no share differ by more than this from one window to the next.
const STEADY: f64 = 0.005;
/// A run that still wanders after this many windows is taken as it is.
const WINDOWS: usize = 30;

/// What one router hands to one neighbor, of the traffic to one destination.
#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    pub router: usize,
    pub destination: usize,
    pub next_hop: usize,
    pub rate: Bps,
    pub share: f64,
}

pub struct Run {
    /// What each demand gets in equilibrium.
    pub rates: Vec<Bps>,
    /// Every next hop that carries traffic then.
    pub shares: Vec<Share>,
    /// The throughput of all demands together, interval by interval.
    pub throughput: Vec<(Duration, Bps)>,
}

/// Mean rates by router, destination and next hop.
type Carried = BTreeMap<(usize, usize), BTreeMap<usize, f64>>;

fn id(router: usize) -> RouterId {
    RouterId(Ipv4Addr::from_bits(router as u32))
}

fn index(id: RouterId) -> usize {
    id.0.to_bits() as usize
}

pub(super) fn run(network: &Network, demands: &[Demand], settings: &Settings) -> Run {
    let mut model = Model::new(network, demands, settings);
    let mut run = Run { rates: vec![Bps(0.0); demands.len()], shares: Vec::new(), throughput: Vec::new() };
    let (steady, windows) = match settings.step {
        Step::Adaptive => (STEADY, WINDOWS),
        Step::Fixed(step) => (STEADY.min(step * WINDOW as f64 / 4.0), WINDOWS + (4.0 / step) as usize / WINDOW),
    };
    for _ in 0..windows {
        let (mut rates, mut carried) = (vec![Bps(0.0); demands.len()], Carried::new());
        for _ in 0..WINDOW {
            let got = model.interval(&mut carried);
            rates.iter_mut().zip(&got).for_each(|(mean, rate)| mean.0 += rate / WINDOW as f64);
            run.throughput.push((settings.probe_interval * run.throughput.len() as u32, Bps(got.iter().sum())));
        }
        let shares = shares(&carried);
        let place = |share: &Share| (share.router, share.destination, share.next_hop);
        let before =
            |share| run.shares.binary_search_by_key(&place(share), place).map_or(0.0, |at| run.shares[at].share);
        let settled = rates.iter().zip(&run.rates).all(|(now, before)| (now.0 - before.0).abs() <= steady * now.0)
            && shares.iter().all(|share| (share.share - before(share)).abs() <= steady);
        (run.rates, run.shares) = (rates, shares);
        if settled {
            break;
        }
    }
    run
}

fn shares(carried: &Carried) -> Vec<Share> {
    let mut shares = Vec::new();
    for (&(router, destination), hops) in carried {
        let total: f64 = hops.values().sum();
        for (&next_hop, &rate) in hops {
            shares.push(Share { router, destination, next_hop, rate: Bps(rate), share: rate / total });
        }
    }
    shares
}

struct Model<'a> {
    network: &'a Network,
    demands: &'a [Demand],
    controllers: Vec<Controller>,
    rates: Rates,
}

impl<'a> Model<'a> {
    fn new(network: &'a Network, demands: &'a [Demand], settings: &Settings) -> Self {
        let mut next_hops = vec![NextHops::new(); network.graph.len()];
        for &Demand { destination, .. } in demands {
            if !next_hops[destination].contains_key(&id(destination)) {
                for (own, hops) in next_hops.iter_mut().zip(lfid::toward(&network.graph, destination)) {
                    own.insert(id(destination), hops.iter().map(|hop| hop.next_hop(id(hop.to))).collect());
                }
            }
        }
        let controller = |(router, next_hops)| {
            let mut controller = Controller::new(id(router), settings.clone());
            controller.set_next_hops(next_hops);
            controller
        };
        let controllers = next_hops.iter().enumerate().map(controller).collect();
        Self { network, demands, controllers, rates: Rates::new(network, demands) }
    }

    /// Returns the rate of each demand.
    fn interval(&mut self, carried: &mut Carried) -> Vec<f64> {
        let mut bundles = Vec::new();
        for (demand, Demand { source, .. }) in self.demands.iter().enumerate() {
            self.divide(Bundle { demand, share: 1.0, arcs: Vec::new() }, FLOWS, *source, None, &mut bundles);
        }
        self.rates.route(bundles);
        self.rates.settle(30);
        let rates = self.rates.of_bundles();
        let loads = self.rates.loads(&rates);
        self.count(&rates, carried);
        for (controller, arcs) in self.controllers.iter_mut().zip(&self.network.graph.arcs) {
            controller.measure(arcs.iter().map(|arc| {
                let utilisation = loads[arc.id] / self.network.capacity(arc.id);
                (id(arc.to), Sample { packets: 1.0, congested: self.rates.prices[arc.id], utilisation })
            }));
        }
        self.exchange();
        loads[self.rates.arcs..].to_vec()
    }

    /// Follows some flows from a router on, and adds a bundle for each path that they take.
    fn divide(&self, so_far: Bundle, flows: u16, router: usize, from: Arrival, bundles: &mut Vec<Bundle>) {
        let destination = self.demands[so_far.demand].destination;
        if router == destination {
            return bundles.push(Bundle { share: f64::from(flows) / f64::from(FLOWS), ..so_far });
        }
        let weights = self.controllers[router].weights(id(destination), from);
        let parts = apportion(flows, weights.iter().map(|(_, weight)| f64::from(*weight) / f64::from(BUCKETS)));
        for ((via, _), flows) in weights.iter().zip(parts).filter(|(_, flows)| *flows > 0) {
            let mut longer = so_far.clone();
            longer
                .arcs
                .extend(self.network.graph.arcs[router].iter().find(|arc| arc.to == index(*via)).map(|arc| arc.id));
            self.divide(longer, flows, index(*via), Some(id(router)), bundles);
        }
    }

    /// Tells each controller of the traffic that it forwards.
    fn count(&mut self, rates: &[f64], carried: &mut Carried) {
        let mut arrivals: BTreeMap<(usize, usize, Arrival), f64> = BTreeMap::new();
        for (bundle, rate) in self.rates.bundles.iter().zip(rates) {
            let Demand { source: mut router, destination, .. } = self.demands[bundle.demand];
            let mut from = None;
            for arc in &bundle.arcs {
                let next = self.network.edges[arc / 2].ends[1 - arc % 2];
                *arrivals.entry((router, destination, from)).or_default() += rate;
                *carried.entry((router, destination)).or_default().entry(next).or_default() += rate / WINDOW as f64;
                (from, router) = (Some(id(router)), next);
            }
        }
        for ((router, destination, from), rate) in arrivals {
            self.controllers[router].carried(id(destination), from, rate);
        }
    }

    fn exchange(&mut self) {
        let sent: Vec<_> = self.controllers.iter_mut().map(Controller::tick).collect();
        for (router, messages) in sent.into_iter().enumerate() {
            for first in messages {
                let (mut from, mut next) = (id(router), Some(first));
                while let Some((to, message)) = next {
                    (next, from) = (self.controllers[index(to)].receive(from, message), to);
                }
            }
        }
    }
}
