//! What the kernel should hold: for each prefix, a set of next hops that it shares with all others that have the same.

use bgp_wire::Family;
use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::decision::{self, Step};
use crate::next_hops::{Hop, HopId};
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::{Route, Standing};
use crate::slab::Slab;
use crate::table::{Table, Unit};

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
    NewHopSet(HopSetId, Vec<Hop>),
    Route(IpNet, Option<HopSetId>),
    /// A route of the table that only holds external paths.
    Exit(IpNet, Option<HopSetId>),
    DropHopSet(HopSetId),
}

pub(crate) type Members = SmallVec<[HopId; 4]>;

#[derive(Default)]
pub(crate) struct Forwarding {
    /// Each with its number of routes.
    sets: Slab<((Family, Members), u32)>,
    ids: HashMap<(Family, Members), HopSetId>,
    /// Pages are served in rotation, so that a busy one starves no other.
    cursor: u32,
}

impl Forwarding {
    /// Appends the changes of one page. False if no page is waiting.
    pub(crate) fn poll(&mut self, store: &mut Store, table: &mut Table, changes: &mut Vec<ForwardingChange>) -> bool {
        let Some(waiting) = &mut table.unforwarded else { return false };
        let Some(page) = waiting.next_page(self.cursor).or_else(|| waiting.next_page(0)) else { return false };
        self.cursor = page + 1;
        for prefix in waiting.take(page).ids(page).map(PrefixId) {
            let key = (table.family, next_hops(store, table, prefix));
            let old = table.entries[prefix.0 as usize].installed;
            if old.map_or(key.1.is_empty(), |old| self.sets[old.slot()].0 == key) {
                continue;
            }
            let new = (!key.1.is_empty()).then(|| self.retain(store, key, changes));
            table.entries[prefix.0 as usize].installed = new;
            changes.push(ForwardingChange::Route(table.prefixes.prefix(prefix), new));
            old.into_iter().for_each(|old| self.release(store, old, changes));
        }
        table.caught_up(Unit::Prefix, page);
        true
    }

    pub(crate) fn retain(
        &mut self,
        store: &mut Store,
        key: (Family, Members),
        changes: &mut Vec<ForwardingChange>,
    ) -> HopSetId {
        let id = *self.ids.entry(key).or_insert_with_key(|key| {
            let id = HopSetId(std::num::NonZeroU32::MIN.saturating_add(self.sets.insert((key.clone(), 0))));
            let next_hops = &mut store.routes.next_hops;
            key.1.iter().for_each(|&hop| next_hops.retain(hop));
            changes.push(ForwardingChange::NewHopSet(id, key.1.iter().filter_map(|&hop| next_hops.hop(hop)).collect()));
            id
        });
        self.sets[id.slot()].1 += 1;
        id
    }

    pub(crate) fn release(&mut self, store: &mut Store, id: HopSetId, changes: &mut Vec<ForwardingChange>) {
        self.sets[id.slot()].1 -= 1;
        if self.sets[id.slot()].1 == 0 {
            let (key, _) = self.sets.remove(id.slot());
            key.1.iter().for_each(|&hop| store.routes.next_hops.release(hop));
            self.ids.remove(&key);
            changes.push(ForwardingChange::DropHopSet(id));
        }
    }
}

/// The next hop of any steering, or else those of the best path and of the paths that tie with it down to the interior
/// cost. What this router originates is reached by other means, and has none.
pub(crate) fn next_hops(store: &Store, table: &Table, prefix: PrefixId) -> Members {
    if let Some(route) = table.steering_in_force(store, prefix).first().and_then(|&path| table.paths[path].route) {
        return [store.routes[route].hop].into_iter().collect();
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
