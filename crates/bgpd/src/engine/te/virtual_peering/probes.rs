//! Sends probes through tunnels, and answers those that arrive through one.
//!
//! A probe goes into the tunnel's device, addressed to the tail-end itself, and its answer comes back by plain routing.
//! Both are sealed with the key of the request, so an answer proves that the requester got that very probe, and a
//! stranger gets no answer at all. This runs beside the sessions: work on the RIB cannot make a tunnel look dead.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};
use te::virtual_peering::{Health, ProbeKey, Prober};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tracing::warn;

use crate::engine::{EngineHandle, Event};
use crate::net::Tasks;
use crate::net::seal::{Key, random};

const PROBE: u8 = 1;
const ANSWER: u8 = 2;
/// How often sockets are opened again whose device or address was missing.
const REOPEN: Duration = Duration::from_millis(250);
/// A device appears a moment after it is asked for, so only a lasting failure is logged.
const FAILURES_BEFORE_WARNING: u32 = 20;

/// One end of a tunnel.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct End {
    pub(super) local: IpAddr,
    pub(super) device: String,
    pub(super) tail_end: IpAddr,
    pub(super) key: ProbeKey,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Duties {
    pub(super) port: u16,
    pub(super) interval: Duration,
    pub(super) probe: BTreeSet<End>,
    pub(super) answer: BTreeSet<End>,
}

/// Dropping it ends the task.
pub(super) struct Probes {
    duties: watch::Sender<Duties>,
    health: watch::Receiver<BTreeMap<End, Health>>,
}

impl Probes {
    pub(super) fn spawn(tasks: &Tasks, engine: EngineHandle) -> Self {
        let ((duties, orders), (reports, health)) =
            (watch::channel(Duties::default()), watch::channel(BTreeMap::new()));
        let task = Task {
            reports,
            engine,
            duties: Duties::default(),
            probers: BTreeMap::new(),
            keys: BTreeMap::new(),
            sockets: BTreeMap::new(),
        };
        tasks.runtime.spawn(task.run(orders));
        Self { duties, health }
    }

    pub(super) fn assign(&self, duties: Duties) {
        self.duties.send_if_modified(|held| std::mem::replace(held, duties.clone()) != duties);
    }

    /// Whether any tunnel's health has changed since the last call.
    pub(super) fn take_news(&mut self) -> bool {
        self.health.borrow_and_update().has_changed()
    }

    pub(super) fn health(&self, end: &End) -> Health {
        self.health.borrow().get(end).copied().unwrap_or(Health::UNKNOWN)
    }
}

/// A local address, and the device that a socket is bound to, if any.
type Binding = (IpAddr, Option<String>);
/// Names a key in a datagram without giving it away.
type KeyId = [u8; 8];

struct Task {
    reports: watch::Sender<BTreeMap<End, Health>>,
    engine: EngineHandle,
    duties: Duties,
    probers: BTreeMap<End, Prober>,
    keys: BTreeMap<KeyId, (ProbeKey, Key)>,
    /// Or how often it could not be opened.
    sockets: BTreeMap<Binding, Result<UdpSocket, u32>>,
}

fn derive(secret: ProbeKey) -> (KeyId, Key) {
    let (key, mut tag) = (Key::derive(&[b"virtual peering probe", &secret.0]), Vec::new());
    key.seal(&mut tag);
    (std::array::from_fn(|at| tag[at]), key)
}

fn open((address, device): &Binding, port: u16) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(*address, port);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind_device(device.as_deref().map(str::as_bytes))?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

impl Task {
    async fn run(mut self, mut orders: watch::Receiver<Duties>) {
        let (mut buffer, mut reopen_at) = ([0; 64], Instant::now());
        loop {
            let reopening = (!self.sockets.is_empty()).then_some(reopen_at);
            let deadline = self.probers.values().map(Prober::deadline).chain(reopening).min();
            tokio::select! {
                changed = orders.changed() => match changed {
                    Ok(()) => self.adopt(orders.borrow_and_update().clone()),
                    Err(_) => return,
                },
                () = self.readable() => {}
                () = tokio::time::sleep_until(deadline.unwrap_or(reopen_at).into()), if deadline.is_some() => {}
            }
            if reopen_at <= Instant::now() {
                self.reopen();
                reopen_at = Instant::now() + REOPEN;
            }
            // Answers that waited while the machine was busy count before a tunnel is found dead.
            self.drain(&mut buffer);
            self.probe();
            self.report();
        }
    }

