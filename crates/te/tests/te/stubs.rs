//! Multihomed stubs of an AS graph, each with the traffic that valley-free routing brings to its providers.

use bgp_wire::Asn;
use fastrand::Rng;
use te::virtual_peering::Source;
use te::{Bps, Link, LinkId, Links};

use crate::as_graph::AsGraph;

/// How traffic is spread over the sources.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Volumes {
    /// The share of the largest sources follows a Weibull distribution, and so many of them send 95%.
    Ranked { shape: f64, heavy: f64 },
    /// Each source's volume is drawn from a Weibull distribution.
    Drawn { shape: f64 },
}

impl Volumes {
    fn draw(self, count: usize, rng: &mut Rng) -> Vec<f64> {
        let volume = |rank: usize| match self {
            Self::Ranked { shape, heavy } => {
                let beyond = |rank: usize| 0.05f64.powf((rank as f64 / heavy).powf(shape));
                1e9 * (beyond(rank) - beyond(rank + 1))
            }
            Self::Drawn { shape } => 1e5 * (-(1.0 - rng.f64()).ln()).powf(1.0 / shape),
        };
        let mut volumes: Vec<f64> = (0..count).map(volume).collect();
        rng.shuffle(&mut volumes);
        volumes
    }
}

pub(crate) fn links(capacities: &[f64]) -> Links {
    let link = |(name, &capacity): (char, _)| Link::new(&name.to_string(), Bps(capacity));
    Links::new(('a'..).zip(capacities).map(link).collect()).unwrap()
}

/// The stubs with so many providers, in an order that the seed fixes.
pub(crate) fn stubs(graph: &AsGraph, providers: usize, volumes: Volumes) -> impl Iterator<Item = (Links, Vec<Source>)> {
    let is_one = |&node: &usize| graph.customers[node].is_empty() && graph.providers[node].len() == providers;
    let (mut rng, mut stubs) = (Rng::with_seed(providers as u64), (0..graph.len()).filter(is_one).collect::<Vec<_>>());
    rng.shuffle(&mut stubs);
    stubs.into_iter().map(move |stub| {
        let (links, routes) = (links(&vec![1e10; providers]), graph.routes_to(stub));
        let source = |(node, volume): (usize, f64)| {
            let mut last = node;
            while routes[last]?.next != stub {
                last = routes[last]?.next;
            }
            let link = LinkId(graph.providers[stub].iter().position(|&provider| provider == last)? as u8);
            Some(Source::new(Asn(node as u32 + 1), vec![(link, Bps(volume))], links.ids().collect()))
        };
        let sources = volumes.draw(graph.len(), &mut rng).into_iter().enumerate().filter_map(source).collect();
        (links, sources)
    })
}
