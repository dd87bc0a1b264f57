//! The deflection controller, on a router with modelled queues in virtual time, and on an AS graph.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use te::deflection::{Audience, BUCKETS, Choices, Controller, Reading, Routes, Sample, Settings, Signal, Toward};
use te::{Bps, Link, LinkId, Links, Mode, Steering};

use crate::as_graph::AsGraph;
use crate::internet::{Rule, Workload};

const TICK: Duration = Duration::from_millis(10);
/// What a link of 1 Gbit/s sends in a tick, and what its queue holds.
const PER_TICK: f64 = 1.25e6;
const BUFFER: f64 = 5e6;

fn prefix(number: u8) -> IpNet {
    IpNet::new([10, number, 0, 0].into(), 16).unwrap()
}

fn links(names: &str) -> Links {
    Links::new(names.split(' ').map(|name| Link::new(name, Bps(1e9))).collect()).unwrap()
}

/// Prefixes below 200 belong on link 0, and the others on link 1.
struct Table {
    audience: Audience,
    paths: Vec<(LinkId, Toward)>,
}

fn home(prefix: IpNet) -> LinkId {
    LinkId((prefix >= self::prefix(200)).into())
}

impl Routes for Table {
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        Some(IpNet::new(address, 16).ok()?.trunc())
    }

    fn choices(&self, prefix: IpNet) -> Option<Choices> {
        Some(Choices::new([home(prefix)].into_iter().collect(), self.audience, self.paths.clone()))
    }
}

struct Router {
    links: Links,
    table: Table,
    controller: Controller,
    now: Instant,
    backlogs: Vec<f64>,
    /// What last arrived at each link, as a part of its capacity.
    loads: Vec<f64>,
    steering: BTreeMap<IpNet, Steering>,
    changes: usize,
}

/// A prefix's number, its rate as a part of a link's capacity, and how many flows that is.
type Offer = (u8, f64, u16);

impl Router {
    fn new(links: Links, settings: Settings) -> Self {
        Self {
            table: Table { audience: Audience::Customers, paths: links.ids().map(|id| (id, Toward::Other)).collect() },
            controller: Controller::new(links.clone(), settings),
            now: Instant::now(),
            backlogs: vec![0.0; links.len()],
            loads: Vec::new(),
            steering: BTreeMap::new(),
            changes: 0,
            links,
        }
    }

    fn applying(names: &str) -> Self {
        Self::new(links(names), applying())
    }

    fn link_of(&self, prefix: IpNet, bucket: u16) -> LinkId {
        let shares = self.steering.get(&prefix).into_iter().flat_map(|steering| &steering.shares);
        let link = shares.flat_map(|share| vec![&share.link; share.weight.into()]).nth(bucket.into());
        link.map_or(home(prefix), |link| self.links.find(link.as_str()).unwrap())
    }

    fn offer(&mut self, milliseconds: u32, offers: &[Offer]) {
        for _ in 0..milliseconds / 10 {
            self.now += TICK;
            let mut samples = vec![Vec::new(); self.links.len()];
            for (number, rate, flows, flow) in offers.iter().flat_map(|&(n, r, f)| (0..f).map(move |i| (n, r, f, i))) {
                let (destination, bytes) = (prefix(number).addr(), (rate * PER_TICK / f64::from(flows)) as u32);
                let link = self.link_of(prefix(number), flow * BUCKETS / flows);
                samples[link.index()].push(Sample { destination, flow: flow.into(), bytes });
            }
            self.loads = samples.iter().map(|on| on.iter().map(|one| f64::from(one.bytes) / PER_TICK).sum()).collect();
            for (link, samples) in self.links.ids().zip(samples) {
                let waiting = self.backlogs[link.index()] + self.loads[link.index()] * PER_TICK;
                let sent = waiting.min(PER_TICK);
                let backlog = (waiting - sent).min(BUFFER);
                self.backlogs[link.index()] = backlog;
                let reading = Reading {
                    elapsed: TICK,
                    sent_bytes: sent as u64,
                    sent_packets: (sent / 1000.0) as u64,
                    drops: ((waiting - sent - backlog) / 1000.0) as u64,
                    marks: 0,
                    backlog_bytes: backlog as u64,
                    fill: backlog / BUFFER,
                };
                self.controller.observe(self.now, link, reading, samples);
            }
            self.controller.decide(self.now, &self.table);
            self.collect();
        }
    }

    fn collect(&mut self) {
        if let Some(steering) = self.controller.take_steering() {
            self.steering = steering.into_iter().map(|steering| (steering.prefix, steering)).collect();
            self.changes += 1;
        }
    }

