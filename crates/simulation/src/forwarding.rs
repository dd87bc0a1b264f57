//! Follows packets through the kernels, the deflections, the tunnel and every branch of every split.

use ipnet::IpNet;
use te::Module;

use crate::design::{Design, Place, prefix};
use crate::network::Network;
use crate::steering::Tunnel;
use crate::{Check, Checked, Fault, Violation, require};

/// No path without a loop is longer, even one that passes each border from every side.
const TTL: usize = 24;

struct Trace<'a> {
    network: &'a Network,
    prefix: IpNet,
    passed: Vec<usize>,
    /// The share that left by each of our links.
    shares: Vec<f64>,
}

impl<'a> Trace<'a> {
    fn new(network: &'a Network, prefix: IpNet) -> Self {
        Self { network, prefix, passed: Vec::new(), shares: vec![0.0; network.design.links.len()] }
    }

    fn require(&self, holds: bool, check: Check) -> Checked {
        require(holds, check, || format!("packets to {} pass the routers {:?}", self.prefix, self.passed))
    }

    /// `from` is the border that handed the packets over, if one did.
    fn follow(&mut self, at: usize, from: Option<usize>, share: f64) -> Checked {
        self.passed.push(at);
        self.require(self.passed.len() < TTL, Check::NoLoop)?;
        self.forward(at, from, share)?;
        self.passed.pop();
        Ok(())
    }

    fn forward(&mut self, at: usize, from: Option<usize>, share: f64) -> Checked {
        let Network { design, routers, borders, interior, fault, .. } = self.network;
        if design.originates(at, self.prefix) {
            return Ok(());
        }
        match borders.get(at).and_then(|border| border.arbiter.in_force(self.prefix)) {
            Some(steering) if steering.module == Module::Deflection => {
                let total: f64 = steering.shares.iter().map(|it| f64::from(it.weight)).sum();
                let mut links =
                    steering.shares.iter().filter_map(|it| Some((design.links.find(it.link.as_str())?, it.weight)));
                return links
                    .try_for_each(|(link, weight)| self.cross(link.index(), 1, share * f64::from(weight) / total));
            }
            Some(steering) if steering.module == Module::VirtualPeering => {
                let Some(tunnel) = borders[at].tunnel else { return self.require(false, Check::LivePaths) };
                self.shares[tunnel.link.index()] += share;
                return self.require(carries(self.network, tunnel), Check::NoHole);
            }
            _ => {}
        }
        let Some(&next_hop) = routers[at].as_ref().and_then(|router| router.kernel.get(&self.prefix)) else {
            return self.require(false, Check::NoHole);
        };
        let exit = match Design::place(next_hop) {
            Place::End(pair, end) if design.pairs[pair].ends[1 - end] == at => return self.cross(pair, end, share),
            Place::End(pair, end) => design.pairs[pair].ends[1 - end],
            Place::Router(router) => router,
        };
        let mut split = interior.split(at, from, exit);
        split.splice(..0, from.filter(|_| *fault == Some(Fault::Bounce)).map(|back| (back, 0.0)));
        self.require(!split.is_empty(), Check::NoHole)?;
        split.into_iter().try_for_each(|(via, part)| self.follow(via, Some(at), share * part))
    }

    fn cross(&mut self, pair: usize, to: usize, share: f64) -> Checked {
        self.require(self.network.design.works(pair), Check::NoHole)?;
        self.shares.get_mut(pair).filter(|_| to == 1).into_iter().for_each(|sum| *sum += share);
        self.follow(self.network.design.pairs[pair].ends[to], None, share)
    }
}

/// Whether a tunnel's packets get to the provider, and from there to the stub.
pub(crate) fn carries(network: &Network, tunnel: Tunnel) -> bool {
    let design = &network.design;
    let last = design
        .ends_of(design.stub)
        .any(|(pair, _)| design.pairs[pair].ends[1] == tunnel.provider && design.works(pair));
    last && Trace::new(network, prefix(tunnel.provider - design.providers.start))
        .cross(tunnel.link.index(), 1, 0.0)
        .is_ok()
}

/// The rate of each prefix on each of our links. While routes are changing, some is lost on the way.
pub(crate) fn loads(network: &Network) -> Vec<Vec<f64>> {
    let load = |(number, &(ingress, _)): (usize, &(usize, f64))| {
        let mut trace = Trace::new(network, prefix(number));
        let _: Result<(), Violation> = trace.follow(ingress, None, network.orders.demand(&network.design, number));
        trace.shares
    };
    network.design.demands.iter().enumerate().map(load).collect()
}

/// Whoever has a route to a prefix must get all packets to its origin.
pub(crate) fn check(network: &Network) -> Checked {
    for router in network.routers.iter().flatten() {
        router.kernel.keys().try_for_each(|&prefix| Trace::new(network, prefix).follow(router.number, None, 1.0))?;
    }
    Ok(())
}
