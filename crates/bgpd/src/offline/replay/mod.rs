//! `weir te replay`: what `[te.egress]` would have done with recorded traffic.

mod input;
mod json;
mod report;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use input::{Routes, Traffic};
use te::egress::{Replay, Settings, Totals};
use te::{Links, UnixTime};

use crate::cli::Output;
use crate::config::{self, Config};
use crate::table::Table;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration file, for its links and [te.egress]
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    /// An MRT dump, or CSV "prefix,link" with each prefix's rows in BGP's order of preference
    #[arg(long, value_name = "FILE")]
    routes: PathBuf,
    /// CSV "time,prefix,bytes"; a time is Unix seconds or ISO 8601
    #[arg(long, value_name = "FILE")]
    traffic: PathBuf,
    /// The seed of the search
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    seed: u64,
    /// Also write a self-contained page of plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// A finished replay, with all that is needed to show it.
struct Run {
    links: Links,
    settings: Settings,
    routes: Routes,
    replay: Replay,
    unrouted_bytes: u64,
    warnings: Vec<String>,
}

impl Args {
    pub(crate) fn run(self, output: &mut Output) -> Result<()> {
        super::spare_inputs(self.report.as_deref(), &[&self.config, &self.routes, &self.traffic])?;
        let config = Config::load(&self.config)?;
        let links = config.te.links.model.clone();
        ensure!(!links.is_empty(), "{} has no [[link]] to steer traffic onto", self.config.display());
        let configured = config.te.egress.as_ref().map(|egress| egress.settings.clone());
        let mut settings = Settings { seed: self.seed, ..configured.unwrap_or_default() };
        let mut warnings = Vec::new();
        let routes = Routes::read(&self.routes, &config, &mut warnings)?;
        let traffic = Traffic::read(&self.traffic, &routes, settings.interval, &mut warnings)?;
        warnings.iter().for_each(|warning| eprintln!("warning: {}", crate::text::printable(warning)));
        settings.interval = traffic.interval;

        let progress = crate::progress::waiting(&format!("Replaying {} intervals", traffic.intervals.len()));
        let replay = te::egress::replay(&links, &settings, |prefix| routes.paths(prefix), &traffic.intervals);
        drop(progress);
        let run = Run { links, settings, routes, replay, unrouted_bytes: traffic.unrouted_bytes, warnings };
        if let Some(path) = &self.report {
            crate::files::save(report::page(&run)?.as_bytes(), path)?;
        }
        Ok(if output.json { json::write(&mut output.out, &run) } else { run.write_tables(&mut output.out) }?)
    }
}

/// As in 2024-01-31T12:00:00Z.
fn date(time: UnixTime) -> String {
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + std::time::Duration::from_secs(time.0)).to_string()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

impl Run {
    const SUMMARY: [&str; 3] = ["", ">Plain BGP", ">Weir"];

    fn summary(&self) -> Vec<[String; 3]> {
        let summary = &self.replay.summary;
        let both =
            |name: &str, figure: fn(&Totals) -> String| [name.into(), figure(&summary.bgp), figure(&summary.weir)];
        let own = |name: &str, figure: String| [name.into(), String::new(), figure];
        vec![
            both("Mean imbalance", |totals| format!("{:.3}", totals.mean_imbalance)),
            both("Worst imbalance", |totals| format!("{:.3}", totals.max_imbalance)),
            both("Highest utilisation", |totals| percent(totals.max_utilisation)),
            both("Mean load in the worst failure", |totals| percent(totals.mean_worst_failure_utilisation)),
            both("Highest load in a failure", |totals| percent(totals.max_worst_failure_utilisation)),
            both("Overloaded intervals", |totals| totals.overloaded_intervals.to_string()),
            both("Cost by volume", |totals| format!("{:.2}", totals.cost)),
            both("Bill at the 95th percentile", |totals| format!("{:.2}", totals.bill)),
            own("Hindsight bound on the bill", format!("{:.2}", summary.bill_bound)),
            own("Updates per interval", format!("{:.2}", summary.mean_updates)),
            own("Traffic moved per interval", percent(summary.disturbed_share)),
            own("Most prefixes steered", summary.max_steered.to_string()),
        ]
    }

    fn write_tables(&self, out: &mut dyn Write) -> io::Result<()> {
        let fixed = ["Time", ">Imbalance", ">Plain BGP", ">Worst failure", ">Updates", ">Steered"].map(String::from);
        let names = self.links.iter().map(|link| format!(">{}", crate::text::printable(link.name.as_str())));
        let headings: Vec<String> = fixed.into_iter().chain(names).collect();
        let mut table = Table::new(out, &headings.iter().map(String::as_str).collect::<Vec<_>>());
        for interval in &self.replay.intervals {
            let fixed = [
                date(interval.decision.time),
                format!("{:.3}", interval.weir.imbalance),
                format!("{:.3}", interval.bgp.imbalance),
                percent(interval.weir.worst_failure),
                interval.decision.moves.len().to_string(),
                interval.steered.to_string(),
            ];
            table.row(fixed.into_iter().chain(interval.weir.loads.iter().map(ToString::to_string)))?;
        }
        table.finish()?;
        writeln!(out)?;
        let mut table = Table::new(out, &Self::SUMMARY);
        self.summary().into_iter().try_for_each(|row| table.row(row))?;
        table.finish()
    }
}
