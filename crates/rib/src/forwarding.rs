//! What the kernel should hold: for each prefix, a set of next hops that it shares with all others that have the same.

use bgp_wire::Family;
use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::bitmap::Bitmap;
use crate::decision::{self, Step};
use crate::next_hops::{Hop, HopId};
use crate::prefixes::PrefixId;
use crate::protection::{Detours, Protection, Serial};
use crate::rib::Store;
use crate::routes::{Route, Standing};
use crate::slab::Slab;
use crate::table::{Table, Unit};
use crate::warm::PATHS_PER_LINE;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct HopSetId(pub std::num::NonZeroU32);

impl HopSetId {
    fn slot(self) -> u32 {
        self.0.get() - 1
    }
}

/// A set is announced before the first route that uses it, and dropped after the last.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ForwardingChange {
    NewHopSet(HopSetId, Vec<Hop>, Protection),
    Route(IpNet, Option<HopSetId>),
    /// A route of the table that only holds external paths.
    Exit(IpNet, Option<HopSetId>),
    DropHopSet(HopSetId),
    /// The next hops that depend on this source have failed, in all sets.
    SessionLost(Serial),
    SessionBack(Serial),
}

pub(crate) type Members = SmallVec<[HopId; 4]>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct HopSet {
    pub(crate) family: Family,
    pub(crate) members: Members,
    pub(crate) protection: Protection<HopId>,
}

impl HopSet {
    fn hops(&self) -> impl Iterator<Item = HopId> {
        self.members.iter().copied().chain(self.protection.backup.map(|backup| backup.hop))
    }
}

#[derive(Default)]
pub(crate) struct Forwarding {
    /// Each with its number of routes.
    sets: Slab<(HopSet, u32)>,
    ids: HashMap<HopSet, HopSetId>,
    /// Pages are served in rotation, so that a busy one starves no other.
    cursor: u32,
    /// What goes out before any page.
    pub(crate) news: Vec<ForwardingChange>,
    pub(crate) detours: Detours,
}

impl Forwarding {
    /// Appends the changes of one page. False if no page is waiting.
    ///
    /// A new backup costs the kernel as much as a new next hop, and moves no packet. So it waits until no other change
    /// does, and by then several may have become one.
    pub(crate) fn poll(&mut self, store: &mut Store, table: &mut Table, changes: &mut Vec<ForwardingChange>) -> bool {
        let next = |waiting: &mut Option<Bitmap>| {
            let waiting = waiting.as_mut()?;
            waiting.next_page(self.cursor).or_else(|| waiting.next_page(0)).map(|page| (page, waiting.take(page)))
        };
        let pressing = next(&mut table.unforwarded);
        let has_leisure = pressing.is_none();
        let Some((page, prefixes)) = pressing.or_else(|| next(&mut table.unprotected)) else { return false };
        self.cursor = page + 1;
        table.warm(store, &prefixes.ids(page).step_by(PATHS_PER_LINE).map(PrefixId).collect::<Vec<_>>());
        let mut detoured = HashMap::default();
        for prefix in prefixes.ids(page).map(PrefixId) {
            table.expose(store, prefix);
            let (members, old) = (next_hops(store, table, prefix), table.entries[prefix.0 as usize].installed);
            let installed = old.map(|old| &self.sets[old.slot()].0);
            if let Some(later) = table.unprotected.as_mut().filter(|_| !has_leisure)
                && installed.is_some_and(|set| set.members == members)
            {
                later.insert(prefix.0);
                continue;
            }
            if let Some((id, set)) = old.zip(installed)
                && set.protection.backup.is_some_and(|backup| members[..] == [backup.hop])
                && *detoured.entry(id).or_insert_with(|| self.detours.admits(id, set, store))
            {
                self.detours.prefixes[table.index].insert(prefix.0);
                continue;
            }
            let key = HopSet { family: table.family, protection: table.protection(store, prefix, &members), members };
            if installed.map_or(key.members.is_empty(), |set| *set == key) {
                continue;
            }
            let new = (!key.members.is_empty()).then(|| self.retain(store, key, changes));
            table.entries[prefix.0 as usize].installed = new;
            changes.push(ForwardingChange::Route(table.prefixes.prefix(prefix), new));
            old.into_iter().for_each(|old| self.release(store, old, changes));
        }
        table.caught_up(Unit::Prefix, page);
        true
    }

    pub(crate) fn retain(&mut self, store: &mut Store, key: HopSet, changes: &mut Vec<ForwardingChange>) -> HopSetId {
        let id = *self.ids.entry(key).or_insert_with_key(|key| {
            let id = HopSetId(std::num::NonZeroU32::MIN.saturating_add(self.sets.insert((key.clone(), 0))));
            key.hops().for_each(|hop| store.routes.next_hops.retain(hop));
            let hops = key.members.iter().filter_map(|&hop| store.routes.next_hops.hop(hop)).collect();
            changes.push(ForwardingChange::NewHopSet(id, hops, key.protection.resolved(store)));
            id
        });
        self.sets[id.slot()].1 += 1;
        id
    }

    pub(crate) fn release(&mut self, store: &mut Store, id: HopSetId, changes: &mut Vec<ForwardingChange>) {
        self.sets[id.slot()].1 -= 1;
        if self.sets[id.slot()].1 == 0 {
            let (key, _) = self.sets.remove(id.slot());
            key.hops().for_each(|hop| store.routes.next_hops.release(hop));
            self.ids.remove(&key);
            self.detours.forget(id);
            changes.push(ForwardingChange::DropHopSet(id));
        }
    }
}

/// The next hop of any steering, or else those of the best path and of the paths that tie with it down to the interior
/// cost. What this router originates is reached by other means, and has none.
pub(crate) fn next_hops(store: &Store, table: &Table, prefix: PrefixId) -> Members {
    if let Some(hop) = table.steered_hops(store, prefix).next() {
        return [hop].into_iter().collect();
    }
    let best = table.best(prefix).map(|(route, _)| &store.routes[route]);
    let discards = |route: &Route| store.routes.hop(route).is_some_and(|hop| hop.discard);
    let mut members: Members =
        best.iter().filter(|best| best.standing == Standing::Accepted || discards(best)).map(|best| best.hop).collect();
    if store.settings.max_paths > 1 && !members.is_empty() && !best.is_some_and(discards) {
        for path in decision::ranked(table.tied(store, prefix, Step::IgpMetric), store.settings.always_compare_med) {
            if members.len() < store.settings.max_paths && !members.contains(&path.route.hop) && !discards(path.route) {
                members.push(path.route.hop);
            }
        }
        members.sort_unstable();
    }
    members
}
