//! The walks that follow a change outside the table: a session ends, or a policy, a next hop or the RPKI changes.
//!
//! The paths lie in one array, so a pass over all of them reads memory in order and costs little where nothing is
//! affected. All changes that come during one pass share the next, so five hundred sessions that fall together cost two
//! passes. A ROA bears only on the prefixes within its own, and those are found through the prefix index instead.

use std::collections::BTreeSet;
use std::ops::Range;

use bgp_wire::{Asn, Community};
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use crate::generated::GENERATED;
use crate::import::Importer;
use crate::next_hops::{HopId, Resolver};
use crate::paths::PathId;
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::{RouteId, Standing};
use crate::stale::Epoch;
use crate::table::Table;
use crate::warm::PATHS_PER_LINE;
use crate::{Attestation, Relation, SourceId, prefix_index};

/// Paths to a slice: a few milliseconds even when each one changes.
const SLICE: u32 = 8192;
/// Paths whose surroundings fit the processor's cache together.
const STRETCH: u32 = 512;
/// Prefixes to a slice of revalidation.
const REVALIDATED: usize = 512;

/// What a pass looks for, beside the paths of sources that are gone.
#[derive(Default)]
pub(crate) struct Causes {
    pub(crate) reimport: HashSet<SourceId>,
    pub(crate) next_hops: HashSet<HopId>,
    /// By source and table: the first epoch whose paths stay.
    pub(crate) purge: HashMap<(SourceId, usize), Epoch>,
    /// ASes whose providers have changed.
    customers: HashSet<Asn>,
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
    /// What the RPKI's records have named since they were last acted on.
    noted: (Vec<IpNet>, HashSet<Asn>),
    /// Ranges to revalidate, each with the prefix after which to go on.
    ranges: BTreeSet<(IpNet, Option<IpNet>)>,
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

    /// A source's id is free again, and nothing asked about it may fall on the next to have it.
    pub(crate) fn forget(&mut self, id: SourceId) {
        self.waiting.iter_mut().for_each(|causes| causes.purge.retain(|(source, _), _| *source != id));
    }

    pub(crate) fn note(&mut self, attestation: &Attestation) {
        match attestation {
            Attestation::Roa(roa) => self.noted.0.push(roa.prefix),
            Attestation::Aspa(customer, _) => self.noted.1.extend([customer]),
        }
    }

    pub(crate) fn revalidate(&mut self, origins: bool, paths: bool) {
        let (ranges, customers) = std::mem::take(&mut self.noted);
        if origins {
            self.ranges.append(&mut ranges.into_iter().map(|range| (range, None)).collect());
        }
        if paths && !customers.is_empty() {
            self.request().customers.extend(customers);
        }
    }

    pub(crate) fn advance(&mut self, store: &mut Store, tables: &mut [Table], resolver: &dyn Resolver) -> Progress {
        let mut reimporter = Reimporter { latest: None, resolver };
        let revalidated = self.revalidate_some(store, tables, &mut reimporter);
        let next_pass = || self.waiting.take().map(|causes| Pass { causes, table: 0, next: 0 });
        let progress = match self.running.take().or_else(next_pass) {
            None if revalidated => Progress::Running,
            None => Progress::Idle,
            Some(pass) if pass.table == tables.len() => Progress::Finished(pass.causes.reimport),
            Some(Pass { causes, table, next }) => {
                let end = tables[table].paths.end().min(next + SLICE);
                for start in (next..end).step_by(STRETCH as usize) {
                    visit_all(store, &mut tables[table], start..end.min(start + STRETCH), &causes, &mut reimporter);
                }
                let (table, next) = if end == tables[table].paths.end() { (table + 1, 0) } else { (table, end) };
                self.running = Some(Pass { causes, table, next });
                Progress::Running
            }
        };
        reimporter.finish(store);
        progress
    }

