//! The thread that owns the RIB.
//!
//! Everything reaches it as an [`Event`]. Received routes queue behind each other; all else is handled at once, so a
//! question waits for one slice of work at most. Each turn gives a slice of time to every kind of work that there is:
//! taking routes in, walking the table, and handing changes to neighbors and to the kernel. With nothing to do it
//! sleeps, so a lone update passes straight through.

mod auxiliary;
mod carrier;
mod describe;
mod explain;
mod failover;
mod flood;
mod forwarding;
mod monitoring;
mod neighbors;
mod originate;
mod recorded;
mod reload;
mod restart;
mod rpki;
pub(crate) mod te;
mod tunnels;
mod underlay;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use fib_sync::{Changed, Monitor, MonitorConfig};
use forwarding::Forwarder;
use futures_util::Stream;
use neighbors::Neighbors;
use originate::Originator;

pub(crate) use reload::Effect;
use rib::Rib;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use underlay::Underlay;

use crate::config::{Config, NeighborKey};
use crate::mrt::Recorded;
use crate::net::{Heard, Listeners, SessionEvent, Tasks};

/// The time that each kind of work gets per turn.
const SLICE: Duration = Duration::from_millis(8);
/// How often the timers that need no precision are looked at.
const TICK: Duration = Duration::from_millis(250);
/// How often flap penalties decay, each time in one walk over them all.
const DECAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    /// The neighbors are told, and what we installed is removed.
    Clean,
    /// Another run is about to follow, so the kernel goes on forwarding.
    Restart,
}

pub(crate) enum Event {
    Connection(TcpStream, SocketAddr, crate::net::Waiting),
    /// A router advertisement came from here.
    Router(SocketAddr),
    Session(NeighborKey, SessionEvent),
    /// The sender waits until the other end of the channel is dropped, which keeps the kernel's news from piling up.
    Kernel(Vec<fib_sync::Event>, mpsc::Sender<()>),
    /// The kernel has taken a batch of routes.
    Installed,
    /// A neighbor has room for more.
    Wake,
    Call(Box<dyn FnOnce(&mut Engine) + Send>),
    Stop(Ending, oneshot::Sender<Result<()>>),
}

/// Some bytes of a long answer, and whether they are the last.
pub(crate) type Piece = Result<(Vec<u8>, bool)>;

#[derive(Clone)]
pub(crate) struct EngineHandle {
    events: mpsc::Sender<Event>,
    config_path: Arc<PathBuf>,
    /// How the API asks the process to end.
    pub(crate) endings: tokio::sync::mpsc::UnboundedSender<Ending>,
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

    /// Calls `piece` on the engine's thread each time more is wanted, until it says that it has given the last.
    pub(crate) fn stream<S: Send + 'static>(
        &self,
        state: S,
        piece: fn(&Engine, &mut S) -> Piece,
    ) -> impl Stream<Item = Result<Vec<u8>>> + use<S> {
        let engine = self.clone();
        futures_util::stream::try_unfold(Some(state), move |state| {
            let engine = engine.clone();
            async move {
                let Some(mut state) = state else { return Ok(None) };
                engine
                    .call(move |engine| {
                        piece(engine, &mut state).map(|(bytes, last)| Some((bytes, (!last).then_some(state))))
                    })
                    .await
            }
        })
    }

    pub(crate) async fn stop(&self, ending: Ending) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        self.send(Event::Stop(ending, reply));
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
    virtual_peering: te::VirtualPeering,
    hop_by_hop: te::HopByHop,
    tunnels: tunnels::Tunnels,
    restart: restart::Restart,
    caches: rpki::Caches,
    monitoring: monitoring::Monitoring,
    trial: Option<reload::Trial>,
    ticked: Instant,
    decayed: Instant,
    tasks: Tasks,
    handle: EngineHandle,
    forwarder: Option<Forwarder>,
    detection: failover::Detection,
    /// Batches of received UPDATEs. The neighbors' permits bound it.
    backlog: VecDeque<(NeighborKey, SessionEvent)>,
    flood: flood::Flood,
    /// Until when the last turn held output back.
    held: Option<Instant>,
    /// The last turn left work undone.
    busy: bool,
    _monitor: Monitor,
}

