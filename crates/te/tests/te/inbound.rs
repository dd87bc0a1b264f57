//! Choosing virtual peerings: against exhaustive search, the lower bound and the paper's algorithm.

use std::time::Duration;

use bgp_wire::Asn;
use fastrand::Rng;
use te::virtual_peering::{Choice, Goal, Objective, Source, choose, evolve, lower_bound};
use te::{Bps, LinkId, LinkSet, Links};

use crate::as_graph::{AsGraph, Class};
use crate::stubs::{Volumes, links, stubs};

const A: LinkId = LinkId(0);
const B: LinkId = LinkId(1);

fn sources(links: &Links, placed: &[(LinkId, f64)]) -> Vec<Source> {
    let source = |(asn, &(link, rate))| Source::new(Asn(asn), vec![(link, Bps(rate))], links.ids().collect());
    (1..).zip(placed).map(source).collect()
}

fn every_choice(links: &Links, sources: &[Source]) -> Vec<Choice> {
    let mut all = vec![Vec::new()];
    for source in sources {
        let options = || links.ids().filter(|&link| source.targets.contains(link)).map(Some).chain([None]);
        all = all.iter().flat_map(|head| options().map(move |tunnel| [&head[..], &[tunnel]].concat())).collect();
    }
    all.into_iter().map(|tunnels| Choice::of(links, sources, tunnels)).collect()
}

#[test]
fn small_instances_get_the_optimum() {
    let (mut rng, goal, mut balanced) = (Rng::with_seed(1), Goal { tolerance: 0.08, ..Goal::default() }, 0);
    for _ in 0..150 {
        let links = links(&(0..rng.usize(2..=3)).map(|_| f64::from(rng.u32(1..=3))).collect::<Vec<_>>());
        let source = |asn| {
            let mut native: Vec<_> = links.ids().map(|link| (link, Bps(f64::from(rng.u32(1..30).pow(2))))).collect();
            rng.shuffle(&mut native);
            native.truncate(1 + usize::from(rng.u8(..5) == 0));
            Source::new(Asn(asn), native, links.ids().filter(|_| rng.u8(..6) > 0).collect())
        };
        let sources: Vec<Source> = (1..=7).map(source).collect();
        let (all, ours) = (every_choice(&links, &sources), choose(&links, &sources, &goal));
        if let Some(fewest) = all.iter().filter(|each| each.imbalance < 1.08 - 1e-9).map(Choice::count).min() {
            assert!(ours.imbalance <= 1.08 && ours.count() == fewest, "{fewest}: {ours:?} for {sources:?}");
            balanced += 1;
        } else {
            let least = all.iter().map(|each| each.imbalance).fold(f64::MAX, f64::min);
            assert!(ours.imbalance <= least * 1.001 + 0.04, "{least}: {ours:?} for {sources:?}");
        }
    }
    assert!((30..140).contains(&balanced), "{balanced}: both kinds of instance must occur");
}

#[test]
fn a_large_source_goes_one_way_and_a_smaller_one_back() {
    let links = links(&[1.0; 2]);
    let sources = sources(&links, &[&[(A, 30.0), (B, 20.0)][..], &[(A, 1.0); 30], &[(B, 1.0); 20]].concat());
    let choice = choose(&links, &sources, &Goal::default());
    assert_eq!((choice.count(), &choice.tunnels[..2], choice.imbalance), (2, &[Some(B), Some(A)][..], 1.0));
}

#[test]
fn stubs_of_an_as_graph_need_no_more_than_the_papers_algorithm() {
    let (graph, goal) = (AsGraph::generate(1, 3000), Goal::default());
    for providers in 2..=6 {
        for (links, sources) in stubs(&graph, providers, Volumes::Ranked { shape: 0.5, heavy: 300.0 }).take(4) {
            let (ours, papers) = (choose(&links, &sources, &goal), evolve(&links, &sources, goal.tolerance, 1));
            assert!(ours.imbalance <= 1.01 && papers.imbalance <= 1.01, "{} {}", ours.imbalance, papers.imbalance);
            assert!(ours.count() <= papers.count(), "{} against {}", ours.count(), papers.count());
            assert!(providers > 2 || ours.count() <= lower_bound(&links, &sources, &goal).unwrap() + 1);
        }
    }
}

