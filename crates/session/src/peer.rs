//! One neighbor, with the one or two TCP connections that may be racing to become its session.
//!
//! RFC 4271 gives each connection a state machine of its own and lets them kill each other (§6.8). Here one value
//! holds both, so a collision is an ordinary decision, and a neighbor is never left with no connection and no timer.
//!
//! A neighbor that is allowed to run always accepts connections. Only our own attempts back off after errors, so a
//! peer that was just repaired comes up at once. Idle is kept for a neighbor that must stay down.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use bgp_wire::{Codec, ErrorKind, Message, Notification, Open, RouteRefresh, Update};
use bytes::{Bytes, BytesMut};

use crate::{Config, Negotiated, Reason, Restarted};

/// RFC 4271 §8.2.2: the hold time until the peer's OPEN has come.
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);
/// The wait before the first attempt after a connection ends. It doubles with every failure in a row.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A session that lasted this long clears the count of failures.
const STABLE_AFTER: Duration = Duration::from_secs(60);
/// A connection that comes this soon after the session is a straggler from a collision, and no sign of a restart.
const COLLISION_WINDOW: Duration = Duration::from_secs(3);

/// Who opened a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Outgoing,
    Incoming,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Outgoing, Self::Incoming];

    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["idle", "active", "connect", "opensent", "openconfirm", "established"][*self as usize])
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Open a connection, giving up any earlier attempt.
    Connect,
    Send(Side, Vec<u8>),
    /// Close a connection once what was sent has left, or give up the attempt to open it.
    Close(Side),
    Up(Side, Box<Negotiated>),
    /// The session ended.
    Down(Reason),
    /// A connection ended before it became the session, other than by losing a collision.
    Failed(Reason),
    /// The update, which holds negotiated families only, and the message that it came in.
    Update(Update, Bytes),
    /// The peer asks for a family's routes again, or marks the beginning or end of its own.
    Refresh(RouteRefresh),
}

struct Connection {
    /// OpenSent, OpenConfirm or Established.
    state: State,
    sent: Open,
    terms: Option<Negotiated>,
    since: Instant,
    last_heard: Instant,
    last_written: Instant,
    keepalive_at: Option<Instant>,
}

impl Connection {
    fn hold_deadline(&self) -> Option<Instant> {
        let hold_time = self.terms.as_ref().map_or(OPEN_HOLD_TIME, |terms| terms.hold_time);
        // With no hold time, the KEEPALIVE that confirms the OPEN still has to come some time.
        let hold_time =
            if hold_time.is_zero() && self.state != State::Established { OPEN_HOLD_TIME } else { hold_time };
        (!hold_time.is_zero()).then(|| self.last_heard + hold_time)
    }

