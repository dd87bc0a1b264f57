//! State that outlives a restart: a JSON file with a version, replaced whole or not at all.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

/// After a write has failed, as on a full disk.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    state: T,
}

/// What is kept in a state file.
pub(crate) trait State: Serialize + DeserializeOwned + Send + 'static {
    const FILE: &'static str;
    /// To be raised, with a migration from each earlier one, when a change is more than a new field with a default.
    const VERSION: u32;
}

/// Writes on a thread of its own, so that a slow or full disk holds up no routing. Dropping it waits for the last write.
pub(crate) struct StateFile<T> {
    writer: Option<(mpsc::Sender<T>, JoinHandle<()>)>,
}

impl<T: State> StateFile<T> {
    /// Returns what an earlier run saved, too. A file that cannot be used is reported and set aside.
    pub(crate) fn open(directory: &Path) -> (Self, Option<T>) {
        let path = directory.join(T::FILE);
        let saved = match read(&path) {
            Ok(saved) => saved,
            Err(cause) => match set_aside(&path) {
                Ok(aside) => {
                    warn!("starting without {}: {cause:#}; it is now {}", path.display(), aside.display());
                    None
                }
                Err(error) => {
                    warn!(
                        "starting without {}: {cause:#}; it cannot be set aside ({error}), so nothing will be saved",
                        path.display()
                    );
                    return (Self { writer: None }, None);
                }
            },
        };
        let (states, queue) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            crate::files::remove_partial(&path);
            let mut unsaved = None;
            loop {
                let failing = unsaved.is_some();
                let next = queue.recv_timeout(if failing { RETRY } else { Duration::MAX });
                let ended = matches!(next, Err(RecvTimeoutError::Disconnected));
                let latest = queue.try_iter().last().or(next.ok()).or(unsaved.take());
                unsaved = latest.filter(|state| match write(&path, state) {
                    Ok(()) => {
                        failing.then(|| info!("{} is saved again", path.display()));
                        false
                    }
                    Err(error) => {
                        (!failing).then(|| warn!("{error:#}; until it can be, a restart would lose this state"));
                        true
                    }
                });
                if ended {
                    return;
                }
            }
        });
        (Self { writer: Some((states, thread)) }, saved)
    }

    pub(crate) fn save(&self, state: T) {
        // The thread ends only when the channel does.
        let _ = self.writer.as_ref().map(|(states, _)| states.send(state));
    }
}

impl<T> Drop for StateFile<T> {
    fn drop(&mut self) {
        if let Some((states, thread)) = self.writer.take() {
            drop(states);
            let _ = thread.join();
        }
    }
}

fn read<T: State>(path: &Path) -> Result<Option<T>> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let Envelope::<serde::de::IgnoredAny> { version, .. } = serde_json::from_slice(&bytes).context("it is damaged")?;
    ensure!(version == T::VERSION, "it has format version {version}, and this Weir reads version {}", T::VERSION);
    Ok(Some(serde_json::from_slice::<Envelope<T>>(&bytes).context("it is damaged")?.state))
}

fn set_aside(path: &Path) -> std::io::Result<PathBuf> {
    let mut names = (1..).map(|number: u32| path.with_added_extension(format!("unread.{number}")));
    let aside = names.find(|name| !name.exists()).unwrap_or_default();
    std::fs::rename(path, &aside).map(|()| aside)
}

fn write<T: State>(path: &Path, state: &T) -> Result<()> {
    path.parent()
        .map(std::fs::create_dir_all)
        .transpose()
        .with_context(|| format!("cannot write {}", path.display()))?;
    crate::files::save(&serde_json::to_vec(&Envelope { version: T::VERSION, state })?[..], path)
}

#[cfg(test)]
mod tests {
    use super::*;

    impl State for Vec<u8> {
        const FILE: &'static str = "numbers.json";
        const VERSION: u32 = 1;
    }

    #[test]
    fn the_last_save_is_read_back_and_an_unusable_file_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let (open, path) = (|| StateFile::<Vec<u8>>::open(directory.path()), directory.path().join("numbers.json"));
        let (file, saved) = open();
        (0..5).for_each(|number| file.save(vec![number]));
        drop(file);
        assert_eq!((saved, open().1), (None, Some(vec![4])));
        for (number, text) in [(1, "{\"version\": 1, \"sta"), (2, "{\"version\": 2, \"state\": []}")] {
            std::fs::write(&path, text).unwrap();
            assert_eq!(open().1, None);
            assert_eq!(std::fs::read_to_string(path.with_added_extension(format!("unread.{number}"))).unwrap(), text);
        }
    }
}
