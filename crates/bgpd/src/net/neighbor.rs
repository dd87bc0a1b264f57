//! The task that carries out one neighbor's state machine.
//!
//! Both directions are bounded by permits. A batch of received UPDATEs holds one until the RIB has taken it, and with
//! none left the task stops reading and TCP holds the neighbor back. A page of outgoing routes holds one until it is
//! encoded, which happens only when the output buffer has drained; meanwhile changes coalesce in the RIB.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};

use bgp_wire::{ErrorKind, Notification, RouteRefresh, Update};
use rib::Outgoing;
use session::{Action, Negotiated, Peer, Reason, Restarted, Side, State};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::PollSemaphore;
use tracing::{Instrument, info, warn};

use super::connection::{Connection, Progress};
use super::{Tasks, sockets};
use crate::config::{Neighbor, NeighborKey};
use crate::engine::{EngineHandle, Event};
use crate::events::{self, What};

/// In each direction: one being worked on, and one ready behind it.
const PERMITS: usize = 2;
/// Malformed UPDATEs logged per session. The rest are only counted.
const LOGGED_FAULTS: u64 = 20;

/// Never used twice, so that news of an ended session cannot be taken for news of the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SessionId(u64);

impl SessionId {
    pub(crate) fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Session {
    pub(crate) id: SessionId,
    pub(crate) terms: Negotiated,
    pub(crate) local: SocketAddr,
    pub(crate) remote: SocketAddr,
    /// One is needed for each [`Command::Send`].
    pub(crate) permits: Arc<Semaphore>,
}

pub(crate) enum SessionEvent {
    Up(Box<Session>),
    Heard(SessionId, Vec<Heard>, OwnedSemaphorePermit),
    Down(SessionId, Reason),
}

pub(crate) enum Heard {
    /// With the message that it came in.
    Update(Update, bytes::Bytes),
    Refresh(RouteRefresh),
}

impl Heard {
    pub(crate) fn update(&self) -> Option<(&Update, &[u8])> {
        if let Self::Update(update, frame) = self { Some((update, frame)) } else { None }
    }
}

pub(crate) enum Output {
    Routes(Outgoing),
    /// Whole UPDATEs, in the session's encoding.
    Encoded {
        bytes: Vec<u8>,
        messages: usize,
    },
}

pub(crate) enum Command {
    Accept(TcpStream),
    Configure(Arc<Neighbor>),
    Restarted(Restarted),
    Start,
    /// Stay down, for a time or until started.
    Stop(Notification, Option<Duration>),
    Reset(Notification),
    RequestRefresh,
    Send(SessionId, Output, OwnedSemaphorePermit),
    /// What the RIB has finished with. The thread that allocated it frees it at a fraction of the cost.
    Free(Vec<Heard>),
}

/// The counts are of the present session.
#[derive(Debug, Clone)]
pub(crate) struct Status {
    pub(crate) state: State,
    /// When the neighbor last came up or went down.
    pub(crate) since: Instant,
    pub(crate) last_error: Option<String>,
    pub(crate) updates_received: u64,
    pub(crate) updates_sent: u64,
    pub(crate) malformed_updates: u64,
}

/// Dropping it ends the task, once it has carried out the commands already sent.
pub(crate) struct NeighborHandle {
    commands: mpsc::UnboundedSender<Command>,
    status: Arc<Mutex<Status>>,
}

fn lock(status: &Mutex<Status>) -> MutexGuard<'_, Status> {
    status.lock().unwrap_or_else(PoisonError::into_inner)
}

