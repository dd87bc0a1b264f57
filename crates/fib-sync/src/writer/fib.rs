//! The handle through which the daemon states what the kernel should hold.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::{io, thread};

use ipnet::IpNet;

use super::reconciler::Reconciler;
use crate::netlink::nexthop::{self, NexthopId};
use crate::netlink::socket::{Bell, Socket};
use crate::{Fuse, Group, Protocol, Rule, Sysctls, TableId, Tunnels};

#[derive(Clone, Debug)]
pub struct FibConfig {
    /// Marks our routes and nexthops. No other program in the network namespace may use it.
    pub protocol: Protocol,
    pub metric: u32,
    /// The tables that routes may go to besides the [private](TableId::private) ones. All of them are cleared of other
    /// routes with our protocol number.
    pub tables: Vec<TableId>,
    pub sysctls: Sysctls,
}

impl Default for FibConfig {
    fn default() -> Self {
        // Above IPv6's 256 for connected and 1024 for static routes: no peer can displace those with the same prefix.
        Self { protocol: Protocol::WEIR, metric: 1790, tables: vec![TableId::MAIN], sysctls: Sysctls::Allowed }
    }
}

/// The caller's name for a nexthop group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Group(GroupId),
    /// The lookup goes on with the next rule.
    Throw,
    /// Drops the packet and tells its sender.
    Unreachable,
    Blackhole,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Creates or replaces a group, in one write however many routes use it. While none of its members is usable, its
    /// routes wait outside the kernel.
    Group(GroupId, Group),
    /// Forgets a group. Routes that still name it wait, as do those that name one not yet created.
    RemoveGroup(GroupId),
    /// Sets a route, or with no target removes it.
    Route {
        table: TableId,
        prefix: IpNet,
        target: Option<Target>,
    },
    /// See also [`Breaker`], which does not wait its turn.
    Blow(Fuse),
    Mend(Fuse),
    /// Rules take effect after the routes of their batch.
    AddRule(Rule),
    RemoveRule(Rule),
    /// Sets which tunnel devices there are and what they accept.
    Tunnels(Tunnels),
    /// Makes this machine split flows differently from others, or with `None` stops that. Needs Linux 6.11.
    HashSeed(Option<NonZeroU32>),
    /// Says that the desired state is complete. What an earlier run left has kept forwarding so far, and now goes.
    Sweep,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Routes asked for. Those neither installed nor failed wait for a usable gateway.
    pub desired: usize,
    pub installed: usize,
    /// Routes that the kernel refused, or whose prefix and metric another's route has. They are tried again.
    pub failed: usize,
    /// Routes of an earlier run that forward until the sweep.
    pub leftover: usize,
    /// Nexthop groups in the kernel.
    pub groups: usize,
    /// Failures since the start.
    pub errors: u64,
    pub last_error: Option<String>,
    /// Every batch is done and no repair is under way.
    pub idle: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("installing routes needs CAP_NET_ADMIN: run as root or grant that capability")]
    NotPermitted,
    #[error("this kernel has no nexthop objects; installing routes needs Linux 5.3 or later")]
    KernelTooOld,
    #[error("route protocol {0} belongs to the kernel or to static routes; choose another, such as 179")]
    ReservedProtocol(u8),
    #[error("route metric 0 cannot be told from other metrics when a route is deleted; choose 1 or more")]
    ZeroMetric,
    #[error("routing table {0} is reserved by the kernel; choose another, such as 254, the main table")]
    ReservedTable(u32),
    #[error("netlink: {0}")]
    Netlink(#[from] io::Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    RemoveAll,
    LeaveAll,
}

pub(super) struct Shared {
    pub(super) bell: Bell,
    pub(super) ending: OnceLock<Ending>,
    /// The status, and how many batches were done by then.
    status: Mutex<(Status, u64)>,
    batches_sent: AtomicU64,
}

