//! The Adj-RIBs-In and the Loc-RIB of one family, and the record of what changed in them.

use bgp_wire::Family;
use foldhash::HashSet;
use ipnet::IpNet;

use crate::bitmap::{Bitmap, Page};
use crate::border::Exits;
use crate::decision::{self, Candidate, Candidates, Rank, Step};
use crate::forwarding::HopSetId;
use crate::paths::{PathId, Paths};
use crate::prefixes::{PrefixId, Prefixes};
use crate::rib::Store;
use crate::routes::{RouteId, Standing};
use crate::{SourceId, family_index};

/// The most Add-Path paths that one source may have for a prefix. Each decision goes through them all, so further ones
/// are ignored.
const MAX_PATHS: usize = 256;

/// What a bitmap of changes or advertisements counts in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unit {
    Prefix,
    Path,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Entry {
    pub(crate) best: Option<PathId>,
    /// What the kernel was last told.
    pub(crate) installed: Option<HopSetId>,
}

/// A best path that was replaced by one with the same AS path, so that many neighbors may see no difference.
pub(crate) struct Superseded {
    pub(crate) prefix: PrefixId,
    /// Holds a reference.
    pub(crate) route: RouteId,
    pub(crate) source: SourceId,
}

/// The one path of a prefix that has changed.
#[derive(Clone, Copy)]
struct Changed {
    id: PathId,
    /// The better of the ranks that it had before and has now.
    foremost: Rank,
    /// It took no part in the decision before.
    is_new: bool,
}

/// What changed since export last looked.
#[derive(Default)]
pub(crate) struct Journal {
    /// Prefixes with a new best path.
    pub(crate) prefixes: Bitmap,
    pub(crate) superseded: Vec<Superseded>,
    /// Prefixes whose steering may have changed, which concerns internal neighbors only.
    pub(crate) steering: Bitmap,
    /// Prefixes of which any path changed. Kept only while some neighbor gets the next best when the best is refused.
    pub(crate) alternatives: Option<Bitmap>,
    /// Paths that changed. Kept only while some neighbor takes more than the best.
    pub(crate) paths: Option<Bitmap>,
    /// Paths whose place in the order may have changed. Kept only while some neighbor takes the best few.
    pub(crate) reordered: Option<Bitmap>,
}

pub(crate) struct Table {
    pub(crate) family: Family,
    /// The family's place in [`FAMILIES`](crate::FAMILIES).
    pub(crate) index: usize,
    pub(crate) prefixes: Prefixes,
    pub(crate) entries: Vec<Entry>,
    pub(crate) paths: Paths,
    pub(crate) journal: Journal,
    /// Prefixes whose next hops the kernel may not have. Kept only while routes are installed.
    pub(crate) unforwarded: Option<Bitmap>,
    /// Prefixes whose backup the kernel may not have. Kept only while there are backups.
    pub(crate) unprotected: Option<Bitmap>,
    pub(crate) exits: Exits,
    /// Prefixes that have a steering route.
    pub(crate) steered: HashSet<PrefixId>,
    pub(crate) watched: HashSet<IpNet>,
    pub(crate) touched: HashSet<IpNet>,
    /// Aggregates whose parts have changed.
    pub(crate) unreviewed: std::collections::BTreeSet<IpNet>,
    /// Each path that changed, by prefix, source and path identifier. Kept only while a monitoring station wants it.
    pub(crate) monitored: Option<Vec<(IpNet, SourceId, u32)>>,
    /// By source, the prefixes that it has ever had a path for. For any other, no list need be searched.
    heard: Vec<Bitmap>,
    /// Per [`Unit`], the ids that were seen dead and may be freed once nobody needs them.
    dead: [Bitmap; 2],
    /// The pages of `dead` that are worth another look.
    reclaimable: std::collections::BTreeSet<(Unit, u32)>,
}

impl Table {
    pub(crate) fn new(family: Family, forwarding: bool) -> Self {
        Self {
            family,
            index: family_index(family).unwrap_or(0),
            prefixes: Prefixes::new(family),
            entries: Vec::new(),
            paths: Paths::default(),
            journal: Journal::default(),
            unforwarded: forwarding.then(Bitmap::default),
            exits: Exits::default(),
            unprotected: None,
            steered: HashSet::default(),
            watched: HashSet::default(),
            touched: HashSet::default(),
            unreviewed: Default::default(),
            monitored: None,
            heard: Vec::new(),
            dead: Default::default(),
            reclaimable: Default::default(),
        }
    }

    /// One more than the highest id there has been.
    pub(crate) fn end(&self, unit: Unit) -> u32 {
        match unit {
            Unit::Prefix => self.entries.len() as u32,
            Unit::Path => self.paths.end(),
        }
    }

