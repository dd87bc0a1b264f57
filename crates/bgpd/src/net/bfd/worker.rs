//! BFD's sessions and their sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use bgp_wire::bfd::{MULTIHOP_PORT, Packet, SINGLE_HOP_PORT, State};
use mio::net::UdpSocket;
use mio::{Interest, Registry, Token};
use session::bfd::{Failure, Session};
use socket2::{Domain, SockFilter, Socket, Type};

use super::{Alarm, Command, Status, Statuses, Watch};
use crate::config::NeighborKey;
use crate::net::sockets;

/// RFC 5881 §4.
const SOURCE_PORTS: std::ops::RangeInclusive<u16> = 49152..=65535;
/// Datagrams read from one socket before the timers get their turn.
const BURST: usize = 1024;
/// How soon a socket that could not be opened is tried again.
const RETRY: Duration = Duration::from_secs(1);
pub(super) const COMMANDS: Token = Token(0);

struct Watched {
    key: NeighborKey,
    watch: Watch,
    alarm: Alarm,
    session: Session,
    sender: Option<UdpSocket>,
    failures: u64,
    last_error: Option<String>,
}

/// Our address with the port that we listen on, and the neighbor's address.
type Ends = (SocketAddr, IpAddr);

pub(super) struct Worker {
    registry: Registry,
    sessions: BTreeMap<Ends, Watched>,
    listeners: BTreeMap<SocketAddr, (Token, UdpSocket)>,
    /// The listeners that may hold a datagram.
    readable: BTreeSet<SocketAddr>,
    last_token: usize,
    retry_at: Option<Instant>,
    publish_at: Instant,
    statuses: Statuses,
}

fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port);
    address
}

impl Watch {
    fn port(&self) -> u16 {
        if self.config.multihop { MULTIHOP_PORT } else { SINGLE_HOP_PORT }
    }

    fn ends(&self) -> Ends {
        (with_port(self.local, self.port()), self.remote.ip())
    }
}

fn open(local: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
    sockets::set_ttl(&socket, local.ip(), u8::MAX)?;
    sockets::mark_as_control(&socket, local.ip())?;
    if local.port() == SINGLE_HOP_PORT {
        // Only what no router has forwarded (RFC 5881 §5). The kernel applies `IP_MINTTL` to TCP alone.
        let ttl_at = libc::SKF_NET_OFF + if local.is_ipv4() { 8 } else { 7 };
        socket.attach_filter(&[
            SockFilter::new((libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16, 0, 0, ttl_at as u32),
            SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 0, 1, u8::MAX.into()),
            SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX),
            SockFilter::new(libc::BPF_RET as u16, 0, 0, 0),
        ])?;
    }
    socket.bind(&local.into())?;
    Ok(UdpSocket::from_std(socket.into()))
}

fn open_sender(local: SocketAddr) -> io::Result<UdpSocket> {
    let is_taken = |outcome: &io::Result<_>| outcome.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::AddrInUse);
    let mut attempts = SOURCE_PORTS.rev().map(|port| open(with_port(local, port)));
    attempts.find(|outcome| !is_taken(outcome)).unwrap_or(Err(io::ErrorKind::AddrInUse.into()))
}

impl Watched {
    fn report(&mut self, failure: Option<Failure>) {
        if let Some(failure) = failure {
            (self.alarm)(failure);
            (self.failures, self.last_error) = (self.failures + 1, Some(failure.to_string()));
        }
    }

    fn transmit(&mut self, now: Instant) {
        while let Some(packet) = self.session.transmit(now) {
            // A packet that cannot be sent is one that was lost, which is what BFD is there to notice.
            let to = with_port(self.watch.remote, self.watch.port());
            let _ = self.sender.as_ref().map(|sender| sender.send_to(&packet.encode(), to));
        }
    }

    /// Says so as often as it would have had to be silent to fail.
    fn switch_off(&mut self) {
        for _ in 0..self.watch.config.timers.multiplier.get() {
            self.session.switch_off();
            self.transmit(Instant::now());
        }
    }

    fn status(&self) -> Status {
        Status {
            state: self.session.state(),
            transmit_interval: self.session.transmit_interval(),
            detection_time: self.session.detection_time().filter(|_| self.session.state() == State::Up),
            failures: self.failures,
            last_error: self.last_error.clone(),
        }
    }
}

impl Worker {
    pub(super) fn new(registry: Registry, statuses: Statuses) -> Self {
        let ((sessions, listeners, readable), publish_at) = (Default::default(), Instant::now());
        Self { registry, sessions, listeners, readable, last_token: COMMANDS.0, retry_at: None, publish_at, statuses }
    }

