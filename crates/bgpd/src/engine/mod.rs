//! The thread that owns the RIB.
//!
//! Everything reaches it as an [`Event`]. Received routes queue behind each other; all else is handled at once, so a
//! question waits for one slice of work at most. Each turn gives a slice of time to every kind of work that there is:
//! taking routes in, walking the table, and handing changes to neighbors and to the kernel. With nothing to do it
//! sleeps, so a lone update passes straight through.

#[allow(dead_code)]
mod carrier;
mod describe;
mod explain;
mod forwarding;
mod neighbors;
mod originate;
mod recorded;
mod reload;
mod te;
mod underlay;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use fib_sync::{Changed, Monitor, MonitorConfig};
use forwarding::Forwarder;
use neighbors::Neighbors;
use originate::Originator;

pub(crate) use reload::Effect;
use rib::Rib;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use underlay::Underlay;

use crate::config::{Config, NeighborKey};
use crate::mrt::Recorded;
use crate::net::{Listeners, SessionEvent, Tasks};

/// The time that each kind of work gets per turn.
const SLICE: Duration = Duration::from_millis(8);

pub(crate) enum Event {
    Connection(TcpStream, SocketAddr),
    Session(NeighborKey, SessionEvent),
    /// The sender waits until the other end of the channel is dropped, which keeps the kernel's news from piling up.
    Kernel(Vec<fib_sync::Event>, mpsc::Sender<()>),
    /// The kernel has taken a batch of routes.
    Installed,
    /// A neighbor has room for more.
    Wake,
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
    Stop(oneshot::Sender<Result<()>>),
}

#[derive(Clone)]
pub(crate) struct EngineHandle {
    events: mpsc::Sender<Event>,
    config_path: Arc<PathBuf>,
}

impl EngineHandle {
    pub(crate) fn send(&self, event: Event) {
        // Nothing matters any more once the engine has stopped.
        let _ = self.events.send(event);
    }

    /// Runs a function on the engine's thread. It must be quick: anything long is asked for in pieces.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(Event::Call(Box::new(move |engine| drop(reply.send(function(engine))))));
        answer.await.map_err(|_| anyhow!("the daemon is shutting down"))?
    }

    /// Tells the neighbors, and removes what we installed.
    pub(crate) async fn stop(&self) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        self.send(Event::Stop(reply));
        answer.await?
    }
}

pub(crate) struct Engine {
    config: Config,
    started: Instant,
    rib: Rib,
    underlay: Underlay,
    neighbors: Neighbors,
    listeners: Listeners,
    originator: Originator,
    recorded: Recorded,
    te: te::Te,
    forwarder: Option<Forwarder>,
    /// Batches of received UPDATEs. The neighbors' permits bound it.
    backlog: VecDeque<(NeighborKey, SessionEvent)>,
    /// The last turn left work undone.
    busy: bool,
    _monitor: Monitor,
}

impl Engine {
    pub(crate) fn spawn(config: Config, config_path: PathBuf, tasks: Tasks) -> Result<EngineHandle> {
        let (events, inbox) = mpsc::channel();
        let handle = EngineHandle { events, config_path: Arc::new(config_path) };
        let mut listeners = Listeners::new(tasks.clone(), handle.clone());
        listeners.apply(&config)?;

        let (reporter, watched) =
            (handle.clone(), MonitorConfig { protocol: config.kernel.protocol, table: config.kernel.table });
        let report = move |events| {
            let (done, wait) = mpsc::channel();
            reporter.send(Event::Kernel(events, done));
            let _ = wait.recv();
        };
        let (monitor, kernel) = Monitor::spawn(watched, report).context("cannot read the kernel's routes")?;
        let mut rib = Rib::new(config.settings.clone(), config.kernel.install);
        let mut engine = Self {
            started: Instant::now(),
            underlay: Underlay::new(kernel, &config.kernel),
            neighbors: Neighbors::new(tasks, handle.clone()),
            listeners,
            originator: Originator::new(&mut rib, &config.settings)?,
            recorded: Recorded::default(),
            te: te::Te::new(&config, &mut rib, handle.clone())?,
            forwarder: config.kernel.install.then(|| Forwarder::spawn(&config.kernel, handle.clone())).transpose()?,
            backlog: VecDeque::new(),
            busy: true,
            _monitor: monitor,
            rib,
            config,
        };
        engine.adopt_config();
        std::thread::Builder::new().name("rib".into()).spawn(move || engine.run(inbox))?;
        Ok(handle)
    }

