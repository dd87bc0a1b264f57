//! The writing thread's loop, which decides what to check and when.
//!
//! Each turn reads what others did, applies a slice of the caller's changes, and does a slice of repair, so that none
//! of the three waits long for another. Repair comes in three sizes. An *audit* compares the tunnel devices, nexthops
//! and rules, and follows every event about them or about links and addresses. A *walk* goes through our own table and
//! writes what is missing. A *scan* dumps our routes from the kernel, and is needed only when notifications were lost
//! or an earlier run left routes. None of them copies the table.

use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{io, mem, vec};

use foldhash::HashSet;

use super::devices::Devices;
use super::fib::{Ending, Shared};
use super::routes::Routes;
use super::rules::Rules;
use super::table::Place;
use crate::netlink::filter;
use crate::netlink::message::{Family, messages};
use crate::netlink::nexthop::{self, Nexthop, NexthopId};
use crate::netlink::route::{self, Route};
use crate::netlink::socket::{Received, Socket, Topic};
use crate::{Change, FibConfig, Fuse, Protocol, Status, Tunnels};

/// Changes or notifications per turn.
const SLICE: usize = 4096;
/// Failures are tried again after the first time, and then after twice as long each time up to the second.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));

pub(super) struct Reconciler {
    routes: Routes,
    rules: Rules,
    devices: Devices,
    protocol: Protocol,
    news: Socket,
    urgent: Receiver<Fuse>,
    /// Nexthops that others have deleted since the last audit.
    deleted: HashSet<NexthopId>,
    /// The IPv4 dump of the scan under way.
    scan: Option<Socket>,
    walk: Walk,
    retry_at: Option<Instant>,
    retry_delay: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Walk {
    Resting,
    After(Option<Place>),
}

impl Reconciler {
    pub(super) fn new(config: &FibConfig, urgent: Receiver<Fuse>) -> io::Result<Self> {
        let mut routes = Routes::new(config)?;
        let ports = [routes.batch.port(), routes.groups.objects.port()];
        let filter = filter::interference(ports, config.protocol, config.metric);
        let news =
            Socket::subscribe(&[&Topic::INTERFACES[..], &Topic::FORWARDING, &Topic::POLICY].concat(), Some(&filter))?;
        routes.adopt()?;
        Ok(Self {
            routes,
            rules: Rules::default(),
            devices: Devices::new(config.protocol),
            protocol: config.protocol,
            news,
            urgent,
            deleted: HashSet::default(),
            scan: None,
            walk: Walk::Resting,
            retry_at: None,
            retry_delay: RETRY_DELAYS.0,
        })
    }

    pub(super) fn status(&self) -> Status {
        self.routes.status(!self.is_repairing())
    }

    fn is_repairing(&self) -> bool {
        let due = &self.routes.groups.due;
        let is_due = due.audit || due.refill || due.scan || self.rules.due;
        is_due || self.scan.is_some() || self.walk != Walk::Resting
    }

    pub(super) fn run(
        mut self,
        shared: &Shared,
        queue: &Receiver<Vec<Change>>,
        mut on_progress: impl FnMut(),
    ) -> io::Result<()> {
        let mut batch: Option<vec::IntoIter<Change>> = None;
        let mut batches_done = 0;
        while shared.ending.get().is_none() {
            batch = batch.or_else(|| queue.try_recv().ok().map(Vec::into_iter));
            let had_work = batch.is_some();
            let outcome = self.turn(batch.as_mut());
            let finished = outcome.is_ok() && batch.take_if(|rest| rest.len() == 0).is_some();
            if let Err(error) = &outcome {
                self.routes.batch.failures.report(format_args!("cannot read the kernel's state: {error}"));
                self.scan = None;
                self.suspect_everything();
            }
            batches_done += u64::from(finished);
            shared.publish(self.status(), batches_done);
            if finished {
                on_progress();
            }
            if outcome.is_err() {
                shared.bell.wait(&[], Some(RETRY_DELAYS.0));
            } else if !had_work && !self.is_repairing() {
                let filter_news = self.devices.filter.iter().map(|filter| &filter.news);
                let sockets: Vec<_> = filter_news.chain([&self.news]).collect();
                shared.bell.wait(&sockets, self.retry_at.map(|at| at.saturating_duration_since(Instant::now())));
            }
        }
        if shared.ending.get() == Some(&Ending::RemoveAll) {
            self.remove_all()?;
            shared.publish(Status { idle: true, errors: self.status().errors, ..Status::default() }, batches_done);
        }
        Ok(())
    }