    pub(crate) fn announce(
        &mut self,
        store: &mut Store,
        prefix: IpNet,
        source: SourceId,
        path_id: u32,
        route: RouteId,
    ) {
        let prefix = self.prefixes.intern(prefix);
        if prefix.0 as usize == self.entries.len() {
            self.entries.push(Entry::default());
            self.paths.add_list();
        }
        let (mut known, mut vacant, mut from_source) = (None, None, 0);
        let searches = self.has_heard(source, prefix) || !self.dead[Unit::Path as usize].is_empty();
        for (id, path) in searches.then(|| self.paths.of(prefix)).into_iter().flatten() {
            if path.route.is_none() {
                // Any withdrawn path's place will do, and taking it bounds what a neighbor that stopped reading can pin.
                vacant = vacant.or(Some(id));
            } else if path.source == source && path.path_id == path_id {
                known = Some(id);
                break;
            } else {
                from_source += usize::from(path.source == source);
            }
        }
        if known.is_none() && path_id != 0 && from_source >= MAX_PATHS {
            return;
        }
        self.heard.resize_with(self.heard.len().max(usize::from(source.0) + 1), Bitmap::default);
        self.heard[usize::from(source.0)].insert(prefix.0);
        let id = known.or(vacant).unwrap_or_else(|| self.paths.link(prefix, source));
        self.confirm(store, id);
        let path = &mut self.paths[id];
        (path.source, path.path_id, path.epoch) = (source, path_id, store.source(source).epochs[self.index]);
        self.replace(store, prefix, id, Some(route));
    }

    #[inline]
    pub(crate) fn has_heard(&self, source: SourceId, prefix: PrefixId) -> bool {
        self.heard.get(usize::from(source.0)).is_some_and(|heard| heard.contains(prefix.0))
    }

    /// The source has no path left, and its id may go to another.
    pub(crate) fn forget(&mut self, source: SourceId) {
        self.heard.get_mut(usize::from(source.0)).map(std::mem::take);
    }

    pub(crate) fn withdraw(&mut self, store: &mut Store, prefix: IpNet, source: SourceId, path_id: u32) {
        if let Some(prefix) = self.prefixes.follow(prefix)
            && let Some(id) = self.find(prefix, source, path_id)
        {
            self.replace(store, prefix, id, None);
        }
    }

    #[inline]
    pub(crate) fn find(&self, prefix: PrefixId, source: SourceId, path_id: u32) -> Option<PathId> {
        let mut live = self.paths.of(prefix).filter(|(_, path)| path.route.is_some());
        live.find(|(_, path)| (path.source, path.path_id) == (source, path_id)).map(|(id, _)| id)
    }

    /// Gives a path another route, or withdraws it. Every change of a path comes through here.
    pub(crate) fn replace(&mut self, store: &mut Store, prefix: PrefixId, id: PathId, new: Option<RouteId>) {
        let before = self.best(prefix);
        if new.is_none() {
            self.confirm(store, id);
        }
        let old = std::mem::replace(&mut self.paths[id].route, new);
        if old == new {
            return;
        }
        let usable = self.is_usable(store, prefix, id);
        self.monitor(prefix, id);
        let path = &mut self.paths[id];
        let was_usable = std::mem::replace(&mut path.usable, usable);
        let rank =
            |route: Option<RouteId>, usable: bool| route.filter(|_| usable).map(|route| store.routes[route].rank);
        let foremost = [rank(old, was_usable), rank(new, path.usable)].into_iter().flatten().min();

        let accepted = |route: Option<RouteId>| route.is_some_and(|id| store.routes[id].standing != Standing::Rejected);
        let (was_accepted, is_accepted) = (accepted(old), accepted(new));
        let counts = &mut store.sources[path.source.0.into()].counts[self.index];
        counts.received = counts.received + u32::from(new.is_some()) - u32::from(old.is_some());
        counts.accepted = counts.accepted + u32::from(is_accepted) - u32::from(was_accepted);

        if new.is_some_and(|new| store.routes[new].standing == Standing::Steering) {
            self.steered.insert(prefix);
        }
        self.touch(store, prefix);
        if let Some(foremost) = foremost {
            self.journal.paths.iter_mut().for_each(|paths| paths.insert(id.0));
            self.settle(store, prefix, before, Some(Changed { id, foremost, is_new: !was_usable }));
        }
        new.into_iter().for_each(|new| store.routes.retain(new));
        old.into_iter().for_each(|old| store.routes.release(old));
        if new.is_none() {
            match self.journal.paths {
                Some(_) => self.bury(Unit::Path, id.0),
                None => self.free_path(prefix, id),
            }
        }
    }

