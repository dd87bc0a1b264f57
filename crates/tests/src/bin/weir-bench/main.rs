//! Puts the same loads through Weir and its peers, and compares what they cost them.

mod contender;
mod limits;
mod load;
mod real;
mod receiver;
mod report;
mod soak;
mod stage;
mod table;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum, value_parser};

use crate::contender::Contender;
use crate::load::{Kind, Load};
use crate::report::Row;
use crate::stage::{Figures, Stage};

/// Measures how fast, and in how much memory, BGP daemons take in full tables and pass the best paths on
#[derive(Parser)]
struct Options {
    /// The size of the table
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(10_000..=i64::from(table::MOST_PREFIXES)))]
    prefixes: u32,
    /// The loads [default: all]
    #[arg(long, value_delimiter = ',')]
    loads: Vec<Kind>,
    /// Of weir, bird, frr and openbgpd, or bird3=PROGRAM and rustybgp=PROGRAM; the first is compared with the others
    /// [default: all that are installed]
    #[arg(long, value_delimiter = ',')]
    daemons: Vec<Contender>,
    /// Runs of each daemon, of which the medians are shown
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// Seconds after which a daemon has failed a phase
    #[arg(long, default_value_t = 300)]
    patience: u64,
    /// The directory of public data, which two of the loads need [default: WEIR_TEST_DATA]
    #[arg(long)]
    data: Option<PathBuf>,
    /// Write the results as an SVG chart too
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Instead, measure how Weir alone scales to ten times the size, and how it answers under load
    #[arg(long, conflicts_with_all = ["loads", "daemons", "chart"])]
    limits: bool,
    /// Instead, keep Weir under churn and flaps for so many minutes, and check its memory and the kernel
    #[arg(long, value_name = "MINUTES", conflicts_with_all = ["loads", "daemons", "chart", "limits"])]
    soak: Option<u32>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let (prefixes, runs, patience) = (options.prefixes, options.runs, Duration::from_secs(options.patience));
    let result = match options.soak {
        Some(minutes) => soak::run(prefixes, Duration::from_secs(60) * minutes, patience),
        None if options.limits => limits::Limits { prefixes, runs, patience }.measure(),
        None => compare(options),
    };
    if let Err(error) = result {
        eprintln!("weir-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn compare(mut options: Options) -> Result<()> {
    if options.daemons.is_empty() {
        options.daemons = ["weir", "bird", "frr", "openbgpd"].iter().filter_map(|name| name.parse().ok()).collect();
    }
    let (data, mut rows) = (options.data.take().or(std::env::var_os("WEIR_TEST_DATA").map(PathBuf::from)), Vec::new());
    for &kind in if options.loads.is_empty() { Kind::value_variants() } else { &options.loads } {
        match Load::new(kind, options.prefixes, data.as_deref()) {
            Ok(load) => rows.extend(measure(&load, &options).into_iter().inspect(Row::print)),
            Err(cause) => println!("\nSkipped {}: {cause:#}", kind.to_possible_value().unwrap_or_default().get_name()),
        }
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, report::chart(&rows)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let failed = rows.iter().find_map(|row| Some((row.phase, row.results[0].1.as_ref().err()?)));
    failed.map_or(Ok(()), |(phase, cause)| Err(anyhow::anyhow!("{phase}: {cause}")))
}

fn measure(load: &Load, options: &Options) -> Vec<Row> {
    // By daemon and phase, the runs so far. A daemon that fails is not run again.
    let mut results: Vec<Vec<Result<Vec<Figures>, String>>> =
        vec![vec![Ok(Vec::new()); load.phases.len()]; options.daemons.len()];
    // In turn, so that a slow minute of the machine falls on all alike.
    for _ in 0..options.runs {
        for (daemon, phases) in options.daemons.iter().zip(&mut results).filter(|(_, phases)| phases[0].is_ok()) {
            let mut stage = Stage::new(load, daemon, 0, Duration::from_secs(options.patience));
            for (phase, runs) in load.phases.iter().zip(phases) {
                let outcome = stage
                    .as_mut()
                    .map_err(|cause| format!("{cause:#}"))
                    .and_then(|it| it.run(phase).map_err(|cause| format!("{cause:#}")));
                eprintln!("{}, {}: {outcome:.2?}", phase.name, daemon.name());
                match outcome {
                    Ok(figures) => runs.iter_mut().for_each(|runs| runs.push(figures)),
                    Err(cause) => {
                        *runs = Err(cause.lines().next().unwrap_or_default().to_owned());
                        stage = Err(anyhow::anyhow!("it failed the phase before"));
                    }
                }
            }
        }
    }
    let row = |(index, phase): (usize, &load::Phase)| {
        let result = |phases: &Vec<Result<Vec<Figures>, String>>| {
            phases[index].as_deref().map(report::medians).map_err(Clone::clone)
        };
        Row {
            phase: phase.name,
            results: options.daemons.iter().map(Contender::name).zip(results.iter().map(result)).collect(),
        }
    };
    load.phases.iter().enumerate().map(row).collect()
}
