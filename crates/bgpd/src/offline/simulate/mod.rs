//! `weir te simulate`: hop-by-hop control over a fluid model, beside other ways of routing.

mod gml;
mod outcome;
mod present;
pub(crate) mod zoo;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use outcome::{Outcome, Trial};
use te::hop_by_hop::{Settings, Step};
use zoo::Zoo;

use crate::cli::Output;
use crate::config::hop_by_hop::{parse_headroom, parse_step};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A network of the Internet Topology Zoo, in GML
    #[arg(long, value_name = "FILE")]
    topology: PathBuf,
    /// CSV "source,destination,bps" by the nodes' labels; "inf" takes all it can
    #[arg(long, value_name = "FILE", required_unless_present = "pairs")]
    demands: Option<PathBuf>,
    /// Instead, draw this many random pairs with unbounded demand for each run
    #[arg(long, value_name = "COUNT", conflicts_with = "demands", value_parser = clap::value_parser!(u16).range(1..))]
    pairs: Option<u16>,
    /// With --pairs: the number of runs
    #[arg(long, value_name = "COUNT", default_value_t = 20, conflicts_with = "demands")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The seed that pairs are drawn with
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    seed: u64,
    /// The traffic to move per interval: "adaptive", or a percentage such as the paper's 0.1%
    #[arg(long, value_name = "STEP", default_value = "adaptive", value_parser = parse_step)]
    step: Step,
    /// Price links by their utilisation, to keep this much of each free, such as 10%
    #[arg(long, value_name = "PERCENTAGE", value_parser = parse_headroom)]
    headroom: Option<f64>,
    /// Also write a self-contained page of plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self, output: &mut Output) -> Result<()> {
        let inputs: Vec<&Path> = [self.topology.as_path()].into_iter().chain(self.demands.as_deref()).collect();
        super::spare_inputs(self.report.as_deref(), &inputs)?;
        let zoo = Zoo::read(&self.topology)?;
        zoo.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let settings = Settings { step: self.step, headroom: self.headroom, ..Settings::default() };
        let outcome = if let Some(path) = &self.demands {
            let demands = zoo.demands(path)?;
            ensure!(demands.iter().any(outcome::is_real), "every demand in {} is zero", path.display());
            let _progress = crate::progress::waiting("Simulating");
            Outcome::Given(Trial::run(&zoo, &demands, &settings))
        } else {
            let (mut rng, pairs) = (fastrand::Rng::with_seed(self.seed), self.pairs.unwrap_or(1).into());
            let runs = crate::progress::steps("Simulating", self.runs.into()).wrap_iter(0..self.runs);
            Outcome::of_runs(runs.map(|_| Trial::run(&zoo, &zoo.random_demands(pairs, &mut rng), &settings)))
        };
        if let Some(path) = &self.report {
            crate::files::save(present::page(&outcome, &zoo.warnings)?.as_bytes(), path)?;
        }
        if output.json {
            serde_json::to_writer(&mut output.out, &outcome)?;
            return Ok(writeln!(output.out)?);
        }
        Ok(present::tables(&mut output.out, &outcome)?)
    }
}
