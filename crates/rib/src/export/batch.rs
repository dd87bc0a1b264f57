//! One page of routes after export, and a neighbor's share of it.

use std::sync::{Arc, OnceLock};

use bgp_wire::{Codec, Family, NextHop, Nlri, RouteRefresh, UpdateWriter};

use super::offers::{Offer, OfferId, Offers};
use crate::SourceId;
use crate::bitmap::Page;

struct Item {
    id: u32,
    nlri: Nlri,
    offer: Option<OfferId>,
}

pub(super) struct Batch {
    pub(super) page: u32,
    /// The ids that were looked at.
    pub(super) covers: Page,
    offered: Page,
    /// Sorted by offer, so that each run makes one UPDATE.
    items: Vec<Item>,
    offers: Vec<Offer>,
    /// Made by the first neighbor that is sent the batch, where there are enough others for that to pay.
    wire: Option<OnceLock<Wire>>,
}

/// All runs as UPDATEs. A neighbor that takes the whole of a run, with the same next hop, copies its bytes.
struct Wire {
    own_next_hop: Option<NextHop>,
    bytes: Vec<u8>,
    /// For each run, where its bytes end and how many messages they are.
    runs: Vec<(u32, u32)>,
}

/// The fewest neighbors that share a [`Wire`].
const SHARERS: usize = 3;

impl Batch {
    pub(super) fn build(mut offers: Offers<'_>, page: u32, covers: Page, neighbors: usize) -> Self {
        let mut items = Vec::with_capacity(covers.len());
        items.extend(
            covers.ids(page).filter_map(|id| Some(Item { id, nlri: offers.nlri(id)?, offer: offers.offer(id) })),
        );
        items.sort_by_key(|item| item.offer);
        let mut offered = Page::EMPTY;
        items.iter().filter(|item| item.offer.is_some()).for_each(|item| offered.insert(item.id));
        Self {
            page,
            covers,
            offered,
            items,
            offers: offers.into_offers(),
            wire: (neighbors >= SHARERS).then(OnceLock::new),
        }
    }

    /// All that is offered, less the neighbor's own routes.
    pub(super) fn offered_to(&self, neighbor: SourceId) -> Page {
        let mut offered = self.offered;
        if self.offers.iter().any(|offer| offer.source == neighbor) {
            let own = self.runs().filter(|(offer, _)| offer.source == neighbor).flat_map(|(_, items)| items);
            own.for_each(|item| offered.remove(item.id));
        }
        offered
    }

    fn runs(&self) -> impl Iterator<Item = (&Offer, &[Item])> {
        let runs = self.items.chunk_by(|a, b| a.offer == b.offer);
        runs.filter_map(|run| Some((&self.offers[run[0].offer?.0 as usize], run)))
    }
}

struct Share {
    batch: Arc<Batch>,
    announce: Page,
    withdraw: Page,
    own_next_hop: Option<NextHop>,
}

/// UPDATEs for one neighbor, not yet in bytes. It is small, and can be encoded on the thread that writes them.
pub struct Outgoing {
    family: Family,
    content: Content,
}

enum Content {
    Routes(Box<Share>),
    Marker(Marker),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Marker {
    EndOfRib,
    RefreshBegins,
    RefreshEnds,
}

impl Outgoing {
    pub(super) fn routes(
        family: Family,
        batch: Arc<Batch>,
        announce: Page,
        withdraw: Page,
        own: Option<NextHop>,
    ) -> Self {
        Self { family, content: Content::Routes(Box::new(Share { batch, announce, withdraw, own_next_hop: own })) }
    }

    pub(super) fn marker(family: Family, marker: Marker) -> Self {
        Self { family, content: Content::Marker(marker) }
    }

    pub fn is_empty(&self) -> bool {
        matches!(&self.content, Content::Routes(share) if share.announce.is_empty() && share.withdraw.is_empty())
    }

    /// What it announces or withdraws.
    pub fn destinations(&self) -> impl Iterator<Item = Nlri> {
        let share = if let Content::Routes(share) = &self.content { Some(share) } else { None };
        let items = share.into_iter().flat_map(|share| {
            share.batch.items.iter().filter(|item| share.announce.contains(item.id) || share.withdraw.contains(item.id))
        });
        items.map(|item| item.nlri)
    }

    /// Appends the messages and returns their number. `codec` is the one in the neighbor's [`Export`](crate::Export).
    pub fn encode(&self, codec: &Codec, out: &mut Vec<u8>) -> usize {
        match &self.content {
            Content::Routes(share) => return share.encode(codec, self.family, out),
            Content::Marker(Marker::EndOfRib) => UpdateWriter::new(codec, self.family, out).end_of_rib(),
            Content::Marker(Marker::RefreshBegins) => {
                RouteRefresh::new(self.family, RouteRefresh::BEGINNING).encode(out)
            }
            Content::Marker(Marker::RefreshEnds) => RouteRefresh::new(self.family, RouteRefresh::END).encode(out),
        }
        1
    }
}

impl Share {
    fn encode(&self, codec: &Codec, family: Family, out: &mut Vec<u8>) -> usize {
        let announce = |offer: &Offer, nlri: &mut dyn Iterator<Item = Nlri>, out: &mut Vec<u8>| {
            let Some(next_hop) = offer.route.next_hop.or(self.own_next_hop) else { return 0 };
            let written = UpdateWriter::new(codec, family, out).announce(&offer.route.attributes, &next_hop, nlri);
            written.expect("only routes that fit are offered")
        };
        let whole = || {
            let mut bytes = Vec::new();
            let runs = self.batch.runs().map(|(offer, run)| {
                let messages = announce(offer, &mut run.iter().map(|item| item.nlri), &mut bytes);
                (bytes.len() as u32, messages as u32)
            });
            let runs = runs.collect();
            bytes.shrink_to_fit();
            Wire { own_next_hop: self.own_next_hop, runs, bytes }
        };
        let wire = self.batch.wire.as_ref().map(|wire| wire.get_or_init(whole));
        out.reserve(wire.map_or(0, |wire| wire.bytes.len()));

        // Announcements go first: with Add-Path they may be what replaces the withdrawn paths.
        let mut messages = 0;
        for (number, (offer, run)) in self.batch.runs().enumerate() {
            let is_taken = |item: &&Item| self.announce.contains(item.id);
            let taken = run.iter().filter(is_taken).count();
            messages +=
                match wire.filter(|wire| wire.own_next_hop == self.own_next_hop || offer.route.next_hop.is_some()) {
                    _ if taken == 0 => 0,
                    Some(wire) if taken == run.len() => wire.copy(number, out),
                    _ => announce(offer, &mut run.iter().filter(is_taken).map(|item| item.nlri), out),
                };
        }
        if !self.withdraw.is_empty() {
            let withdrawn = self.batch.items.iter().filter(|item| self.withdraw.contains(item.id));
            messages += UpdateWriter::new(codec, family, out).withdraw(withdrawn.map(|item| item.nlri));
        }
        messages
    }
}

impl Wire {
    fn copy(&self, run: usize, out: &mut Vec<u8>) -> usize {
        let (start, (end, messages)) = (run.checked_sub(1).map_or(0, |before| self.runs[before].0), self.runs[run]);
        out.extend_from_slice(&self.bytes[start as usize..end as usize]);
        messages as usize
    }
}