    /// Decides a prefix again after something outside the table changed, such as the metric of a next hop.
    pub(crate) fn reconsider(&mut self, store: &mut Store, prefix: PrefixId) {
        let outdated = self.paths.of(prefix).filter(|&(id, path)| path.usable != self.is_usable(store, prefix, id));
        for id in outdated.map(|(id, _)| id).collect::<Vec<_>>() {
            self.paths[id].usable ^= true;
            self.journal.paths.iter_mut().for_each(|paths| paths.insert(id.0));
        }
        self.touch(store, prefix);
        let before = self.entries[prefix.0 as usize].best;
        self.settle(store, prefix, self.best(prefix), None);
        let after = self.entries[prefix.0 as usize].best;
        before.or(after).filter(|_| before != after).into_iter().for_each(|id| self.monitor(prefix, id));
    }

    /// A path is about to be announced again or removed, and is then no longer stale.
    #[inline]
    fn confirm(&self, store: &mut Store, id: PathId) {
        let path = &self.paths[id];
        if path.route.is_some() {
            let state = &mut store.sources[path.source.0.into()];
            state.stale[self.index] =
                state.stale[self.index].saturating_sub((path.epoch != state.epochs[self.index]).into());
        }
    }

    #[inline]
    fn is_usable(&self, store: &Store, prefix: PrefixId, id: PathId) -> bool {
        let path = &self.paths[id];
        let Some(route) = path.route else { return false };
        let prefix = self.prefixes.prefix(prefix);
        let is_hidden = || self.is_hidden(store, id) && store.routes[route].standing == Standing::Accepted;
        (store.routes.is_usable(route, prefix) || is_hidden())
            && !store.flaps.suppresses(|| (path.source, prefix, path.path_id))
    }

    #[inline]
    fn monitor(&mut self, prefix: PrefixId, id: PathId) {
        if let Some(changes) = &mut self.monitored {
            changes.push((self.prefixes.prefix(prefix), self.paths[id].source, self.paths[id].path_id));
        }
    }

    /// Tells whoever steers or watches a prefix that its paths have changed.
    #[inline]
    fn touch(&mut self, store: &Store, prefix: PrefixId) {
        self.exits.touch(prefix);
        let steered = self.steered.contains(&prefix);
        if steered {
            self.journal.steering.insert(prefix.0);
            self.unforwarded.iter_mut().for_each(|unforwarded| unforwarded.insert(prefix.0));
            let mut routes = self.paths.of(prefix).filter_map(|(_, path)| path.route);
            if routes.all(|route| store.routes[route].standing != Standing::Steering) {
                self.steered.remove(&prefix);
            }
        }
        if steered || (!self.watched.is_empty() && self.watched.contains(&self.prefixes.prefix(prefix))) {
            self.touched.insert(self.prefixes.prefix(prefix));
        }
    }

    fn settle(
        &mut self,
        store: &mut Store,
        prefix: PrefixId,
        before: Option<(RouteId, SourceId)>,
        changed: Option<Changed>,
    ) {
        if let Some(reordered) = &mut self.journal.reordered {
            self.paths.of(prefix).for_each(|(id, _)| reordered.insert(id.0));
        }
        self.journal.alternatives.iter_mut().for_each(|alternatives| alternatives.insert(prefix.0));
        if before.zip(changed).is_some_and(|((best, _), changed)| store.routes[best].rank < changed.foremost) {
            self.unprotected.iter_mut().for_each(|unprotected| unprotected.insert(prefix.0));
            return;
        }
        let outright = changed.and_then(|changed| self.duel(store, prefix, changed, before));
        self.entries[prefix.0 as usize].best =
            outright.or_else(|| self.tied(store, prefix, Step::PathId).first().map(|best| best.id));
        self.unforwarded.iter_mut().for_each(|unforwarded| unforwarded.insert(prefix.0));
        if !store.settings.aggregates.is_empty() && before.is_some() != self.best(prefix).is_some() {
            self.note_for_aggregates(store, prefix);
        }

        match (before, self.best(prefix)) {
            (before, after) if before == after => {}
            (Some((route, source)), Some((new, _))) if store.routes[route].has_as_path_of(&store.routes[new]) => {
                store.routes.retain(route);
                self.journal.superseded.push(Superseded { prefix, route, source });
            }
            _ => self.journal.prefixes.insert(prefix.0),
        }
    }

