//! The figures of virtual peering: `cargo bench -p te --bench inbound -- [STUBS [AS-RELATIONSHIP-FILE]]`.
//!
//! Without a file the graph is generated. The paper's Figures 3 and 4 are drawn as a page in Cargo's `target/tmp`.

#[path = "../tests/te/as_graph.rs"]
mod as_graph;
#[path = "../../bgpd/src/offline/page.rs"]
mod page;
#[path = "../tests/te/stubs.rs"]
mod stubs;

/// What a page needs of the daemon. Every text here is printable already.
mod text {
    pub(crate) use std::convert::identity as printable;
}

use as_graph::AsGraph;
use cpu_time::ThreadTime;
use page::{Axis, Page, Series};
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

const HEADINGS: [&str; 10] = [
    ">Providers",
    ">Stubs",
    ">Over 1.2",
    ">Worst after",
    ">Slowest",
    ">Weir",
    ">At bound",
    ">Within 1",
    ">Paper's",
    ">It wins",
];

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let count = arguments.first().map_or(100, |count| count.parse().expect("the first argument is a number of stubs"));
    let graph = arguments.get(1).map_or_else(|| AsGraph::generate(1, 17_000), |path| AsGraph::read(path.as_ref()));
    let mut page = Page::new("Virtual peerings on an AS graph");
    let legend = format!("{} ASes. Tunnels are given as median/90th percentile/most.", graph.len());
    println!("{legend}");
    page.paragraph(&legend);
    let results = table(&graph, count, PAPER, true, &mut page);
    figure(&mut page, "Figure 3: imbalance under plain BGP", "Imbalance", &results, |outcome| Some(outcome.before))?;
    figure(&mut page, "Figure 4 with Weir's search", "Tunnels", &results, |outcome| Some(outcome.tunnels as f64))?;
    figure(&mut page, "Figure 4 with the paper's algorithm", "Tunnels", &results, |it| Some(it.papers? as f64))?;
    OTHERS.into_iter().for_each(|volumes| drop(table(&graph, count, volumes, false, &mut page)));
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/inbound.html");
    std::fs::write(path, page.finish())?;
    println!("\nThe figures are in {path}");
    Ok(())
}

/// The share of stubs up to each value, a line for each number of providers.
fn figure(
    page: &mut Page,
    heading: &str,
    title: &str,
    results: &[Vec<Outcome>],
    value: fn(&Outcome) -> Option<f64>,
) -> anyhow::Result<()> {
    let line = |(providers, outcomes): (usize, &Vec<Outcome>)| {
        let mut values: Vec<f64> = outcomes.iter().filter_map(value).collect();
        values.sort_by(f64::total_cmp);
        let points =
            values.into_iter().zip(1..).map(|(value, rank)| (value, 100.0 * f64::from(rank) / outcomes.len() as f64));
        Series { name: format!("{providers} providers"), points: points.collect() }
    };
    let values = || results.iter().flatten().filter_map(value);
    let range = values().fold(1.0, f64::min)..values().fold(2.0, f64::max);
    page.heading(heading);
    page.plot(
        &Axis { title, range, label: &|value| format!("{}", (value * 100.0).round() / 100.0) },
        &Axis { title: "Stubs", range: 0.0..100.0, label: &|value| format!("{value:.0}%") },
        &(2..).zip(results).map(line).collect::<Vec<_>>(),
    )
}

fn table(graph: &AsGraph, count: usize, volumes: Volumes, baseline: bool, page: &mut Page) -> Vec<Vec<Outcome>> {
    let print =
        |cells: [&str; 10]| println!("{}", cells.map(|cell| format!("{:>14}", cell.trim_start_matches('>'))).concat());
    println!("\n{volumes:?}");
    print(HEADINGS);
    let (mut results, mut rows) = (Vec::new(), Vec::new());
    for providers in 2..=6 {
        let run = |(links, sources): (_, Vec<_>)| measure(&links, &sources, baseline);
        let outcomes: Vec<Outcome> = stubs(graph, providers, volumes).take(count).map(run).collect();
        let number = |holds: fn(&Outcome) -> bool| outcomes.iter().filter(|outcome| holds(outcome)).count();
        let share = |holds| format!("{:.1}%", 100.0 * number(holds) as f64 / outcomes.len() as f64);
        let most = |value: fn(&Outcome) -> f64| outcomes.iter().map(value).fold(0.0, f64::max);
        let wins = number(|it| it.papers.is_some_and(|papers| papers < it.tunnels || it.after > 1.01));
        let row = [
            providers.to_string(),
            outcomes.len().to_string(),
            share(|outcome| outcome.before > 1.2),
            format!("{:.4}", most(|outcome| outcome.after)),
            format!("{:.0}ms", most(|outcome| outcome.seconds) * 1e3),
            spread(outcomes.iter().map(|outcome| outcome.tunnels).collect()),
            share(|outcome| outcome.tunnels == outcome.bound),
            share(|outcome| outcome.tunnels <= outcome.bound + 1),
            spread(outcomes.iter().filter_map(|outcome| outcome.papers).collect()),
            if baseline { format!("{wins} of {}", number(|outcome| outcome.papers.is_some())) } else { "-".into() },
        ];
        print(row.each_ref().map(String::as_str));
        rows.push(row);
        results.push(outcomes);
    }
    page.heading(&format!("Traffic: {volumes:?}"));
    page.table(HEADINGS, rows);
    results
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
