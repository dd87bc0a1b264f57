//! What the routers say of themselves, and the next hops that follow from it.
//!
//! Each router floods an [`Advert`]. Of the copies that the neighbors hold, the highest sequence number counts, and a
//! link counts once both ends name it. Only adverts of routers that can be reached are passed on, so those of a dead
//! router vanish without a timer.
//!
//! The next hops of one topology cannot loop, nor can any subset of them, but a mixture from two topologies can. So a
//! change takes two rounds. A router that learns of it keeps only the hops that both topologies have, and once it
//! forwards that way it puts the new topology's digest in its advert. It takes up the new hops when every router shows
//! that digest. At any moment, then, all hops in use belong to one topology.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Duration};

use super::graph::Graph;
use super::{NextHops, RouterId, lfid};
use crate::{Bps, Mode};

/// How far a router goes past the sequence number of its earlier run, whose later adverts may still be under way.
const LEAP: u64 = 1 << 20;

/// A link as one end sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct Adjacency {
    pub neighbor: RouterId,
    pub local: IpAddr,
    pub remote: IpAddr,
    pub delay: Duration,
    pub capacity: Bps,
}

/// What a router knows of itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    pub name: String,
    pub mode: Mode,
    /// Drawn at random for each run.
    pub nonce: u64,
    /// The BGP next hops that stand for this router.
    pub addresses: Vec<IpAddr>,
    pub links: Vec<Adjacency>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Advert {
    pub router: RouterId,
    /// Rises with every change.
    pub sequence: u64,
    /// The sequence number at which the description last changed.
    pub version: u64,
    /// The topology that all of the router's next hops belong to.
    pub digest: u64,
    pub description: Description,
}

type Adverts = BTreeMap<RouterId, Arc<Advert>>;

pub struct Database {
    own: Arc<Advert>,
    /// The earlier run that was last leapt over. Leaping once keeps two routers with one identifier from racing.
    outbid: Option<u64>,
    heard: BTreeMap<RouterId, Adverts>,
    reachable: Adverts,
    digest: u64,
    planned: NextHops,
    safe: NextHops,
}

impl Database {
    /// `sequence` should lie above those of earlier runs, as the time of day does.
    pub fn new(router: RouterId, sequence: u64) -> Self {
        Self {
            own: Arc::new(Advert { router, sequence, version: sequence, digest: 0, description: Default::default() }),
            outbid: None,
            heard: BTreeMap::new(),
            reachable: Adverts::new(),
            digest: 0,
            planned: NextHops::new(),
            safe: NextHops::new(),
        }
    }

    pub fn describe(&mut self, description: Description) {
        if description.mode != self.own.description.mode {
            // The others never counted on the hops of a router that only advised.
            self.safe.clear();
        }
        if description != self.own.description {
            let own = self.reissue(self.own.sequence);
            (own.version, own.description) = (own.sequence, description);
        }
    }

    fn reissue(&mut self, above: u64) -> &mut Advert {
        let own = Arc::make_mut(&mut self.own);
        own.sequence = above.saturating_add(1);
        own
    }

    pub fn hear(&mut self, neighbor: RouterId, advert: Advert) {
        let nonce = advert.description.nonce;
        if advert.router != self.own.router {
            self.heard.entry(neighbor).or_default().insert(advert.router, Arc::new(advert));
        } else if nonce != self.own.description.nonce
            && advert.sequence >= self.own.sequence
            && self.outbid.replace(nonce) != Some(nonce)
        {
            let own = self.reissue(advert.sequence.saturating_add(LEAP));
            own.version = own.sequence;
        }
    }

    /// The neighbor has withdrawn a router's advert.
    pub fn forget(&mut self, neighbor: RouterId, router: RouterId) {
        self.heard.entry(neighbor).or_default().remove(&router);
    }

    pub fn forget_neighbor(&mut self, neighbor: RouterId) {
        self.heard.remove(&neighbor);
    }