    fn turn(&mut self, batch: Option<&mut vec::IntoIter<Change>>) -> io::Result<()> {
        self.blow_urgent();
        self.read_news()?;
        self.retry_if_due();
        self.audit_if_due()?;
        let mut between_batches = true;
        if let Some(batch) = batch {
            batch.take(SLICE).try_for_each(|change| self.apply(change))?;
            between_batches = batch.len() == 0;
        }
        self.audit_if_due()?;
        if between_batches {
            let emptied = mem::take(&mut self.routes.groups.due.emptied);
            self.routes.vacate(&emptied);
            emptied.into_iter().for_each(|slot| self.routes.groups.retire(slot, &mut self.routes.batch.failures));
        }
        self.repair()?;
        self.routes.flush();
        if between_batches && self.rules.due {
            self.write_rules()?;
        }
        self.schedule_retry();
        Ok(())
    }

    fn blow_urgent(&mut self) {
        let Routes { groups, batch, .. } = &mut self.routes;
        self.urgent.try_iter().for_each(|fuse| groups.blow(fuse, &self.devices, &mut batch.failures));
    }

    fn apply(&mut self, change: Change) -> io::Result<()> {
        self.blow_urgent();
        if let Change::Group(name, desired) = &change
            && let Some(slot) = self.routes.groups.in_the_way(*name, desired)
        {
            self.routes.vacate(&HashSet::from_iter([slot]));
            self.routes.groups.retire(slot, &mut self.routes.batch.failures);
        }
        let Routes { groups, batch, .. } = &mut self.routes;
        match change {
            Change::Group(name, group) => groups.set(name, Some(group), &self.devices, &mut batch.failures),
            Change::RemoveGroup(name) => groups.set(name, None, &self.devices, &mut batch.failures),
            Change::Route { table, prefix, target } => self.routes.set((table, prefix.trunc()), target),
            Change::Blow(fuse) => groups.blow(fuse, &self.devices, &mut batch.failures),
            Change::Mend(fuse) => groups.mend(fuse, &self.devices, &mut batch.failures),
            Change::AddRule(rule) => self.rules.due |= self.rules.of_caller.insert(rule.canonical()),
            Change::RemoveRule(rule) => self.rules.due |= self.rules.of_caller.remove(&rule.canonical()),
            Change::HashSeed(seed) => groups.tuning.seed_hash(seed),
            Change::Tunnels(tunnels) => {
                self.rules.of_tunnels = tunnels.rules(self.protocol);
                self.devices.set(tunnels);
                groups.due.audit = true;
                // The next change may be a group that needs the devices.
                self.audit_if_due()?;
            }
            Change::Sweep => {
                self.rules.swept = true;
                self.routes.groups.due.scan |= self.routes.sweep();
                self.routes.groups.due.audit = true;
            }
        }
        Ok(())
    }

    fn write_rules(&mut self) -> io::Result<()> {
        let Routes { groups, batch, .. } = &mut self.routes;
        self.rules.due = false;
        groups.due.retry |= !self.rules.write(&mut groups.objects.socket, self.protocol, &mut batch.failures)?;
        Ok(())
    }

    fn write_devices(&mut self) -> io::Result<()> {
        let Routes { groups, batch, swept, .. } = &mut self.routes;
        groups.due.retry |= !self.devices.write(&mut groups.objects.socket, *swept, &mut batch.failures)?;
        Ok(())
    }

    fn suspect_everything(&mut self) {
        let due = &mut self.routes.groups.due;
        (due.audit, due.scan) = (true, true);
    }

    fn read_news(&mut self) -> io::Result<()> {
        if let Some(filter) = &mut self.devices.filter {
            self.routes.groups.due.audit |= filter.read_news()?;
        }
        let mut routes = Vec::new();
        for _ in 0..SLICE {
            let datagram = match self.news.receive()? {
                Received::Datagram(datagram) => datagram,
                Received::Overrun => {
                    tracing::debug!("notifications were lost; checking all our routes");
                    self.suspect_everything();
                    continue;
                }
                Received::Nothing => break,
            };
            for message in messages(datagram) {
                let groups = &mut self.routes.groups;
                if let Some(route) = Route::parse(message) {
                    routes.push((message.kind, route));
                } else if let Some(found) = Nexthop::parse(message) {
                    if groups.objects.is_in_range(found.id) || groups.objects.carries_protocol(&found) {
                        groups.due.audit = true;
                        self.deleted.extend((message.kind == nexthop::DELETE).then_some(found.id));
                    }
                } else if !matches!(message.kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE) {
                    groups.due.audit = true;
                    // The event may have silently removed a route that was in the way of ours.
                    self.retry_at = self.retry_at.map(|at| at.min(Instant::now() + RETRY_DELAYS.0));
                }
            }
        }
        // Routes that went with their group are dealt with all at once.
        self.audit_if_due()?;
        for (kind, route) in routes {
            match kind {
                libc::RTM_DELROUTE => self.routes.deleted(&route),
                _ => self.routes.added(&route),
            }
        }
        self.routes.flush();
        Ok(())
    }