impl NeighborHandle {
    /// The neighbor is idle until started.
    pub(crate) fn spawn(key: NeighborKey, config: Arc<Neighbor>, tasks: &Tasks, engine: EngineHandle) -> Self {
        let (commands, inbox) = mpsc::unbounded_channel();
        let status = Arc::new(Mutex::new(Status {
            state: State::Idle,
            since: Instant::now(),
            last_error: None,
            updates_received: 0,
            updates_sent: 0,
            malformed_updates: 0,
        }));
        let span = tracing::error_span!("neighbor", address = %key);
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), key.address);
        let task = Task {
            peer: Peer::new(config.session.clone(), seed),
            key,
            config,
            connections: [None, None],
            connecting: None,
            session: None,
            received: Vec::new(),
            read_permits: PollSemaphore::new(Arc::new(Semaphore::new(PERMITS))),
            read_permit: None,
            unsent: VecDeque::new(),
            status: status.clone(),
            last_failure: None,
            tasks: tasks.clone(),
            engine,
        };
        tasks.tracker.spawn_on(task.run(inbox).instrument(span), &tasks.runtime);
        Self { commands, status }
    }

    pub(crate) fn send(&self, command: Command) {
        // The task outlives its handle, except while the whole runtime shuts down.
        let _ = self.commands.send(command);
    }

    pub(crate) fn status(&self) -> Status {
        lock(&self.status).clone()
    }
}

type Connecting = Pin<Box<dyn Future<Output = io::Result<TcpStream>> + Send>>;

struct Task {
    key: NeighborKey,
    config: Arc<Neighbor>,
    peer: Peer,
    connections: [Option<Connection>; 2],
    connecting: Option<Connecting>,
    session: Option<(Side, Session)>,
    received: Vec<Heard>,
    read_permits: PollSemaphore,
    read_permit: Option<OwnedSemaphorePermit>,
    unsent: VecDeque<(Output, OwnedSemaphorePermit)>,
    status: Arc<Mutex<Status>>,
    last_failure: Option<Reason>,
    tasks: Tasks,
    engine: EngineHandle,
}

enum Wakeup {
    Command(Option<Command>),
    Connected(io::Result<TcpStream>),
    Socket(Side, io::Result<Progress>),
    Timer,
}

