//! BFD over UDP (RFC 5881, RFC 5883), on threads that do nothing else.
//!
//! They wait for no other part of the daemon, and report a failure by calling the session's alarm themselves, so that
//! the kernel can be on the backup before the RIB has heard of it. Before a neighbor is called silent its socket is
//! read once more, so a pause of this machine is not taken for the path's.

mod threads;
mod worker;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use bgp_wire::bfd::State;
use session::bfd::Failure;
use worker::Worker;

use crate::config::{self, NeighborKey};

/// What to watch. The addresses are those of the BGP session, less the ports.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Watch {
    pub(crate) config: config::Bfd,
    pub(crate) local: SocketAddr,
    pub(crate) remote: SocketAddr,
}

/// Called on a BFD thread, so it must not wait.
pub(crate) type Alarm = Box<dyn FnMut(Failure) + Send>;

#[derive(Clone)]
pub(crate) struct Status {
    pub(crate) state: State,
    pub(crate) transmit_interval: Duration,
    pub(crate) detection_time: Option<Duration>,
    pub(crate) failures: u64,
    pub(crate) last_error: Option<String>,
}

type Command = (NeighborKey, Option<(Watch, Alarm)>);

#[derive(Clone, Default)]
struct Statuses(Arc<Mutex<BTreeMap<NeighborKey, Status>>>);

impl Statuses {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<NeighborKey, Status>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it tells every neighbor that BFD is switched off.
pub(crate) struct Bfd {
    running: Option<(mpsc::Sender<Command>, JoinHandle<()>)>,
    waker: mio::Waker,
    statuses: Statuses,
}

impl Bfd {
    pub(crate) fn spawn() -> io::Result<Self> {
        let ((commands, inbox), statuses) = (mpsc::channel(), Statuses::default());
        let poll = mio::Poll::new()?;
        let waker = mio::Waker::new(poll.registry(), worker::COMMANDS)?;
        let thread = threads::spawn(Worker::new(poll.registry().try_clone()?, statuses.clone()), poll, inbox)?;
        Ok(Self { running: Some((commands, thread)), waker, statuses })
    }

    /// Starts, changes or ends a neighbor's session.
    pub(crate) fn set(&self, key: NeighborKey, watch: Option<(Watch, Alarm)>) {
        if self.running.as_ref().is_some_and(|(commands, _)| commands.send((key, watch)).is_ok()) {
            let _ = self.waker.wake();
        }
    }

    pub(crate) fn status(&self, key: &NeighborKey) -> Option<Status> {
        self.statuses.lock().get(key).cloned()
    }
}

impl Drop for Bfd {
    fn drop(&mut self) {
        if let Some(thread) = self.running.take().map(|(_, thread)| thread)
            && self.waker.wake().is_ok()
        {
            let _ = thread.join();
        }
    }
}
