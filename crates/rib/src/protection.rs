//! Protection: the next hop that takes a prefix over when its primary fails, and failures that are kept quiet.
//!
//! A hop set names its backup, and the session that each of its next hops depends on. When that session ends, one
//! change says so, and moves every prefix that it carried however many they are. The table follows at its own pace.
//!
//! A *hidden* source has failed, but its paths stay in the decision, so that no neighbor hears of it, while packets
//! take the backups. That is safe only where the backup cannot send them back: it leaves by another external link, or
//! through a tunnel whose far end forwards by its own external links. A best path without such a backup is withdrawn.
//!
//! When a tunnelled backup becomes the best path, the other border may still be sending that prefix to us. So it stays
//! in the tunnel, as a *detour*, until the caller thinks that the others have converged.

use bgp_wire::{AttributeCode, Family};
use foldhash::HashSet;
use smallvec::SmallVec;

use crate::bitmap::Bitmap;
use crate::decision::{self, Candidate};
use crate::forwarding::{self, ForwardingChange, HopSet, HopSetId, Members};
use crate::next_hops::HopId;
use crate::paths::PathId;
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::Standing;
use crate::table::{Table, Unit};
use crate::{FAMILIES, Hop, Rib, SourceId};

/// Names a source as its id cannot: no later one has the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Serial(pub u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Backup<H = Hop> {
    pub hop: H,
    pub session: Option<Serial>,
    /// The family that a tunnel would carry, if the path comes with its border's offer of tunnels.
    pub tunnelled: Option<Family>,
}

/// It is empty for a set with one next hop and no backup.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Protection<H = Hop> {
    /// For each next hop, the source whose end is its end too.
    pub sessions: SmallVec<[Option<Serial>; 2]>,
    pub backup: Option<Backup<H>>,
}

impl<H> Default for Protection<H> {
    fn default() -> Self {
        Self { sessions: SmallVec::new(), backup: None }
    }
}

impl Protection<HopId> {
    pub(crate) fn resolved(&self, store: &Store) -> Protection {
        let backup = self.backup.and_then(|Backup { hop, session, tunnelled }| {
            Some(Backup { hop: store.routes.next_hops.hop(hop)?, session, tunnelled })
        });
        Protection { sessions: self.sessions.clone(), backup }
    }
}

#[derive(Default)]
pub(crate) struct Detours {
    /// By table.
    pub(crate) prefixes: [Bitmap; FAMILIES.len()],
    open: HashSet<HopSetId>,
    /// The sets whose detour has ended.
    closed: HashSet<HopSetId>,
    grown: bool,
}

impl Detours {
    /// Whether a set's routes may stay on it: the kernel has moved all its packets into a tunnel.
    pub(crate) fn admits(&mut self, id: HopSetId, set: &HopSet, store: &Store) -> bool {
        let is_lost = |serial| store.sources.iter().all(|(_, state)| state.serial != serial || state.gone);
        let has_failed = |(hop, session): (&HopId, &Option<Serial>)| {
            store.routes.next_hops.metric(*hop).is_none() || session.is_some_and(is_lost)
        };
        let backup = set.protection.backup.filter(|it| it.tunnelled.is_some() && !it.session.is_some_and(is_lost));
        let admitted =
            backup.and_then(|it| store.routes.next_hops.hop(it.hop)).is_some_and(|hop| store.tunnelled.contains(&hop))
                && set.members.iter().zip(&set.protection.sessions).all(has_failed)
                && !self.closed.contains(&id);
        self.grown |= admitted;
        self.open.extend(admitted.then_some(id));
        admitted
    }

    pub(crate) fn forget(&mut self, id: HopSetId) {
        self.open.remove(&id);
        self.closed.remove(&id);
    }
}

