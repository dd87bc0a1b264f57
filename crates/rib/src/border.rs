//! What a border router needs to take traffic from other borders through tunnels, and to find theirs.
//!
//! A tail-end *offers* its tunnels on the external paths that it sends over iBGP (RFC 9012). It forwards what arrives
//! by a second table, of *exits*: each prefix's best external path, whether or not that is the best of all. A packet
//! that it looked up in the regular table could go straight back to the border that sent it.
//!
//! An offer carries a sub-TLV of ours. Its presence promises that second table, which a router that attaches tunnels
//! for another purpose does not have. Its value says whether the path leads to a customer.

use std::collections::BTreeMap;
use std::sync::Arc;

use bgp_wire::tunnel::{SubTlv, Tunnel};
use bgp_wire::{AttributeCode, Attributes, Role, TooLong};

use crate::bitmap::Bitmap;
use crate::decision::{self, Step};
use crate::forwarding::{Forwarding, ForwardingChange, HopSet, HopSetId};
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::table::{Table, Unit};
use crate::{Exit, Hop, Relation, Rib, Source, SourceId};

/// The first of the two that RFC 9012 §14.5 leaves for experiments.
const EXIT_SUB_TLV: u8 = 126;
const TO_CUSTOMER: u8 = 1;

/// Offers the tunnels that this router accepts with a path from a source, if that is an external one.
pub(crate) fn offer(
    accepted: &[Tunnel],
    attributes: &mut Attributes,
    source: &Source,
    customer: bool,
) -> Result<(), TooLong> {
    if !is_external(source) {
        return Ok(());
    }
    let exit = SubTlv { code: EXIT_SUB_TLV, value: vec![if customer { TO_CUSTOMER } else { 0 }] };
    let mut tunnels = accepted.to_vec();
    tunnels.iter_mut().for_each(|tunnel| tunnel.sub_tlvs.push(exit.clone()));
    attributes.set_tunnels(&tunnels)
}

fn is_external(source: &Source) -> bool {
    source.relation.is_external() || source.relation == Relation::Recorded
}

impl Store {
    pub(crate) fn is_customer(&self, id: SourceId) -> bool {
        self.source(id).import.role == Some(Role::Provider)
    }
}

/// What another border offers with one of its paths.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Offered {
    pub tunnels: Vec<Tunnel>,
    to_customer: bool,
}

impl Offered {
    pub fn with(attributes: &Attributes) -> Option<Self> {
        let flags =
            |tunnel: &Tunnel| tunnel.sub_tlvs.iter().find(|sub| sub.code == EXIT_SUB_TLV)?.value.first().copied();
        let mut tunnels = attributes.tunnels();
        tunnels.retain(|tunnel| flags(tunnel).is_some());
        Some(Self { to_customer: flags(tunnels.first()?)? & TO_CUSTOMER != 0, tunnels })
    }
}

type AttributeValue = Box<[u8]>;

/// The distinct offers among all accepted routes, by next hop, each with its number of routes.
#[derive(Default)]
pub(crate) struct TunnelOffers {
    counted: BTreeMap<(Hop, AttributeValue), (Option<Offered>, u32)>,
    changed: bool,
}

impl TunnelOffers {
    #[inline]
    pub(crate) fn count(&mut self, hop: Option<Hop>, attributes: &Attributes, change: i32) {
        let Some((hop, value)) = hop.zip(attributes.get(AttributeCode::TUNNEL_ENCAPSULATION)) else { return };
        let key = (hop, value.into());
        let (_, count) = self.counted.entry(key.clone()).or_insert_with(|| (Offered::with(attributes), 0));
        self.changed |= *count == 0;
        *count = count.saturating_add_signed(change);
        if *count == 0 {
            self.counted.remove(&key);
            self.changed = true;
        }
    }
}

/// What the kernel has of one family's exits. It is empty in a router that never accepted tunnels.
#[derive(Default)]
pub(crate) struct Exits {
    wanted: bool,
    waiting: Bitmap,
    installed: Vec<Option<HopSetId>>,
}

impl Exits {
    #[inline]
    pub(crate) fn touch(&mut self, prefix: PrefixId) {
        if self.wanted {
            self.waiting.insert(prefix.0);
        }
    }

    pub(crate) fn installed(&self, prefix: PrefixId) -> Option<HopSetId> {
        *self.installed.get(prefix.0 as usize)?
    }
}

impl Forwarding {
    /// As [`Forwarding::poll`], for the exits.
    pub(crate) fn poll_exits(
        &mut self,
        store: &mut Store,
        table: &mut Table,
        changes: &mut Vec<ForwardingChange>,
    ) -> bool {
        let Some(page) = table.exits.waiting.next_page(0) else { return false };
        table.exits.installed.resize(table.entries.len(), None);
        for prefix in table.exits.waiting.take(page).ids(page).map(PrefixId) {
            let mut paths = table.candidates(store, prefix);
            paths.retain(|path| table.exits.wanted && is_external(path.source) && !table.is_hidden(store, path.id));
            decision::narrow(&mut paths, Step::PathId, store.settings.always_compare_med);
            let hop = paths.first().map(|best| best.route.hop);
            drop(paths);
            let new = hop.map(|hop| {
                self.retain(
                    store,
                    HopSet {
                        family: table.family,
                        members: [hop].into_iter().collect(),
                        protection: Default::default(),
                    },
                    changes,
                )
            });
            let old = std::mem::replace(&mut table.exits.installed[prefix.0 as usize], new);
            if old != new {
                changes.push(ForwardingChange::Exit(table.prefixes.prefix(prefix), new));
            }
            old.into_iter().for_each(|old| self.release(store, old, changes));
        }
        table.caught_up(Unit::Prefix, page);
        true
    }
}

impl Rib {
    /// Makes this router a tail-end, or no longer one. Call [`Rib::set_export`] for each neighbor afterwards.
    pub fn offer_tunnels(&mut self, offer: Option<Vec<Tunnel>>) {
        for table in self.tables.iter_mut().filter(|table| table.exits.wanted != offer.is_some()) {
            table.exits.wanted = offer.is_some();
            (0..table.end(Unit::Prefix)).for_each(|prefix| table.exits.waiting.insert(prefix));
        }
        self.store.offer = offer.map(Arc::from);
    }

    /// Whether a path leads to a neighbor that this or another border knows to be a customer.
    pub fn leads_to_customer(&self, exit: &Exit<'_>) -> bool {
        self.store.is_customer(exit.source)
            || self.source(exit.source).relation.is_internal()
                && Offered::with(exit.attributes).is_some_and(|offered| offered.to_customer)
    }

    /// What other borders offer, by the next hop of their paths, if that has changed since the last call.
    pub fn take_offered(&mut self) -> Option<Vec<(Hop, Offered)>> {
        let TunnelOffers { counted, changed } = &mut self.store.routes.offers;
        let offered = counted.iter().filter_map(|((hop, _), (offered, _))| Some((*hop, offered.clone()?)));
        std::mem::take(changed).then(|| offered.collect())
    }
}
