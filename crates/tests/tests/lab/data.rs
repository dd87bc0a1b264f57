//! Where the tests' inputs are, and how tools of the host are run on them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// A path in the repository.
pub(crate) fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// A path among the public data sets.
pub(crate) fn public(path: &str) -> Result<PathBuf> {
    let path = Path::new(&std::env::var_os("WEIR_TEST_DATA").context("WEIR_TEST_DATA is not set")?).join(path);
    fs::canonicalize(&path).with_context(|| path.display().to_string())
}

/// The files in a directory and below it, in order.
pub(crate) fn files(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        found.extend(if path.is_dir() { files(&path)? } else { vec![path] });
    }
    found.sort();
    Ok(found)
}

/// What a command prints, if it succeeds.
pub(crate) fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run {command:?}: scripts/test installs it"))?;
    ensure!(output.status.success(), "{command:?}: {}\n{}", output.status, String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// The same as text.
pub(crate) fn text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8(output(command)?)?)
}

/// `bgpdump -m` of an MRT file: a line for each route, with fields between bars.
pub(crate) fn bgpdump(file: &Path) -> Result<String> {
    text(Command::new("bgpdump").args(["-v", "-m"]).arg(file))
}

/// The content of a file, which may be compressed.
pub(crate) fn unpacked(file: &Path) -> Result<Vec<u8>> {
    match file.extension().and_then(|extension| extension.to_str()) {
        Some("gz") => output(Command::new("gzip").arg("-dc").arg(file)),
        Some("bz2") => output(Command::new("bzip2").arg("-dc").arg(file)),
        _ => Ok(fs::read(file)?),
    }
}

/// The records of an MRT file, each with its header.
pub(crate) fn records(mut file: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_be_bytes(*file.get(8..)?.first_chunk()?);
        file.split_off(..12 + length as usize)
    })
}