    /// The new best path, where that follows from the changed path and the old best alone.
    #[inline]
    fn duel(
        &self,
        store: &Store,
        prefix: PrefixId,
        changed: Changed,
        before: Option<(RouteId, SourceId)>,
    ) -> Option<PathId> {
        let challenger = self.candidate(store, changed.id).filter(|it| it.route.standing != Standing::Steering)?;
        if before.is_none_or(|(best, _)| challenger.route.rank < store.routes[best].rank) {
            return Some(changed.id);
        }
        // No other path can put either out by its MED, and the steps after that one are a total order.
        let holder = self.candidate(store, self.entries[prefix.0 as usize].best?)?;
        (changed.is_new && challenger.route.med == 0 && holder.route.med == 0).then(|| {
            let mut pair = Candidates::from_slice(&[holder, challenger]);
            decision::narrow(&mut pair, Step::PathId, store.settings.always_compare_med);
            pair[0].id
        })
    }

    #[inline]
    pub(crate) fn best(&self, prefix: PrefixId) -> Option<(RouteId, SourceId)> {
        let path = &self.paths[self.entries[prefix.0 as usize].best?];
        Some((path.route?, path.source))
    }

    /// The paths that take part in the decision.
    #[inline]
    pub(crate) fn candidates<'a>(&self, store: &'a Store, prefix: PrefixId) -> Candidates<'a> {
        self.usable(store, prefix, |standing| standing != Standing::Steering)
    }

    #[inline]
    pub(crate) fn usable<'a>(
        &self,
        store: &'a Store,
        prefix: PrefixId,
        wanted: impl Fn(Standing) -> bool,
    ) -> Candidates<'a> {
        let mut candidates = Candidates::new();
        for (id, _) in self.paths.of(prefix) {
            if let Some(candidate) = self.candidate(store, id).filter(|it| wanted(it.route.standing)) {
                candidates.push(candidate);
            }
        }
        candidates
    }

    #[inline]
    fn candidate<'a>(&self, store: &'a Store, id: PathId) -> Option<Candidate<'a>> {
        let path = &self.paths[id];
        let (route, state) = (&store.routes[path.route.filter(|_| path.usable)?], store.source(path.source));
        (!state.gone && route.standing != Standing::Default).then(|| {
            let metric = store.routes.next_hops.metric(route.hop).unwrap_or(if state.hidden { 0 } else { u32::MAX });
            Candidate { id, route, source: &state.source, metric, path_id: path.path_id }
        })
    }

    /// The paths that are still level after a step.
    #[inline]
    pub(crate) fn tied<'a>(&self, store: &'a Store, prefix: PrefixId, last: Step) -> Candidates<'a> {
        let mut candidates = self.candidates(store, prefix);
        decision::narrow(&mut candidates, last, store.settings.always_compare_med);
        candidates
    }

    fn free_path(&mut self, prefix: PrefixId, id: PathId) {
        self.paths.unlink(prefix, id);
        if self.paths.of(prefix).next().is_none() {
            self.bury(Unit::Prefix, prefix.0);
        }
    }

    fn bury(&mut self, unit: Unit, id: u32) {
        self.dead[unit as usize].insert(id);
        self.reclaimable.insert((unit, id / crate::bitmap::PAGE_LEN));
    }

    /// A neighbor or the kernel has caught up with a page, and may have let go of its dead.
    pub(crate) fn caught_up(&mut self, unit: Unit, page: u32) {
        if !self.dead[unit as usize].page(page).is_empty() {
            self.reclaimable.insert((unit, page));
        }
    }

    pub(crate) fn has_reclaimable(&self) -> bool {
        !self.reclaimable.is_empty()
    }

    /// Frees the dead ids of one page, except those that `advertised` returns. False if there was no such page.
    pub(crate) fn reclaim(&mut self, advertised: impl Fn(Unit, u32) -> Page) -> bool {
        let Some((unit, page)) = self.reclaimable.pop_last() else { return false };
        let dead = self.dead[unit as usize].take(page);
        let mut held = dead & advertised(unit, page);
        for id in (dead - held).ids(page) {
            // An id may have come back to life since it was buried.
            match unit {
                Unit::Path if self.paths[PathId(id)].route.is_some() => {}
                Unit::Path => {
                    self.paths.prefix_of(PathId(id)).into_iter().for_each(|of| self.free_path(of, PathId(id)))
                }
                Unit::Prefix if self.paths.of(PrefixId(id)).next().is_some() => {}
                Unit::Prefix if self.entries[id as usize].installed.is_some() => held.insert(id),
                Unit::Prefix if self.exits.installed(PrefixId(id)).is_some() => held.insert(id),
                Unit::Prefix => self.prefixes.remove(PrefixId(id)),
            }
        }
        self.dead[unit as usize].merge(page, &held);
        true
    }
}