    /// As in `10.1.0.0/16 a:48 b:16`.
    fn deflected(&self) -> Vec<String> {
        let line = |steering: &Steering| {
            let shares = steering.shares.iter().map(|share| format!(" {}:{}", share.link, share.weight));
            format!("{}{}", steering.prefix, shares.collect::<String>())
        };
        self.steering.values().map(line).collect()
    }
}

fn applying() -> Settings {
    Settings { mode: Mode::Apply, ..Settings::default() }
}

const TWO_PREFIXES: [Offer; 2] = [(1, 0.7, 1), (2, 0.4, 1)];

#[test]
fn the_smallest_prefix_that_suffices_moves_whole_within_three_readings() {
    let mut router = Router::applying("a b");
    router.offer(100, &[]);
    router.offer(30, &TWO_PREFIXES);
    assert_eq!(router.deflected(), ["10.2.0.0/16 b:64"]);
    assert!(router.steering[&prefix(2)].reason.to_string().starts_with("Deflected 400Mbps off a"));
}

#[test]
fn of_many_prefixes_just_enough_move_though_the_queue_drains_slowly() {
    let mut router = Router::applying("a b");
    router.backlogs[0] = BUFFER;
    router.offer(5000, &(0..55).map(|number| (number, 0.02, 1)).collect::<Vec<_>>());
    assert!((0.80..=0.86).contains(&router.loads[0]), "{:?}", router.loads);
    assert_eq!(router.changes, 1);
}

#[test]
fn a_prefix_that_is_the_load_is_split_over_as_many_links_as_it_needs() {
    let mut router = Router::applying("a b c d");
    router.offer(3000, &[(1, 2.2, 64)]);
    assert!(router.loads[..3].iter().all(|load| (0.4..=0.87).contains(load)), "{:?}", router.loads);
    assert_eq!(router.loads[3], 0.0);
}

#[test]
fn a_single_flow_moves_only_to_where_it_fits() {
    let mut router = Router::applying("a b");
    router.offer(3000, &[(1, 1.0, 1)]);
    assert_eq!(router.changes, 0);
    let mut router =
        Router::new(Links::new(vec![Link::new("a", Bps(1e9)), Link::new("b", Bps(1e10))]).unwrap(), applying());
    router.offer(50, &[(1, 1.0, 1)]);
    assert_eq!(router.deflected(), ["10.1.0.0/16 b:64"]);
}

#[test]
fn nothing_moves_to_a_congested_link_and_two_busy_ones_share() {
    let mut router = Router::applying("a b");
    router.offer(2000, &[(1, 1.3, 64), (200, 1.1, 64)]);
    assert_eq!(router.changes, 0);
    let mut router = Router::applying("a b");
    router.offer(2000, &[(1, 1.04, 64), (200, 0.84, 64)]);
    assert!(router.loads.iter().all(|&load| load < 0.98), "{:?}", router.loads);
}

#[test]
fn alternatives_are_ranked_by_propagation_and_queuing_delay() {
    let link = |name, delay| Link { delay: Some(Duration::from_millis(delay)), ..Link::new(name, Bps(1e9)) };
    for (backlog, chosen) in [(0.0, "10.2.0.0/16 near:64"), (1.2e6, "10.2.0.0/16 far:64")] {
        let links = Links::new(vec![link("a", 1), link("far", 5), link("near", 1)]).unwrap();
        let mut router = Router::new(links, applying());
        router.offer(20, &TWO_PREFIXES);
        let queued = Reading { elapsed: 10 * TICK, backlog_bytes: backlog as u64, ..Reading::default() };
        (0..2).for_each(|_| router.controller.observe(router.now, LinkId(2), queued, []));
        router.offer(10, &TWO_PREFIXES);
        assert_eq!(router.deflected(), [chosen]);
    }
}

#[test]
fn each_signal_means_congestion_but_not_in_one_reading() {
    let calm = Reading { elapsed: TICK, sent_bytes: 600_000, sent_packets: 400, ..Reading::default() };
    for (signal, reading) in [
        (Signal::Drops, Reading { drops: 1, ..calm }),
        (Signal::Marks, Reading { marks: 1, ..calm }),
        (Signal::Queue, Reading { fill: 0.99, ..calm }),
        (Signal::Utilisation, Reading { sent_bytes: 1_250_000, ..calm }),
    ] {
        let mut controller = Controller::new(links("a"), applying());
        let mut after = |readings: &[Reading]| {
            readings.iter().for_each(|reading| controller.observe(Instant::now(), LinkId(0), *reading, []));
            controller.condition(LinkId(0)).congestion
        };
        assert_eq!(after(&[calm, calm, reading]), None);
        assert_eq!(after(&[reading, reading]), Some(signal));
        assert_eq!(after(&[calm; 3]), None);
    }
}

