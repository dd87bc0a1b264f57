//! Files that are replaced whole or not at all.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Writes a file, compressed as its name says. An earlier file of that name stays until the new one is whole.
pub(crate) fn save(content: impl Read, path: &Path) -> Result<()> {
    let replace = || -> Result<()> {
        // A pipe or a device, such as /dev/stdout, is written to and not replaced.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(compress(content, path, &File::create(path)?)?);
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let (mut builder, prefix) = (tempfile::Builder::new(), partial_prefix(&path));
        let directory = path.parent().context("it has no directory")?;
        let temporary = builder.prefix(&prefix).permissions(Permissions::from_mode(0o666)).tempfile_in(directory);
        let temporary = temporary.map_err(|error| io::Error::from(error.kind()))?;
        compress(content, &path, temporary.as_file())?;
        temporary.as_file().sync_all()?;
        temporary.persist(&path)?;
        // Without this, a power cut could bring the old file back. A directory may be writable and not readable.
        Ok(File::open(directory).map_or(Ok(()), |directory| directory.sync_all())?)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

fn partial_prefix(path: &Path) -> String {
    format!(".{}.partial-", path.file_name().unwrap_or_default().display())
}

/// Removes what a [`save`] of this file left behind when its process was killed.
pub(crate) fn remove_partial(path: &Path) {
    let beside = path.parent().into_iter().flat_map(std::fs::read_dir).flatten().flatten();
    let partial = beside.filter(|entry| entry.file_name().to_string_lossy().starts_with(&partial_prefix(path)));
    partial.for_each(|entry| _ = std::fs::remove_file(entry.path()));
}

fn compress(mut content: impl Read, name: &Path, mut file: &File) -> io::Result<()> {
    match name.extension().and_then(|extension| extension.to_str()) {
        Some("gz") => io::copy(&mut flate2::read::GzEncoder::new(content, Default::default()), &mut file),
        Some("bz2") => io::copy(&mut bzip2::read::BzEncoder::new(content, Default::default()), &mut file),
        _ => io::copy(&mut content, &mut file),
    }
    .map(drop)
}
