use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use te::hop_by_hop::{Adjacency, Advert, Database, Description};
use te::{Bps, Mode};

use super::{id, index, random_edges};

/// One direction of a session: what was sent, and what of it is still under way. No advert is a withdrawal.
#[derive(Default)]
struct Session {
    sent: BTreeMap<usize, u64>,
    queue: VecDeque<(usize, Option<Advert>)>,
}

struct Network {
    routers: Vec<Database>,
    descriptions: Vec<Description>,
    sessions: BTreeMap<(usize, usize), Session>,
    unconfirmed: BTreeSet<usize>,
    rng: fastrand::Rng,
}

impl Network {
    fn new(routers: usize, edges: &[(usize, usize, u64)], seed: u64) -> Self {
        let mut network = Self {
            routers: (0..routers).map(|router| Database::new(id(router), 1000)).collect(),
            descriptions: vec![Description { mode: Mode::Apply, ..Description::default() }; routers],
            sessions: BTreeMap::new(),
            unconfirmed: BTreeSet::new(),
            rng: fastrand::Rng::with_seed(seed),
        };
        edges.iter().for_each(|&(a, b, delay)| network.set_link(a, b, Some(delay)));
        while network.step() {}
        network
    }

    fn set_link(&mut self, a: usize, b: usize, delay: Option<u64>) {
        for (near, far) in [(a, b), (b, a)] {
            let links = &mut self.descriptions[near].links;
            links.retain(|link| link.neighbor != id(far));
            if let Some(delay) = delay.map(Duration::from_micros) {
                let (local, remote) = (id(near).0.into(), id(far).0.into());
                links.push(Adjacency { neighbor: id(far), local, remote, delay, capacity: Bps(1e9) });
                self.sessions.entry((near, far)).or_default();
            } else {
                self.sessions.remove(&(near, far));
                self.routers[near].forget_neighbor(id(far));
            }
            self.react(near);
        }
    }

    fn react(&mut self, router: usize) {
        self.routers[router].describe(self.descriptions[router].clone());
        self.routers[router].settle();
        self.unconfirmed.insert(router);
        let adverts = self.routers[router].adverts();
        for (_, Session { sent, queue }) in self.sessions.range_mut((router, 0)..(router + 1, 0)) {
            queue.extend(sent.extract_if(.., |&of, _| !adverts.contains_key(&id(of))).map(|(of, _)| (of, None)));
            for (&of, advert) in adverts {
                if sent.insert(index(of), advert.sequence) != Some(advert.sequence) {
                    queue.push_back((index(of), Some(Advert::clone(advert))));
                }
            }
        }
    }

    /// Lets one thing happen, chosen at random. False if nothing is left to.
    fn step(&mut self) -> bool {
        let busy: Vec<_> =
            self.sessions.iter().filter(|(_, each)| !each.queue.is_empty()).map(|(&key, _)| key).collect();
        if busy.len() + self.unconfirmed.len() == 0 {
            return false;
        }
        let choice = self.rng.usize(..busy.len() + self.unconfirmed.len());
        if let Some(&(from, to)) = busy.get(choice) {
            let queue = &mut self.sessions.get_mut(&(from, to)).unwrap().queue;
            for (of, advert) in queue.drain(..self.rng.usize(1..=queue.len())) {
                match advert {
                    Some(advert) => self.routers[to].hear(id(from), advert),
                    None => self.routers[to].forget(id(from), id(of)),
                }
            }
            self.react(to);
        } else {
            let router = *self.unconfirmed.iter().nth(choice - busy.len()).unwrap();
            self.unconfirmed.remove(&router);
            if self.routers[router].confirm() {
                self.react(router);
            }
        }
        true
    }

    fn hops(&self, router: usize, destination: usize) -> Vec<usize> {
        let hops = self.routers[router].next_hops().get(&id(destination));
        hops.into_iter().flatten().map(|hop| index(hop.via)).collect()
    }

    /// Follows every choice that a packet has, and says whether all arrive. Panics if one can go round for ever.
    fn all_arrive(&self) -> bool {
        let mut all = true;
        for destination in 0..self.routers.len() {
            let mut seen = BTreeMap::new();
            for source in 0..self.routers.len() {
                all &= self.follow(source, source, destination, &mut seen);
            }
        }
        all
    }

    fn follow(&self, from: usize, at: usize, to: usize, seen: &mut BTreeMap<(usize, usize), Option<bool>>) -> bool {
        if let Some(known) = seen.get(&(from, at)) {
            return known.unwrap_or_else(|| panic!("packets to {to} loop through {from} and {at}"));
        }
        seen.insert((from, at), None);
        let onward = self.hops(at, to).into_iter().filter(|&next| next != from);
        let outcomes: Vec<bool> = onward.map(|next| self.follow(at, next, to, seen)).collect();
        let arrives = at == to || (!outcomes.is_empty() && !outcomes.contains(&false));
        seen.insert((from, at), Some(arrives));
        arrives
    }
}

