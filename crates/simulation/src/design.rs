//! What a network is made of and how it is configured, as plain data.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::sync::Arc;

use bgp_wire::{Asn, Community};
use fastrand::Rng;
use ipnet::{IpNet, Ipv4Net};
use rib::policy::{Action, Policy, Term};
use rib::{Hop, Reach, Resolver};
use te::{Bps, Link, LinkId, Links};

pub(crate) const OUR_AS: Asn = Asn(64512);
pub(crate) const MARKER: Community = Community(179);
pub(crate) const CAPACITY: f64 = 1e9;
const STUB_PREFIXES: usize = 5;

pub(crate) fn prefix(number: usize) -> IpNet {
    Ipv4Net::new_assert(Ipv4Addr::new(100, 64, number as u8, 0), 24).into()
}

pub(crate) fn number_of(address: IpAddr) -> usize {
    octets(address)[2].into()
}

fn octets(address: IpAddr) -> [u8; 4] {
    let IpAddr::V4(address) = address else { unreachable!("the simulation has only IPv4") };
    address.octets()
}

/// A router's identifier, and its address for iBGP.
pub(crate) fn loopback(router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 255, router as u8, 1)
}

/// A policy, in a form that the reference can apply by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rule {
    Accept,
    /// The prefixes whose bits are set.
    Reject(u16),
    Prepend,
    Prefer(u32),
}

impl Rule {
    /// Only our AS has preferences. With those of two, there could be several stable states, or none.
    pub(crate) fn random(rng: &mut Rng, may_prefer: bool) -> Self {
        match rng.u8(..8) {
            0 => Self::Reject(rng.u16(..) & rng.u16(..)),
            1 => Self::Prepend,
            2 if may_prefer => Self::Prefer(rng.u32(90..=110)),
            _ => Self::Accept,
        }
    }

    /// `asn` is what is prepended.
    pub(crate) fn policy(self, asn: Asn) -> Arc<Policy> {
        let (mut first, last) = (Term::default(), Term { action: Some(Action::Accept), ..Term::default() });
        match self {
            Self::Accept => {}
            Self::Reject(bits) => {
                let ranges = (0..16).filter(|n| bits >> n & 1 != 0).flat_map(|n| prefix(n).to_string().parse());
                (first.conditions.prefixes, first.action) = (vec![Arc::new(ranges.collect())], Some(Action::Reject));
            }
            Self::Prepend => first.edits.prepend = vec![asn],
            Self::Prefer(preference) => first.edits.local_pref = Some(preference),
        }
        Arc::new(Policy { name: "random".into(), terms: vec![first, last] })
    }
}

/// Two routers that are configured as neighbors. What is by end is in the order of `ends`.
#[derive(Debug)]
pub(crate) struct Pair {
    pub(crate) ends: [usize; 2],
    pub(crate) internal: bool,
    pub(crate) cut: bool,
    pub(crate) graceful: bool,
    pub(crate) hold_time: u16,
    pub(crate) import: [Rule; 2],
    pub(crate) export: [Rule; 2],
}

/// What an address stands for.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Router(usize),
    /// A pair, and one of its ends.
    End(usize, usize),
}

pub(crate) struct Design {
    /// Our borders are the routers from 0. The providers follow, then the stub, then the customer.
    pub(crate) borders: usize,
    pub(crate) providers: Range<usize>,
    pub(crate) stub: usize,
    pub(crate) down: Vec<bool>,
    /// Our links to providers come first, with our end first, so that their numbers are their `LinkId`s.
    pub(crate) pairs: Vec<Pair>,
    pub(crate) links: Links,
    /// By prefix: its router, and whether that announces it now.
    pub(crate) origins: Vec<(usize, bool)>,
    /// By prefix: the border where its traffic enters, and how much that is.
    pub(crate) demands: Vec<(usize, f64)>,
}