#[test]
fn seventeen_thousand_sources_meet_the_lower_bound() {
    let (graph, goal) = (AsGraph::generate(2, 17_000), Goal::default());
    for providers in [2, 6] {
        let (links, sources) = stubs(&graph, providers, Volumes::Drawn { shape: 0.5 }).next().unwrap();
        let choice = choose(&links, &sources, &goal);
        assert!(choice.imbalance <= 1.01, "{}", choice.imbalance);
        assert_eq!(Some(choice.count()), lower_bound(&links, &sources, &goal));
    }
}

#[test]
fn routes_in_the_graph_are_valley_free() {
    let path = std::env::temp_dir().join(format!("weir-as-graph-{}", std::process::id()));
    std::fs::write(&path, "# two providers that peer\n1|2|0\n1|3|-1\n2|4|-1\n5\t3\t1\n2|6|0\n").unwrap();
    let routes = AsGraph::read(&path).routes_to(2);
    std::fs::remove_file(path).unwrap();
    let classes: Vec<_> = routes.iter().map(|route| route.map(|route| route.class)).collect();
    let reached = [Class::Customer, Class::Peer, Class::Origin, Class::Provider, Class::Customer].map(Some);
    assert_eq!((&classes[..5], classes[5]), (&reached[..], None), "AS 6 is two peerings away");
}

#[test]
fn tunnels_stay_while_they_serve_and_go_when_they_do_not() {
    let links = links(&[1.0; 2]);
    let mut sources = sources(&links, &[(A, 10.0), (A, 5.0), (A, 5.0), (B, 0.0)]);
    assert_eq!(choose(&links, &sources, &Goal::default()).count(), 1);
    (sources[1].tunnel, sources[2].tunnel) = (Some(B), Some(B));
    assert_eq!(choose(&links, &sources, &Goal::default()).tunnels, [None, Some(B), Some(B), None]);
    sources[3].native[0].1 = Bps(10.0);
    assert_eq!(choose(&links, &sources, &Goal::default()).tunnels, [None, None, Some(B), None]);
    sources[2].targets = LinkSet::default();
    assert_eq!(choose(&links, &sources, &Goal::default()).tunnels, [None, Some(B), None, None]);
}

#[test]
fn the_cap_on_peerings_holds() {
    let links = links(&[1.0; 2]);
    let choice = choose(&links, &sources(&links, &[(A, 1.0); 20]), &Goal { max_peerings: 4, ..Goal::default() });
    assert_eq!((choice.count(), choice.imbalance), (4, 1.6));
}

#[test]
fn latency_comes_second_to_balance_and_respects_capacity() {
    let links = links(&[25.0; 2]);
    let mut sources = sources(&links, &[(A, 10.0), (A, 10.0), (B, 10.0), (B, 10.0)]);
    for (source, times) in sources.iter_mut().zip([[50, 20], [30, 28], [25, 22], [90, 20]]) {
        source.latency = [A, B].into_iter().zip(times.map(Duration::from_millis)).collect();
    }
    let goal = |objectives: &[Objective]| Goal { objectives: objectives.to_vec(), ..Goal::default() };
    let both = choose(&links, &sources, &goal(&[Objective::Balance, Objective::Latency]));
    assert_eq!((both.tunnels, both.imbalance), (vec![Some(B), None, Some(A), None], 1.0));
    assert_eq!(choose(&links, &sources, &goal(&[Objective::Latency])).count(), 0, "B has no room");
    assert_eq!(choose(&links, &sources[..3], &goal(&[Objective::Latency])).tunnels, [Some(B), None, None]);
}
