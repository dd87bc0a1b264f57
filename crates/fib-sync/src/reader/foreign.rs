//! The routes of others, by prefix.
//!
//! Another daemon may keep a full table here, whose million routes differ in little but the prefix. So what a route
//! does is stored once and counted, a prefix holds four bytes for its best route, and the rare further routes of a
//! prefix live in a map beside the trie. A fresh dump is merged in place: all is doubted, each route that the dump
//! shows is confirmed, and the rest goes.

use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use smallvec::{SmallVec, smallvec};

use crate::netlink::route::{Route, Via};
use crate::{Hop, Protocol, RouteKind, TableId};

/// Where the kernel put a new route among those of the same prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Position {
    First,
    Last,
    InsteadOfFirst,
}

/// A route without its prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Action {
    table: TableId,
    pub(super) metric: u32,
    pub(super) protocol: Protocol,
    pub(super) kind: RouteKind,
    pub(super) via: Via,
}

impl Action {
    /// IPv6 keeps a multipath route as one route per gateway, and adds and deletes them singly; so it is held here.
    fn split(route: Route) -> SmallVec<[Self; 1]> {
        let Route { key, protocol, kind, via, .. } = route;
        let action = |via| Self { table: key.table, metric: key.metric, protocol, kind, via };
        match via {
            Via::Hops(hops) if key.prefix.addr().is_ipv6() && hops.len() > 1 => {
                hops.into_iter().map(|hop| action(Via::Hops(smallvec![hop]))).collect()
            }
            via => smallvec![action(via)],
        }
    }

    /// Lower is better. A table of the operator's choosing is consulted before the main one.
    fn rank(&self) -> (bool, u32) {
        (self.table == TableId::MAIN, self.metric)
    }

    fn sibling_hop(&self, prefix: IpNet) -> Option<&Hop> {
        let Via::Hops(hops) = &self.via else { return None };
        let can_join = prefix.addr().is_ipv6() && self.protocol != Protocol::ROUTER_ADVERTISEMENT;
        hops.first().filter(|hop| can_join && hop.gateway.is_some())
    }

    /// Whether the two are parts of one IPv6 multipath route.
    pub(super) fn is_sibling(&self, other: &Self, prefix: IpNet) -> bool {
        self.rank() == other.rank() && self.sibling_hop(prefix).is_some() && other.sibling_hop(prefix).is_some()
    }

    /// Whether two messages speak of the same route. A sibling reported alone has lost its weight.
    fn is_same(&self, other: &Self, prefix: IpNet) -> bool {
        let neighbour = |action: &Self| action.sibling_hop(prefix).map(|hop| (hop.gateway, hop.interface));
        self == other || self.is_sibling(other, prefix) && neighbour(self) == neighbour(other)
    }
}

/// The index of an action, and in the top bit whether the route awaits confirmation.
#[derive(Clone, Copy)]
struct Held(u32);

impl Held {
    const DOUBTED: u32 = 1 << 31;

    fn index(self) -> usize {
        (self.0 & !Self::DOUBTED) as usize
    }
}

#[derive(Default)]
struct Actions {
    counted: Vec<(Arc<Action>, u32)>,
    indices: HashMap<Arc<Action>, u32>,
    free: Vec<u32>,
}

impl Actions {
    fn get(&self, held: Held) -> &Action {
        &self.counted[held.index()].0
    }

    fn acquire(&mut self, action: Action) -> Held {
        if let Some(&index) = self.indices.get(&action) {
            self.counted[index as usize].1 += 1;
            return Held(index);
        }
        let action = Arc::new(action);
        let index = self.free.pop().unwrap_or(self.counted.len() as u32);
        match self.counted.get_mut(index as usize) {
            Some(place) => *place = (action.clone(), 1),
            None => self.counted.push((action.clone(), 1)),
        }
        self.indices.insert(action, index);
        Held(index)
    }

    fn release(&mut self, held: Held) {
        let (action, count) = &mut self.counted[held.index()];
        *count -= 1;
        if *count == 0 {
            self.indices.remove(action);
            self.free.push(held.index() as u32);
        }
    }
}

type List = SmallVec<[Held; 4]>;