#[test]
fn a_ring_and_a_complete_graph_get_the_hops_of_the_reference_algorithm() {
    let toward_zero = |pairs: &[(usize, usize)]| {
        let network = Network::new(4, &pairs.iter().map(|&(a, b)| (a, b, 1)).collect::<Vec<_>>(), 0);
        [1, 2, 3].map(|router| network.hops(router, 0))
    };
    assert_eq!(toward_zero(&[(0, 1), (1, 2), (2, 3), (3, 0)]), [[0, 2], [1, 3], [0, 2]]);
    let complete = toward_zero(&[(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]);
    assert_eq!(complete, [vec![0, 2], vec![0, 1], vec![0, 1, 2]]);
}

#[test]
fn random_graphs_have_no_loop_and_no_dead_end_and_the_first_hop_is_the_shortest() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let routers = rng.usize(2..13);
        // Short delays make ties.
        let edges = random_edges(&mut rng, routers, [1, 3, 1000][seed as usize % 3]);
        let network = Network::new(routers, &edges, seed);
        assert!(network.all_arrive(), "seed {seed}");

        // Bellman and Ford.
        let mut distance = vec![u64::MAX / 2; routers];
        distance[0] = 0;
        for &(a, b, delay) in edges.iter().cycle().take(routers * edges.len()) {
            (distance[a], distance[b]) = (distance[a].min(distance[b] + delay), distance[b].min(distance[a] + delay));
        }
        for (router, distance) in network.routers.iter().zip(distance).skip(1) {
            assert_eq!(router.next_hops()[&id(0)][0].delay, Duration::from_micros(distance), "seed {seed}");
        }
    }
}

#[test]
fn no_packet_can_loop_at_any_moment_while_links_fail_return_and_change() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let routers = rng.usize(3..9);
        let edges = random_edges(&mut rng, routers, 20);
        let mut network = Network::new(routers, &edges, seed);
        let changes: Vec<_> =
            (0..6).map(|_| (rng.choice(&edges).unwrap(), rng.bool().then(|| rng.u64(1..20)))).collect();
        let repairs = changes.iter().map(|&(edge, _)| (edge, Some(edge.2)));
        for (&(a, b, _), delay) in changes.iter().copied().chain(repairs) {
            network.set_link(a, b, delay);
            for _ in 0..rng.usize(..100) {
                network.all_arrive();
                network.step();
            }
        }
        while network.step() {
            network.all_arrive();
        }
        assert!(network.all_arrive(), "seed {seed}");
        assert!(network.routers.iter().all(|router| router.dissenters().next().is_none()), "seed {seed}");
    }
}

const RING: [(usize, usize, u64); 4] = [(0, 1, 1), (1, 2, 1), (2, 3, 2), (3, 0, 2)];

#[test]
fn a_failed_link_is_left_before_anybody_else_has_heard() {
    let mut network = Network::new(4, &RING, 0);
    network.set_link(0, 1, None);
    assert_eq!((network.hops(1, 0), network.hops(2, 0)), (vec![2], vec![1, 3]));
}

#[test]
fn a_dead_router_is_forgotten_and_a_restarted_one_outbids_its_earlier_run() {
    let mut network = Network::new(4, &RING, 0);
    network.routers[1] = Database::new(id(1), 0);
    network.descriptions[1] = Description { nonce: 1, name: "again".into(), ..network.descriptions[1].clone() };
    for far in [0, 2] {
        network.sessions.extend([((1, far), Session::default()), ((far, 1), Session::default())]);
        network.react(far);
    }
    while network.step() {}
    assert_eq!(network.routers[3].adverts()[&id(1)].description.name, "again");
    assert!(network.all_arrive());

    network.set_link(0, 1, None);
    network.set_link(1, 2, None);
    while network.step() {}
    assert_eq!(network.routers[3].adverts().keys().map(|&id| index(id)).collect::<Vec<_>>(), [0, 2, 3]);
}

#[test]
fn nothing_is_sent_through_a_router_that_only_advises() {
    let mut network = Network::new(4, &RING, 0);
    network.descriptions[1].mode = Mode::Advise;
    network.react(1);
    while network.step() {}
    assert_eq!((network.hops(2, 0), network.hops(2, 1), network.hops(1, 0)), (vec![3], vec![], vec![0, 2]));
}
