//! Steering: routes that lie over BGP's own choice without replacing it.
//!
//! A steering route is a copy of a real path with a better preference and a marker community. It is ours, or came over
//! iBGP from a controller. Either way it takes no part in the decision, so the best path of a prefix stays what plain
//! BGP would choose: that is what other ASes are sent, and what the optimisers measure against. Only the kernel and
//! iBGP neighbors see the steering, and nothing here can send it further.

use bgp_wire::{AttributeCode, Attributes, Community, LargeCommunity, TooLong};
use ipnet::IpNet;

use crate::decision::{self, Candidates, Step};
use crate::next_hops::HopId;
use crate::paths::PathId;
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::{Route, Standing};
use crate::table::Table;
use crate::{Hop, Relation, Resolver, Rib, SourceId, prefix_index};

/// The community by which the routers of our AS know a steering route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Standard(Community),
    Large(LargeCommunity),
}

impl Marker {
    pub fn is_on(self, attributes: &Attributes) -> bool {
        match self {
            Self::Standard(marker) => attributes.communities().any(|community: Community| community == marker),
            Self::Large(marker) => attributes.communities().any(|community: LargeCommunity| community == marker),
        }
    }

    pub(crate) fn remove(self, attributes: &mut Attributes) {
        match self {
            Self::Standard(marker) => attributes.retain_communities(|community: &Community| *community != marker),
            Self::Large(marker) => attributes.retain_communities(|community: &LargeCommunity| *community != marker),
        }
    }

    pub(crate) fn add(self, attributes: &mut Attributes) -> Result<(), TooLong> {
        match self {
            Self::Standard(marker) => attributes.add_communities(&[marker]),
            Self::Large(marker) => attributes.add_communities(&[marker]),
        }
    }
}

impl std::fmt::Display for Marker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Standard(marker) => marker.fmt(f),
            Self::Large(marker) => marker.fmt(f),
        }
    }
}

/// A steering route to be: the real path's attributes with the wanted preference, and its next hop.
#[derive(Debug, Clone)]
pub struct Steer {
    pub attributes: Attributes,
    pub hop: Hop,
}

/// A usable path, in the little detail that an optimiser needs for every prefix with traffic.
#[derive(Clone, Copy)]
pub struct Exit<'a> {
    pub source: SourceId,
    pub hop: Hop,
    pub attributes: &'a Attributes,
    /// It is level with the best path up to the MED step.
    pub ties_before_med: bool,
}

impl Table {
    /// The steering routes of a prefix, the most preferred first.
    pub(crate) fn steering(&self, store: &Store, prefix: PrefixId) -> Vec<PathId> {
        if !self.steered.contains(&prefix) {
            return Vec::new();
        }
        let routes = self.usable(store, prefix, |standing| standing == Standing::Steering);
        decision::ranked(routes, true).map(|path| path.id).collect()
    }

    pub(crate) fn is_ours(&self, store: &Store, path: PathId) -> bool {
        store.source(self.paths[path].source).source.relation == Relation::Local
    }

    /// The steering routes that packets follow, the one in use first. Another router's must win as any route must.
    pub(crate) fn steering_in_force(&self, store: &Store, prefix: PrefixId) -> Vec<PathId> {
        let mut steering = self.steering(store, prefix);
        steering.retain(|&id| {
            let mut contest = self.usable(store, prefix, |_| true);
            contest.retain(|path| path.id == id || path.route.standing != Standing::Steering);
            decision::narrow(&mut contest, Step::PathId, store.settings.always_compare_med);
            self.is_ours(store, id) || contest.first().is_some_and(|winner| winner.id == id)
        });
        steering
    }

    /// The next hops of the steering in force. One that a controller names over iBGP may be that of an external path of
    /// ours, and is then reached as that path's is, and fails with its session.
    pub(crate) fn steered_hops(&self, store: &Store, prefix: PrefixId) -> impl Iterator<Item = HopId> {
        let address =
            |route: &Route| store.routes.hop(route).filter(|hop| !hop.discard).map(|hop| hop.next_hop.address());
        self.steering_in_force(store, prefix).into_iter().filter_map(move |id| {
            let steering = &store.routes[self.paths[id].route?];
            let mut followed = self.candidates(store, prefix);
            followed.retain(|path| path.source.relation.is_external() && address(path.route) == address(steering));
            let is_named = self.is_ours(store, id) || address(steering).is_none();
            Some(followed.first().filter(|_| !is_named).map_or(steering.hop, |path| path.route.hop))
        })
    }
}

