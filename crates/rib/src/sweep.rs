//! The walk over every path that follows a change outside the table: a session ends, a policy or a next hop changes.
//!
//! The paths lie in one array, so the walk reads memory in order and costs little where nothing is affected. All
//! changes that come during one pass share the next, so five hundred sessions that fall together cost two passes.

use foldhash::HashSet;

use crate::SourceId;
use crate::import::Importer;
use crate::next_hops::{HopId, Resolver};
use crate::paths::PathId;
use crate::rib::Store;
use crate::routes::RouteId;
use crate::table::Table;

/// Paths to a slice: a few milliseconds even when each one changes.
const SLICE: u32 = 8192;

/// What a pass looks for, beside the paths of sources that are gone.
#[derive(Default)]
pub(crate) struct Causes {
    pub(crate) reimport: HashSet<SourceId>,
    pub(crate) next_hops: HashSet<HopId>,
    /// The decision process itself has changed.
    pub(crate) everything: bool,
}

struct Pass {
    causes: Causes,
    table: usize,
    next: u32,
}

#[derive(Default)]
pub(crate) struct Sweep {
    running: Option<Pass>,
    waiting: Option<Causes>,
}

pub(crate) enum Progress {
    Idle,
    Running,
    /// A pass has ended, after importing these sources again.
    Finished(HashSet<SourceId>),
}

impl Sweep {
    /// Asks for a pass that starts after now.
    pub(crate) fn request(&mut self) -> &mut Causes {
        self.waiting.get_or_insert_default()
    }

    pub(crate) fn advance(&mut self, store: &mut Store, tables: &mut [Table], resolver: &dyn Resolver) -> Progress {
        let next_pass = || self.waiting.take().map(|causes| Pass { causes, table: 0, next: 0 });
        let Some(mut pass) = self.running.take().or_else(next_pass) else { return Progress::Idle };
        let Some(table) = tables.get_mut(pass.table) else { return Progress::Finished(pass.causes.reimport) };
        let end = table.paths.end().min(pass.next + SLICE);
        visit(store, table, pass.next..end, &pass.causes, resolver);
        (pass.table, pass.next) = if end == table.paths.end() { (pass.table + 1, 0) } else { (pass.table, end) };
        self.running = Some(pass);
        Progress::Running
    }
}

fn visit(store: &mut Store, table: &mut Table, ids: std::ops::Range<u32>, causes: &Causes, resolver: &dyn Resolver) {
    // Holds a reference to the route in its key, so that the id cannot come to mean another.
    let mut latest: Option<((RouteId, SourceId), Importer<'_>)> = None;
    let finish = |store: &mut Store, latest: Option<((RouteId, SourceId), Importer<'_>)>| {
        if let Some(((route, _), importer)) = latest {
            importer.finish(&mut store.routes);
            store.routes.release(route);
        }
    };
    for id in ids.map(PathId) {
        let (Some(route), source) = (table.paths[id].route, table.paths[id].source) else { continue };
        let (gone, reimport) = (store.source(source).gone, causes.reimport.contains(&source));
        let reconsider =
            causes.everything || (!causes.next_hops.is_empty() && causes.next_hops.contains(&store.routes[route].hop));
        let Some(prefix) = (gone || reimport || reconsider).then(|| table.paths.prefix_of(id)).flatten() else {
            continue;
        };
        if reconsider {
            table.reconsider(store, prefix);
        }
        if gone {
            table.replace(store, prefix, id, None);
        } else if reimport {
            finish(store, latest.take_if(|(key, _)| *key != (route, source)));
            let (_, importer) = latest.get_or_insert_with(|| {
                store.routes.retain(route);
                ((route, source), Importer::again(source, route, &store.routes))
            });
            let new = importer.route(store, table.prefixes.prefix(prefix), resolver);
            table.replace(store, prefix, id, Some(new));
        }
    }
    finish(store, latest);
}
