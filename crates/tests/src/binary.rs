//! Finds the `weir` binary that labs run.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

/// `WEIR_BINARY` if it is set, and otherwise the `weir` that Cargo built in the same profile as this program.
pub(crate) fn weir() -> Result<PathBuf> {
    if let Some(path) = env::var_os("WEIR_BINARY") {
        return fs::canonicalize(&path).with_context(|| format!("WEIR_BINARY is {}", path.display()));
    }
    // Programs are in the profile's directory, and tests one level below it.
    let this = env::current_exe()?;
    let found = this.ancestors().skip(1).take(2).map(|directory| directory.join("weir")).find(|path| path.is_file());
    let weir = found.context("weir is not built: run `cargo build`, or set WEIR_BINARY")?;
    ensure_fresh(&weir)?;
    Ok(weir)
}

/// Cargo does not rebuild one package's binary for another package's tests, so they could pass on yesterday's code.
fn ensure_fresh(binary: &Path) -> Result<()> {
    let Ok(rule) = fs::read_to_string(binary.with_extension("d")) else { return Ok(()) };
    let built = fs::metadata(binary)?.modified()?;
    for source in rule.split_whitespace().filter(|word| word.ends_with(".rs")) {
        let changed = fs::metadata(source).and_then(|file| file.modified()).is_ok_and(|time| time > built);
        ensure!(!changed, "{} is older than {source}: run `cargo build`", binary.display());
    }
    Ok(())
}
