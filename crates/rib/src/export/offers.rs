//! Works out what the rules offer for a prefix or a path, rewriting each route once however many prefixes have it.

use bgp_wire::Nlri;
use foldhash::HashMap;
use ipnet::IpNet;

use super::rules::{Held, Rewritten, Rules, SendPaths, Withheld};
use crate::paths::PathId;
use crate::policy::{Memo, Trace, Unattested};
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::{RouteId, Standing};
use crate::table::Table;
use crate::{SourceId, decision};

#[derive(PartialEq, Eq)]
pub(crate) struct Offer {
    pub(crate) route: Rewritten,
    /// The one neighbor that is not sent it.
    pub(crate) source: SourceId,
    room: usize,
}

/// An index into the offers made so far.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OfferId(pub(super) u32);

pub(crate) struct Offers<'a> {
    store: &'a Store,
    table: &'a Table,
    rules: &'a Rules,
    offers: Vec<Offer>,
    memos: Vec<Memo<Result<OfferId, Withheld>>>,
    memo_of: HashMap<(RouteId, SourceId), usize>,
    /// Neighboring ids mostly have the same route, which saves the lookup.
    latest: Option<((RouteId, SourceId), usize)>,
}

impl<'a> Offers<'a> {
    pub(crate) fn new(store: &'a Store, table: &'a Table, rules: &'a Rules) -> Self {
        Self { store, table, rules, offers: Vec::new(), memos: Vec::new(), memo_of: HashMap::default(), latest: None }
    }

    /// The destination that a prefix or path id stands for, if it is in use.
    #[inline]
    pub(crate) fn nlri(&self, id: u32) -> Option<Nlri> {
        let (prefix, path_id) = match self.rules.paths {
            None => (Some(PrefixId(id)).filter(|_| (id as usize) < self.table.entries.len())?, 0),
            Some(_) => (self.table.paths.prefix_of(PathId(id))?, PathId(id).on_wire()),
        };
        Some(Nlri::new(self.table.prefixes.prefix(prefix), path_id))
    }

    /// What is offered under a prefix or path id.
    #[inline]
    pub(crate) fn offer(&mut self, id: u32) -> Option<OfferId> {
        let offer = self.content(id)?;
        let Some(SendPaths::Best(count)) = self.rules.paths else { return Some(offer) };
        let prefix = self.table.paths.prefix_of(PathId(id))?;
        let candidates = self.table.candidates(self.store, prefix);
        let ranked = decision::ranked(candidates, self.store.settings.always_compare_med).map(|path| path.id);
        let order = self.steering(prefix).into_iter().chain(self.table.generated_default(prefix)).chain(ranked);
        let mut best = order.filter(|&path| self.offer_path(prefix, path).is_some()).take(count as usize);
        best.any(|path| path == PathId(id)).then_some(offer)
    }

    /// What would be offered under an id if there were no limit on the number of paths.
    #[inline]
    pub(super) fn content(&mut self, id: u32) -> Option<OfferId> {
        match self.rules.paths {
            None => {
                let (prefix, best) = (PrefixId(id), self.table.entries.get(id as usize)?.best);
                let first =
                    self.steering(prefix).into_iter().chain(best).find_map(|path| self.offer_path(prefix, path));
                first.or_else(|| self.stand_in(prefix))
            }
            Some(_) => self.offer_path(self.table.paths.prefix_of(PathId(id))?, PathId(id)),
        }
    }

    /// What a neighbor without Add-Path is offered when it cannot have the best path.
    fn stand_in(&mut self, prefix: PrefixId) -> Option<OfferId> {
        if let Some(default) = self.table.generated_default(prefix).filter(|_| self.rules.default_route) {
            return self.offer_path(prefix, default);
        }
        let candidates = self.rules.takes_next_best().then(|| self.table.candidates(self.store, prefix))?;
        decision::ranked(candidates, self.store.settings.always_compare_med)
            .find_map(|path| self.offer_path(prefix, path.id))
    }

    /// Whether the best path itself is what is offered for a prefix.
    pub(super) fn offers_best(&mut self, prefix: PrefixId) -> bool {
        self.table.entries[prefix.0 as usize].best.and_then(|best| self.offer_path(prefix, best)).is_some()
    }

    /// The steering routes that go before the best path: ours even where another's is in force, since a standby
    /// controller's must be in place before they are needed.
    #[inline]
    fn steering(&self, prefix: PrefixId) -> Vec<PathId> {
        if !self.rules.is_internal() || !self.table.steered.contains(&prefix) {
            return Vec::new();
        }
        let mut steering = self.table.steering_in_force(self.store, prefix);
        steering.sort_by_key(|&path| !self.table.is_ours(self.store, path));
        steering
    }

    #[inline]
    fn offer_path(&mut self, prefix: PrefixId, id: PathId) -> Option<OfferId> {
        let path = &self.table.paths[id];
        self.consider(self.table.prefixes.prefix(prefix), path.route.filter(|_| path.usable)?, path.source).ok()
    }

    /// What the rules make of a route, wherever it stands in the decision.
    #[inline]
    pub(crate) fn consider(&mut self, prefix: IpNet, route: RouteId, source: SourceId) -> Result<OfferId, Withheld> {
        if let Some(summary) = self.rules.summary_of(prefix) {
            return Err(Withheld::Summarised(summary));
        } else if prefix.prefix_len() == 0
            && self.rules.default_route != (self.store.routes[route].standing == Standing::Default)
        {
            return Err(Withheld::DefaultReplaced);
        }
        let key = (route, source);
        let memo = match self.latest {
            Some((latest, memo)) if latest == key => memo,
            _ => *self.memo_of.entry(key).or_insert_with(|| {
                self.memos.push(Memo::default());
                self.memos.len() - 1
            }),
        };
        self.latest = Some((key, memo));
        let offer = match self.memos[memo].get(&self.rules.policy, prefix, &Unattested) {
            Some(outcome) => outcome.clone()?,
            None => self.rewrite(prefix, key, memo)?,
        };
        // RFC 4271 §9.2: a route that does not fit is not advertised.
        let fits = self.rules.codec.nlri_len(self.rules.family, &Nlri::new(prefix, 0)) <= self.get(offer).room;
        if fits { Ok(offer) } else { Err(Withheld::TooLong) }
    }

    fn rewrite(
        &mut self,
        prefix: IpNet,
        (route, source): (RouteId, SourceId),
        memo: usize,
    ) -> Result<OfferId, Withheld> {
        let (store, mut trace) = (self.store, Trace::new(prefix));
        let route = &store.routes[route];
        let held = Held {
            source: &store.source(source).source,
            attributes: &route.attributes,
            hop: store.routes.hop(route),
            standing: route.standing,
            from_customer: store.is_customer(source),
        };
        let rewritten = self.rules.rewrite(&store.settings, prefix, &held, &mut trace);
        let outcome = rewritten.map(|(route, room)| {
            self.offers.push(Offer { route, source, room });
            OfferId(self.offers.len() as u32 - 1)
        });
        self.memos[memo].insert(trace, outcome.clone());
        outcome
    }

    #[inline]
    pub(crate) fn get(&self, id: OfferId) -> &Offer {
        &self.offers[id.0 as usize]
    }

    pub(super) fn into_offers(self) -> Vec<Offer> {
        self.offers
    }
}