impl Design {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let borders = rng.usize(3..=4);
        let providers = borders..borders + rng.usize(3..=4);
        let (stub, customer) = (providers.end, providers.end + 1);
        let mut ends: Vec<[usize; 2]> = providers.clone().map(|provider| [rng.usize(..borders), provider]).collect();
        let links = (0..ends.len()).map(|n| Link::new(&format!("link-{n}"), Bps(CAPACITY))).collect();
        ends.extend((0..borders).flat_map(|a| (a + 1..borders).map(move |b| [a, b])));
        ends.extend(providers.clone().skip(1).map(|provider| [rng.usize(borders..provider), provider]));
        ends.extend(providers.clone().filter(|&it| it < borders + 2 || rng.bool()).map(|provider| [stub, provider]));
        ends.extend([[rng.usize(..borders), customer], [rng.usize(providers.clone()), customer]]);
        let pair = |ends: [usize; 2]| {
            let internal = ends.iter().all(|&end| end < borders);
            let mut rule = |may_prefer| if internal { Rule::Accept } else { Rule::random(rng, may_prefer) };
            let (import, export) = (ends.map(|end| rule(end < borders)), ends.map(|_| rule(false)));
            Pair { ends, internal, cut: false, graceful: !internal && rng.bool(), hold_time: 3, import, export }
        };
        let pairs = ends.into_iter().map(pair).collect();
        let routers = providers.clone().chain([stub; STUB_PREFIXES]).chain([customer, 0]);
        let origins: Vec<_> = routers.map(|router| (router, true)).collect();
        let demands = origins.iter().map(|_| (rng.usize(..borders), CAPACITY * (0.02 + 0.2 * rng.f64()))).collect();
        let links = Links::new(links).expect("the links are sound");
        Self { borders, providers, stub, down: vec![false; customer + 1], pairs, links, origins, demands }
    }

    pub(crate) fn asn(&self, router: usize) -> Asn {
        if router < self.borders { OUR_AS } else { Asn(64600 + router as u32) }
    }

    pub(crate) fn prefixes(&self) -> impl Iterator<Item = IpNet> + use<> {
        (0..self.origins.len()).map(prefix)
    }

    pub(crate) fn originates(&self, router: usize, prefix: IpNet) -> bool {
        self.origins[number_of(prefix.addr())] == (router, true)
    }

    pub(crate) fn works(&self, pair: usize) -> bool {
        !self.pairs[pair].cut && self.pairs[pair].ends.iter().all(|&end| !self.down[end])
    }

    /// The pairs that a router is in, each with its end.
    pub(crate) fn ends_of(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        let end = move |(index, pair): (usize, &Pair)| Some((index, pair.ends.iter().position(|&it| it == router)?));
        self.pairs.iter().enumerate().filter_map(end)
    }

    pub(crate) fn address(&self, pair: usize, end: usize) -> IpAddr {
        match &self.pairs[pair] {
            Pair { internal: true, ends, .. } => loopback(ends[end]).into(),
            _ => [10, 0, pair as u8, end as u8].into(),
        }
    }

    pub(crate) fn place(address: IpAddr) -> Place {
        match octets(address) {
            [_, 255, router, _] => Place::Router(router.into()),
            [_, _, pair, end] => Place::End(pair.into(), end.into()),
        }
    }

    pub(crate) fn link_of(&self, next_hop: IpAddr) -> Option<LinkId> {
        let Place::End(pair, 1) = Self::place(next_hop) else { return None };
        (pair < self.links.len()).then_some(LinkId(pair as u8))
    }

    /// As an IGP would say that had no delay.
    pub(crate) fn reaches(&self, next_hop: IpAddr) -> bool {
        match Self::place(next_hop) {
            Place::Router(router) => !self.down[router],
            Place::End(pair, end) => !self.pairs[pair].cut && !self.down[self.pairs[pair].ends[1 - end]],
        }
    }
}

impl Resolver for Design {
    fn reach(&self, hop: &Hop) -> Option<Reach> {
        self.reaches(hop.next_hop.address()).then_some(Reach::ASSURED)
    }
}