    /// Draws the conclusions from all that was described, heard and forgotten.
    pub fn settle(&mut self) {
        let mut newest = Adverts::from([(self.own.router, self.own.clone())]);
        for advert in self.heard.values().flat_map(Adverts::values) {
            if newest.get(&advert.router).is_none_or(|known| known.sequence < advert.sequence) {
                newest.insert(advert.router, advert.clone());
            }
        }
        let topology = Topology::new(newest.values(), self.own.router);
        let tree = topology.graph.tree(topology.own, |arc| arc.delay);
        let reached = newest.into_iter().zip(tree.distance).filter(|(_, distance)| distance.is_finite());
        self.reachable = reached.map(|(entry, _)| entry).collect();

        let digest = digest(&self.reachable);
        if std::mem::replace(&mut self.digest, digest) != digest {
            self.plan();
        }
        if self.dissenters().next().is_none() {
            self.safe.clone_from(&self.planned);
        }
    }

    fn plan(&mut self) {
        // A router that only advises forwards by other rules, so those that apply send nothing through it.
        let advising = self.own.description.mode == Mode::Advise;
        let members = self.reachable.values().filter(|advert| advising || advert.description.mode == Mode::Apply);
        self.planned = Topology::new(members, self.own.router).next_hops();
        let before = std::mem::take(&mut self.safe);
        for (destination, hops) in &self.planned {
            let old = before.get(destination).map_or(&[][..], Vec::as_slice);
            let both = hops.iter().filter(|hop| old.iter().any(|known| known.via == hop.via));
            self.safe.insert(*destination, both.copied().collect());
        }
    }

    /// Says that packets now take none but the [`next_hops`](Self::next_hops). True if that is news, to be flooded.
    pub fn confirm(&mut self) -> bool {
        let news = self.own.digest != self.digest;
        if news {
            self.reissue(self.own.sequence).digest = self.digest;
            self.settle();
        }
        news
    }

    /// The hops that are safe now. A destination that can be reached may have none until the routers agree.
    pub fn next_hops(&self) -> &NextHops {
        &self.safe
    }

    /// What every neighbor should hold, this router's own advert included.
    pub fn adverts(&self) -> &BTreeMap<RouterId, Arc<Advert>> {
        &self.reachable
    }

    /// The routers that have not confirmed the present topology.
    pub fn dissenters(&self) -> impl Iterator<Item = RouterId> {
        self.reachable.values().filter(|advert| advert.digest != self.digest).map(|advert| advert.router)
    }
}

/// FNV-1a over the versions. They only rise, so a link that flaps never brings an old digest back.
fn digest(adverts: &Adverts) -> u64 {
    let words = adverts.values().flat_map(|advert| [advert.router.0.to_bits().into(), advert.version]);
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    words.flat_map(u64::to_be_bytes).fold(0xcbf2_9ce4_8422_2325, mix)
}

struct Topology {
    routers: Vec<RouterId>,
    own: usize,
    graph: Graph,
}

impl Topology {
    /// From adverts in the order of their routers. Where the ends of a link differ on its delay, the longer counts.
    fn new<'a>(adverts: impl Iterator<Item = &'a Arc<Advert>>, own: RouterId) -> Self {
        let adverts: Vec<_> = adverts.collect();
        let routers: Vec<RouterId> = adverts.iter().map(|advert| advert.router).collect();
        let mut claimed = BTreeMap::new();
        for (from, advert) in adverts.iter().enumerate() {
            for link in &advert.description.links {
                claimed.extend(routers.binary_search(&link.neighbor).map(|to| ([from, to], link.delay)));
            }
        }
        let edges = claimed.iter().filter(|([from, to], _)| from < to);
        let edges = edges.filter_map(|(&[from, to], &delay)| Some(([from, to], delay.max(*claimed.get(&[to, from])?))));
        Self { own: routers.partition_point(|&id| id < own), graph: Graph::new(routers.len(), edges), routers }
    }

    fn next_hops(&self) -> NextHops {
        let toward = |destination| {
            let hops = &lfid::toward(&self.graph, destination)[self.own];
            hops.iter().map(|hop| hop.next_hop(self.routers[hop.to])).collect::<Vec<_>>()
        };
        let all = self.routers.iter().enumerate().map(|(index, &router)| (router, toward(index)));
        all.filter(|(_, hops)| !hops.is_empty()).collect()
    }
}