    /// Reads the sockets that may have news, and does what is due.
    pub(super) fn turn(&mut self, has_news: impl Fn(Token) -> bool) {
        self.readable.extend(self.listeners.iter().filter(|(_, (token, _))| has_news(*token)).map(|(at, _)| *at));
        let now = Instant::now();
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.open_sockets();
        }
        let states = |worker: &Self| worker.sessions.values().map(|it| it.session.state() as usize).sum::<usize>();
        let before = states(self);
        self.exchange(now);
        if states(self) != before || now >= self.publish_at {
            self.publish_at = if self.publish() { now + RETRY / 4 } else { now };
        }
    }

    /// When the next turn is due, if no packet or command comes.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.sessions.values().filter_map(|it| it.session.deadline()).chain(self.retry_at).min()
    }

    pub(super) fn has_unread(&self) -> bool {
        !self.readable.is_empty()
    }

    pub(super) fn switch_off(&mut self) {
        self.sessions.values_mut().for_each(Watched::switch_off);
    }

    fn exchange(&mut self, now: Instant) {
        let expiring = self.sessions.iter().filter(|(_, it)| it.session.expires().is_some_and(|at| at <= now));
        self.readable.extend(expiring.map(|((local, _), _)| *local));
        self.readable.retain(|local| {
            let Some((_, listener)) = self.listeners.get(local) else { return false };
            let mut datagram = [0; u8::MAX as usize];
            (0..BURST).all(|_| {
                let Ok((length, from)) = listener.recv_from(&mut datagram) else { return false };
                if let Some(watched) = self.sessions.get_mut(&(*local, from.ip()))
                    && let Ok(packet) = Packet::decode(&datagram[..length])
                {
                    let failure = watched.session.receive(Instant::now(), packet);
                    watched.report(failure);
                }
                true
            })
        });
        for watched in self.sessions.values_mut() {
            let failure = watched.session.tick(now);
            watched.report(failure);
            watched.transmit(now);
        }
    }

    /// Does not wait for a reader, and tells whether there was none.
    fn publish(&self) -> bool {
        let all = || self.sessions.values().map(|it| (it.key.clone(), it.status())).collect();
        self.statuses.0.try_lock().map(|mut statuses| *statuses = all()).is_ok()
    }

    pub(super) fn obey(&mut self, (key, wanted): Command) {
        let ends = wanted.as_ref().map(|(watch, _)| watch.ends());
        let outdated = self.sessions.extract_if(.., |known, it| it.key == key && Some(*known) != ends);
        outdated.for_each(|(_, mut watched)| watched.switch_off());
        match wanted.map(|(watch, alarm)| (self.sessions.get_mut(&watch.ends()), watch, alarm)) {
            Some((Some(watched), watch, alarm)) => {
                watched.session.reconfigure(watch.config.timers);
                (watched.watch, watched.alarm) = (watch, alarm);
            }
            Some((None, watch, alarm)) => {
                // Packets are matched by their addresses, so a discriminator need only be hard to guess.
                let discriminator = NonZeroU32::MIN | RandomState::new().hash_one(watch.ends()) as u32;
                let session = Session::new(watch.config.timers, discriminator);
                let watched = Watched { key, watch, alarm, session, sender: None, failures: 0, last_error: None };
                self.sessions.insert(watch.ends(), watched);
            }
            None => {}
        }
        self.listeners.retain(|local, _| self.sessions.keys().any(|(used, _)| used == local));
        self.retry_at = Some(Instant::now());
    }

    fn open_sockets(&mut self) {
        for ((local, _), watched) in self.sessions.iter_mut().filter(|(_, it)| it.sender.is_none()) {
            let mut listen = || {
                if !self.listeners.contains_key(local) {
                    let mut listener = open(*local)?;
                    self.last_token += 1;
                    self.registry.register(&mut listener, Token(self.last_token), Interest::READABLE)?;
                    self.listeners.insert(*local, (Token(self.last_token), listener));
                }
                open_sender(*local)
            };
            match listen() {
                Ok(sender) => (watched.sender, watched.last_error) = (Some(sender), None),
                Err(error) => {
                    let cause = format!("cannot listen on {local}: {error}");
                    if watched.last_error.replace(cause.clone()).is_none_or(|last| last != cause) {
                        tracing::warn!("no BFD with neighbor {}: {cause}", watched.key);
                    }
                    self.retry_at = Some(Instant::now() + RETRY);
                }
            }
        }
    }
}
