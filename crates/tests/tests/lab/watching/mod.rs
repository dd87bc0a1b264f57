//! What an operator sees of the lab in `labs/primary-backup`, as it steers real packets.

mod api;
mod metrics;
mod page;
mod terminal;

use anyhow::{Result, ensure};
use weir_lab::router::Weir;
use weir_lab::{Lab, Topology};

pub(crate) use metrics::promtool_accepts_the_metrics;

use crate::data::repository;

/// The lab, once it has a plan.
fn steering() -> Result<Lab> {
    let lab = Lab::up(Topology::load(repository("labs/primary-backup/primary-backup.clab.yml"))?)?;
    lab.wait("a plan", || {
        let report = Weir.show(&lab["weir"], "steering")?;
        ensure!(
            report["prefixes"][0]["status"] == "applied" && report["prefixes"][0]["backup"].is_string(),
            "{report}"
        );
        Ok(())
    })?;
    Ok(lab)
}

/// Waits until a file of Weir's node has all these words.
fn shows(lab: &Lab, file: &str, words: &[&str]) -> Result<()> {
    lab.wait(&format!("{words:?} in {file}"), || {
        let text = std::fs::read_to_string(lab["weir"].path(file)?)?;
        ensure!(words.iter().all(|word| text.contains(word)), "{text}");
        Ok(())
    })
}
