//! The thread that turns the kernel's notifications into events.
//!
//! Notifications alone are not enough. The kernel drops them when a socket is full, and it removes IPv4 routes and
//! nexthops without a word when their link, address or nexthop goes. Both are healed by a dump. A dump after a silent
//! removal can only find less, so it asks just for the protocols seen so far, and the kernel skips our own full table.
//! Interfaces have a socket to themselves, which is read during dumps too: no flood of routes delays a fallen link.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use super::foreign::Position;
use super::kernel::{Event, News};
use crate::netlink::message::{APPEND, Family, Message, REPLACE, messages};
use crate::netlink::nexthop::{self, Nexthop};
use crate::netlink::route::{self, Route};
use crate::netlink::socket::{Bell, Received, Socket, Topic};
use crate::netlink::{filter, link};
use crate::{IfIndex, Interface, Kernel, Protocol, TableId};

const BATCH_LEN: usize = 1024;
/// The least rest between dumps. After a long dump it is as long as the dump was.
const DUMP_PAUSE: Duration = Duration::from_millis(20);
const ERROR_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct MonitorConfig {
    /// Routes and nexthops with this number are our own, and are not reported.
    pub protocol: Protocol,
    /// The table that is followed besides the main one.
    pub table: TableId,
}

impl Default for MonitorConfig {
    fn default() -> Self {
        Self { protocol: Protocol::WEIR, table: TableId::MAIN }
    }
}

/// Keeps the reporting thread alive.
pub struct Monitor {
    shared: Arc<Shared>,
}

struct Shared {
    bell: Bell,
    dropped: AtomicBool,
}

impl Monitor {
    /// Reads the kernel's state, and from then on passes changes to `report`, which may block.
    pub fn spawn(
        config: MonitorConfig,
        mut report: impl FnMut(Vec<Event>) + Send + 'static,
    ) -> io::Result<(Self, Kernel)> {
        let mut follower = Follower::new(config)?;
        let mut kernel = Kernel::default();
        follower.step(&mut |events| {
            for event in events {
                kernel.apply(event);
            }
        })?;
        let shared = Arc::new(Shared { bell: Bell::new()?, dropped: AtomicBool::new(false) });
        let monitor = Self { shared: shared.clone() };
        thread::Builder::new().name("kernel-monitor".into()).spawn(move || follower.run(&shared, &mut report))?;
        Ok((monitor, kernel))
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.shared.dropped.store(true, Ordering::Release);
        self.shared.bell.ring();
    }
}

/// Why the reported routes may be wrong, from the mildest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    None,
    SilentChanges,
    LostNotifications,
}

type Report<'a> = &'a mut dyn FnMut(Vec<Event>);

struct Follower {
    interface_news: Socket,
    route_news: Socket,
    interfaces: BTreeMap<IfIndex, Interface>,
    interfaces_doubted: bool,
    selection: Selection,
    doubt: Doubt,
    next_dump: Instant,
}

/// Picks the routes and nexthops worth reporting, and holds the events that wait to go out.
struct Selection {
    config: MonitorConfig,
    protocols: BTreeSet<Protocol>,
    events: Vec<Event>,
}

impl Selection {
    fn route(&mut self, message: Message<'_>) -> Option<Route> {
        let route = Route::parse(message).filter(|route| {
            route.protocol != self.config.protocol
                && [self.config.table, TableId::MAIN].contains(&route.key.table)
                && route.key.is_general()
        })?;
        self.protocols.insert(route.protocol);
        Some(route)
    }

    fn push(&mut self, news: News) {
        self.events.push(Event(news));
    }

    fn flush(&mut self, report: Report<'_>) {
        if !self.events.is_empty() {
            report(mem::take(&mut self.events));
        }
    }
}

impl Follower {
    fn new(config: MonitorConfig) -> io::Result<Self> {
        Ok(Self {
            interface_news: Socket::subscribe(&Topic::INTERFACES, None)?,
            route_news: Socket::subscribe(&Topic::FORWARDING, Some(&filter::foreign(config.protocol)))?,
            interfaces: BTreeMap::new(),
            interfaces_doubted: true,
            selection: Selection { config, protocols: [Protocol::KERNEL].into(), events: Vec::new() },
            doubt: Doubt::LostNotifications,
            next_dump: Instant::now(),
        })
    }

    fn run(mut self, shared: &Shared, report: Report<'_>) {
        while !shared.dropped.load(Ordering::Acquire) {
            if let Err(error) = self.step(report) {
                tracing::warn!(%error, "cannot read the kernel's state; trying again");
                (self.interfaces_doubted, self.doubt) = (true, Doubt::LostNotifications);
                shared.bell.wait(&[], Some(ERROR_PAUSE));
                continue;
            }
            let timeout = (self.doubt != Doubt::None).then(|| self.next_dump.saturating_duration_since(Instant::now()));
            shared.bell.wait(&[&self.interface_news, &self.route_news], timeout);
        }
    }

    fn step(&mut self, report: Report<'_>) -> io::Result<()> {
        self.read_interfaces()?;
        let caught_up = self.read_routes()?;
        self.selection.flush(report);
        // A notification from before the dump must not be applied after it: its route may have gone silently since.
        if caught_up && self.doubt != Doubt::None && Instant::now() >= self.next_dump {
            let start = Instant::now();
            self.dump_routes(report)?;
            self.next_dump = Instant::now() + start.elapsed().max(DUMP_PAUSE);
        }
        Ok(())
    }