impl Engine {
    pub(crate) fn spawn(
        config: Config,
        config_path: PathBuf,
        socket: &Path,
        tasks: Tasks,
    ) -> Result<(EngineHandle, tokio::sync::mpsc::UnboundedReceiver<Ending>)> {
        let (events, inbox) = mpsc::channel();
        let (endings, asked) = tokio::sync::mpsc::unbounded_channel();
        let handle = EngineHandle { events, config_path: Arc::new(config_path), endings };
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
        let forwarder = config.kernel.install.then(|| Forwarder::spawn(&config.kernel, handle.clone())).transpose()?;
        let restart =
            restart::Restart::detect(&config, socket, forwarder.as_ref().is_some_and(|it| it.status().leftover > 0));
        let mut engine = Self {
            started: Instant::now(),
            underlay: Underlay::new(kernel, &config.kernel),
            neighbors: Neighbors::new(restart.state(), tasks.clone(), handle.clone()),
            listeners,
            originator: Originator::new(&mut rib, &config.settings)?,
            recorded: Recorded::new(rib::Relation::Recorded),
            te: te::Te::new(&config, &mut rib, handle.clone())?,
            virtual_peering: te::VirtualPeering::new(&tasks, handle.clone()),
            hop_by_hop: te::HopByHop::new(tasks.runtime.clone(), handle.clone()),
            forwarder,
            restart,
            caches: Default::default(),
            monitoring: Default::default(),
            trial: None,
            ticked: Instant::now(),
            decayed: Instant::now(),
            tasks,
            handle: handle.clone(),
            tunnels: tunnels::Tunnels::default(),
            detection: Default::default(),
            backlog: VecDeque::new(),
            flood: Default::default(),
            held: None,
            busy: true,
            _monitor: monitor,
            rib,
            config,
        };
        engine.open_sockets(&engine.config.clone())?;
        engine.adopt_config();
        std::thread::Builder::new().name("rib".into()).spawn(move || engine.run(inbox))?;
        Ok((handle, asked))
    }

