//! The figures of virtual peering: `cargo bench -p te --bench inbound -- [STUBS [AS-RELATIONSHIP-FILE]]`.
//!
//! Without a file the graph is generated.

#[path = "../tests/te/as_graph.rs"]
mod as_graph;
#[path = "../tests/te/stubs.rs"]
mod stubs;

use as_graph::AsGraph;
use cpu_time::ThreadTime;
use stubs::{Volumes, stubs};
use te::virtual_peering::{Choice, Goal, Source, choose, evolve, lower_bound};

/// The paper's traffic: 942 sources send 95%, or 3,000 in its unfavourable case.
const PAPER: Volumes = Volumes::Ranked { shape: 0.5, heavy: 942.0 };
const OTHERS: [Volumes; 2] = [Volumes::Ranked { shape: 0.25, heavy: 3000.0 }, Volumes::Drawn { shape: 0.5 }];

struct Outcome {
    before: f64,
    after: f64,
    tunnels: usize,
    bound: usize,
    seconds: f64,
    /// The tunnels of the paper's algorithm, where it ran and reached the tolerance.
    papers: Option<usize>,
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let count = arguments.first().map_or(100, |count| count.parse().expect("the first argument is a number of stubs"));
    let graph = arguments.get(1).map_or_else(|| AsGraph::generate(1, 17_000), |path| AsGraph::read(path.as_ref()));
    println!("{} ASes. Tunnels are given as median/90th percentile/most.", graph.len());
    table(&graph, count, PAPER, true);
    OTHERS.into_iter().for_each(|volumes| drop(table(&graph, count, volumes, false)));
}

fn table(graph: &AsGraph, count: usize, volumes: Volumes, baseline: bool) -> Vec<Vec<Outcome>> {
    println!(
        "\n{volumes:?}\nproviders stubs  over 1.2  worst after  slowest         Weir  at bound  within 1        paper  fewer"
    );
    let row = |providers| {
        let run = |(links, sources): (_, Vec<_>)| measure(&links, &sources, baseline);
        let outcomes: Vec<Outcome> = stubs(graph, providers, volumes).take(count).map(run).collect();
        let number = |holds: fn(&Outcome) -> bool| outcomes.iter().filter(|outcome| holds(outcome)).count();
        let share = |holds| 100.0 * number(holds) as f64 / outcomes.len() as f64;
        let most = |value: fn(&Outcome) -> f64| outcomes.iter().map(value).fold(0.0, f64::max);
        println!(
            "{providers:>9} {:>5} {:>8.0}% {:>12.4} {:>6.0}ms {:>12} {:>8.1}% {:>8.1}% {:>12} {:>6}",
            outcomes.len(),
            share(|outcome| outcome.before > 1.2),
            most(|outcome| outcome.after),
            most(|outcome| outcome.seconds) * 1e3,
            spread(outcomes.iter().map(|outcome| outcome.tunnels).collect()),
            share(|outcome| outcome.tunnels == outcome.bound),
            share(|outcome| outcome.tunnels <= outcome.bound + 1),
            spread(outcomes.iter().filter_map(|outcome| outcome.papers).collect()),
            number(|outcome| outcome.papers.is_some_and(|papers| papers < outcome.tunnels)),
        );
        outcomes
    };
    (2..=6).map(row).collect()
}

fn measure(links: &te::Links, sources: &[Source], baseline: bool) -> Outcome {
    let (goal, start) = (Goal::default(), ThreadTime::now());
    let (ours, seconds) = (choose(links, sources, &goal), start.elapsed().as_secs_f64());
    let papers = baseline.then(|| evolve(links, sources, goal.tolerance, 1));
    Outcome {
        before: Choice::native(links, sources).imbalance,
        after: ours.imbalance,
        tunnels: ours.count(),
        bound: lower_bound(links, sources, &goal).expect("every source can move"),
        seconds,
        papers: papers.filter(|papers| papers.imbalance <= 1.0 + goal.tolerance).map(|papers| papers.count()),
    }
}

fn spread(mut counts: Vec<usize>) -> String {
    counts.sort_unstable();
    let at = |percent: usize| counts[(counts.len() * percent).div_ceil(100) - 1];
    if counts.is_empty() { "-".to_owned() } else { format!("{}/{}/{}", at(50), at(90), at(100)) }
}
