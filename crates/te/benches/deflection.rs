//! Deflection on an AS graph: `cargo bench -p te --bench deflection -- [KEY=VALUE]...`, with the keys `graph` (a file
//! of CAIDA's AS relationships; without it one is generated), `ases`, `flows`, `flows-per-second` and `seed`.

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
    let mut numbers = HashMap::from([("ases", 10_000), ("flows", 3000), ("flows-per-second", 300), ("seed", 1)]);
    let mut file = None;
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        let (key, value) = argument.split_once('=').unwrap_or_default();
        match numbers.get_mut(key) {
            Some(number) => {
                *number = value.parse().ok().filter(|&n| n > 0).ok_or(format!("{key} needs a number above 0"))?
            }
            None if key == "graph" => file = Some(value.to_owned()),
            None => return Err(format!("{argument}: use graph=, ases=, flows=, flows-per-second= or seed=").into()),
        }
    }
    let (seed, flows, rate) = (numbers["seed"] as u64, numbers["flows"], numbers["flows-per-second"]);
    let graph = match &file {
        Some(file) => AsGraph::read(file.as_ref()),
        None => AsGraph::generate(seed, numbers["ases"]),
    };
    if graph.len() < 100 {
        return Err("the graph needs at least 100 ASes".into());
    }
    println!("{} ASes, {flows} flows of 1 MB at {rate} a second, links of 10 Mbit/s\n", graph.len());
    let workload = Workload::new(&graph, flows, rate as f64, seed);
    println!(
        "{:<28}{:>14}{:>12}{:>18}{:>14}",
        "Deployment", "Above 5 Mbps", "Mean", "Two changes or less", "Looped flows"
    );
    for (deployment, rule) in [(0.0, Rule::Kept), (0.5, Rule::Kept), (1.0, Rule::Kept), (1.0, Rule::Broken)] {
        let outcome = workload.run(deployment, rule);
        let name = format!("{}%{}", deployment * 100.0, if rule == Rule::Kept { "" } else { ", not valley-free" });
        let (above, steady) = (outcome.above_half_capacity * 100.0, outcome.at_most_two_changes * 100.0);
        println!("{name:<28}{above:>13.1}%{:>12}{steady:>17.1}%{:>14}", outcome.mean, outcome.looped_flows);
    }
    Ok(())
}