    fn revalidate_some(&mut self, store: &mut Store, tables: &mut [Table], reimporter: &mut Reimporter<'_>) -> bool {
        let mut effort = 0;
        while effort < REVALIDATED
            && let Some((range, after)) = self.ranges.pop_first()
        {
            let table = &mut tables[prefix_index(range)];
            let itself = table.prefixes.id(range).filter(|_| after.is_none());
            let within = table
                .prefixes
                .after(after.or(Some(range)))
                .take_while(|&id| range.contains(&table.prefixes.prefix(id)));
            let prefixes: Vec<PrefixId> = itself.into_iter().chain(within).take(REVALIDATED).collect();
            self.ranges.extend(prefixes.get(REVALIDATED - 1).map(|&last| (range, Some(table.prefixes.prefix(last)))));
            effort += 1 + prefixes.len();
            for prefix in prefixes {
                let asking = table
                    .paths
                    .of(prefix)
                    .filter(|(_, path)| path.route.is_some() && store.source(path.source).import.policy.asks_origin());
                asking
                    .map(|(id, _)| id)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|id| reimporter.run(store, table, prefix, id));
            }
        }
        effort > 0
    }
}

fn visit_all(store: &mut Store, table: &mut Table, ids: Range<u32>, causes: &Causes, reimporter: &mut Reimporter<'_>) {
    let is_gone = |id: &PathId| table.paths[*id].route.is_some() && store.source(table.paths[*id].source).gone;
    let sample = ids.clone().step_by(PATHS_PER_LINE).map(PathId).filter(is_gone);
    table.warm(store, &sample.filter_map(|id| table.paths.prefix_of(id)).collect::<Vec<_>>());
    ids.for_each(|id| visit(store, table, PathId(id), causes, reimporter));
}

#[inline]
fn visit(store: &mut Store, table: &mut Table, id: PathId, causes: &Causes, reimporter: &mut Reimporter<'_>) {
    let path = &table.paths[id];
    let (Some(route), state) = (path.route, || store.source(path.source)) else { return };
    let purged = || causes.purge.get(&(path.source, table.index)).is_some_and(|&kept| path.epoch.is_before(kept));
    let remove = state().gone || (!causes.purge.is_empty() && purged());
    let names_customer =
        || store.routes.received(route).attributes.as_path().asns().any(|asn| causes.customers.contains(&asn));
    let reverify = !causes.customers.is_empty() && state().import.policy.asks_aspa() && names_customer();
    let reimport = reverify || causes.reimport.contains(&path.source);
    let reconsider =
        causes.everything || (!causes.next_hops.is_empty() && causes.next_hops.contains(&store.routes[route].hop));
    let Some(prefix) = (remove || reimport || reconsider).then(|| table.paths.prefix_of(id)).flatten() else { return };
    if reconsider {
        table.reconsider(store, prefix);
    }
    if remove {
        table.replace(store, prefix, id, None);
    } else if reimport {
        reimporter.run(store, table, prefix, id);
    }
}

/// A route, its source and table, and whether it is demoted.
type Imported = (RouteId, SourceId, usize, bool);

/// Imports paths again, sharing the work among those that follow each other with the same route.
struct Reimporter<'a> {
    /// Holds a reference to the route in its key, so that the id cannot come to mean another.
    latest: Option<(Imported, Importer<'static>)>,
    resolver: &'a dyn Resolver,
}

impl Reimporter<'_> {
    fn run(&mut self, store: &mut Store, table: &mut Table, prefix: PrefixId, id: PathId) {
        let (path, state) = (&table.paths[id], store.source(table.paths[id].source));
        let Some(route) = path.route else { return };
        // What the RIB or our own steering made was never imported.
        if path.source == GENERATED
            || (state.source.relation == Relation::Local && store.routes[route].standing == Standing::Steering)
        {
            return;
        }
        let demoted = state.demoted_before[table.index].is_some_and(|epoch| path.epoch.is_before(epoch));
        if demoted && store.routes[route].attributes.communities().any(|it: Community| it == Community::NO_LLGR) {
            return table.replace(store, prefix, id, None); // RFC 9494 §4.2
        }
        let key = (route, path.source, table.index, demoted);
        if self.latest.as_ref().is_some_and(|(latest, _)| *latest != key) {
            self.finish(store);
        }
        let (_, importer) = self.latest.get_or_insert_with(|| {
            store.routes.retain(route);
            (key, Importer::again(key.1, route, demoted, &store.routes))
        });
        let new = importer.route(store, table.prefixes.prefix(prefix), self.resolver);
        table.replace(store, prefix, id, Some(new));
    }

    fn finish(&mut self, store: &mut Store) {
        if let Some(((route, ..), importer)) = self.latest.take() {
            importer.finish(&mut store.routes);
            store.routes.release(route);
        }
    }
}
