//! `weir`: the daemon, and the commands that talk to it.

mod api;
mod cli;
mod config;
mod daemon;
mod engine;
mod exits;
mod memory;
mod mrt;
mod net;
mod offline;
mod state;
mod text;

use std::io;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has what it wanted, as in `weir show routes | head`.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
