//! Everything that only reads the RIB: listings, counts, and the reasons behind each decision.

use std::net::IpAddr;

use bgp_wire::{Attributes, Family, NextHop};
use ipnet::IpNet;

use crate::decision::{self, Step};
use crate::export::{Offers, Withheld};
use crate::import::{Importer, Received, Verdict};
use crate::paths::PathId;
use crate::policy::Attested;
use crate::prefixes::PrefixId;
use crate::routes::{RouteId, Standing};
use crate::table::{Table, Unit};
use crate::{Counts, FAMILIES, Hop, Rib, Source, SourceId, Validity, family_index, forwarding, prefix_index};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Best,
    /// Forwarded over, beside the best.
    Multipath,
    Alternate,
    /// No path, but a steering route that lies over them.
    Steering,
    /// Accepted, but its next hop cannot be reached.
    Unreachable,
    /// It stands in the decision, but its source has failed.
    Hidden,
    /// Accepted, but set aside for flapping.
    Damped,
    Rejected,
}

pub struct PathView<'a> {
    pub source_id: SourceId,
    pub source: &'a Source,
    pub path_id: u32,
    pub status: Status,
    /// It takes over when the next hops in use fail.
    pub backup: bool,
    /// The step at which a usable path dropped out, or at which the best was left alone.
    pub step: Option<Step>,
    /// After import policy, unless rejected.
    pub attributes: &'a Attributes,
    pub hop: Option<Hop>,
    pub metric: Option<u32>,
    /// Its neighbor has restarted or is refreshing, and has not announced it again.
    pub stale: bool,
    route: RouteId,
}

impl<'a> PathView<'a> {
    /// Its attributes and next hop.
    pub fn route(&self) -> (&'a Attributes, Option<NextHop>) {
        (self.attributes, self.hop.map(|hop| hop.next_hop).filter(|hop| !hop.address().is_unspecified()))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Advertised {
    pub source: SourceId,
    pub path_id: Option<u32>,
    pub best: bool,
    pub attributes: Attributes,
    pub next_hop: Option<NextHop>,
}

/// What the RIB has allocated. Prefixes and paths include withdrawn ones that a neighbor has yet to hear of.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub prefixes: usize,
    pub paths: usize,
    pub attribute_sets: usize,
    pub next_hops: usize,
    pub export_groups: usize,
}

impl Rib {
    pub fn totals(&self) -> Totals {
        Totals {
            prefixes: self.tables.iter().map(|table| table.prefixes.len()).sum(),
            paths: self.tables.iter().map(|table| table.paths.len()).sum(),
            attribute_sets: self.store.routes.len(),
            next_hops: self.store.routes.next_hops.len(),
            export_groups: self.outs.iter().map(|out| out.group_count()).sum(),
        }
    }

    pub fn counts(&self, id: SourceId, family: Family) -> Counts {
        let Some(index) = family_index(family) else { return Counts::default() };
        let advertised = self.outs[index].member(id).map_or(0, |(_, member)| member.count as u32);
        Counts { advertised, ..self.store.source(id).counts[index] }
    }

    pub fn source(&self, id: SourceId) -> &Source {
        &self.store.source(id).source
    }

    pub fn import(&self, id: SourceId) -> &crate::Import {
        &self.store.source(id).import
    }

    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.store.sources.iter().filter(|(_, state)| !state.gone).map(|(_, state)| &state.source)
    }

    /// The prefixes in address order, IPv4 first. Passing the last one seen resumes a listing, whatever has changed.
    pub fn prefixes_after(&self, last: Option<IpNet>) -> impl Iterator<Item = IpNet> {
        let first = last.map_or(0, prefix_index);
        (first..FAMILIES.len()).flat_map(move |index| {
            let prefixes = &self.tables[index].prefixes;
            prefixes.after(last.filter(|_| index == first)).map(|id| prefixes.prefix(id))
        })
    }

    /// The longest prefix with a best path that covers an address or a prefix.
    pub fn longest_match(&self, addresses: impl Into<IpNet>) -> Option<IpNet> {
        let addresses = addresses.into();
        let table = &self.tables[prefix_index(addresses)];
        let id = table.prefixes.longest_match(addresses, |id| table.entries[id.0 as usize].best.is_some())?;
        Some(table.prefixes.prefix(id))
    }