    fn adopt(&mut self, duties: Duties) {
        if (duties.port, duties.interval) != (self.duties.port, self.duties.interval) {
            self.sockets.clear();
            self.probers.clear();
        }
        self.probers.retain(|end, _| duties.probe.contains(end));
        for end in &duties.probe {
            let fresh = || Prober::new(Instant::now(), duties.interval, u64::from_ne_bytes(random()));
            self.probers.entry(end.clone()).or_insert_with(fresh);
        }
        let ends = || duties.probe.iter().chain(&duties.answer);
        self.keys =
            ends().map(|end| (end.key, derive(end.key))).map(|(secret, (id, key))| (id, (secret, key))).collect();
        let mut old = std::mem::take(&mut self.sockets);
        for binding in ends().flat_map(|end| [(end.local, None), (end.local, Some(end.device.clone()))]) {
            self.sockets.entry(binding).or_insert_with_key(|binding| old.remove(binding).unwrap_or(Err(0)));
        }
        self.duties = duties;
        self.reopen();
    }

    fn reopen(&mut self) {
        for (binding, socket) in &mut self.sockets {
            let failures = match socket {
                // A device that was made anew has another index, which the old socket can no longer name.
                Ok(socket) if SockRef::from(&*socket).device().is_ok() => continue,
                Ok(_) => 1,
                Err(failures) => failures.saturating_add(1),
            };
            *socket = open(binding, self.duties.port).map_err(|error| {
                if failures == FAILURES_BEFORE_WARNING {
                    let device = binding.1.as_deref().unwrap_or("any interface");
                    warn!("no probes at {} port {} on {device}: {error}", binding.0, self.duties.port);
                }
                failures
            });
        }
    }

    async fn readable(&self) {
        poll_fn(|context| {
            let any = self.sockets.values().flatten().any(|socket| socket.poll_recv_ready(context).is_ready());
            if any { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }

    /// Takes a few datagrams from every socket, so that a flood at one starves no other.
    fn drain(&mut self, buffer: &mut [u8]) {
        let most = 64 + 4 * self.keys.len();
        for binding in self.sockets.keys().cloned().collect::<Vec<_>>() {
            for _ in 0..most {
                let Some(Ok(socket)) = self.sockets.get(&binding) else { break };
                let Ok((len, from)) = socket.try_recv_from(buffer) else { break };
                self.received(&binding, from, &buffer[..len]);
            }
        }
    }

    fn received(&mut self, (local, device): &Binding, from: SocketAddr, datagram: &[u8]) -> Option<()> {
        let (secret, key) = self.keys.get(datagram.get(1..)?.first_chunk()?)?;
        let message = key.open(datagram)?;
        let number = u64::from_be_bytes(*message.last_chunk()?);
        if message[0] == ANSWER {
            let probers = self.probers.iter_mut().filter(|(end, _)| end.key == *secret);
            probers.for_each(|(_, prober)| prober.answered(Instant::now(), number));
        } else if self.duties.answer.contains(&End {
            local: *local,
            device: device.clone()?,
            tail_end: *local,
            key: *secret,
        }) {
            self.send(&(*local, None), from, ANSWER, *secret, number);
        }
        Some(())
    }

    fn probe(&mut self) {
        let now = Instant::now();
        let due = self.probers.iter_mut().filter_map(|(end, prober)| Some((prober.tick(now)?, end.clone())));
        for (number, End { local, device, tail_end, key }) in due.collect::<Vec<_>>() {
            self.send(&(local, Some(device)), SocketAddr::new(tail_end, self.duties.port), PROBE, key, number);
        }
    }

    fn send(&self, binding: &Binding, to: SocketAddr, kind: u8, secret: ProbeKey, number: u64) {
        let Some(Ok(socket)) = self.sockets.get(binding) else { return };
        let (id, key) = derive(secret);
        let mut datagram = [&[kind][..], &id, &number.to_be_bytes()].concat();
        key.seal(&mut datagram);
        // One that cannot be sent is as good as lost.
        let _ = SockRef::from(socket).send_to(&datagram, &to.into());
    }

    fn report(&self) {
        let health: BTreeMap<End, Health> =
            self.probers.iter().map(|(end, prober)| (end.clone(), prober.health())).collect();
        if *self.reports.borrow() != health {
            self.reports.send_replace(health);
            self.engine.send(Event::Wake);
        }
    }
}
