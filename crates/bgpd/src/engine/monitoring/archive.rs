//! MRT archives: a log of received UPDATEs, and dumps of the table, in files that are rotated and in time removed.
//!
//! Threads of their own do the writing. If the disk cannot keep up, records are dropped and counted; routing never waits.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use bgp_wire::Update;
use bgp_wire::mrt::Session;
use futures_util::TryStreamExt;
use tokio_util::io::{StreamReader, SyncIoBridge};
use tracing::warn;

use crate::api::services as model;
use crate::config::Archive;
use crate::engine::neighbors::{Established, Neighbors};
use crate::engine::{Engine, EngineHandle};
use crate::net::{SessionId, Tasks};

/// Turns of the engine whose records may wait for the disk.
const QUEUE: usize = 256;
const IDLE: u16 = 1;
const OPEN_CONFIRM: u16 = 5;
const ESTABLISHED: u16 = 6;

/// The directory, and what has become of it.
struct Shelf {
    config: Archive,
    status: Mutex<model::Archive>,
}

pub(super) struct Archiver {
    pub(super) config: Archive,
    shelf: Arc<Shelf>,
    log: Option<(mpsc::SyncSender<Vec<u8>>, std::thread::JoinHandle<()>)>,
    records: Vec<u8>,
    /// The sessions that the log shows as established.
    sessions: HashMap<SessionId, Session>,
    /// Dropping it ends the dumps.
    _dumping: mpsc::Sender<()>,
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Archiver {
    pub(super) fn spawn(config: &Archive, tasks: &Tasks, engine: &EngineHandle) -> Self {
        let status = Mutex::new(model::Archive { directory: config.directory.clone(), ..Default::default() });
        let (shelf, (_dumping, stopped)) = (Arc::new(Shelf { config: config.clone(), status }), mpsc::channel());
        let log = config.updates.map(|period| {
            let (shelf, (sender, queue)) = (shelf.clone(), mpsc::sync_channel::<Vec<u8>>(QUEUE));
            (sender, std::thread::spawn(move || queue.iter().for_each(|records| shelf.append(period, &records))))
        });
        if let Some(period) = config.tables {
            let (shelf, runtime, engine) = (shelf.clone(), tasks.runtime.clone(), engine.clone());
            let until_next = move || period - Duration::from_nanos((now().as_nanos() % period.as_nanos()) as u64);
            std::thread::spawn(move || {
                while stopped.recv_timeout(until_next()) == Err(RecvTimeoutError::Timeout) {
                    shelf.dump(period, &runtime, &engine);
                }
            });
        }
        Self { config: config.clone(), shelf, log, records: Vec::new(), sessions: HashMap::new(), _dumping }
    }

    pub(super) fn describe(&self) -> model::Archive {
        self.shelf.status().clone()
    }

    pub(super) fn log(&mut self, up: &Established, update: &Update, frame: &[u8]) {
        if self.log.is_some() {
            let mut lists = update.withdrawn.iter().chain(update.announced.iter().map(|announced| &announced.nlri));
            let codec = &up.session.terms.receive;
            self.session(up).log_message(
                now(),
                codec,
                lists.any(|list| codec.has_path_ids(list.family())),
                frame,
                &mut self.records,
            );
        }
    }

    fn session(&mut self, up: &Established) -> Session {
        let (ends, terms) = (&up.session, &up.session.terms);
        let session = Session { peer: (ends.remote.ip(), terms.asn), local: (ends.local.ip(), terms.opens[0].asn) };
        if !self.sessions.contains_key(&ends.id) {
            // A session that this neighbor had before must be seen to end first.
            let earlier = self.sessions.extract_if(|_, other| *other == session);
            earlier.for_each(|(_, ended)| ended.log_state(now(), ESTABLISHED, IDLE, &mut self.records));
            session.log_state(now(), OPEN_CONFIRM, ESTABLISHED, &mut self.records);
            self.sessions.insert(ends.id, session);
        }
        session
    }

    /// Logs the sessions that came and went, and hands the turn's records to the writer.
    pub(super) fn flush(&mut self, neighbors: &Neighbors) {
        if self.log.is_none() {
            return;
        }
        let up = || neighbors.all.values().filter_map(|neighbor| neighbor.up.as_ref());
        if !up().all(|up| self.sessions.contains_key(&up.session.id)) || up().count() != self.sessions.len() {
            for (_, ended) in self.sessions.extract_if(|id, _| up().all(|up| up.session.id != *id)) {
                ended.log_state(now(), ESTABLISHED, IDLE, &mut self.records);
            }
            up().for_each(|up| _ = self.session(up));
        }
        let (records, len) = (std::mem::take(&mut self.records), |records: &Vec<u8>| records.len() as u64);
        if let Some(Err(mpsc::TrySendError::Full(lost))) =
            self.log.as_ref().filter(|_| !records.is_empty()).map(|(queue, _)| queue.try_send(records))
        {
            self.shelf.status().lost_bytes += len(&lost);
        }
    }
}

impl Drop for Archiver {
    /// Waits until the log is written.
    fn drop(&mut self) {
        if let Some((queue, writer)) = self.log.take() {
            drop(queue);
            let _ = writer.join();
        }
    }
}

impl Shelf {
    fn status(&self) -> MutexGuard<'_, model::Archive> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The file of the present period, named by its start in UTC, as in `updates.20261220.021500`.
    fn file(&self, kind: &str, period: Duration) -> PathBuf {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(now().as_secs() / period.as_secs() * period.as_secs());
        let time = humantime::format_rfc3339_seconds(start).to_string().replace(['-', ':', 'Z'], "").replace('T', ".");
        self.config.directory.join(format!("{kind}.{time}"))
    }

