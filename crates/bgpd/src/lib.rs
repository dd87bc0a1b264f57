//! `weir`: the daemon, and the commands that talk to it.
//!
//! This is a program. It is built as a library only so that the fuzz targets can reach its parsers.

mod api;
mod cli;
mod config;
mod daemon;
mod engine;
mod events;
mod exits;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod log;
mod memory;
mod mrt;
mod net;
mod offline;
mod privileges;
mod progress;
mod state;
mod table;
mod text;

use std::io;
use std::process::ExitCode;

use clap::Parser;

pub fn main() -> ExitCode {
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has what it wanted, as in `weir show routes | head`.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {}", text::printable_lines(&format!("{error:#}"), ""));
            ExitCode::FAILURE
        }
    }
}
