//! Everything that changes the RIB, and the polls that take its output.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bgp_wire::{Asn, Attributes, Family, NextHop, Nlri, Update};

use crate::damping::{self, Flaps};
use crate::export::{AdjRibsOut, Export, Outgoing, Rules};
use crate::forwarding::{Forwarding, ForwardingChange};
use crate::import::{Import, Importer, LimitExceeded};
use crate::next_hops::Resolver;
use crate::policy::{Action, Policy};
use crate::routes::{RouteId, Routes};
use crate::rpki::Rpki;
use crate::slab::Slab;
use crate::source::{Source, SourceId, SourceState};
use crate::sweep::{Progress, Sweep};
use crate::table::Table;
use crate::{Aggregate, FAMILIES, Marker, Relation, family_index, prefix_index};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    pub asn: Asn,
    pub router_id: Ipv4Addr,
    pub cluster_id: Ipv4Addr,
    pub always_compare_med: bool,
    /// The most next hops that one prefix is forwarded over.
    pub max_paths: usize,
    pub marker: Marker,
    /// The identifier of our confederation, within which `asn` is our member AS.
    pub confederation: Option<Asn>,
    pub aggregates: Vec<Aggregate>,
}

impl Settings {
    /// Our AS as other networks know it.
    pub fn public_asn(&self) -> Asn {
        self.confederation.unwrap_or(self.asn)
    }
}

/// What the families share.
pub(crate) struct Store {
    pub(crate) settings: Settings,
    pub(crate) sources: Slab<SourceState>,
    pub(crate) routes: Routes,
    /// The tunnels that this router accepts from other borders.
    pub(crate) offer: Option<Arc<[bgp_wire::tunnel::Tunnel]>>,
    pub(crate) rpki: Rpki,
    pub(crate) flaps: Flaps,
    pub(crate) tunnelled: foldhash::HashSet<crate::Hop>,
}

impl Store {
    #[inline]
    pub(crate) fn source(&self, id: SourceId) -> &SourceState {
        &self.sources[id.0.into()]
    }
}

pub struct Rib {
    pub(crate) store: Store,
    pub(crate) tables: [Table; FAMILIES.len()],
    pub(crate) outs: [AdjRibsOut; FAMILIES.len()],
    pub(crate) forwarding: Forwarding,
    last_serial: u32,
    pub(crate) sweep: Sweep,
    over_limit: Vec<(SourceId, LimitExceeded)>,
}

impl Rib {
    /// With `forwarding`, the caller undertakes to call [`Rib::poll_forwarding`].
    pub fn new(settings: Settings, forwarding: bool) -> Self {
        let (asn, router_id, address) = (settings.asn, settings.router_id, Ipv4Addr::UNSPECIFIED.into());
        let generated = Source { name: "aggregate".into(), relation: Relation::Local, address, asn, router_id };
        let (sources, routes, rpki, flaps) = Default::default();
        let mut rib = Self {
            store: Store { offer: None, settings, sources, routes, rpki, flaps, tunnelled: Default::default() },
            tables: FAMILIES.map(|family| Table::new(family, forwarding)),
            outs: Default::default(),
            forwarding: Forwarding::default(),
            last_serial: 0,
            sweep: Sweep::default(),
            over_limit: Vec::new(),
        };
        rib.add_source(generated, Import::with_policy(Policy::fixed(Action::Accept).into()));
        rib
    }

    /// After a new cluster ID, call [`Rib::set_export`] for each neighbor; after a new AS or router ID, reset them.
    pub fn configure(&mut self, settings: Settings) {
        let old = std::mem::replace(&mut self.store.settings, settings);
        if old != self.store.settings {
            self.review_aggregates(&[old.aggregates, self.store.settings.aggregates.clone()].concat());
            let causes = self.sweep.request();
            causes.everything = true;
            causes.reimport.extend(self.store.sources.iter().map(|(id, _)| SourceId(id as u16)));
        }
    }

