use std::time::Duration;

use te::hop_by_hop::{Controller, Message, NextHop, NextHops, Probe, Sample, Settings, Step};

use super::{id, index};

const OWN: usize = 0;
const UPSTREAM: usize = 8;
const DESTINATION: usize = 9;

fn next_hops(vias: &[usize]) -> NextHops {
    let hop = |&via: &usize| NextHop { via: id(via), delay: Duration::from_millis(via as u64) };
    NextHops::from([(id(DESTINATION), vias.iter().map(hop).collect())])
}

/// A router whose neighbors 1, 2 and 3 answer its probes.
struct Bench {
    router: Controller,
    /// The loss on the link to each, and the price beyond it.
    loss: [f64; 4],
    beyond: [f64; 4],
    utilisation: f64,
    traffic: f64,
    probes: [usize; 4],
    complaints: usize,
}

impl Bench {
    fn new(vias: &[usize], settings: Settings) -> Self {
        let mut router = Controller::new(id(OWN), settings);
        router.set_next_hops(&next_hops(vias));
        Self { router, loss: [0.0; 4], beyond: [0.0; 4], utilisation: 0.5, traffic: 1.0, probes: [0; 4], complaints: 0 }
    }

    fn run(&mut self, intervals: usize) {
        for _ in 0..intervals {
            let sample =
                |via: usize| Sample { packets: 1e3, congested: 1e3 * self.loss[via], utilisation: self.utilisation };
            self.router.measure([1, 2, 3].map(|via| (id(via), sample(via))));
            self.router.carried(id(DESTINATION), Some(id(UPSTREAM)), self.traffic);
            for (to, message) in self.router.tick() {
                if let Message::Request(probe) = message {
                    self.probes[index(to)] += 1;
                    self.router.receive(to, Message::Reply(Probe { price: self.beyond[index(to)], ..probe }));
                } else {
                    assert_eq!((index(to), message), (UPSTREAM, Message::Congested(id(DESTINATION))));
                    self.complaints += 1;
                }
            }
        }
    }

    fn buckets(&self, from: usize) -> Vec<(usize, u16)> {
        let weights = self.router.weights(id(DESTINATION), Some(id(from)));
        weights.into_iter().map(|(via, weight)| (index(via), weight)).collect()
    }
}

fn papers_step() -> Settings {
    Settings { step: Step::Fixed(0.001), ..Settings::default() }
}

#[test]
fn probes_need_congestion_and_traffic_and_are_rare_on_idle_hops() {
    let mut bench = Bench::new(&[1, 2, 3], papers_step());
    bench.run(100);
    (bench.loss[1], bench.traffic) = (0.01, 0.0);
    bench.run(100);
    assert_eq!(bench.probes, [0; 4]);
    bench.traffic = 1.0;
    bench.run(100);
    assert_eq!(bench.probes, [0, 100, 100, 2]);
}

#[test]
fn the_papers_step_takes_200_seconds_and_the_adaptive_one_twelve() {
    for (settings, half_way, done) in [(papers_step(), 501, 1001), (Settings::default(), 34, 60)] {
        let mut bench = Bench::new(&[1, 2], settings);
        bench.loss[1] = 0.01;
        bench.run(half_way);
        assert!((30..=60).contains(&bench.buckets(UPSTREAM)[0].1), "{:?}", bench.buckets(UPSTREAM));
        bench.run(done - half_way);
        assert_eq!(bench.buckets(UPSTREAM), [(1, 0), (2, 120)]);
        bench.loss[1] = 0.0;
        bench.run(done + 100);
        assert_eq!(bench.buckets(UPSTREAM), [(1, 120), (2, 0)]);
    }
}

#[test]
fn congestion_further_on_is_left_alone_until_the_neighbor_complains() {
    let mut bench = Bench::new(&[1, 2], Settings::default());
    bench.beyond[1] = 0.01;
    bench.run(50);
    assert_eq!(bench.buckets(UPSTREAM), [(1, 120), (2, 0)]);
    bench.router.receive(id(1), Message::Congested(id(DESTINATION)));
    bench.run(20);
    let spilled = bench.buckets(UPSTREAM);
    bench.run(50);
    assert!(spilled[1].1 > 0 && bench.buckets(UPSTREAM) == spilled, "{spilled:?}");
}

#[test]
fn only_a_router_without_a_better_hop_complains() {
    for (vias, beyond, complaints) in [(&[1][..], 0.0, 20), (&[1, 2], 0.0, 0), (&[1, 2], 0.02, 10)] {
        let mut bench = Bench::new(vias, Settings::default());
        (bench.loss[1], bench.beyond[2]) = (0.01, beyond);
        bench.run(20);
        assert_eq!(bench.complaints, complaints, "{vias:?} {beyond}");
    }
}

#[test]
fn headroom_moves_traffic_before_anything_is_lost() {
    let price = |utilisation| {
        let mut bench = Bench::new(&[1, 2], Settings { headroom: Some(0.2), ..Settings::default() });
        bench.utilisation = utilisation;
        bench.run(10);
        (bench.router.link_price(id(1)) * 100.0).round()
    };
    assert_eq!([0.5, 0.8, 0.9, 1.0].map(price), [0.0, 0.0, 25.0, 100.0]);
}

#[test]
fn a_lost_hop_is_left_at_once_and_nothing_goes_back() {
    let mut bench = Bench::new(&[1, 2, 3], Settings::default());
    assert_eq!(bench.buckets(1), [(2, 120), (3, 0)]);
    bench.router.set_next_hops(&next_hops(&[2, 3]));
    assert_eq!((bench.buckets(UPSTREAM), bench.buckets(2)), (vec![(2, 120), (3, 0)], vec![(3, 120)]));
}

#[test]
fn a_shorter_hop_that_appears_takes_over_gradually_or_without_traffic_at_once() {
    for (traffic, at_first) in [(0.0, 120), (1.0, 0)] {
        let mut bench = Bench::new(&[2], Settings::default());
        bench.traffic = traffic;
        bench.run(1);
        bench.router.set_next_hops(&next_hops(&[1, 2]));
        assert_eq!(bench.buckets(UPSTREAM)[0], (1, at_first));
        bench.run(100);
        assert_eq!(bench.buckets(UPSTREAM)[0], (1, 120));
    }
}

#[test]
fn a_probe_takes_the_primary_hop_gathers_its_price_and_retraces_its_path() {
    let mut bench = Bench::new(&[1, 2], Settings::default());
    bench.loss = [0.0, 0.5, 0.125, 0.0];
    bench.run(100);
    let probe = |path: &[usize], price| Probe {
        destination: id(DESTINATION),
        path: path.iter().map(|&r| id(r)).collect(),
        price,
    };
    let mut receive = |from, message| bench.router.receive(id(from), message);
    let onward = receive(UPSTREAM, Message::Request(probe(&[UPSTREAM], 1.0)));
    assert_eq!(onward, Some((id(2), Message::Request(probe(&[UPSTREAM, OWN], 1.125)))));
    let back = receive(2, Message::Reply(probe(&[UPSTREAM, OWN], 3.0)));
    assert_eq!(back, Some((id(UPSTREAM), Message::Reply(probe(&[UPSTREAM], 3.0)))));
    assert_eq!(receive(2, Message::Request(probe(&[OWN, 2], 0.0))), None);
    assert_eq!(receive(2, Message::Reply(probe(&[], 0.0))), None);
}
