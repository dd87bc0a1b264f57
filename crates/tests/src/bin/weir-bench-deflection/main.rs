//! The figures of deflection, from real packets through real daemons.

mod dumbbell;
mod reaction;
mod router;
mod testbed;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, ValueEnum, value_parser};

/// Measures deflection in the paper's testbed and dumbbell, and how soon and how cheaply it senses
#[derive(Parser)]
struct Options {
    /// What to measure; by default everything
    sections: Vec<Section>,
    /// The size of the table under which the reaction and the idle cost are measured
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(..=4_000_000))]
    prefixes: u32,
    /// Of the dumbbell's arrival times
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    Testbed,
    Dumbbell,
    Reaction,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let wanted = if options.sections.is_empty() { Section::value_variants() } else { &options.sections };
    let outcome: Result<()> = wanted.iter().try_for_each(|section| match section {
        Section::Testbed => testbed::run(),
        Section::Dumbbell => dumbbell::run(options.seed),
        Section::Reaction => reaction::run(options.prefixes),
    });
    outcome
        .inspect_err(|error| eprintln!("weir-bench-deflection: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
