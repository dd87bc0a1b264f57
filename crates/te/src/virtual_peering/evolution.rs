//! The paper's evolutionary algorithm (its Algorithms 1 to 3), as the baseline for [`choose`](super::choose).
//!
//! The paper leaves the selection and the kind of crossover to a library. Here parents compete with their children,
//! and a crossover has one cut. An individual is kept as its differences from plain BGP, which changes only the speed.

use fastrand::Rng;

use super::{Choice, Source};
use crate::{Bps, LinkId, Links};

/// The share of all traffic that the sources under consideration must cover.
const COVERED: f64 = 0.95;
const CROSSOVER: f64 = 0.1;
const MUTATION: f64 = 0.9;
const MAX_GENERATIONS: usize = 1000;

#[derive(Clone)]
struct Individual {
    /// By rank of the source.
    genes: Vec<(u32, LinkId)>,
    loads: Vec<Bps>,
    distance: f64,
}

struct Habitat<'a> {
    links: &'a Links,
    /// Each considered source's position, link and rate, the largest first.
    considered: Vec<(usize, LinkId, f64)>,
    total: f64,
}

/// Balances sources that each arrive on one link. If the tolerance is not reached, the result is the fittest found.
pub fn evolve(links: &Links, sources: &[Source], tolerance: f64, seed: u64) -> Choice {
    let (mut rng, native) = (Rng::with_seed(seed), Choice::native(links, sources));
    let total: f64 = native.loads.iter().map(|load| load.0).sum();
    let placed = |(at, source): (usize, &Source)| Some((at, source.native.first()?.0, source.rate().0));
    let mut considered: Vec<_> = sources.iter().enumerate().filter_map(placed).collect();
    considered.sort_by(|a, b| b.2.total_cmp(&a.2));
    let mut left = total * COVERED;
    considered.retain(|&(_, _, rate)| {
        left -= rate;
        left + rate > 0.0
    });
    if native.imbalance <= 1.0 + tolerance {
        return native;
    }

    let (size, habitat) = (2 * considered.len(), Habitat { links, considered, total });
    let bgp = Individual { genes: Vec::new(), distance: habitat.distance(&native.loads), loads: native.loads };
    let mut population: Vec<Individual> = (0..size).map(|_| habitat.mutant(&bgp, &mut rng)).collect();
    let balanced = |individual: &&Individual| links.imbalance(&individual.loads) <= 1.0 + tolerance;
    for _ in 0..MAX_GENERATIONS {
        for parent in 0..size {
            if rng.f64() < CROSSOVER {
                let (mate, cut) = (&population[rng.usize(..size)], rng.u32(..habitat.considered.len() as u32));
                let head = population[parent].genes.iter().filter(|gene| gene.0 < cut);
                let genes = head.chain(mate.genes.iter().filter(|gene| gene.0 >= cut));
                population.push(genes.fold(bgp.clone(), |child, &gene| habitat.with(child, gene)));
            }
            if rng.f64() < MUTATION {
                population.push(habitat.mutant(&population[parent], &mut rng));
            }
        }
        if population.iter().any(|individual| balanced(&individual)) {
            break;
        }
        population.select_nth_unstable_by(size - 1, |a, b| a.distance.total_cmp(&b.distance));
        population.truncate(size);
    }
    let fittest = || population.iter().min_by(|a, b| a.distance.total_cmp(&b.distance));
    let winner = population.iter().filter(balanced).min_by_key(|each| each.genes.len()).or_else(fittest);
    let mut tunnels = native.tunnels;
    for &(rank, link) in winner.into_iter().flat_map(|winner| &winner.genes) {
        tunnels[habitat.considered[rank as usize].0] = Some(link);
    }
    Choice::of(links, sources, tunnels)
}

impl Habitat<'_> {
    fn mutant(&self, parent: &Individual, rng: &mut Rng) -> Individual {
        let gene = (rng.u32(..self.considered.len() as u32), LinkId(rng.u8(..self.links.len() as u8)));
        self.with(parent.clone(), gene)
    }

    fn with(&self, mut individual: Individual, (rank, link): (u32, LinkId)) -> Individual {
        let (_, native, rate) = self.considered[rank as usize];
        let place = individual.genes.binary_search_by_key(&rank, |gene| gene.0);
        let old = place.map_or(native, |at| individual.genes.remove(at).1);
        if link != native {
            individual.genes.insert(place.unwrap_or_else(|at| at), (rank, link));
        }
        individual.loads[old.index()].0 -= rate;
        individual.loads[link.index()].0 += rate;
        individual.distance = self.distance(&individual.loads);
        individual
    }

    fn distance(&self, loads: &[Bps]) -> f64 {
        let capacity = self.links.capacity().0;
        self.links
            .iter()
            .zip(loads)
            .map(|(link, load)| (load.0 / self.total - link.capacity.0 / capacity).powi(2))
            .sum()
    }
}
