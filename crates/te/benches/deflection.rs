//! Deflection on an AS graph: `cargo bench -p te --bench deflection -- [KEY=VALUE]...`, with the keys `graph` (a file
//! of CAIDA's AS relationships; without it one is generated), `ases`, `flows`, `seed`, and `flows-per-second`,
//! which takes a list with commas.

#[path = "../tests/te/as_graph.rs"]
mod as_graph;
#[path = "../tests/te/internet.rs"]
mod internet;

use std::collections::HashMap;
use std::error::Error;
use std::process::ExitCode;

use as_graph::AsGraph;
use internet::{Rule, Workload};

fn main() -> ExitCode {
    simulate().inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn simulate() -> Result<(), Box<dyn Error>> {
    let mut numbers = HashMap::from([("ases", 10_000), ("flows", 3000), ("seed", 1)]);
    let (mut file, mut rates) = (None, vec![300, 1000, 3000]);
    let positive =
        |text: &str| text.parse().ok().filter(|&n: &usize| n > 0).ok_or(format!("{text:?} is no number above 0"));
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        let (key, value) = argument.split_once('=').unwrap_or_default();
        match numbers.get_mut(key) {
            Some(number) => *number = positive(value)?,
            None if key == "flows-per-second" => rates = value.split(',').map(positive).collect::<Result<_, _>>()?,
            None if key == "graph" => file = Some(value.to_owned()),
            None => return Err(format!("{argument}: use graph=, ases=, flows=, flows-per-second= or seed=").into()),
        }
    }
    let (seed, flows) = (numbers["seed"] as u64, numbers["flows"]);
    let graph = match &file {
        Some(file) => AsGraph::read(file.as_ref()),
        None => AsGraph::generate(seed, numbers["ases"]),
    };
    if graph.len() < 100 {
        return Err("the graph needs at least 100 ASes".into());
    }
    println!("{} ASes, {flows} flows of 1 MB, links of 10 Mbit/s", graph.len());
    let workload = Workload::new(&graph, flows, seed);
    for rate in rates {
        println!(
            "\n{:<24}  Above 5 Mbit/s        Mean  At most two changes  Looped flows",
            format!("{rate} flows a second")
        );
        for (deployment, rule) in [(0.0, Rule::Kept), (0.5, Rule::Kept), (1.0, Rule::Kept), (1.0, Rule::Broken)] {
            let outcome = workload.run(rate as f64, deployment, rule);
            let name =
                format!("{}% {}", deployment * 100.0, if rule == Rule::Kept { "deployed" } else { "with valleys" });
            let (above, steady) = (outcome.above_half_capacity * 100.0, outcome.at_most_two_changes * 100.0);
            println!("{name:<24}{above:>15.1}%{:>12}{steady:>20.1}%{:>14}", outcome.mean, outcome.looped_flows);
        }
    }
    Ok(())
}
