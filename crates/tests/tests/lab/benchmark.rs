//! The benchmark keeps working. What it measures is not judged here.

use std::process::Command;

use anyhow::Result;

use crate::data::text;

#[test]
fn a_small_load_ends_with_the_best_paths_through_weir_and_bird() -> Result<()> {
    let arguments =
        ["--prefixes", "10000", "--runs", "1", "--loads", "edge,kernel,reflector", "--daemons", "weir,bird"];
    let report = text(Command::new(env!("CARGO_BIN_EXE_weir-bench")).args(arguments))?;
    assert_eq!(report.matches("best other / Weir").count(), 4, "{report}");
    Ok(())
}
