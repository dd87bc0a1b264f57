//! Decides which requests bring each route from what the kernel has to what is desired.
//!
//! A route is written the moment it changes, so its entry need not remember an older target: the kernel holds the
//! desired route or none. A new route is created exclusively, which reveals another's route of the same prefix and
//! metric. A changed route is appended and the old one then deleted, which loses no packet and cannot hit another's.
//! Whenever the kernel's state is in doubt, ours is deleted and created again.

use std::io;

use foldhash::{HashMap, HashSet};

use super::batch::{Batch, Request};
use super::groups::{Groups, Slot};
use super::table::{Entry, Place, State, Tables};
use crate::netlink::message::Family;
use crate::netlink::route::{self, Action, Key, Route};
use crate::netlink::socket::Socket;
use crate::{FibConfig, Protocol, RouteKind, Status, Target};

/// Deleting a group makes the kernel walk all IPv4 routes, at about this fraction of the cost of deleting each.
const WALKS_PER_DELETION: usize = 40;
/// How many entries one step of a repair walk looks at, which takes some 20 ms if all need writing.
const WALK_STEP: usize = 4096;

pub(super) struct Routes {
    pub(super) groups: Groups,
    pub(super) batch: Batch,
    tables: Tables,
    protocol: Protocol,
    metric: u32,
    /// Entries that stand for routes of an earlier run.
    leftover: usize,
    /// The kernel may hold routes with our protocol number that only a scan after the sweep will remove.
    strays: bool,
    pub(super) swept: bool,
}

fn key((table, prefix): Place, metric: u32) -> Key {
    Key { table, prefix, metric, tos: 0, source: None }
}

impl Routes {
    pub(super) fn new(config: &FibConfig) -> io::Result<Self> {
        Ok(Self {
            groups: Groups::new(config)?,
            batch: Batch::new(config.protocol)?,
            tables: Tables::new(&config.tables, config.protocol),
            protocol: config.protocol,
            metric: config.metric,
            leftover: 0,
            strays: false,
            swept: false,
        })
    }

    /// Enters the routes of an earlier run, so that a desired route takes over from one without a gap.
    pub(super) fn adopt(&mut self) -> io::Result<()> {
        let protocol = self.protocol;
        let mut socket = Socket::open()?;
        let mut slots = HashMap::default();
        for family in Family::BOTH {
            let request = |request: &mut _| route::dump(request, family, Some(protocol), None);
            socket.call(request, |message| {
                let Some(route) = Route::parse(message).filter(|route| self.is_ours(route)) else { return };
                self.strays = true;
                let Some(place) = self.place(&route) else { return };
                let id = route.object();
                match self.tables.get(place) {
                    None => {
                        let slot = *slots.entry(route.action).or_insert_with(|| self.groups.leftover(route.action));
                        self.groups.add_route(slot);
                        self.tables.set(place, Some(Entry::new(slot, State::Installed)));
                        self.leftover += 1;
                    }
                    // That run died between appending a route and deleting the old one.
                    Some(first) if id.is_some() && id != self.groups.id(first.slot()) => {
                        self.batch.push(route.key, Request::Delete(id));
                    }
                    Some(_) => {}
                }
            })?;
        }
        self.flush();
        Ok(())
    }

    fn is_ours(&self, route: &Route) -> bool {
        route.protocol == self.protocol && self.tables.manages(route.key.table)
    }

    /// The place of a route whose key one of ours could have.
    fn place(&self, route: &Route) -> Option<Place> {
        (route.key.metric == self.metric && route.key.is_general()).then_some((route.key.table, route.key.prefix))
    }

    /// Whether the kernel's route is the one that the entry records.
    fn is_recorded(&self, route: &Route, entry: Entry) -> bool {
        route.protocol == self.protocol
            && entry.state().is_installed()
            && route.action == self.groups.action(entry.slot())
    }

    fn push(&mut self, place: Place, request: Request) {
        self.batch.push(key(place, self.metric), request);
    }