    fn audit_if_due(&mut self) -> io::Result<()> {
        if !mem::take(&mut self.routes.groups.due.audit) {
            return Ok(());
        }
        self.routes.flush();
        self.rules.due = true;
        self.write_devices()?;
        let routes = &mut self.routes;
        let lost = routes.groups.audit(&self.deleted, &mut routes.batch.failures)?;
        self.deleted.clear();
        routes.vacate(&lost);
        routes.forget_leftovers(&lost);
        routes.groups.write_all(&self.devices, &mut routes.batch.failures);
        if routes.swept {
            routes.groups.delete_strays(&mut routes.batch.failures)?;
        }
        Ok(())
    }

    fn schedule_retry(&mut self) {
        if !(self.routes.has_failed() || self.routes.groups.due.retry || self.routes.batch.uncertain) {
            self.retry_at = None;
            if !self.is_repairing() {
                self.retry_delay = RETRY_DELAYS.0;
            }
        } else if self.retry_at.is_none() && !self.is_repairing() {
            self.retry_at = Some(Instant::now() + self.retry_delay);
            self.retry_delay = (self.retry_delay * 2).min(RETRY_DELAYS.1);
        }
    }

    fn retry_if_due(&mut self) {
        if self.retry_at.take_if(|at| *at <= Instant::now()).is_some() {
            let has_failed = self.routes.has_failed();
            let due = &mut self.routes.groups.due;
            due.audit |= mem::take(&mut due.retry) || has_failed;
            due.refill |= has_failed;
            due.scan |= mem::take(&mut self.routes.batch.uncertain);
        }
    }

    /// Does one slice of a walk, or else of a scan: routes known to be missing come before the search for more.
    fn repair(&mut self) -> io::Result<()> {
        if self.walk == Walk::Resting && mem::take(&mut self.routes.groups.due.refill) {
            self.walk = Walk::After(None);
        }
        if let Walk::After(cursor) = self.walk {
            self.walk =
                self.routes.repair(cursor, self.scan.is_some()).map_or(Walk::Resting, |at| Walk::After(Some(at)));
        } else if let Some(socket) = &mut self.scan {
            if !socket
                .read_answer(|message| Route::parse(message).iter().for_each(|route| self.routes.scanned(route)))?
            {
                self.scan = None;
                self.routes.groups.due.refill |= self.routes.has_unconfirmed() || self.routes.has_failed();
            }
        } else if mem::take(&mut self.routes.groups.due.scan) {
            self.routes.doubt_all();
            let mut socket = Socket::open()?;
            // An IPv6 dump starts over, and can skip routes, whenever one is added; so it is done in one go.
            self.scan_family(&mut socket, Family::V6)?;
            route::dump(&mut socket.requests, Family::V4, Some(self.protocol), None);
            socket.send()?;
            self.scan = Some(socket);
        }
        Ok(())
    }

    fn scan_family(&mut self, socket: &mut Socket, family: Family) -> io::Result<()> {
        let request = |request: &mut _| route::dump(request, family, Some(self.protocol), None);
        Ok(socket.call(request, |message| Route::parse(message).iter().for_each(|route| self.routes.scanned(route)))?)
    }

    /// Deletes the groups, which is far quicker than deleting their routes, and then whatever a scan still finds.
    fn remove_all(&mut self) -> io::Result<()> {
        let errors = self.routes.batch.failures.count;
        let routes = &mut self.routes;
        routes.sweep();
        routes.vacate(&routes.groups.slots().collect());
        routes.groups.slots().for_each(|slot| routes.groups.retire(slot, &mut routes.batch.failures));
        routes.groups.delete_strays(&mut routes.batch.failures)?;
        routes.forget_all();
        let mut socket = Socket::open()?;
        for family in Family::BOTH {
            self.scan_family(&mut socket, family)?;
        }
        self.routes.flush();
        self.devices.set(Tunnels::default());
        self.write_devices()?;
        self.rules = Rules::default();
        self.rules.swept = true;
        self.write_rules()?;
        let failures = &self.routes.batch.failures;
        failures.last.clone().filter(|_| failures.count > errors).map_or(Ok(()), |last| Err(io::Error::other(last)))
    }
}