#[test]
fn traffic_returns_when_there_has_been_room_for_the_hold_time_and_not_before() {
    let mut router = Router::applying("a b");
    router.offer(200, &TWO_PREFIXES);
    router.offer(20_000, &[(1, 0.45, 1), (2, 0.4, 1)]);
    router.offer(900, &[(1, 0.3, 1), (2, 0.4, 1)]);
    assert_eq!(router.changes, 1);
    router.offer(500, &[(1, 0.3, 1), (2, 0.4, 1)]);
    assert!(router.deflected().is_empty());
    router.offer(40, &TWO_PREFIXES);
    assert_eq!(router.deflected(), ["10.2.0.0/16 b:64"]);
}

#[test]
fn a_share_returns_in_part() {
    let mut router = Router::applying("a b");
    router.offer(500, &[(1, 1.6, 64)]);
    router.offer(3000, &[(1, 0.9, 64)]);
    assert!((0.7..0.77).contains(&router.loads[0]), "{:?}", router.loads);
}

#[test]
fn load_that_comes_and_goes_is_not_followed() {
    let mut router = Router::applying("a b");
    for _ in 0..20 {
        router.offer(500, &TWO_PREFIXES);
        router.offer(2500, &[(2, 0.4, 1)]);
    }
    assert_eq!(router.changes, 5, "two returns, until the hold time outgrows the lull");
}

#[test]
fn deflected_traffic_leaves_a_link_before_the_links_own() {
    let mut router = Router::applying("a b c");
    router.offer(2000, &TWO_PREFIXES);
    router.offer(1000, &[(1, 0.7, 1), (2, 0.4, 1), (200, 0.35, 1), (201, 0.35, 1)]);
    assert_eq!(router.deflected(), ["10.2.0.0/16 c:64"]);
}

#[test]
fn a_prefix_that_others_hear_of_goes_only_to_a_customer() {
    let mut router = Router::applying("a b c");
    router.table.audience = Audience::Anyone;
    router.offer(500, &TWO_PREFIXES);
    assert!(router.deflected().is_empty());
    router.table.paths[2].1 = Toward::Customer;
    router.offer(500, &TWO_PREFIXES);
    assert_eq!(router.deflected(), ["10.2.0.0/16 c:64"]);
    router.table.paths[2].1 = Toward::Other;
    router.controller.paths_changed(prefix(2), &router.table);
    router.collect();
    assert!(router.deflected().is_empty());
}

#[test]
fn advice_does_not_grow_while_nothing_follows_it() {
    let mut router = Router::new(links("a b"), Settings::default());
    let offers: Vec<Offer> = (0..11).map(|number| (number, 0.1, 1)).collect();
    let mut advised = Vec::new();
    for _ in 0..500 {
        router.offer(10, &offers);
        advised.extend(Some(std::mem::take(&mut router.steering).len()).filter(|&count| count > 0));
    }
    assert_eq!(advised, [3; 5]);
}

#[test]
fn the_number_of_prefixes_is_bounded_and_a_reload_keeps_what_it_can() {
    let settings = Settings { max_prefixes: 2, ..applying() };
    let mut router = Router::new(links("a b"), settings.clone());
    router.offer(1000, &(0..60).map(|number| (number, 0.02, 1)).collect::<Vec<_>>());
    let before = router.deflected();
    assert_eq!(before.len(), 2);
    for (names, expected) in [("c b a", before), ("a c", Vec::new())] {
        router.controller.reconfigure(links(names), settings.clone());
        router.collect();
        assert_eq!(router.deflected(), expected);
    }
}

#[test]
fn on_an_as_graph_deflection_helps_and_loops_only_without_the_valley_free_rule() {
    let workload = Workload::new(&AsGraph::generate(1, 600), 400, 1);
    let [none, half, all] = [0.0, 0.5, 1.0].map(|deployment| workload.run(150.0, deployment, Rule::Kept));
    assert_eq!([none.looped_flows, half.looped_flows, all.looped_flows], [0; 3]);
    assert!(none.mean < half.mean && half.mean < all.mean, "{none:?} {half:?} {all:?}");
    assert!(none.above_half_capacity < all.above_half_capacity && all.at_most_two_changes > 0.5, "{all:?}");
    assert!(workload.run(150.0, 1.0, Rule::Broken).looped_flows > 0);
}