    fn append(&self, period: Duration, records: &[u8]) {
        let path = self.file("updates", period);
        let rotated = self.status().updates.as_ref() != Some(&path);
        let written = self.prepare(rotated).and_then(|()| {
            let mut file = OpenOptions::new().append(true).create(true).open(&path)?;
            // Half a record would make the rest of the file unreadable.
            let whole = file.metadata()?.len();
            file.write_all(records).inspect_err(|_| drop(file.set_len(whole)))
        });
        match self.note(written.with_context(|| format!("cannot write {}", path.display()))) {
            true => self.status().updates = Some(path),
            false => self.status().lost_bytes += records.len() as u64,
        }
    }

    fn dump(&self, period: Duration, runtime: &tokio::runtime::Handle, engine: &EngineHandle) {
        let path = self.file("rib", period).with_added_extension("gz");
        let write = || {
            self.prepare(true).with_context(|| format!("cannot write {}", path.display()))?;
            let dump = runtime.block_on(engine.call(|engine| engine.begin_dump()))?;
            let pieces = engine.stream(dump, Engine::continue_dump).map_ok(io::Cursor::new).map_err(io::Error::other);
            crate::files::save(
                SyncIoBridge::new_with_handle(StreamReader::new(Box::pin(pieces)), runtime.clone()),
                &path,
            )
        };
        if self.note(write()) {
            self.status().table = Some(path);
        }
    }

    /// Before a new file: makes the directory, and removes our files that are older than `keep`.
    fn prepare(&self, new_file: bool) -> io::Result<()> {
        if !new_file {
            return Ok(());
        }
        fs::create_dir_all(&self.config.directory)?;
        for entry in fs::read_dir(&self.config.directory)?.flatten() {
            let shape = entry.file_name().to_string_lossy().replace(|c: char| c.is_ascii_digit(), "0");
            let ours = matches!(&*shape, "updates.00000000.000000" | "rib.00000000.000000.gz");
            let age = entry.metadata().and_then(|file| file.modified()).map(|time| time.elapsed().unwrap_or_default());
            if ours && age.is_ok_and(|age| age > self.config.keep) {
                // The other writer may have been first.
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    /// Whether it went well. A run of failures is logged once.
    fn note(&self, result: Result<()>) -> bool {
        let cause = result.err().map(|error| format!("{error:#}"));
        if let (Some(cause), None) = (&cause, std::mem::replace(&mut self.status().last_error, cause.clone())) {
            warn!("{cause}");
        }
        cause.is_none()
    }
}
