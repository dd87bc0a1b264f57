//! One load through one daemon.

use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use weir_lab::peer::{Connection, Open, PORT};
use weir_lab::{Lab, NodeSpec, Topology, Usage};

use crate::contender::Contender;
use crate::load::{Load, peer_address, peer_as};
use crate::receiver::{self, Progress};

const PATIENCE: Duration = Duration::from_secs(1800);
/// A daemon that uses no processor time for this long has finished.
const QUIET: Duration = Duration::from_millis(500);

/// The load, encoded once for all runs.
pub(crate) struct Prepared {
    pub(crate) load: Load,
    feeds: Vec<Vec<u8>>,
    best: Vec<Vec<u8>>,
}

pub(crate) struct Measurement {
    /// From the first byte of the feeders until the last receiver had every best path.
    pub(crate) time: Duration,
    /// Up to when the daemon fell quiet, which includes what it sends to the feeders.
    pub(crate) usage: Usage,
}

/// Ends the peers' threads however a run ends.
struct HangUp(Vec<TcpStream>);

impl Drop for HangUp {
    fn drop(&mut self) {
        for stream in &self.0 {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Prepared {
    pub(crate) fn new(load: Load) -> Self {
        Self { feeds: load.feeds(), best: load.best_paths(), load }
    }

    pub(crate) fn run(&self, contender: Contender) -> Result<Measurement> {
        let progress: Vec<Mutex<Progress>> = (0..self.load.receivers).map(|_| Mutex::default()).collect();
        thread::scope(|scope| {
            let (lab, mut feeders) = self.set_up(contender)?;
            let _hang_up = HangUp(feeders.iter().map(|peer| peer.stream().try_clone()).collect::<Result<_, _>>()?);
            let receivers = feeders.split_off(self.load.feeders.into());
            let mut checks = Vec::new();
            for (connection, progress) in receivers.into_iter().zip(&progress) {
                checks.push(scope.spawn(|| receiver::check(connection, &self.load, &self.best, progress)));
            }
            let start = Instant::now();
            for (connection, feed) in feeders.into_iter().zip(&self.feeds) {
                let mut stream = connection.stream().try_clone()?;
                scope.spawn(move || io::copy(&mut stream, &mut io::sink()));
                scope.spawn(move || connection.send(feed));
            }
            lab.wait_for(PATIENCE, "every best path", || {
                if let Some(failed) = checks.iter().position(|check| check.is_finished()) {
                    let Err(fault) = checks.swap_remove(failed).join().expect("a receiver does not panic");
                    return Ok(Err(fault));
                }
                let finished = self.finished(&progress)?;
                let usage = lab["daemon"].usage()?;
                thread::sleep(QUIET);
                ensure!(lab["daemon"].usage()?.cpu == usage.cpu, "the daemon is still busy");
                ensure!(self.finished(&progress)? == finished, "a best path changed again");
                Ok(Ok(Measurement { time: finished - start, usage }))
            })?
        })
    }

    fn finished(&self, receivers: &[Mutex<Progress>]) -> Result<Instant> {
        let mut last = None;
        for receiver in receivers {
            let Progress { right, complete } = *receiver.lock().expect("no thread panics with the lock");
            last = last.max(Some(complete.with_context(|| format!("{right} of {} are right", self.load.prefixes))?));
        }
        last.context("there is no receiver")
    }

    /// The lab, and an established connection on each link.
    fn set_up(&self, contender: Contender) -> Result<(Lab, Vec<Connection>)> {
        let router = contender.router();
        let nodes = Topology::new("bench").node("daemon", router.spec(&contender.config(&self.load)));
        let nodes = nodes.node("peers", NodeSpec::host());
        let lab = Lab::up(self.load.links().fold(nodes, |topology, link| topology.link(link, "daemon", "peers")))?;
        let establish = |link| {
            let remote = SocketAddr::from(([10, 0, link, 1], PORT));
            let mut connection = Connection::dial(Connection::socket(&lab["peers"], remote)?, remote)?;
            // Without a hold time, the peers need not interrupt their feeds for keepalives.
            connection.establish(&Open { hold_seconds: 0, ..Open::new(peer_as(link), peer_address(link)) })?;
            connection.stream().set_read_timeout(None)?;
            connection.stream().set_write_timeout(None)?;
            Ok(connection)
        };
        let connections = self.load.links().map(|link| lab.wait("a session", || establish(link)));
        let connections = connections.collect::<Result<Vec<_>>>()?;
        lab.wait("all sessions", || {
            ensure!(router.established(&lab["daemon"])?.len() == connections.len(), "some are not established");
            Ok(())
        })?;
        Ok((lab, connections))
    }
}