impl Table {
    /// The real path behind the backup: the one that steering plans, or else BGP's next best with another next hop.
    pub(crate) fn backup<'a>(&self, store: &'a Store, prefix: PrefixId, members: &Members) -> Option<Candidate<'a>> {
        if self.unprotected.is_none() || members.is_empty() || self.paths.of(prefix).nth(1).is_none() {
            return None;
        }
        let discards = |hop: HopId| store.routes.next_hops.hop(hop).is_none_or(|hop| hop.discard);
        let mut others = self.candidates(store, prefix);
        others.retain(|path| {
            let is_alive = path.route.standing == Standing::Accepted && !self.is_hidden(store, path.id);
            is_alive && !members.contains(&path.route.hop) && !discards(path.route.hop)
        });
        if let Some(hop) = self.steered_hops(store, prefix).find(|hop| others.iter().any(|path| path.route.hop == *hop))
        {
            others.retain(|path| path.route.hop == hop);
        }
        decision::ranked(others, store.settings.always_compare_med).next().filter(|_| !discards(members[0]))
    }

    pub(crate) fn protection(&self, store: &Store, prefix: PrefixId, members: &Members) -> Protection<HopId> {
        let backup = self.backup(store, prefix, members);
        if self.unprotected.is_none() || (backup.is_none() && members.len() < 2) {
            return Protection::default();
        }
        let candidates = self.candidates(store, prefix);
        // A next hop that a reflector told of outlives that session, and so does one that two sessions told of.
        let session = |hop: HopId| {
            let mut sources =
                candidates.iter().filter(|path| path.route.hop == hop).map(|path| self.paths[path.id].source);
            let first = sources.next()?;
            let state = store.source(first);
            let is_itself = store.routes.next_hops.hop(hop)?.next_hop.address() == state.source.address;
            (sources.all(|other| other == first) && (is_itself || state.source.relation.is_external()))
                .then_some(state.serial)
        };
        Protection {
            sessions: members.iter().map(|hop| session(*hop)).collect(),
            backup: backup.map(|path| Backup {
                hop: path.route.hop,
                session: session(path.route.hop),
                tunnelled: offers_tunnel(&path).then_some(self.family),
            }),
        }
    }

    #[inline]
    pub(crate) fn is_hidden(&self, store: &Store, path: PathId) -> bool {
        store.source(self.paths[path].source).hidden
    }

    /// Withdraws best paths whose hidden failure nothing covers.
    #[inline]
    pub(crate) fn expose(&mut self, store: &mut Store, prefix: PrefixId) {
        while let Some(best) = self.entries[prefix.0 as usize].best.filter(|best| self.is_hidden(store, *best))
            && self.paths[best].epoch.is_before(store.source(self.paths[best].source).epochs[self.index])
            && !self.is_covered(store, prefix, best)
        {
            self.replace(store, prefix, best, None);
        }
    }

    fn is_covered(&self, store: &Store, prefix: PrefixId, best: PathId) -> bool {
        let members = forwarding::next_hops(store, self, prefix);
        let is_safe = |path: &Candidate<'_>| {
            let is_tunnelled = || store.routes.hop(path.route).is_some_and(|hop| store.tunnelled.contains(&hop));
            path.source.relation.is_external() || (offers_tunnel(path) && is_tunnelled())
        };
        let shares = |path: &Candidate<'_>| members.contains(&path.route.hop) && !self.is_hidden(store, path.id);
        let serial = Some(store.source(self.paths[best].source).serial);
        self.protection(store, prefix, &members).sessions.contains(&serial)
            && (self.candidates(store, prefix).iter().any(shares)
                || self.backup(store, prefix, &members).is_some_and(|it| is_safe(&it)))
    }
}

fn offers_tunnel(path: &Candidate<'_>) -> bool {
    path.source.relation.is_internal() && path.route.attributes.get(AttributeCode::TUNNEL_ENCAPSULATION).is_some()
}

impl Rib {
    /// Whether hop sets get backups.
    pub fn protect(&mut self, on: bool) {
        for table in self.tables.iter_mut().filter(|table| table.unprotected.is_some() != on) {
            let end = table.end(Unit::Prefix);
            let Some(unforwarded) = &mut table.unforwarded else { continue };
            (0..end).for_each(|prefix| unforwarded.insert(prefix));
            table.unprotected = on.then(Bitmap::default);
        }
    }

    /// Sets the next hops that a backup reaches through a tunnel.
    pub fn set_tunnelled(&mut self, hops: impl Iterator<Item = Hop>) {
        self.store.tunnelled = hops.collect();
    }

    /// Whether more prefixes have stayed in a tunnel since the last call.
    pub fn take_detoured(&mut self) -> bool {
        std::mem::take(&mut self.forwarding.detours.grown)
    }

    /// Gives the prefixes that have stayed in a tunnel their ordinary next hops.
    pub fn end_detours(&mut self) {
        let Detours { prefixes, open, closed, .. } = &mut self.forwarding.detours;
        closed.extend(open.drain());
        for (table, prefixes) in self.tables.iter_mut().zip(prefixes) {
            let Some(unforwarded) = &mut table.unforwarded else { continue };
            prefixes.drain().for_each(|(number, page)| unforwarded.merge(number, &page));
        }
    }

    pub fn serial(&self, id: SourceId) -> Serial {
        self.store.source(id).serial
    }

    /// A source has failed. Its paths stay, stale, until it is [revealed](Rib::reveal) or removed.
    pub fn hide(&mut self, id: SourceId) {
        self.end_export(id);
        FAMILIES.into_iter().for_each(|family| self.mark_stale(id, family));
        self.tell_kernel(ForwardingChange::SessionLost(self.serial(id)));
        self.store.sources[id.0.into()].hidden = true;
        self.sweep.request().everything = true;
    }

    /// A hidden source is back, and has announced again what it still has.
    pub fn reveal(&mut self, id: SourceId) {
        FAMILIES.into_iter().for_each(|family| self.purge_stale(id, family));
        self.tell_kernel(ForwardingChange::SessionBack(self.serial(id)));
        self.store.sources[id.0.into()].hidden = false;
        self.sweep.request().everything = true;
    }

    pub(crate) fn tell_kernel(&mut self, news: ForwardingChange) {
        self.forwarding.news.extend(self.tables[0].unprotected.is_some().then_some(news));
    }
}
