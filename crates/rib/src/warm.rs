//! Brings into the processor's cache what the next stretch of work will read.
//!
//! A change to a prefix follows a chain of a dozen links, each far from the last, and waits for memory at every one.
//! Here the same links are read for many prefixes at once, one level after another, so that the waits overlap. Nothing
//! here changes anything, or bears on any result.

use std::hint::black_box;

use bgp_wire::Update;

use crate::paths::PathId;
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::RouteId;
use crate::table::Table;
use crate::{Rib, SourceId};

/// So many paths share a line of the cache.
pub(crate) const PATHS_PER_LINE: usize = 4;

#[inline]
fn touch(store: &Store, route: RouteId) {
    black_box((store.routes[route].rank, store.routes[route].standing));
}

impl Table {
    /// For a change to the paths of these prefixes.
    pub(crate) fn warm(&self, store: &Store, prefixes: &[PrefixId]) {
        let (mut level, mut routes): (Vec<PathId>, Vec<RouteId>) =
            (prefixes.iter().filter_map(|&id| self.first(id)).collect(), Vec::new());
        while !level.is_empty() {
            level.retain_mut(|id| {
                routes.extend(self.paths[*id].route);
                self.paths.after(*id).map(|next| *id = next).is_some()
            });
        }
        routes.iter().for_each(|&route| touch(store, route));
    }

    #[inline]
    fn first(&self, prefix: PrefixId) -> Option<PathId> {
        black_box((self.entries.get(prefix.0 as usize)?.best, self.prefixes.prefix(prefix)));
        self.paths.first(prefix)
    }

    fn best_routes(&self, prefixes: impl Iterator<Item = u32>) -> Vec<RouteId> {
        let paths: Vec<PathId> = prefixes.filter_map(|id| self.entries.get(id as usize)?.best).collect();
        let mut routes: Vec<RouteId> = paths.iter().filter_map(|&id| self.paths[id].route).collect();
        routes.dedup();
        routes
    }

    /// For sending the best paths of these prefixes.
    pub(crate) fn warm_best(&self, store: &Store, prefixes: impl Iterator<Item = u32>) {
        let routes = self.best_routes(prefixes);
        let bytes: Vec<&[u8]> = routes.iter().map(|&route| store.routes[route].attributes.as_bytes()).collect();
        bytes.iter().for_each(|bytes| _ = black_box((bytes.first().copied(), bytes.last().copied())));
    }
}

impl Rib {
    /// Makes [`Rib::update`] quicker for these UPDATEs, if they are a few dozen and come next.
    pub fn anticipate<'a>(&self, source: SourceId, updates: impl Iterator<Item = &'a Update>) {
        let lists = updates.flat_map(|update| update.announced.iter().map(|it| &it.nlri).chain(&update.withdrawn));
        let firsts: Vec<_> = lists.filter_map(|list| Some((list, list.iter().next()?.prefix))).collect();
        for table in &self.tables {
            let firsts = || firsts.iter().filter(|(list, _)| list.family() == table.family);
            table.prefixes.warm(firsts().map(|(_, first)| *first));
            let (mut prefixes, mut unknown) = (Vec::with_capacity(2 * firsts().count()), Vec::new());
            for (list, first) in firsts() {
                match table.prefixes.id(*first) {
                    // The others of the UPDATE mostly have the ids that follow.
                    Some(id) => prefixes.extend([id, PrefixId(id.0 + PATHS_PER_LINE as u32)]),
                    None => unknown.push(list),
                }
            }
            table.prefixes.warm(unknown.iter().flat_map(|list| list.iter().skip(1)).map(|nlri| nlri.prefix));
            let (known, new): (Vec<_>, Vec<_>) = prefixes.iter().partition(|&&id| table.has_heard(source, id));
            table.warm(&self.store, &known);
            // A source's first path is only set against the best.
            new.iter().for_each(|&id| _ = black_box(table.first(id)));
            table.best_routes(new.iter().map(|id| id.0)).iter().for_each(|&route| touch(&self.store, route));
        }
    }
}
