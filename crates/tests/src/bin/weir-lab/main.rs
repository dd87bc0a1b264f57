//! The lab runner's command line.

mod demo;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use weir_lab::{Lab, Namespaces, Topology};

/// Runs containerlab topologies as network namespaces
#[derive(Parser)]
enum Command {
    /// Run a lab until Ctrl-C
    Up {
        /// A containerlab file
        topology: PathBuf,
    },
    /// Run a command, or a shell, in a node of a running lab
    Exec {
        /// The `name` in the lab's file
        lab: String,
        node: String,
        #[arg(trailing_var_arg = true, default_value = "bash")]
        command: Vec<String>,
    },
    /// Show Weir at work between a BIRD and an FRR provider
    Demo {
        #[arg(default_value = "labs/demo/demo.clab.yml")]
        topology: PathBuf,
    },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Up { topology } => up(&topology),
        Command::Exec { lab, node, command } => exec(&lab, &node, &command),
        Command::Demo { topology } => demo::run(&topology),
    };
    match outcome {
        Err(error) => {
            eprintln!("weir-lab: {error:#}");
            ExitCode::FAILURE
        }
        Ok(()) => ExitCode::SUCCESS,
    }
}

fn up(file: &Path) -> Result<()> {
    let topology = Topology::load(file)?;
    let name = topology.name.clone();
    ensure!(topology.nodes().all(|node| Namespaces::find(&name, node).is_none()), "lab {name} is already running");
    let nodes = topology.nodes().collect::<Vec<_>>().join(", ");
    let lab = Lab::up(topology)?;
    println!("Lab {name} is up, with nodes {nodes}. Ctrl-C removes it.");
    println!("Enter a node from another terminal: {} exec {name} NODE [COMMAND]", env::current_exe()?.display());
    loop {
        lab.check_daemons()?;
        thread::sleep(Duration::from_secs(1));
    }
}

fn exec(lab: &str, node: &str, words: &[String]) -> Result<()> {
    let namespaces = Namespaces::find(lab, node)
        .with_context(|| format!("no running lab {lab} has a node {node}: start one with `weir-lab up FILE`"))?;
    let terminal = env::var_os("TERM").map(|value| ("TERM", value));
    Err(namespaces.command().args(words).envs(terminal).exec()).context("cannot run nsenter")
}
