//! A network without packets, in which ways of routing can be compared.
//!
//! A demand is many TCP flows. Each keeps to one path, as it does under a kernel's hash, and runs at a rate inversely
//! proportional to the root of that path's price. A link has a price only when it is full. These rates maximise the sum
//! of the utilities −1/x for the given paths, which is to say that they minimise the mean time to fetch a file; the
//! schemes differ only in the paths.

mod control;
mod optimum;
mod rates;

use std::time::Duration;

pub use control::{Run, Share};
use rates::{Bundle, Rates};

use super::Settings;
use super::graph::{Arc, Graph};
use crate::Bps;

/// A link with the same capacity in each direction.
#[derive(Clone, Debug, PartialEq)]
pub struct Edge {
    pub ends: [usize; 2],
    pub capacity: Bps,
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub source: usize,
    pub destination: usize,
    /// Positive, and infinite for a demand that takes all it can.
    pub rate: Bps,
}

/// Routers, numbered from 0, and their links. Every demand put to it must join two routers that [`Network::joins`].
pub struct Network {
    graph: Graph,
    edges: Vec<Edge>,
}

impl Network {
    /// Parallel edges become one with the sum of their capacities. An edge from a router to itself is left out.
    pub fn new(routers: usize, given: impl IntoIterator<Item = Edge>) -> Self {
        let mut edges: Vec<Edge> = Vec::new();
        for mut edge in given.into_iter().filter(|edge| edge.ends[0] != edge.ends[1]) {
            edge.ends.sort_unstable();
            match edges.iter_mut().find(|known| known.ends == edge.ends) {
                Some(known) => known.capacity.0 += edge.capacity.0,
                None => edges.push(edge),
            }
        }
        Self { graph: Graph::new(routers, edges.iter().map(|edge| (edge.ends, edge.delay))), edges }
    }

    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub fn degree(&self, router: usize) -> usize {
        self.graph.arcs[router].len()
    }

    /// Whether the routers are two, with a path between them.
    pub fn joins(&self, source: usize, destination: usize) -> bool {
        self.graph.tree(source, |arc| arc.delay).parent[destination].is_some()
    }

    fn capacity(&self, arc: usize) -> f64 {
        self.edges[arc / 2].capacity.0
    }

    /// What each demand gets on its path of lowest delay.
    pub fn shortest_path(&self, demands: &[Demand]) -> Vec<Bps> {
        self.single_paths(demands, |arc| arc.delay).of_demands()
    }

    /// What each demand gets on its shortest path when links weigh the inverse of their capacity.
    pub fn inverse_capacity(&self, demands: &[Demand]) -> Vec<Bps> {
        self.single_paths(demands, |arc| 1.0 / self.capacity(arc.id)).of_demands()
    }

    /// What each demand gets under the best routing there is, over any paths.
    pub fn optimum(&self, demands: &[Demand]) -> Vec<Bps> {
        optimum::solve(self, demands)
    }

    /// Runs a controller in each router, from the shortest paths to equilibrium.
    pub fn hop_by_hop(&self, demands: &[Demand], settings: &Settings) -> Run {
        control::run(self, demands, settings)
    }

    fn single_paths(&self, demands: &[Demand], weight: impl Fn(&Arc) -> f64) -> Rates {
        let bundle = |(index, demand): (usize, &Demand)| {
            let arcs = self.graph.tree(demand.source, &weight).path(demand.destination);
            Bundle { demand: index, share: 1.0, arcs }
        };
        let mut rates = Rates::new(self, demands);
        rates.route(demands.iter().enumerate().map(bundle).collect());
        rates.settle(1000);
        rates
    }
}
