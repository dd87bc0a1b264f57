//! Hop-by-hop splitting: next hops on random graphs, the controller's messages, and the fluid model.

mod control;
mod fluid;
mod routing;

use std::net::Ipv4Addr;

use te::hop_by_hop::RouterId;

fn id(router: usize) -> RouterId {
    RouterId(Ipv4Addr::from_bits(router as u32))
}

fn index(id: RouterId) -> usize {
    id.0.to_bits() as usize
}

/// A connected graph: a random tree and some more edges, with delays from 1 to `longest`.
fn random_edges(rng: &mut fastrand::Rng, routers: usize, longest: u64) -> Vec<(usize, usize, u64)> {
    let mut pairs: Vec<_> = (1..routers).map(|router| (rng.usize(..router), router)).collect();
    for _ in 0..rng.usize(..2 * routers) {
        let second = rng.usize(1..routers);
        pairs.push((rng.usize(..second), second));
    }
    pairs.sort_unstable();
    pairs.dedup();
    pairs.into_iter().map(|(a, b)| (a, b, rng.u64(1..=longest))).collect()
}