    /// The longest prefix with any path, even a rejected one, that covers the address.
    pub fn longest_known(&self, address: IpAddr) -> Option<IpNet> {
        let table = &self.tables[prefix_index(address.into())];
        let id = table
            .prefixes
            .longest_match(address.into(), |id| table.paths.of(id).any(|(_, path)| path.route.is_some()))?;
        Some(table.prefixes.prefix(id))
    }

    /// The paths of a prefix: any steering, the usable ones from the best down, then the others.
    pub fn paths(&self, prefix: IpNet) -> Vec<PathView<'_>> {
        let Some((table, prefix)) = self.locate(prefix) else { return Vec::new() };
        let (store, compare_med) = (&self.store, self.store.settings.always_compare_med);
        let candidates = table.candidates(store, prefix);
        let forwarded = forwarding::next_hops(store, table, prefix);

        let (mut level, mut steps) = (candidates.clone(), Vec::new());
        for step in Step::ALL {
            let before = level.clone();
            step.apply(&mut level, compare_med);
            let dropped = before.iter().filter(|path| level.iter().all(|kept| kept.id != path.id));
            steps.extend(dropped.map(|path| (path.id, step)));
        }
        let steering = table.steering(store, prefix).into_iter();
        let mut views: Vec<_> = steering.filter_map(|id| self.view(table, id, Status::Steering, None)).collect();
        let backup = table.backup(store, prefix, &forwarded).map(|path| path.id);
        for path in decision::ranked(candidates.clone(), compare_med) {
            let lost_at = steps.iter().find(|(id, _)| *id == path.id).map(|(_, step)| *step);
            let shares = forwarded.len() > 1 && forwarded.contains(&path.route.hop);
            let view = match lost_at {
                None => self.view(table, path.id, Status::Best, steps.last().map(|(_, step)| *step)),
                Some(step) if shares && step > Step::IgpMetric => self.view(table, path.id, Status::Multipath, lost_at),
                Some(_) => self.view(table, path.id, Status::Alternate, lost_at),
            };
            views.extend(view.map(|view| PathView { backup: backup == Some(path.id), ..view }));
        }
        let unusable = table.paths.of(prefix).filter(|(_, path)| !path.usable);
        views.extend(unusable.filter_map(|(id, _)| self.view(table, id, self.standing_of(table, prefix, id), None)));
        views
    }

    /// One path of a prefix, or with `None` its best. The decision is not gone through, so it has no step, and any
    /// usable path but the best is an alternate.
    pub fn path(&self, prefix: IpNet, which: Option<(SourceId, u32)>) -> Option<PathView<'_>> {
        let (table, prefix) = self.locate(prefix)?;
        let best = table.entries[prefix.0 as usize].best;
        let id = which.map_or(best, |(source, path_id)| table.find(prefix, source, path_id))?;
        let status = if Some(id) == best { Status::Best } else { self.standing_of(table, prefix, id) };
        self.view(table, id, status, None)
    }

    fn standing_of(&self, table: &Table, prefix: PrefixId, id: PathId) -> Status {
        let (path, store) = (&table.paths[id], &self.store);
        match path.route.map(|route| store.routes[route].standing) {
            Some(Standing::Rejected) => Status::Rejected,
            _ if path.usable => Status::Alternate,
            _ if store.flaps.suppresses(|| (path.source, table.prefixes.prefix(prefix), path.path_id)) => {
                Status::Damped
            }
            _ => Status::Unreachable,
        }
    }

    /// Runs a path through import again, to say what settled it.
    pub fn verdict(&self, prefix: IpNet, path: &PathView<'_>) -> Verdict {
        Importer::again(path.source_id, path.route, false, &self.store.routes).verdict(&self.store, prefix)
    }

    /// The attributes and next hop that a path had before import.
    pub fn received(&self, path: &PathView<'_>) -> (&Attributes, Option<NextHop>) {
        let route = self.store.routes.received(path.route);
        (&route.attributes, self.store.routes.hop(route).map(|hop| hop.next_hop))
    }

    /// The outcomes of origin validation and of ASPA verification.
    pub fn validity(&self, prefix: IpNet, path: &PathView<'_>) -> (Validity, Validity) {
        let received = Received::new(&self.store, path.source_id, self.received(path).0);
        (received.origin(prefix), received.path())
    }

    /// What flap damping holds against a path.
    pub fn penalty(&self, prefix: IpNet, path: &PathView<'_>) -> Option<u32> {
        self.store.flaps.penalty((path.source_id, prefix, path.path_id))
    }

    /// The paths that changed since the last call, by prefix, source and path identifier. They are recorded only
    /// while `wanted`.
    pub fn take_changed(&mut self, wanted: bool) -> Vec<(IpNet, SourceId, u32)> {
        self.tables
            .iter_mut()
            .flat_map(|table| std::mem::replace(&mut table.monitored, wanted.then(Vec::new)))
            .flatten()
            .collect()
    }

    /// What a neighbor has been sent for a prefix.
    pub fn advertised(&self, neighbor: SourceId, prefix: IpNet) -> Vec<Advertised> {
        let found = self.locate(prefix).zip(self.outs[prefix_index(prefix)].member(neighbor));
        let Some(((table, prefix), (rules, member))) = found else { return Vec::new() };
        let ids: Vec<(u32, Option<u32>)> = match rules.unit() {
            Unit::Prefix => vec![(prefix.0, None)],
            Unit::Path => table.paths.of(prefix).map(|(id, _)| (id.0, Some(id.on_wire()))).collect(),
        };
        let mut offers = Offers::new(&self.store, table, rules);
        let sent = ids.into_iter().filter(|(id, _)| member.advertised.contains(*id));
        sent.filter_map(|(id, path_id)| {
            let offer = offers.offer(id)?;
            let (offer, own) = (offers.get(offer), member.own_next_hop);
            let (attributes, next_hop) = (offer.route.attributes.clone(), offer.route.next_hop.or(own));
            let best = path_id.is_none() || table.entries[prefix.0 as usize].best == Some(PathId(id));
            Some(Advertised { source: offer.source, path_id, best, attributes, next_hop })
        })
        .collect()
    }

    /// Why the best path of a prefix does not go to a neighbor, if it does not.
    pub fn withheld(&self, neighbor: SourceId, prefix: IpNet) -> Option<Withheld> {
        let ((table, id), (rules, _)) = self.locate(prefix).zip(self.outs[prefix_index(prefix)].member(neighbor))?;
        match table.best(id)? {
            (_, source) if source == neighbor => Some(Withheld::OwnRoute),
            (route, source) => Offers::new(&self.store, table, rules).consider(prefix, route, source).err(),
        }
    }

    /// Why the path that a source has for a prefix would not go to a neighbor, wherever it stands in the decision.
    pub fn withheld_from(&self, neighbor: SourceId, prefix: IpNet, source: SourceId) -> Option<Withheld> {
        let ((table, id), (rules, _)) = self.locate(prefix).zip(self.outs[prefix_index(prefix)].member(neighbor))?;
        let route = table.paths[table.find(id, source, 0)?].route?;
        Offers::new(&self.store, table, rules).consider(prefix, route, source).err()
    }

    pub(crate) fn locate(&self, prefix: IpNet) -> Option<(&Table, PrefixId)> {
        let table = &self.tables[prefix_index(prefix)];
        Some((table, table.prefixes.id(prefix)?))
    }

    fn view(&self, table: &Table, id: PathId, status: Status, step: Option<Step>) -> Option<PathView<'_>> {
        let (path, routes) = (&table.paths[id], &self.store.routes);
        let route = path.route?;
        let state = Some(self.store.source(path.source)).filter(|state| !state.gone)?;
        Some(PathView {
            source_id: path.source,
            source: &state.source,
            path_id: path.path_id,
            status: if state.hidden && path.usable { Status::Hidden } else { status },
            backup: false,
            step,
            attributes: &routes[route].attributes,
            hop: routes.hop(&routes[route]),
            metric: routes.next_hops.metric(routes[route].hop),
            stale: path.epoch != state.epochs[table.index],
            route,
        })
    }
}