    pub(super) fn set(&mut self, place: Place, target: Option<Target>) {
        if !self.tables.manages(place.0) {
            let (table, prefix) = place;
            return self.batch.failures.report(format_args!("cannot write {prefix}: table {} is not ours", table.0));
        }
        let slot = target.map(|target| self.groups.slot(target));
        let action = slot.and_then(|slot| self.groups.action(slot));
        let state = if action.is_some() { State::Installed } else { State::Waiting };
        let old = self.tables.set(place, slot.map(|slot| Entry::new(slot, state)));
        if old.map(Entry::slot) == slot {
            self.tables.set(place, old);
            return;
        }
        let afresh = [Some(Request::Delete(None)), action.map(Request::Create)];
        let requests = match old.map(|old| (old.state(), self.groups.action(old.slot()))) {
            None | Some((State::Waiting, _)) => [action.map(Request::Create), None],
            Some((State::Failed, _)) => afresh,
            Some((_, old)) if old.is_some() && old == action => [None, None],
            // IPv6 takes all routes without a nexthop for the same, and would refuse to append one to another.
            Some((_, Some(Action::Fixed(_)))) if matches!(action, Some(Action::Fixed(_))) => afresh,
            Some((_, old)) => [action.map(Request::Append), Some(Request::Delete(old.and_then(Action::object)))],
        };
        requests.into_iter().flatten().for_each(|request| self.push(place, request));
        if let Some(slot) = slot {
            self.groups.add_route(slot);
        }
        if let Some(old) = old {
            self.leftover -= usize::from(self.groups.is_leftover(old.slot()));
            self.groups.remove_route(old.slot());
        }
    }

    /// Writes an entry's route afresh. One of an earlier run is only forgotten.
    fn rewrite(&mut self, place: Place, entry: Entry) {
        if self.groups.is_leftover(entry.slot()) {
            return self.set(place, None);
        }
        if entry.state() != State::Waiting {
            self.push(place, Request::Delete(None));
        }
        let action = self.groups.action(entry.slot());
        if let Some(action) = action {
            self.push(place, Request::Create(action));
        }
        let state = if action.is_some() { State::Installed } else { State::Waiting };
        self.tables.set(place, Some(Entry::new(entry.slot(), state)));
    }

    /// Sends what is queued, and records what the kernel refused.
    pub(super) fn flush(&mut self) {
        self.batch.send();
        for place in std::mem::take(&mut self.batch.refused) {
            if let Some(entry) = self.tables.get(place) {
                self.tables.set(place, Some(Entry::new(entry.slot(), State::Failed)));
            }
        }
    }

    /// Records that the routes of these groups have left the kernel, or are about to with their groups.
    pub(super) fn vacate(&mut self, slots: &HashSet<Slot>) {
        self.flush();
        if slots.iter().all(|slot| self.groups.routes(*slot) == 0) {
            return;
        }
        let Self { tables, groups, batch, metric, .. } = self;
        let few = tables.len() / WALKS_PER_DELETION;
        tables.update(|place, entry| {
            if !slots.contains(&entry.slot()) {
                return entry.state();
            }
            match (entry.state(), groups.id(entry.slot())) {
                (State::Waiting, _) => {}
                (State::Failed, _) => batch.push(key(place, *metric), Request::Delete(None)),
                (_, id @ Some(_)) if groups.routes(entry.slot()) <= few => {
                    batch.push(key(place, *metric), Request::Delete(id));
                }
                _ => {}
            }
            State::Waiting
        });
        self.flush();
    }

    /// Drops the entries that stand for those routes of an earlier run whose groups `gone` holds.
    pub(super) fn forget_leftovers(&mut self, gone: &HashSet<Slot>) {
        let Self { tables, groups, leftover, .. } = self;
        if gone.iter().any(|slot| groups.is_leftover(*slot)) {
            tables.remove_where(|entry| {
                let forgotten = gone.contains(&entry.slot()) && groups.is_leftover(entry.slot());
                if forgotten {
                    *leftover -= 1;
                    groups.remove_route(entry.slot());
                }
                forgotten
            });
        }
    }

    /// Makes every route that is still in the kernel a stray.
    pub(super) fn forget_all(&mut self) {
        self.tables.remove_where(|_| true);
    }