impl Rib {
    /// Replaces the steering routes that a local source has for a prefix: the primary first, then any backup. It is
    /// for the caller to [watch](Rib::watch) the prefix and end them with the paths that they copy.
    pub fn steer(&mut self, id: SourceId, prefix: IpNet, routes: Vec<Steer>, resolver: &dyn Resolver) {
        let (store, table) = (&mut self.store, &mut self.tables[prefix_index(prefix)]);
        let mut count = 0;
        for Steer { mut attributes, hop } in routes {
            // The border that owns the link would take these for a loop (RFC 4456 §8).
            attributes.remove(AttributeCode::ORIGINATOR_ID);
            attributes.remove(AttributeCode::CLUSTER_LIST);
            if store.settings.marker.add(&mut attributes).is_ok() {
                let route = store.routes.intern(&attributes, Some(hop), None, Standing::Steering, resolver);
                table.announce(store, prefix, id, count, route);
                store.routes.release(route);
                count += 1;
            }
        }
        while table.prefixes.id(prefix).is_some_and(|known| table.find(known, id, count).is_some()) {
            table.withdraw(store, prefix, id, count);
            count += 1;
        }
    }

    /// Sets the prefixes that [`Rib::take_touched`] reports on. Any with a steering route is reported too.
    pub fn watch(&mut self, prefixes: impl Iterator<Item = IpNet>) {
        self.tables.iter_mut().for_each(|table| table.watched.clear());
        for prefix in prefixes {
            self.tables[prefix_index(prefix)].watched.insert(prefix);
        }
    }

    /// The watched prefixes whose paths have changed since the last call.
    pub fn take_touched(&mut self) -> Vec<IpNet> {
        self.tables.iter_mut().flat_map(|table| std::mem::take(&mut table.touched)).collect()
    }

    /// The usable paths of a prefix that lead away from this router, steering aside, from the best down. There are
    /// none where the best path is one of our own.
    pub fn exits(&self, prefix: IpNet) -> impl Iterator<Item = Exit<'_>> {
        let located = self.locate(prefix);
        let mut paths = located.map_or_else(Candidates::new, |(table, prefix)| table.candidates(&self.store, prefix));
        if paths.iter().any(|path| path.route.standing == Standing::Originated) {
            paths.clear();
        }
        paths.retain(|path| located.is_some_and(|(table, _)| !table.is_hidden(&self.store, path.id)));
        let best = paths.iter().map(|path| path.route.rank).min();
        decision::ranked(paths, self.store.settings.always_compare_med).filter_map(move |path| {
            Some(Exit {
                source: located?.0.paths[path.id].source,
                hop: self.store.routes.hop(path.route)?,
                attributes: &path.route.attributes,
                ties_before_med: Some(path.route.rank) == best,
            })
        })
    }

    /// The next hop that steering gives a prefix, whoever's it is.
    pub fn steered_hop(&self, prefix: IpNet) -> Option<Hop> {
        let (table, prefix) = self.locate(prefix)?;
        let route = table.paths[*table.steering_in_force(&self.store, prefix).first()?].route?;
        self.store.routes.hop(&self.store.routes[route])
    }

    /// The next hops of the prefix's route in the kernel.
    pub fn forwarding_hops(&self, prefix: IpNet) -> Vec<Hop> {
        let members =
            self.locate(prefix).map(|(table, prefix)| crate::forwarding::next_hops(&self.store, table, prefix));
        members.into_iter().flatten().filter_map(|hop| self.store.routes.next_hops.hop(hop)).collect()
    }

    /// What another controller steers: each prefix with each of its next hops, the one that it prefers first.
    pub fn steered_by(&self, controller: SourceId) -> impl Iterator<Item = (IpNet, Hop)> {
        self.tables.iter().flat_map(move |table| {
            table.steered.iter().flat_map(move |&prefix| {
                let paths = table.steering(&self.store, prefix).into_iter().map(|id| &table.paths[id]);
                let routes = paths.filter(move |path| path.source == controller).filter_map(|path| path.route);
                let hops = routes.filter_map(|route| self.store.routes.hop(&self.store.routes[route]));
                hops.map(move |hop| (table.prefixes.prefix(prefix), hop))
            })
        })
    }
}