#[derive(Default)]
pub(super) struct ForeignRoutes {
    best: JointPrefixMap<IpNet, Held>,
    further: HashMap<IpNet, List>,
    actions: Actions,
}

impl ForeignRoutes {
    fn list(&self, prefix: IpNet) -> List {
        self.best.get(&prefix).into_iter().chain(self.further.get(&prefix).into_iter().flatten()).copied().collect()
    }

    /// The routes of a prefix, best first.
    pub(super) fn get(&self, prefix: IpNet) -> impl Iterator<Item = &Action> {
        self.list(prefix).into_iter().map(|held| self.actions.get(held))
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.best.keys()
    }

    pub(super) fn within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.best.children(&prefix).map(|(inner, _)| inner)
    }

    /// The prefixes that cover `prefix`, shortest first.
    pub(super) fn covering(&self, prefix: IpNet) -> Vec<IpNet> {
        self.best.cover_keys(&prefix).collect()
    }

    /// Lets `change` edit a prefix's list, and tells whether it then holds other routes.
    fn edit(&mut self, prefix: IpNet, change: impl FnOnce(&mut List, &mut Actions)) -> bool {
        let before = self.list(prefix);
        let mut after = before.clone();
        change(&mut after, &mut self.actions);
        for held in &after {
            self.actions.counted[held.index()].1 += 1;
        }
        before.iter().for_each(|held| self.actions.release(*held));
        match after.first() {
            Some(best) => self.best.insert(prefix, *best),
            None => self.best.remove(&prefix),
        };
        match after.get(1..) {
            Some(further @ [_, ..]) => self.further.insert(prefix, further.into()),
            _ => self.further.remove(&prefix),
        };
        !before.iter().map(|held| held.index()).eq(after.iter().map(|held| held.index()))
    }

    pub(super) fn add(&mut self, route: Route, position: Position) -> bool {
        let prefix = route.key.prefix;
        let new: List = Action::split(route).into_iter().map(|action| self.actions.acquire(action)).collect();
        let changed = self.edit(prefix, |list, actions| {
            let first = actions.get(new[0]);
            if position == Position::InsteadOfFirst {
                let count = list.len();
                list.retain(|old| !actions.get(*old).is_sibling(first, prefix));
                let replaced = list.iter().map(|old| actions.get(*old)).find(|old| old.rank() == first.rank());
                if let Some(replaced) = replaced.filter(|_| list.len() == count) {
                    list.retain(|old| actions.get(*old) != replaced && !actions.get(*old).is_sibling(replaced, prefix));
                }
            }
            for held in &new {
                let action = actions.get(*held);
                if let Some(old) = list.iter_mut().find(|old| actions.get(**old).is_same(action, prefix)) {
                    *old = *held;
                    continue;
                }
                let leads =
                    position == Position::InsteadOfFirst || position == Position::First && prefix.addr().is_ipv4();
                let place = list.partition_point(|old| {
                    let rank = actions.get(*old).rank();
                    rank < action.rank() || rank == action.rank() && !leads
                });
                list.insert(place, *held);
            }
        });
        new.into_iter().for_each(|held| self.actions.release(held));
        changed
    }

    pub(super) fn remove(&mut self, route: Route) -> bool {
        let prefix = route.key.prefix;
        let gone = Action::split(route);
        self.edit(prefix, |list, actions| {
            list.retain(|old| !gone.iter().any(|action| actions.get(*old).is_same(action, prefix)));
        })
    }

    pub(super) fn doubt_all(&mut self) {
        for held in self.best.values_mut().chain(self.further.values_mut().flatten()) {
            held.0 |= Held::DOUBTED;
        }
    }

    /// Removes the routes that were not added again since `doubt_all`, and tells whether there were any.
    pub(super) fn remove_doubted(&mut self) -> bool {
        let Self { best, further, actions } = self;
        let mut changed = false;
        let mut keep = |held: &Held| {
            let doubted = held.0 & Held::DOUBTED != 0;
            if doubted {
                actions.release(*held);
                changed = true;
            }
            !doubted
        };
        best.retain(|_, held| keep(held));
        further.retain(|prefix, list| {
            list.retain(|held| keep(held));
            if !list.is_empty() && !best.contains_key(prefix) {
                best.insert(*prefix, list.remove(0));
            }
            !list.is_empty()
        });
        changed
    }
}