    /// `None` when there are 65,536 sources already.
    pub fn add_source(&mut self, source: Source, import: Import) -> Option<SourceId> {
        self.last_serial = self.last_serial.wrapping_add(1);
        let state = SourceState {
            source,
            import,
            counts: Default::default(),
            gone: false,
            turn: 0,
            stale: Default::default(),
            serial: crate::Serial(self.last_serial),
            hidden: false,
            epochs: Default::default(),
            demoted_before: Default::default(),
        };
        (self.store.sources.len() <= u16::MAX.into()).then(|| SourceId(self.store.sources.insert(state) as u16))
    }

    /// Withdraws all the source's paths and stops exporting to it. The id must not be used again.
    pub fn remove_source(&mut self, id: SourceId) {
        self.store.sources[id.0.into()].gone = true;
        self.tell_kernel(ForwardingChange::SessionLost(self.serial(id)));
        self.over_limit.retain(|(source, _)| *source != id);
        self.store.flaps.forget(id);
        self.end_export(id);
        self.sweep.request();
    }

    /// Runs what the source has sent through new rules, if they are new.
    pub fn set_import(&mut self, id: SourceId, import: Import) {
        if self.store.source(id).import != import {
            self.store.sources[id.0.into()].import = import;
            self.sweep.request().reimport.insert(id);
        }
    }

    /// Starts sending the source routes, or sends it the difference that new rules make. The families and the codec
    /// cannot change.
    pub fn set_export(&mut self, id: SourceId, export: &Export) {
        self.distribute();
        for index in export.families.iter().copied().filter_map(family_index) {
            let family = FAMILIES[index];
            let rules = Rules::new(&self.store, family, self.store.source(id).source.relation, export);
            self.outs[index].configure(
                &mut self.store,
                &mut self.tables[index],
                id,
                rules,
                export.own_next_hop(family),
            );
        }
    }

    /// Answers a ROUTE-REFRESH; `marked` puts the markers of RFC 7313 around the answer.
    pub fn refresh(&mut self, id: SourceId, family: Family, marked: bool) {
        family_index(family).into_iter().for_each(|index| self.outs[index].refresh(&self.tables[index], id, marked));
    }

    pub fn update(&mut self, id: SourceId, update: &Update, resolver: &dyn Resolver) {
        for list in update.withdrawn.iter().filter(|list| FAMILIES.contains(&list.family())) {
            list.iter().for_each(|nlri| self.withdraw(id, nlri));
        }
        for announced in update.announced.iter().filter(|announced| FAMILIES.contains(&announced.nlri.family())) {
            self.announce(id, &update.attributes, announced.next_hop, announced.nlri.iter(), resolver);
        }
    }

    /// Adds or replaces paths, all of one family. Without a next hop they lead to this router.
    pub fn announce(
        &mut self,
        id: SourceId,
        attributes: &Attributes,
        next_hop: Option<NextHop>,
        destinations: impl IntoIterator<Item = Nlri>,
        resolver: &dyn Resolver,
    ) {
        let mut importer = Importer::new(id, Cow::Borrowed(attributes), next_hop);
        for nlri in destinations {
            let (index, route) = (prefix_index(nlri.prefix), importer.route(&mut self.store, nlri.prefix, resolver));
            self.charge(id, nlri, Some(route));
            self.tables[index].announce(&mut self.store, nlri.prefix, id, nlri.path_id, route);
            if self.check_limit(id, index) {
                self.withdraw(id, nlri);
                break;
            }
        }
        importer.finish(&mut self.store.routes);
    }

    pub fn withdraw(&mut self, id: SourceId, nlri: Nlri) {
        self.charge(id, nlri, None);
        self.tables[prefix_index(nlri.prefix)].withdraw(&mut self.store, nlri.prefix, id, nlri.path_id);
    }

    /// A source that has passed its limit, and whose session should end.
    pub fn poll_over_limit(&mut self) -> Option<(SourceId, LimitExceeded)> {
        self.over_limit.pop()
    }

    /// The resolver's answers may have changed.
    pub fn resolve_again(&mut self, resolver: &dyn Resolver) {
        let changed = self.store.routes.next_hops.refresh(resolver);
        if !changed.is_empty() {
            self.sweep.request().next_hops.extend(changed);
        }
    }