    /// Gives up the routes of an earlier run, and tells whether a scan must look for more.
    pub(super) fn sweep(&mut self) -> bool {
        self.swept = true;
        let leftovers = self.groups.slots().filter(|slot| self.groups.is_leftover(*slot)).collect();
        self.vacate(&leftovers);
        self.forget_leftovers(&leftovers);
        std::mem::take(&mut self.strays)
    }

    /// Answers the news that somebody else has deleted a route.
    pub(super) fn deleted(&mut self, route: &Route) {
        let Some(place) = self.place(route) else { return };
        let Some(entry) = self.tables.get(place) else { return };
        let made_room = route.protocol != self.protocol && entry.state() == State::Failed;
        if made_room || self.is_recorded(route, entry) {
            self.rewrite(place, entry);
        }
    }

    /// Answers the news that somebody else has added or replaced a route.
    pub(super) fn added(&mut self, route: &Route) {
        let entry = self.place(route).and_then(|place| Some((place, self.tables.get(place)?)));
        let is_plain = !route.has_options && (route.object().is_none() || route.kind == RouteKind::Unicast);
        match entry {
            // The kernel repeats the routes of a nexthop that somebody has altered.
            Some((_, entry)) if self.is_recorded(route, entry) && is_plain => {}
            _ if self.is_ours(route) => self.delete_stray(route),
            Some((place, entry)) => self.rewrite(place, entry),
            None => {}
        }
    }

    /// The deletion may match our own route instead, and the stray may have replaced ours; so ours is written again.
    fn delete_stray(&mut self, route: &Route) {
        self.batch.push(route.key, Request::Delete(route.object()));
        let place = (route.key.table, route.key.prefix);
        if let Some(entry) = self.tables.get(place) {
            self.rewrite(place, entry);
        }
    }

    pub(super) fn doubt_all(&mut self) {
        self.flush();
        self.tables.update(|_, entry| if entry.state().is_installed() { State::Unconfirmed } else { entry.state() });
    }

    /// Takes note of a route that a scan has found.
    pub(super) fn scanned(&mut self, route: &Route) {
        if !self.is_ours(route) {
            return;
        }
        let place = self.place(route);
        match place.and_then(|place| Some((place, self.tables.get(place)?))) {
            Some((place, entry)) if self.is_recorded(route, entry) => {
                self.tables.set(place, Some(Entry::new(entry.slot(), State::Installed)));
            }
            _ if !self.swept && place.is_none() => self.strays = true,
            // The dump runs a little ahead, so this may be a route that we have just moved. The new one must stay.
            _ if place.is_some() && route.object().is_some() => {
                self.batch.push(route.key, Request::Delete(route.object()));
            }
            _ => self.delete_stray(route),
        }
    }

    /// Writes the missing routes among the next entries after `cursor`, and returns where to go on. Entries in the
    /// state `Unconfirmed` count as missing unless a scan is still `confirming` them.
    pub(super) fn repair(&mut self, cursor: Option<Place>, confirming: bool) -> Option<Place> {
        let mut last = None;
        let step = self.tables.after(cursor).take(WALK_STEP).inspect(|(place, _)| last = Some(*place));
        let missing: Vec<_> = step
            .filter(|(_, entry)| match entry.state() {
                State::Waiting => self.groups.action(entry.slot()).is_some(),
                State::Installed => false,
                State::Unconfirmed => !confirming,
                State::Failed => true,
            })
            .collect();
        missing.into_iter().for_each(|(place, entry)| self.rewrite(place, entry));
        last
    }

    pub(super) fn has_unconfirmed(&self) -> bool {
        self.tables.count(State::Unconfirmed) > 0
    }

    pub(super) fn has_failed(&self) -> bool {
        self.tables.count(State::Failed) > 0
    }

    pub(super) fn status(&self, idle: bool) -> Status {
        let installed = self.tables.count(State::Installed) + self.tables.count(State::Unconfirmed);
        Status {
            desired: self.tables.len() - self.leftover,
            installed: installed.saturating_sub(self.leftover),
            failed: self.tables.count(State::Failed),
            leftover: self.leftover,
            groups: self.groups.installed,
            errors: self.batch.failures.count,
            last_error: self.batch.failures.last.clone(),
            idle,
        }
    }
}
