//! Puts the same load through Weir and its peers, and compares what it cost them.

mod contender;
mod load;
mod receiver;
mod run;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, value_parser};

use crate::contender::Contender;
use crate::load::{Load, MOST_PREFIXES};
use crate::run::{Measurement, Prepared};

/// Measures how fast, and in how much memory, BGP daemons take in full tables and pass the best paths on
#[derive(Parser)]
struct Options {
    /// Prefixes that each feeder sends
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..=i64::from(MOST_PREFIXES)))]
    prefixes: u32,
    /// Peers that send the table
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u8).range(1..=100))]
    feeders: u8,
    /// Peers that check the best paths
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=150))]
    receivers: u8,
    /// Runs of each daemon, of which the medians are shown
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// The daemons; the others are compared with the first
    #[arg(long, value_delimiter = ',', default_value = "weir,bird")]
    daemons: Vec<Contender>,
}

fn main() -> ExitCode {
    if let Err(error) = compare(&Options::parse()) {
        eprintln!("weir-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Seconds, seconds of processor time, and megabytes.
fn figures(run: &Measurement) -> [f64; 3] {
    [run.time.as_secs_f64(), run.usage.cpu.as_secs_f64(), run.usage.peak_bytes as f64 / 1e6]
}

fn medians(runs: &[[f64; 3]]) -> [f64; 3] {
    std::array::from_fn(|column| {
        let mut values: Vec<_> = runs.iter().map(|run| run[column]).collect();
        values.sort_by(f64::total_cmp);
        f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
    })
}

fn compare(options: &Options) -> Result<()> {
    let Options { prefixes, feeders, receivers, runs, ref daemons } = *options;
    let prepared = Prepared::new(Load { prefixes, feeders, receivers });
    let sets = prepared.load.origins();
    println!(
        "Feeders: {feeders}, each with {prefixes} prefixes in about {sets} attribute sets. Receivers: {receivers}."
    );

    let mut results = vec![Vec::new(); daemons.len()];
    // In turn, so that a slow minute of the machine falls on all alike.
    for round in 1..=runs {
        for (daemon, results) in daemons.iter().zip(&mut results) {
            let [time, cpu, memory] = figures(&prepared.run(*daemon).context(daemon.name())?);
            eprintln!("run {round} of {runs}: {} took {time:.2} s, {cpu:.2} s of CPU, {memory:.0} MB", daemon.name());
            results.push([time, cpu, memory]);
        }
    }

    println!("Every receiver ended with the best path for every prefix.\n");
    println!("{:<12}{:>10}{:>10}{:>14}", "", "Time", "CPU", "Peak memory");
    let rows: Vec<_> = daemons.iter().zip(&results).map(|(daemon, runs)| (daemon.name(), medians(runs))).collect();
    for (name, [time, cpu, memory]) in &rows {
        println!("{name:<12}{time:>8.2} s{cpu:>8.2} s{memory:>11.0} MB");
    }
    let (first, base) = rows[0];
    for (name, other) in &rows[1..] {
        let [time, cpu, memory] = std::array::from_fn(|column| other[column] / base[column]);
        println!("{:<12}{time:>8.2} x{cpu:>8.2} x{memory:>12.2} x", format!("{name} / {first}"));
    }
    Ok(())
}