    fn read_interfaces(&mut self) -> io::Result<()> {
        for _ in 0..BATCH_LEN {
            let updates: Vec<_> = match self.interface_news.receive()? {
                Received::Datagram(datagram) => {
                    messages(datagram).filter_map(|message| updated(&self.interfaces, message)).collect()
                }
                Received::Overrun => {
                    self.interfaces_doubted = true;
                    break;
                }
                Received::Nothing => break,
            };
            updates.into_iter().for_each(|(index, interface)| self.set_interface(index, interface));
        }
        if mem::take(&mut self.interfaces_doubted) {
            self.dump_interfaces()?;
        }
        Ok(())
    }

    fn dump_interfaces(&mut self) -> io::Result<()> {
        self.interface_news.discard()?;
        self.doubt = self.doubt.max(Doubt::SilentChanges);
        let mut socket = Socket::open()?;
        let links = socket.collect(link::dump_links, link::parse_link)?;
        let mut found: BTreeMap<_, _> = links.into_iter().map(|link| (link.index, link)).collect();
        for (index, address) in socket.collect(link::dump_addresses, link::parse_address)? {
            found.entry(index).and_modify(|interface| interface.addresses.push(address));
        }
        let indices: BTreeSet<_> = self.interfaces.keys().chain(found.keys()).copied().collect();
        indices.into_iter().for_each(|index| self.set_interface(index, found.remove(&index)));
        Ok(())
    }

    fn set_interface(&mut self, index: IfIndex, interface: Option<Interface>) {
        let old = match &interface {
            Some(interface) => self.interfaces.insert(index, interface.clone()),
            None => self.interfaces.remove(&index),
        };
        // A link without carrier looks the same here before and after it is switched off, but then loses its routes.
        if old != interface || interface.as_ref().is_some_and(|interface| !interface.up) {
            self.doubt = self.doubt.max(Doubt::SilentChanges);
            self.selection.push(News::Interface(index, interface));
        }
    }

    /// Reads a batch of notifications, and tells whether that was all.
    fn read_routes(&mut self) -> io::Result<bool> {
        for _ in 0..BATCH_LEN {
            let datagram = match self.route_news.receive()? {
                Received::Datagram(datagram) => datagram,
                Received::Overrun => {
                    tracing::debug!("route notifications were lost; reading the kernel's routes again");
                    self.doubt = Doubt::LostNotifications;
                    continue;
                }
                Received::Nothing => return Ok(true),
            };
            for message in messages(datagram) {
                if let Some(route) = self.selection.route(message) {
                    self.selection.push(match message.kind {
                        libc::RTM_DELROUTE => News::RouteRemoved(route),
                        _ if message.flags & REPLACE != 0 => News::RouteAdded(route, Position::InsteadOfFirst),
                        _ if message.flags & APPEND != 0 => News::RouteAdded(route, Position::Last),
                        _ => News::RouteAdded(route, Position::First),
                    });
                } else if let Some(Nexthop { id, shape, .. }) = Nexthop::parse(message) {
                    if message.kind == nexthop::DELETE {
                        self.doubt = self.doubt.max(Doubt::SilentChanges);
                    }
                    self.selection.push(News::Nexthop(id, (message.kind == nexthop::NEW).then_some(shape)));
                }
            }
        }
        Ok(false)
    }

    fn dump_routes(&mut self, report: Report<'_>) -> io::Result<()> {
        let doubt = mem::replace(&mut self.doubt, Doubt::None);
        let mut socket = Socket::open()?;
        // This dump takes the kernel's routing lock, so it also waits for a link that is still shedding its routes.
        let mut nexthops = socket.collect(nexthop::dump, Nexthop::parse)?;
        nexthops.retain(|nexthop| nexthop.protocol != self.selection.config.protocol);
        self.selection.push(News::AllNexthops(nexthops));
        self.selection.push(News::DumpBegan);
        for family in Family::BOTH {
            // Protocol 0 cannot be asked for.
            if doubt == Doubt::LostNotifications || self.selection.protocols.contains(&Protocol::UNSPECIFIED) {
                self.dump_some(&mut socket, family, None, report)?;
                // A long IPv6 dump can skip routes while others change. The short ones below come in one piece.
                if family == Family::V4 {
                    continue;
                }
            }
            for protocol in self.selection.protocols.clone() {
                self.dump_some(&mut socket, family, Some(protocol), report)?;
            }
        }
        self.selection.push(News::DumpEnded);
        self.selection.flush(report);
        Ok(())
    }

    fn dump_some(
        &mut self,
        socket: &mut Socket,
        family: Family,
        protocol: Option<Protocol>,
        report: Report<'_>,
    ) -> io::Result<()> {
        route::dump(&mut socket.requests, family, protocol, None);
        socket.send()?;
        loop {
            let more = socket.read_answer(|message| {
                if let Some(route) = self.selection.route(message) {
                    self.selection.push(News::RouteAdded(route, Position::Last));
                }
            })?;
            self.read_interfaces()?;
            self.selection.flush(report);
            if !more {
                return Ok(());
            }
        }
    }
}

/// The interface that a notification concerns, as it is afterwards.
fn updated(known: &BTreeMap<IfIndex, Interface>, message: Message<'_>) -> Option<(IfIndex, Option<Interface>)> {
    if let Some(mut link) = link::parse_link(message) {
        link.addresses = known.get(&link.index).map(|old| old.addresses.clone()).unwrap_or_default();
        return Some((link.index, (message.kind == libc::RTM_NEWLINK).then_some(link)));
    }
    let (index, address) = link::parse_address(message)?;
    let mut interface = known.get(&index)?.clone();
    if message.kind == libc::RTM_DELADDR {
        interface.addresses.retain(|old| *old != address);
    } else if !interface.addresses.contains(&address) {
        interface.addresses.push(address);
    }
    Some((index, Some(interface)))
}
