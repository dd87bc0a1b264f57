//! Routes that the RIB makes itself: aggregates, and the default route that some neighbors are sent.

use std::net::{Ipv4Addr, Ipv6Addr};

use bgp_wire::{Aggregator, Attributes, Origin};
use ipnet::IpNet;

use crate::paths::PathId;
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::routes::Standing;
use crate::table::Table;
use crate::{Hop, Resolver, Rib, SourceId, prefix_index};

/// The source of generated routes. It is the first that the RIB has.
pub(crate) const GENERATED: SourceId = SourceId(0);
/// The path identifiers that keep the two kinds apart on 0.0.0.0/0.
const AGGREGATE: u32 = 0;
const DEFAULT: u32 = 1;

/// A prefix that is originated while some longer one within it has a best path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aggregate {
    pub prefix: IpNet,
    /// The longer prefixes are not sent to other ASes.
    pub summary_only: bool,
    /// Packets that no longer prefix takes are dropped, instead of following a default route back to the sender.
    pub discard: bool,
}

/// Nothing generated has a next hop to look for.
struct Nowhere;

impl Resolver for Nowhere {
    fn reach(&self, _: &Hop) -> Option<crate::Reach> {
        None
    }
}

impl Table {
    /// A prefix has gained its first best path or lost its last.
    pub(crate) fn note_for_aggregates(&mut self, store: &Store, prefix: PrefixId) {
        let prefix = self.prefixes.prefix(prefix);
        let covers = |aggregate: &&Aggregate| aggregate.prefix != prefix && aggregate.prefix.contains(&prefix);
        self.unreviewed.extend(store.settings.aggregates.iter().filter(covers).map(|aggregate| aggregate.prefix));
    }

    /// The default route's path, if this is the default prefix and some neighbor is sent one.
    pub(crate) fn generated_default(&self, prefix: PrefixId) -> Option<PathId> {
        (self.prefixes.prefix(prefix).prefix_len() == 0).then(|| self.find(prefix, GENERATED, DEFAULT))?
    }

    pub(crate) fn offer_default(&mut self, store: &mut Store, wanted: bool) {
        let any =
            if self.family == crate::FAMILIES[0] { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let prefix = IpNet::new_assert(any, 0);
        if self.prefixes.id(prefix).and_then(|id| self.generated_default(id)).is_some() != wanted {
            let route = wanted.then(|| (Attributes::new(Origin::Igp), None, Standing::Default));
            self.generate(store, prefix, DEFAULT, route);
            self.prefixes.id(prefix).into_iter().for_each(|id| self.journal.prefixes.insert(id.0));
        }
    }

    /// Announces or withdraws one aggregate whose parts have changed. False if there was none.
    pub(crate) fn review_aggregate(&mut self, store: &mut Store) -> bool {
        let Some(prefix) = self.unreviewed.pop_last() else { return false };
        let settings = &store.settings;
        let parts = self.prefixes.after(Some(prefix)).take_while(|&id| prefix.contains(&self.prefixes.prefix(id)));
        let has_parts = { parts }.any(|id| self.best(id).is_some());
        let route = settings.aggregates.iter().find(|it| it.prefix == prefix && has_parts).map(|aggregate| {
            let mut attributes = Attributes::new(Origin::Igp);
            attributes.set_atomic_aggregate(Aggregator { asn: settings.public_asn(), address: settings.router_id });
            (attributes, aggregate.discard.then(|| Hop::discarding(prefix)), Standing::Originated)
        });
        self.generate(store, prefix, AGGREGATE, route);
        true
    }

    fn generate(
        &mut self,
        store: &mut Store,
        prefix: IpNet,
        path_id: u32,
        route: Option<(Attributes, Option<Hop>, Standing)>,
    ) {
        let Some((attributes, hop, standing)) = route else { return self.withdraw(store, prefix, GENERATED, path_id) };
        let route = store.routes.intern(&attributes, hop, None, standing, &Nowhere);
        self.announce(store, prefix, GENERATED, path_id, route);
        store.routes.release(route);
    }
}

impl Rib {
    pub(crate) fn review_aggregates(&mut self, aggregates: &[Aggregate]) {
        for aggregate in aggregates {
            self.tables[prefix_index(aggregate.prefix)].unreviewed.insert(aggregate.prefix);
        }
    }
}
