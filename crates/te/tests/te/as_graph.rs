//! The Internet as a graph of ASes with business relationships, and the routes that BGP finds in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fastrand::Rng;

/// The clique at the top of a generated graph.
const TIER_ONE: usize = 10;
/// How many of a hundred ASes have 1, 2, … providers, much as in 2004.
const HOMING: [usize; 6] = [36, 47, 11, 3, 2, 1];

/// Whom a route was learnt from, in order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Class {
    Origin,
    Customer,
    Peer,
    Provider,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub(crate) class: Class,
    pub(crate) hops: usize,
    /// Of equal routes, the one through the lowest-numbered neighbor wins, as with BGP's last steps.
    pub(crate) next: usize,
}

#[derive(Default)]
pub(crate) struct AsGraph {
    pub(crate) providers: Vec<Vec<usize>>,
    pub(crate) customers: Vec<Vec<usize>>,
    pub(crate) peers: Vec<Vec<usize>>,
}

impl AsGraph {
    /// A clique, then transit networks (a seventh of all), then stubs. Each buys from earlier transit networks, the
    /// more likely the more customers they have, and transit networks also peer.
    pub(crate) fn generate(seed: u64, ases: usize) -> Self {
        let (mut rng, mut graph) = (Rng::with_seed(seed), Self::empty(ases));
        let transit = (ases / 7).max(TIER_ONE);
        let mut lots: Vec<usize> = (0..TIER_ONE).collect();
        (0..TIER_ONE).for_each(|a| (0..a).for_each(|b| graph.peer(a, b)));
        for node in TIER_ONE..ases {
            let draw = rng.usize(..100);
            let homing = (1..=HOMING.len()).find(|&count| HOMING[..count].iter().sum::<usize>() > draw).unwrap();
            while graph.providers[node].len() < homing {
                let provider = lots[rng.usize(..lots.len())];
                if !graph.providers[node].contains(&provider) {
                    graph.sell(provider, node);
                    lots.push(provider);
                }
            }
            if node < transit {
                let others: BTreeSet<usize> = (0..rng.usize(..4)).map(|_| rng.usize(TIER_ONE..=node)).collect();
                for other in others {
                    if other != node && !graph.providers[node].contains(&other) {
                        graph.peer(node, other);
                    }
                }
                lots.extend([node; 2]);
            }
        }
        graph
    }

    /// Reads CAIDA's AS relationships: `provider|customer|-1` and `peer|peer|0`, or the older form with tabs, where
    /// the sign is the opposite. Siblings count as peers.
    pub(crate) fn read(path: &Path) -> Self {
        let text = std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let mut edges = BTreeMap::new();
        for (number, line) in text.lines().enumerate().filter(|(_, line)| !line.starts_with('#') && !line.is_empty()) {
            let fields: Vec<i64> = line.split(['|', '\t']).take(3).map_while(|field| field.parse().ok()).collect();
            let [a, b, kind] = fields[..] else { panic!("{}:{}: expected AS|AS|relation", path.display(), number + 1) };
            let kind = if line.contains('|') { kind } else { -kind };
            edges.insert((a.min(b), a.max(b)), if a < b { kind } else { -kind });
        }
        let numbers: BTreeSet<i64> = edges.keys().flat_map(|&(a, b)| [a, b]).collect();
        let nodes: BTreeMap<i64, usize> = numbers.into_iter().zip(0..).collect();
        let mut graph = Self::empty(nodes.len());
        for ((a, b), kind) in edges {
            match kind {
                -1 => graph.sell(nodes[&a], nodes[&b]),
                1 => graph.sell(nodes[&b], nodes[&a]),
                _ => graph.peer(nodes[&a], nodes[&b]),
            }
        }
        graph
    }

    pub(crate) fn len(&self) -> usize {
        self.providers.len()
    }

    /// Every AS's best valley-free route: up through providers, across at most one peering, and down.
    pub(crate) fn routes_to(&self, destination: usize) -> Vec<Option<Route>> {
        let mut routes = vec![None; self.len()];
        routes[destination] = Some(Route { class: Class::Origin, hops: 0, next: destination });
        for (class, told) in
            [(Class::Customer, &self.providers), (Class::Peer, &self.peers), (Class::Provider, &self.customers)]
        {
            let mut by_hops: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
            for (node, route) in routes.iter().enumerate() {
                route.iter().for_each(|route| by_hops.entry(route.hops).or_default().push(node));
            }
            while let Some((hops, tellers)) = by_hops.pop_first() {
                for (next, &node) in tellers.into_iter().flat_map(|next| told[next].iter().map(move |to| (next, to))) {
                    let offer = Route { class, hops: hops + 1, next };
                    if routes[node].is_none() && class != Class::Peer {
                        by_hops.entry(offer.hops).or_default().push(node);
                    }
                    routes[node] = Some(routes[node].map_or(offer, |held| held.min(offer)));
                }
            }
        }
        routes
    }

    fn empty(ases: usize) -> Self {
        Self { providers: vec![Vec::new(); ases], customers: vec![Vec::new(); ases], peers: vec![Vec::new(); ases] }
    }

    fn sell(&mut self, provider: usize, customer: usize) {
        self.customers[provider].push(customer);
        self.providers[customer].push(provider);
    }

    fn peer(&mut self, a: usize, b: usize) {
        self.peers[a].push(b);
        self.peers[b].push(a);
    }
}