impl Task {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            let deadline = self.peer.deadline().map(tokio::time::Instant::from_std);
            deadline.filter(|at| *at != timer.deadline()).into_iter().for_each(|at| timer.as_mut().reset(at));
            let wakeup = poll_fn(|context| match inbox.poll_recv(context) {
                Poll::Ready(command) => Poll::Ready(Wakeup::Command(command)),
                Poll::Pending => match self.poll_sockets(context) {
                    Poll::Pending if deadline.is_some() => timer.as_mut().poll(context).map(|()| Wakeup::Timer),
                    other => other,
                },
            });
            let (wakeup, now) = (wakeup.await, Instant::now());
            if self.read_permit.is_none() {
                self.peer.excuse_silence(now);
            }
            match wakeup {
                Wakeup::Command(None) => return,
                Wakeup::Command(Some(command)) => self.obey(now, command),
                Wakeup::Connected(result) => self.connected(now, result),
                Wakeup::Socket(side, Ok(Progress::Wrote)) => self.peer.written(now, side),
                Wakeup::Socket(side, Ok(Progress::Read)) => {
                    let connection = self.connections[side as usize].iter_mut();
                    connection.for_each(|connection| self.peer.received(now, side, &mut connection.input));
                }
                Wakeup::Socket(side, Err(error)) => self.peer.closed(now, side, error.to_string()),
                Wakeup::Timer => {}
            }
            self.peer.tick(now);
            self.act(now);
            self.encode_unsent();
        }
    }

    fn poll_sockets(&mut self, context: &mut std::task::Context<'_>) -> Poll<Wakeup> {
        if let Some(Poll::Ready(result)) = self.connecting.as_mut().map(|attempt| attempt.as_mut().poll(context)) {
            self.connecting = None;
            return Poll::Ready(Wakeup::Connected(result));
        }
        if self.read_permit.is_none()
            && let Poll::Ready(permit) = self.read_permits.poll_acquire(context)
        {
            self.read_permit = permit;
        }
        for (side, connection) in Side::BOTH.into_iter().zip(&mut self.connections) {
            if let Some(Poll::Ready(result)) =
                connection.as_mut().map(|each| each.poll(context, self.read_permit.is_some()))
            {
                return Poll::Ready(Wakeup::Socket(side, result));
            }
        }
        Poll::Pending
    }

    fn obey(&mut self, now: Instant, command: Command) {
        match command {
            Command::Accept(stream) => self.accept(now, stream),
            Command::Configure(config) => {
                if self.config.is_reset_by(&config) {
                    self.peer.reset(now, ErrorKind::OTHER_CONFIGURATION_CHANGE.into());
                }
                self.peer.reconfigure(now, config.session.clone());
                self.config = config;
                self.limit_stall();
            }
            Command::Restarted(restarted) => self.peer.set_restarted(restarted),
            Command::Start => self.peer.start(now),
            Command::Stop(notification, time) => self.peer.stop(now, notification, time),
            Command::Reset(notification) => self.peer.reset(now, notification),
            Command::RequestRefresh => {
                if let Some((session, output)) = self.output() {
                    session
                        .terms
                        .families
                        .iter()
                        .for_each(|&family| RouteRefresh::new(family, RouteRefresh::REQUEST).encode(output));
                }
            }
            Command::Send(id, outgoing, permit) if self.session.as_ref().is_some_and(|(_, up)| up.id == id) => {
                self.unsent.push_back((outgoing, permit));
            }
            Command::Send(..) => {}
            Command::Free(batch) => drop(batch),
        }
    }

    fn connected(&mut self, now: Instant, result: io::Result<TcpStream>) {
        match result {
            Ok(stream) => {
                self.connections[Side::Outgoing as usize] = Some(Connection::new(stream));
                self.peer.connected(now);
            }
            Err(error) => self.peer.connect_failed(format!("cannot connect: {error}")),
        }
    }

    fn accept(&mut self, now: Instant, stream: TcpStream) {
        if let Err(error) = sockets::adopt(&stream, self.key.address, &self.config.transport) {
            return self.failed(Reason::Transport(format!("refused a connection: {error}")));
        }
        let (mut connection, admitted) = (Connection::new(stream), self.peer.admit(now));
        self.act(now);
        match admitted {
            Ok(()) => {
                self.connections[Side::Incoming as usize] = Some(connection);
                self.peer.accepted(now);
            }
            Err(refusal) => {
                refusal.encode(&mut connection.output);
                self.tasks.tracker.spawn(connection.close());
            }
        }
    }

    fn act(&mut self, now: Instant) {
        while let Some(action) = self.peer.poll() {
            match action {
                Action::Connect => {
                    self.connecting = Some(Box::pin(sockets::connect(self.key.clone(), self.config.transport.clone())));
                }
                Action::Send(side, bytes) => {
                    self.connections[side as usize].iter_mut().for_each(|connection| connection.output.extend(&bytes));
                }
                Action::Close(side) => match self.connections[side as usize].take() {
                    Some(connection) => drop(self.tasks.tracker.spawn(connection.close())),
                    None => self.connecting = None,
                },
                Action::Up(side, terms) => self.up(now, side, *terms),
                Action::Down(reason) => self.down(now, &reason),
                Action::Failed(reason) => self.failed(reason),
                Action::Update(update, frame) => {
                    if !update.faults.is_empty() {
                        self.log_faults(&update, &frame);
                    }
                    self.received.push(Heard::Update(update, frame));
                }
                Action::Refresh(refresh) => self.received.push(Heard::Refresh(refresh)),
            }
        }
        self.pass_on();
        lock(&self.status).state = self.peer.state();
    }

    /// Hands what was read to the RIB, with the permit under which it was read.
    fn pass_on(&mut self) {
        let batch = std::mem::take(&mut self.received);
        if let (Some((_, up)), Some(permit)) = (&self.session, self.read_permit.take_if(|_| !batch.is_empty())) {
            lock(&self.status).updates_received +=
                batch.iter().filter(|it| matches!(it, Heard::Update(..))).count() as u64;
            self.tell(SessionEvent::Heard(up.id, batch, permit));
        }
    }

    fn up(&mut self, now: Instant, side: Side, terms: Negotiated) {
        let connection = self.connections[side as usize].as_ref();
        let ends = connection.and_then(|it| it.stream.local_addr().ok().zip(it.stream.peer_addr().ok()));
        let Some((local, remote)) = ends else {
            return self.peer.closed(now, side, "the connection was reset".to_owned());
        };
        info!("session established with AS {}, router ID {}", terms.asn, terms.router_id);
        events::publish(What::NeighborUp { neighbor: self.key.to_string(), asn: terms.asn.0 });
        let session =
            Session { id: SessionId::fresh(), terms, local, remote, permits: Arc::new(Semaphore::new(PERMITS)) };
        self.tell(SessionEvent::Up(Box::new(session.clone())));
        (self.session, self.last_failure) = (Some((side, session)), None);
        self.limit_stall();
        let status = &mut *lock(&self.status);
        (status.since, status.updates_received, status.updates_sent, status.malformed_updates) = (now, 0, 0, 0);
    }

    fn down(&mut self, now: Instant, reason: &Reason) {
        warn!("session down: {reason}");
        events::publish(What::NeighborDown { neighbor: self.key.to_string(), reason: reason.to_string() });
        self.unsent.clear();
        self.pass_on();
        self.session.take().into_iter().for_each(|(_, up)| self.tell(SessionEvent::Down(up.id, reason.clone())));
        let mut status = lock(&self.status);
        (status.since, status.last_error) = (now, Some(reason.to_string()));
    }

    /// Attempts repeat, so only a new cause is logged.
    fn failed(&mut self, reason: Reason) {
        if self.last_failure.as_ref() != Some(&reason) && self.session.is_none() {
            info!("no session: {reason}");
            // A neighbor that is down refuses connections, and that must not hide why it went down.
            let refusal = reason.notification().is_none_or(|sent| sent.kind == ErrorKind::CONNECTION_REJECTED);
            let mut status = lock(&self.status);
            if status.last_error.is_none() || !refusal {
                status.last_error = Some(reason.to_string());
            }
            self.last_failure = Some(reason);
        }
    }

    /// RFC 7606 §6: the faults, the prefixes concerned and the whole message.
    fn log_faults(&self, update: &Update, frame: &[u8]) {
        let mut status = lock(&self.status);
        status.malformed_updates += 1;
        if status.malformed_updates <= LOGGED_FAULTS {
            let faults: Vec<_> = update.faults.iter().map(ToString::to_string).collect();
            let lists = update.withdrawn.iter().chain(update.announced.iter().map(|announced| &announced.nlri));
            let prefixes: Vec<_> = lists.flat_map(|list| list.iter()).map(|nlri| nlri.prefix.to_string()).collect();
            let message = crate::text::hex(frame);
            warn!("malformed UPDATE: {}; prefixes {}; message {message}", faults.join("; "), prefixes.join(" "));
        }
    }

    fn encode_unsent(&mut self) {
        while self.output().is_some_and(|(_, output)| output.is_empty())
            && let Some((outgoing, permit)) = self.unsent.pop_front()
        {
            let messages = self.output().map_or(0, |(session, output)| match outgoing {
                Output::Routes(routes) => routes.encode(&session.terms.send, output),
                Output::Encoded { bytes, messages } => {
                    *output = bytes;
                    messages
                }
            });
            lock(&self.status).updates_sent += messages as u64;
            drop(permit);
            self.engine.send(Event::Wake);
        }
    }

    fn output(&mut self) -> Option<(&Session, &mut Vec<u8>)> {
        let (side, session) = self.session.as_ref()?;
        Some((session, &mut self.connections[*side as usize].as_mut()?.output))
    }

    fn limit_stall(&self) {
        if let Some((side, session)) = &self.session
            && let Some(connection) = &self.connections[*side as usize]
            && let Err(error) =
                sockets::limit_stall(&connection.stream, self.config.session.send_hold_time(&session.terms))
        {
            warn!("cannot set the TCP user timeout: {error}");
        }
    }

    fn tell(&self, event: SessionEvent) {
        self.engine.send(Event::Session(self.key.clone(), event));
    }
}
