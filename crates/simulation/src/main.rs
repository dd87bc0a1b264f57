//! Runs many seeds, on all cores.

use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use clap::Parser;
use simulation::{Fault, Tally};

/// Simulates networks of Weir's cores, and checks each once it is quiet
#[derive(Parser)]
struct Options {
    /// How many seeds; a single one is narrated
    #[arg(long, default_value_t = 100_000)]
    seeds: u64,
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// Plant this fault
    #[arg(long)]
    fault: Option<Fault>,
}

fn main() -> ExitCode {
    let Options { seeds, first, fault } = Options::parse();
    let (next, failed, total) = (AtomicU64::new(0), AtomicU64::new(0), Mutex::new(Tally::default()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|it| *it < seeds) {
            match simulation::run(first + seed, fault, seeds == 1) {
                Ok(tally) => *total.lock().expect("no thread panics with it") += tally,
                Err(violation) => {
                    println!("seed {}: {:?}: {}", first + seed, violation.check, violation.detail);
                    failed.fetch_add(1, Ordering::Relaxed);
                }
            }
            if (seed + 1) % 10_000 == 0 {
                eprintln!("{} of {seeds}", seed + 1);
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    let failed = failed.into_inner();
    println!("{failed} of {seeds} seeds failed. The others: {:?}", total.into_inner().unwrap_or_default());
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