    fn run(mut self, inbox: mpsc::Receiver<Event>) {
        loop {
            let wait = if self.busy { Duration::ZERO } else { self.deadline() - Instant::now() };
            let mut next = inbox.recv_timeout(wait).ok();
            let until = Instant::now() + SLICE;
            loop {
                match next {
                    Some(Event::Stop(ending, reply)) => {
                        // The kernel's monitor may be waiting on an event in the inbox.
                        drop(inbox);
                        return drop(reply.send(self.stop(ending)));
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
            Event::Connection(stream, from, _waiting) => {
                self.admit_requester(from.ip());
                self.neighbors.accept(stream, from, &self.underlay);
            }
            Event::Session(key, updates @ SessionEvent::Heard(..)) => self.backlog.push_back((key, updates)),
            Event::Session(key, event) => {
                // Under graceful restart a session's routes outlive it, so its last withdrawals must be seen first.
                if self.neighbors.up(&key).is_some_and(|up| up.session.terms.restart.is_some()) {
                    let (earlier, others): (VecDeque<_>, _) =
                        self.backlog.drain(..).partition(|(from, _)| *from == key);
                    self.backlog = others;
                    earlier.into_iter().for_each(|(_, heard)| self.session_event(&key, heard));
                }
                self.session_event(&key, event);
                self.watch_neighbors();
            }
            Event::Router(from) => self.neighbors.discover(from, &self.underlay),
            Event::Kernel(events, _done) => self.kernel_changed(events),
            Event::Installed => self.forwarder.iter_mut().for_each(Forwarder::batch_done),
            Event::Call(function) => function(self),
            Event::Wake | Event::Stop(..) => {}
        }
    }

    fn session_event(&mut self, key: &NeighborKey, event: SessionEvent) {
        match &event {
            SessionEvent::Heard(id, batch, _) => {
                self.flood.heard(
                    Instant::now(),
                    *id,
                    batch.iter().filter_map(Heard::update).map(|(_, frame)| frame.len()).sum(),
                );
                self.virtual_peering.heard(batch);
            }
            SessionEvent::Down(..) => self.flood.give_way(Instant::now()),
            SessionEvent::Up(_) => {}
        }
        self.neighbors.handle(key, event, &mut self.rib, &self.underlay, &mut self.monitoring);
    }

    fn kernel_changed(&mut self, events: Vec<fib_sync::Event>) {
        let (mut anything, mut everything) = (false, false);
        for event in events {
            let changed = self.underlay.kernel.apply(event);
            self.hop_by_hop.kernel_changed(&changed, &self.underlay.kernel);
            match changed {
                Changed::Nothing => continue,
                Changed::Prefix(prefix) => {
                    self.originator.review(prefix);
                    self.review_auxiliaries(|auxiliary, regular| auxiliary.review(prefix, regular));
                }
                Changed::Everything => everything = true,
            }
            anything = true;
        }
        if everything {
            self.flood.give_way(Instant::now());
            self.hide_lost_links();
            self.originator.review_all(&self.underlay);
            self.review_auxiliaries(auxiliary::Auxiliary::review_all);
            self.neighbors.sync_rules(&mut self.rib, &self.underlay);
        }
        if anything {
            self.resolve_again();
        }
    }

    fn resolve_again(&mut self) {
        self.rib.resolve_again(&self.underlay);
        self.choose_backup_tunnels();
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.resolve_again(&self.underlay));
    }

    /// Gives a slice to each kind of work but input, and says whether any is left.
    fn work(&mut self) -> bool {
        self.tick();
        let mut busy = !self.backlog.is_empty();
        busy |= for_a_slice(|| self.originator.work(&mut self.rib, &self.underlay) | self.rib.work(&self.underlay));
        busy |= self.neighbors.enforce_limits(&mut self.rib);
        self.follow_tunnel_offers();
        busy |= !self.restart.defers() && self.work_hop_by_hop();
        let (te, mut world) = self.te_and_world();
        te.work(&mut world);
        busy |= self.work_virtual_peering();
        self.forwarder.iter_mut().for_each(Forwarder::send_auxiliaries);
        if self.restart.finish_if_due(self.started, &self.config, &self.neighbors, busy) {
            self.neighbors.set_restarted(self.restart.state());
        }
        self.held = self.flood.holds_until(Instant::now());
        let may_send = !self.restart.defers() && self.held.is_none();
        busy |= may_send && for_a_slice(|| self.neighbors.export(&mut self.rib, &mut self.monitoring));
        busy |= for_a_slice(|| self.monitoring.work(&self.config, &mut self.rib, &self.neighbors));
        if let Some(forwarder) = self.forwarder.as_mut().filter(|_| may_send) {
            busy |= for_a_slice(|| {
                forwarder.install(&mut self.rib, &self.underlay, |it| self.hop_by_hop.route_changed(it))
            });
            forwarder.sweep_when_due(self.started, &self.neighbors);
        }
        // Output lets go of withdrawn prefixes, which are then to be freed.
        busy || self.rib.work(&self.underlay)
    }

    /// When to wake up if no event comes.
    fn deadline(&self) -> Instant {
        let hop_by_hop = self.hop_by_hop.deadline().filter(|_| !self.restart.defers());
        self.te
            .deadline()
            .into_iter()
            .chain(self.virtual_peering.deadline())
            .chain(hop_by_hop)
            .chain(self.held)
            .fold(self.ticked + TICK, Instant::min)
    }

    fn tick(&mut self) {
        let now = Instant::now();
        if now < self.ticked + TICK {
            return;
        }
        self.ticked = now;
        self.neighbors.tick(now, &mut self.rib);
        self.watch_neighbors();
        self.roll_back_if_due(now);
        if now - self.decayed >= DECAY {
            self.rib.decay(now - std::mem::replace(&mut self.decayed, now));
        }
    }

    fn stop(self, ending: Ending) -> Result<()> {
        drop(self.listeners);
        drop(self.detection);
        self.neighbors.shut_down(ending);
        drop(self.monitoring);
        drop(self.te);
        if ending == Ending::Restart {
            return Ok(());
        }
        self.restart.forget();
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