impl Shared {
    pub(super) fn publish(&self, status: Status, batches_done: u64) {
        *lock(&self.status) = (status, batches_done);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The writing thread. Dropping it ends the thread and leaves the routes forwarding.
pub struct Fib {
    batches: mpsc::Sender<Vec<Change>>,
    urgent: mpsc::Sender<Fuse>,
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<io::Result<()>>>>,
}

/// Lets any thread blow a fuse ahead of the batches that wait, even in the middle of one.
#[derive(Clone)]
pub struct Breaker {
    urgent: mpsc::Sender<Fuse>,
    shared: Arc<Shared>,
}

impl Breaker {
    pub fn blow(&self, fuse: Fuse) {
        if self.urgent.send(fuse).is_ok() {
            self.shared.bell.ring();
        }
    }
}

impl Fib {
    /// Takes over what an earlier run left, and starts the thread, which calls `on_progress` once per finished batch.
    pub fn spawn(config: FibConfig, on_progress: impl FnMut() + Send + 'static) -> Result<Self, Error> {
        if config.protocol <= Protocol::STATIC || config.protocol == Protocol::ROUTER_ADVERTISEMENT {
            return Err(Error::ReservedProtocol(config.protocol.0));
        }
        if config.metric == 0 {
            return Err(Error::ZeroMetric);
        }
        if let Some(table) = config.tables.iter().find(|table| [TableId(0), TableId::LOCAL].contains(table)) {
            return Err(Error::ReservedTable(table.0));
        }
        // No nexthop has id 0, so this changes nothing; the kernel checks the privilege first.
        match Socket::open()?.call(|request| nexthop::delete(request, NexthopId(0)), |_| {}) {
            Err(refusal) if refusal.errno == libc::EPERM => return Err(Error::NotPermitted),
            Err(refusal) if refusal.errno == libc::EOPNOTSUPP => return Err(Error::KernelTooOld),
            _ => {}
        }
        let (urgent, blown) = mpsc::channel();
        let reconciler = Reconciler::new(&config, blown)?;
        let shared = Arc::new(Shared {
            bell: Bell::new()?,
            ending: OnceLock::new(),
            status: Mutex::new((reconciler.status(), 0)),
            batches_sent: AtomicU64::new(0),
        });
        let (batches, queue) = mpsc::channel();
        let theirs = shared.clone();
        let run = move || reconciler.run(&theirs, &queue, on_progress);
        let thread = thread::Builder::new().name("fib-sync".into()).spawn(run)?;
        Ok(Self { batches, urgent, shared, thread: Mutex::new(Some(thread)) })
    }

    /// Queues a batch and returns at once. The caller bounds the queue by counting calls of `on_progress`.
    pub fn apply(&self, changes: Vec<Change>) {
        self.shared.batches_sent.fetch_add(1, Ordering::AcqRel);
        // Sending fails only after `stop`, when no change matters any more.
        let _ = self.batches.send(changes);
        self.shared.bell.ring();
    }

    pub fn breaker(&self) -> Breaker {
        Breaker { urgent: self.urgent.clone(), shared: self.shared.clone() }
    }

    pub fn status(&self) -> Status {
        let (mut status, batches_done) = lock(&self.shared.status).clone();
        status.idle &= batches_done == self.shared.batches_sent.load(Ordering::Acquire);
        status
    }

    /// Drops queued batches, removes all that carries our protocol number, restores sysctls, and waits for that.
    pub fn stop(&self) -> Result<(), Error> {
        Ok(self.end(Ending::RemoveAll)?)
    }

    fn end(&self, ending: Ending) -> io::Result<()> {
        let mut thread = lock(&self.thread);
        self.shared.ending.get_or_init(|| ending);
        self.shared.bell.ring();
        let Some(thread) = thread.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|_| Err(io::Error::other("the thread that writes routes panicked")))
    }
}

impl Drop for Fib {
    fn drop(&mut self) {
        if let Err(error) = self.end(Ending::LeaveAll) {
            tracing::error!(%error, "the kernel's routes were not kept up to date");
        }
    }
}