    /// Does a few milliseconds of whatever has to walk the table. False when there is nothing left.
    pub fn work(&mut self, resolver: &dyn Resolver) -> bool {
        let progress = self.sweep.advance(&mut self.store, &mut self.tables, resolver);
        // The journal names sources and ids that are freed below. Otherwise it can wait for the next poll.
        if matches!(progress, Progress::Finished(_))
            || (matches!(progress, Progress::Idle) && self.tables.iter().any(|it| !it.journal.superseded.is_empty()))
            || self.tables.iter().any(Table::has_reclaimable)
            || self.outs.iter().any(AdjRibsOut::is_in_transition)
        {
            self.distribute();
        }
        let mut worked = !matches!(progress, Progress::Idle);
        if let Progress::Finished(reimported) = progress {
            self.finish_pass(|id| reimported.contains(&id));
        }
        for (out, table) in self.outs.iter_mut().zip(&mut self.tables) {
            worked |= out.advance(&self.store, table);
            worked |= table.reclaim(|unit, page| out.advertised(unit, page));
            worked |= table.review_aggregate(&mut self.store);
        }
        worked
    }

    /// Looks at the neighbor's next page of changes. The result may be empty even so; `None` means that it has all.
    pub fn poll_updates(&mut self, id: SourceId) -> Option<Outgoing> {
        self.distribute();
        // The families take turns, so that churn in one cannot starve the other.
        let turn = &mut self.store.sources[id.0.into()].turn;
        *turn = (*turn + 1) % FAMILIES.len();
        let mut order = (*turn..FAMILIES.len()).chain(0..*turn);
        order.find_map(|index| self.outs[index].poll(&self.store, &mut self.tables[index], id))
    }

    /// The kernel's next page of changes in each family, which may be empty; `None` means that it has all.
    pub fn poll_forwarding(&mut self) -> Option<Vec<ForwardingChange>> {
        let mut changes = std::mem::take(&mut self.forwarding.news);
        let mut any = !changes.is_empty();
        for table in &mut self.tables {
            any |= self.forwarding.poll(&mut self.store, table, &mut changes)
                || self.forwarding.poll_exits(&mut self.store, table, &mut changes);
        }
        any.then_some(changes)
    }

    fn distribute(&mut self) {
        self.outs.iter_mut().zip(&mut self.tables).for_each(|(out, table)| out.distribute(&mut self.store, table));
    }

    /// Counts a flap, if the source is damped and this changes a path that it has.
    #[inline]
    fn charge(&mut self, id: SourceId, nlri: Nlri, new: Option<RouteId>) {
        let Some(damping) = self.store.source(id).import.damping else { return };
        let old = self
            .locate(nlri.prefix)
            .and_then(|(table, prefix)| table.paths[table.find(prefix, id, nlri.path_id)?].route);
        if old.is_some() && old != new {
            let penalty = if new.is_some() { damping::CHANGE } else { damping::WITHDRAWAL };
            self.store.flaps.charge((id, nlri.prefix, nlri.path_id), penalty, &damping);
        }
    }

    #[inline]
    fn check_limit(&mut self, id: SourceId, index: usize) -> bool {
        let state = self.store.source(id);
        let Some(limit) = state
            .import
            .limit
            .filter(|limit| state.counts[index].of(limit.tally).saturating_sub(state.stale[index]) > limit.limit)
        else {
            return false;
        };
        if self.over_limit.iter().all(|(source, _)| *source != id) {
            self.over_limit.push((id, LimitExceeded { family: FAMILIES[index], limit: limit.limit }));
        }
        true
    }

    fn finish_pass(&mut self, reimported: impl Fn(SourceId) -> bool) {
        for id in self.store.sources.iter().map(|(id, _)| SourceId(id as u16)).collect::<Vec<_>>() {
            let state = self.store.source(id);
            if state.gone && state.counts.iter().all(|counts| counts.received == 0) {
                self.store.sources.remove(id.0.into());
                self.sweep.forget(id);
                self.tables.iter_mut().for_each(|table| table.forget(id));
            } else if !state.gone && reimported(id) {
                (0..FAMILIES.len()).any(|index| self.check_limit(id, index));
            }
        }
    }
}
