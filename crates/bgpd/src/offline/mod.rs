//! Commands that need no daemon and no privileges, and give the same answer for the same input and seed.

mod axes;
pub(crate) mod csv;
pub(crate) mod inbound;
mod page;
pub(crate) mod replay;
pub(crate) mod simulate;

use std::path::Path;

/// Fails if a report would be written over one of the files that it is made from.
fn spare_inputs(report: Option<&Path>, inputs: &[&Path]) -> anyhow::Result<()> {
    let Some(report) = report.and_then(|report| report.canonicalize().ok()) else { return Ok(()) };
    let replaces = inputs.iter().flat_map(|path| path.canonicalize()).any(|input| input == report);
    anyhow::ensure!(!replaces, "the report would replace the input {}", report.display());
    Ok(())
}