    fn run(mut self, inbox: mpsc::Receiver<Event>) {
        loop {
            let wait = if self.busy { Some(Duration::ZERO) } else { self.deadline().map(|at| at - Instant::now()) };
            let mut next = wait.map_or_else(|| inbox.recv().ok(), |wait| inbox.recv_timeout(wait).ok());
            let until = Instant::now() + SLICE;
            loop {
                match next {
                    Some(Event::Stop(reply)) => {
                        // The kernel's monitor may be waiting on an event in the inbox.
                        drop(inbox);
                        return drop(reply.send(self.stop()));
                    }
                    Some(event) => self.handle(event),
                    None => match self.backlog.pop_front() {
                        Some((key, updates)) => self.session_event(&key, updates),
                        None => break,
                    },
                }
                if Instant::now() > until {
                    break;
                }
                next = inbox.try_recv().ok();
            }
            self.busy = self.work();
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Connection(stream, from) => self.neighbors.accept(stream, from, &self.underlay),
            Event::Session(key, updates @ SessionEvent::Updates(..)) => self.backlog.push_back((key, updates)),
            Event::Session(key, event) => self.session_event(&key, event),
            Event::Kernel(events, _done) => self.kernel_changed(events),
            Event::Installed => self.forwarder.iter_mut().for_each(Forwarder::batch_done),
            Event::Call(function) => function(self),
            Event::Wake | Event::Stop(_) => {}
        }
    }

    fn session_event(&mut self, key: &NeighborKey, event: SessionEvent) {
        self.neighbors.handle(key, event, &mut self.rib, &self.underlay);
    }

    fn kernel_changed(&mut self, events: Vec<fib_sync::Event>) {
        let (mut anything, mut everything) = (false, false);
        for event in events {
            match self.underlay.kernel.apply(event) {
                Changed::Nothing => continue,
                Changed::Prefix(prefix) => self.originator.review(prefix),
                Changed::Everything => everything = true,
            }
            anything = true;
        }
        if everything {
            self.originator.review_all(&self.underlay);
            self.neighbors.sync_rules(&mut self.rib, &self.underlay);
        }
        if anything {
            self.resolve_again();
        }
    }

    fn resolve_again(&mut self) {
        self.rib.resolve_again(&self.underlay);
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.resolve_again(&self.underlay));
    }

    /// Gives a slice to each kind of work but input, and says whether any is left.
    fn work(&mut self) -> bool {
        let mut busy = !self.backlog.is_empty();
        busy |= for_a_slice(|| self.originator.work(&mut self.rib, &self.underlay) | self.rib.work(&self.underlay));
        busy |= self.neighbors.enforce_limits(&mut self.rib);
        let (te, mut world) = self.te_and_world();
        te.work(&mut world);
        busy |= for_a_slice(|| self.neighbors.export(&mut self.rib));
        if let Some(forwarder) = &mut self.forwarder {
            busy |= for_a_slice(|| forwarder.install(&mut self.rib, &self.underlay));
            forwarder.sweep_when_due(self.started, &self.neighbors);
        }
        // Output lets go of withdrawn prefixes, which are then to be freed.
        busy || self.rib.work(&self.underlay)
    }

    /// When to wake up if no event comes.
    fn deadline(&self) -> Option<Instant> {
        self.forwarder.as_ref().and_then(Forwarder::deadline).into_iter().chain(self.te.deadline()).min()
    }

    fn stop(self) -> Result<()> {
        drop(self.listeners);
        self.neighbors.shut_down();
        drop(self.te);
        self.forwarder.map_or(Ok(()), Forwarder::stop)
    }
}

/// Repeats a step until it has nothing to do or the slice is used up. True in the second case.
fn for_a_slice(mut step: impl FnMut() -> bool) -> bool {
    let until = Instant::now() + SLICE;
    while step() {
        if Instant::now() > until {
            return true;
        }
    }
    false
}