    fn send_hold_deadline(&self, config: &Config) -> Option<Instant> {
        let terms = self.terms.as_ref().filter(|_| self.state == State::Established)?;
        config.send_hold_time(terms).map(|time| self.last_written + time)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Permission {
    Run,
    /// Down until then, or until started.
    Stopped(Option<Instant>),
}

pub struct Peer {
    config: Config,
    permission: Permission,
    connections: [Option<Connection>; 2],
    connecting: bool,
    connect_at: Option<Instant>,
    failures: u32,
    /// RFC 5492 §3: the next OPEN has no optional parameters, because the peer refused them.
    bare_open: bool,
    restarted: Restarted,
    jitter: fastrand::Rng,
    actions: VecDeque<Action>,
}

impl Peer {
    /// An idle neighbor. The seed is for the jitter of its timers.
    pub fn new(config: Config, seed: u64) -> Self {
        Self {
            config,
            permission: Permission::Stopped(None),
            connections: [None, None],
            connecting: false,
            connect_at: None,
            failures: 0,
            bare_open: false,
            restarted: Restarted::default(),
            jitter: fastrand::Rng::with_seed(seed),
            actions: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        let unconnected = match self.permission {
            Permission::Stopped(_) => State::Idle,
            Permission::Run if self.connecting => State::Connect,
            Permission::Run => State::Active,
        };
        self.connections.iter().flatten().map(|connection| connection.state).max().unwrap_or(unconnected)
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Lets the neighbor run, and tries it at once unless it has a connection.
    pub fn start(&mut self, now: Instant) {
        (self.permission, self.failures) = (Permission::Run, 0);
        self.connect_at = self.wants_to_connect().then_some(now);
        self.tick(now);
    }

    /// Ends the session and stays down, for a time or until started.
    pub fn stop(&mut self, now: Instant, notification: Notification, time: Option<Duration>) {
        self.permission = Permission::Stopped(time.map(|time| now + time));
        self.reset(now, notification);
    }

    /// Ends the session, and tries again shortly if allowed to.
    pub fn reset(&mut self, now: Instant, notification: Notification) {
        self.failures = 0;
        for side in Side::BOTH {
            self.end(now, side, Reason::sent(notification.clone()));
        }
        self.give_up_connecting();
        self.connect_at = self.wants_to_connect().then(|| now + FIRST_BACKOFF);
    }

    /// Sets what the next OPENs say about our restart. Once a session has been up, forwarding counts as kept.
    pub fn set_restarted(&mut self, restarted: Restarted) {
        self.restarted = Restarted { forwarding: self.restarted.forwarding || restarted.forwarding, ..restarted };
    }

    /// Takes new settings. The session is reset only if what it negotiated from has changed.
    pub fn reconfigure(&mut self, now: Instant, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        if !old.has_terms_of(&self.config) {
            self.reset(now, ErrorKind::OTHER_CONFIGURATION_CHANGE.into());
        } else if (old.passive, old.connect_retry) != (self.config.passive, self.config.connect_retry) {
            self.give_up_connecting();
            self.connect_at = self.wants_to_connect().then_some(now);
        }
    }

    /// The attempt of the last [`Action::Connect`] succeeded.
    pub fn connected(&mut self, now: Instant) {
        self.connecting = false;
        self.open(now, Side::Outgoing);
    }

    pub fn connect_failed(&mut self, cause: String) {
        self.connecting = false;
        self.actions.push_back(Action::Failed(Reason::Transport(cause)));
    }

    /// Makes way for a connection from the peer, or says how to refuse it. Call [`Peer::accepted`] after polling.
    pub fn admit(&mut self, now: Instant) -> Result<(), Notification> {
        // RFC 4724 §5: a neighbor that restarted may be back before we have noticed that it left.
        for side in Side::BOTH {
            let restarts =
                |terms: &Negotiated| terms.restart.as_ref().is_some_and(|restart| !restart.offer.families.is_empty());
            let superseded = |it: &Connection| {
                it.state == State::Established
                    && now - it.since > COLLISION_WINDOW
                    && it.terms.as_ref().is_some_and(restarts)
            };
            if self.connections[side as usize].as_ref().is_some_and(superseded) {
                self.closed(now, side, "the neighbor opened a new connection".to_owned());
            }
        }
        match self.state() {
            State::Idle => Err(ErrorKind::CONNECTION_REJECTED.into()),
            State::Established => Err(ErrorKind::CONNECTION_COLLISION.into()),
            _ => {
                // A peer opens one connection at a time, so it has forgotten any earlier one.
                self.end(now, Side::Incoming, Reason::sent(ErrorKind::CONNECTION_COLLISION));
                Ok(())
            }
        }
    }

    pub fn accepted(&mut self, now: Instant) {
        self.open(now, Side::Incoming);
    }

    /// The connection broke, or the peer closed it.
    pub fn closed(&mut self, now: Instant, side: Side, cause: String) {
        self.end(now, side, Reason::Transport(cause));
    }

    /// The socket took some output.
    pub fn written(&mut self, now: Instant, side: Side) {
        if let Some(connection) = &mut self.connections[side as usize] {
            connection.last_written = now;
        }
    }

    /// We have not been reading, so the peer's silence up to now proves nothing.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.connections.iter_mut().flatten().for_each(|connection| connection.last_heard = now);
    }

    /// Consumes the whole messages at the start of `input`.
    pub fn received(&mut self, now: Instant, side: Side, input: &mut BytesMut) {
        let before_open = Codec::default();
        while let Some(connection) = &mut self.connections[side as usize] {
            let codec = connection.terms.as_ref().map_or(&before_open, |terms| &terms.receive);
            let frame = match Message::frame_len(input, codec) {
                Ok(None) => return,
                Ok(Some(len)) => input.split_to(len).freeze(),
                Err(fault) => return self.end(now, side, Reason::sent(fault)),
            };
            let message = Message::decode(frame.clone(), codec).map_err(Reason::sent);
            connection.last_heard = now;
            if let Err(reason) = message.and_then(|message| self.handle(now, side, message, frame)) {
                self.end(now, side, reason);
            }
        }
    }

    /// When [`Peer::tick`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let restart_at = if let Permission::Stopped(until) = self.permission { until } else { None };
        let timers =
            |each: &Connection| [each.hold_deadline(), each.send_hold_deadline(&self.config), each.keepalive_at];
        self.connections.iter().flatten().flat_map(timers).chain([self.connect_at, restart_at]).flatten().min()
    }

    pub fn tick(&mut self, now: Instant) {
        let due = |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= now);
        if matches!(self.permission, Permission::Stopped(until) if due(until)) {
            return self.start(now);
        }
        for side in Side::BOTH {
            let Some(connection) = &self.connections[side as usize] else { continue };
            if due(connection.hold_deadline()) {
                self.end(now, side, Reason::sent(ErrorKind::HOLD_TIMER_EXPIRED));
            } else if due(connection.send_hold_deadline(&self.config)) {
                let detail = "the neighbor has stopped reading".to_owned();
                self.end(now, side, Reason::explained(ErrorKind::SEND_HOLD_TIMER_EXPIRED, detail));
            } else if due(connection.keepalive_at) {
                self.keepalive(now, side);
            }
        }
        if due(self.connect_at) {
            if self.connecting {
                self.connect_failed("no answer to the connection attempt".to_owned());
            }
            self.connecting = true;
            self.connect_at = Some(now + jittered(&mut self.jitter, self.config.connect_retry));
            self.actions.push_back(Action::Connect);
        }
    }

    fn wants_to_connect(&self) -> bool {
        self.permission == Permission::Run && !self.config.passive && self.connections.iter().all(Option::is_none)
    }

    fn give_up_connecting(&mut self) {
        if std::mem::take(&mut self.connecting) {
            self.actions.push_back(Action::Close(Side::Outgoing));
        }
    }

    fn open(&mut self, now: Instant, side: Side) {
        let mut sent = self.config.open(self.restarted);
        if std::mem::take(&mut self.bare_open) {
            sent.capabilities.clear();
        }
        let mut bytes = Vec::new();
        sent.encode(&mut bytes).expect("a few capabilities fit an OPEN");
        self.actions.push_back(Action::Send(side, bytes));
        self.connect_at = None;
        self.connections[side as usize] = Some(Connection {
            state: State::OpenSent,
            sent,
            terms: None,
            since: now,
            last_heard: now,
            last_written: now,
            keepalive_at: None,
        });
    }

    fn handle(&mut self, now: Instant, side: Side, message: Message, frame: Bytes) -> Result<(), Reason> {
        let Some(connection) = &mut self.connections[side as usize] else { return Ok(()) };
        match (connection.state, &connection.terms, message) {
            (State::Established, Some(terms), Message::Update(mut update)) => {
                update.withdrawn.retain(|list| terms.families.contains(&list.family()));
                update.announced.retain(|announced| terms.families.contains(&announced.nlri.family()));
                update.end_of_rib.take_if(|family| !terms.families.contains(family));
                self.actions.push_back(Action::Update(update, frame));
            }
            (State::Established, Some(terms), Message::RouteRefresh(refresh)) => {
                // RFC 2918 §4 and RFC 7313 §5: other families and subtypes are ignored.
                let last = if terms.enhanced_route_refresh { RouteRefresh::END } else { RouteRefresh::REQUEST };
                if refresh.subtype <= last && terms.families.contains(&refresh.family) {
                    self.actions.push_back(Action::Refresh(refresh));
                }
            }
            (State::Established, _, Message::Keepalive) => {}
            (State::OpenConfirm, Some(terms), Message::Keepalive) => {
                self.actions.push_back(Action::Up(side, Box::new(terms.clone())));
                (connection.state, connection.since, connection.last_written) = (State::Established, now, now);
                // Whatever ends this session, short of the daemon's own end, leaves our forwarding as it is.
                self.restarted.forwarding = true;
                self.give_up_connecting();
                self.end(now, side.other(), Reason::sent(ErrorKind::CONNECTION_COLLISION));
            }
            (State::OpenSent, _, Message::Open(open)) => {
                connection.terms = Some(self.config.negotiate(&connection.sent, &open)?);
                connection.state = State::OpenConfirm;
                self.settle_collision(now, &open);
                self.keepalive(now, side);
            }
            (_, _, Message::Notification(notification)) => {
                self.bare_open = notification.kind == ErrorKind::UNSUPPORTED_OPTIONAL_PARAMETER;
                return Err(Reason::Received(notification));
            }
            (state, _, message) => return Err(Reason::sent(unexpected(state, &message))),
        }
        Ok(())
    }

    /// RFC 4271 §6.8 and RFC 6286 §2.3: the connection opened by the higher identifier, or else the higher AS, stays.
    fn settle_collision(&mut self, now: Instant, theirs: &Open) {
        if self.connections.iter().flatten().filter(|each| each.state == State::OpenConfirm).count() == 2 {
            let we_are_higher = (self.config.router_id, self.config.local_asn) > (theirs.router_id, theirs.asn);
            let loser = if we_are_higher { Side::Incoming } else { Side::Outgoing };
            self.end(now, loser, Reason::sent(ErrorKind::CONNECTION_COLLISION));
        }
    }

    fn keepalive(&mut self, now: Instant, side: Side) {
        let Some(Connection { terms: Some(terms), keepalive_at, .. }) = &mut self.connections[side as usize] else {
            return;
        };
        // RFC 4271 §4.4: a third of the hold time, and not more often than once a second.
        let interval = jittered(&mut self.jitter, terms.hold_time / 3).max(Duration::from_secs(1));
        *keepalive_at = (!terms.hold_time.is_zero()).then(|| now + interval);
        let mut bytes = Vec::new();
        Message::encode_keepalive(&mut bytes);
        self.actions.push_back(Action::Send(side, bytes));
    }

    fn end(&mut self, now: Instant, side: Side, reason: Reason) {
        let Some(connection) = self.connections[side as usize].take() else { return };
        if let Reason::Sent { notification, .. } = &reason {
            let mut bytes = Vec::new();
            match connection.terms.and_then(|terms| terms.restart) {
                Some(restart) => restart.wrap(notification.clone()).encode(&mut bytes),
                None => notification.encode(&mut bytes),
            }
            self.actions.push_back(Action::Send(side, bytes));
        }
        self.actions.push_back(Action::Close(side));
        let collided = reason.notification().is_some_and(|sent| sent.kind == ErrorKind::CONNECTION_COLLISION);
        if connection.state == State::Established {
            self.actions.push_back(Action::Down(reason));
            if now - connection.since >= STABLE_AFTER {
                self.failures = 0;
            }
        } else if !collided {
            self.actions.push_back(Action::Failed(reason));
        }
        if self.wants_to_connect() {
            let backoff = (FIRST_BACKOFF * 2u32.pow(self.failures.min(16))).min(LONGEST_BACKOFF);
            self.connect_at = Some(now + jittered(&mut self.jitter, backoff));
            self.failures = self.failures.saturating_add(1);
        }
    }
}

/// RFC 4271 §10: between three quarters of the time and all of it.
fn jittered(jitter: &mut fastrand::Rng, time: Duration) -> Duration {
    time.mul_f64(1.0 - 0.25 * jitter.f64())
}

/// RFC 6608 §4: the data is the type of the message.
fn unexpected(state: State, message: &Message) -> Notification {
    let kind = match state {
        State::OpenSent => ErrorKind::UNEXPECTED_IN_OPEN_SENT,
        State::OpenConfirm => ErrorKind::UNEXPECTED_IN_OPEN_CONFIRM,
        _ => ErrorKind::UNEXPECTED_IN_ESTABLISHED,
    };
    Notification::new(kind, vec![message.type_code()])
}
