//! Adverts as BGP-LS routes, between neighbors.
//!
//! An advert is one node NLRI and a link NLRI for each of the router's links. The node's opaque attribute holds what
//! BGP-LS has no field for, with the number of links; each link's holds the advert's version. So an advert is taken
//! only when it is whole, in whatever order its parts come, and confirming a topology sends the node alone.
//!
//! Sequence numbers end the flood, in place of BGP's path attributes, so no route reflection is needed for it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use bgp_wire::link_state::{Node, Object, Properties};
use bgp_wire::{Asn, Attributes, Codec, Family, NextHop, Origin, Update, UpdateWriter};
use te::hop_by_hop::{Adjacency, Advert, Database, Description, RouterId};
use te::{Bps, Mode};
use tracing::warn;

use crate::config::NeighborKey;
use crate::engine::carrier::{Carrier, News, Said};
use crate::engine::neighbors::Neighbors;

/// Starts both opaque attributes. A later format gets another number.
const FORMAT: &[u8] = b"weir\x01";
/// Beyond these, what a neighbor announces is ignored.
const MAX_ROUTERS: usize = 1024;
const MAX_LINKS: usize = 16 * MAX_ROUTERS;

fn opaque(words: &[u64]) -> Option<Vec<u8>> {
    Some(FORMAT.iter().copied().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect())
}

fn words<const N: usize>(opaque: Option<&[u8]>) -> Option<[u64; N]> {
    let words: &[[u8; 8]; N] = opaque?.strip_prefix(FORMAT)?.as_chunks().0.first_chunk()?;
    Some(words.map(u64::from_be_bytes))
}

fn node_of(advert: &Advert, asn: Asn) -> (Object, Properties) {
    let (Description { name, mode, nonce, addresses, links }, mut properties) =
        (&advert.description, Properties::default());
    let applies = u64::from(*mode == Mode::Apply);
    properties.node_opaque =
        opaque(&[advert.sequence, advert.version, advert.digest, *nonce, applies, links.len() as u64]);
    (properties.node_name, properties.router_ids) = (Some(name.clone()), addresses.clone());
    (Object::Node(Node { asn, router_id: advert.router.0 }), properties)
}

fn links_of(advert: &Advert, asn: Asn) -> impl Iterator<Item = (Object, Properties)> {
    advert.description.links.iter().map(move |link| {
        let mut properties = Properties::default();
        (properties.delay, properties.bandwidth) = (Some(link.delay), Some((link.capacity.0 / 8.0) as f32));
        properties.link_opaque = opaque(&[advert.version]);
        let end = |router: RouterId, address| (Node { asn, router_id: router.0 }, address);
        (Object::Link { local: end(advert.router, link.local), remote: end(link.neighbor, link.remote) }, properties)
    })
}

/// The advert of a node and its links, if they are all there.
fn assemble<'a>(
    router: RouterId,
    node: &Properties,
    links: impl Iterator<Item = (&'a Object, &'a Properties)>,
) -> Option<Advert> {
    let [sequence, version, digest, nonce, applies, count] = words(node.node_opaque.as_deref())?;
    let adjacency = |(object, link): (&Object, &Properties)| {
        let &Object::Link { local: (_, local), remote: (neighbor, remote) } = object else { return None };
        words(link.link_opaque.as_deref()).filter(|&[of]| of == version)?;
        let capacity = Bps(8.0 * f64::from(link.bandwidth.filter(|bytes| bytes.is_finite())?));
        Some(Adjacency { neighbor: RouterId(neighbor.router_id), local, remote, delay: link.delay?, capacity })
    };
    let description = Description {
        name: node.node_name.iter().flat_map(|name| name.chars()).take(super::MAX_NAME).collect(),
        mode: if applies == 1 { Mode::Apply } else { Mode::Advise },
        nonce,
        addresses: node.router_ids.iter().copied().take(super::MAX_ADDRESSES).collect(),
        links: links.filter_map(adjacency).collect(),
    };
    (description.links.len() as u64 == count).then_some(Advert { router, sequence, version, digest, description })
}

/// What one session has carried.
#[derive(Default)]
struct Exchange {
    nodes: BTreeMap<RouterId, Properties>,
    links: BTreeMap<(RouterId, Object), Properties>,
    /// The adverts that were last whole.
    heard: BTreeMap<RouterId, Advert>,
    sent: BTreeMap<RouterId, Arc<Advert>>,
    /// The neighbor is to get everything, and then End-of-RIB.
    starting: bool,
}

impl Exchange {
    /// Returns the routers that the update is about. What lacks the BGP-LS attribute counts as withdrawn.
    fn take(&mut self, update: &Update, key: &NeighborKey) -> BTreeSet<RouterId> {
        let (properties, mut touched) = (update.attributes.link_state(), BTreeSet::new());
        let withdrawn = update.withdrawn.iter().map(|list| (list, None));
        for (list, properties) in withdrawn.chain(update.announced.iter().map(|it| (&it.nlri, properties.as_ref()))) {
            let objects = Object::decode_all(list).inspect_err(|cause| warn!("ignoring BGP-LS from {key}: {cause}"));
            for object in objects.unwrap_or_default() {
                let (Object::Node(node) | Object::Link { local: (node, _), .. }) = object else { continue };
                let router = RouterId(node.router_id);
                if let Object::Node(_) = object {
                    self.nodes.remove(&router);
                    self.nodes
                        .extend(properties.filter(|_| self.nodes.len() < MAX_ROUTERS).map(|it| (router, it.clone())));
                } else {
                    self.links.remove(&(router, object));
                    let kept = properties.filter(|_| self.links.len() < MAX_LINKS);
                    self.links.extend(kept.map(|it| ((router, object), it.clone())));
                }
                touched.insert(router);
            }
        }
        for &router in &touched {
            let first = (router, Object::Node(Node { asn: Asn(0), router_id: 0.into() }));
            let links = self.links.range(first..).take_while(|((of, _), _)| *of == router);
            match self.nodes.get(&router) {
                Some(node) => {
                    let whole = assemble(router, node, links.map(|((_, object), link)| (object, link)));
                    self.heard.extend(whole.map(|advert| (router, advert)));
                }
                None => drop(self.heard.remove(&router)),
            }
        }
        touched
    }

    /// Writes the difference between `adverts` and what was sent, and counts the messages.
    fn send(
        &mut self,
        adverts: &BTreeMap<RouterId, Arc<Advert>>,
        asn: Asn,
        local: IpAddr,
        codec: &Codec,
        out: &mut Vec<u8>,
    ) -> usize {
        let (mut announced, mut withdrawn) = (Vec::new(), Vec::new());
        for (router, old) in &self.sent {
            let new = adverts.get(router);
            if new.is_none_or(|new| new.version != old.version) {
                let kept: Vec<Object> = new.into_iter().flat_map(|new| links_of(new, asn)).map(|link| link.0).collect();
                withdrawn.extend(new.is_none().then(|| node_of(old, asn).0));
                withdrawn.extend(links_of(old, asn).map(|link| link.0).filter(|link| !kept.contains(link)));
            }
        }
        for (router, new) in adverts {
            let old = self.sent.get(router).filter(|_| !self.starting);
            if old.is_none_or(|old| old.version != new.version) {
                announced.extend(links_of(new, asn));
            }
            announced.extend(old.is_none_or(|old| old.sequence != new.sequence).then(|| node_of(new, asn)));
        }
        withdrawn.iter().for_each(|object| object.withdraw(codec, out));
        let mut attributes = Attributes::new(Origin::Igp);
        attributes.set_local_pref(rib::DEFAULT_LOCAL_PREF);
        announced.retain(|(object, properties)| {
            let set = attributes.set_link_state(properties);
            set.and_then(|()| object.announce(&attributes, &NextHop::new(local), codec, out)).is_ok()
        });
        self.sent.clone_from(adverts);
        let ends =
            std::mem::take(&mut self.starting).then(|| UpdateWriter::new(codec, Family::LINK_STATE, out).end_of_rib());
        withdrawn.len() + announced.len() + usize::from(ends.is_some())
    }
}

pub(super) struct Flooding {
    carrier: Carrier,
    exchanges: BTreeMap<NeighborKey, (RouterId, Exchange)>,
}

impl Flooding {
    pub(super) fn new() -> Self {
        Self { carrier: Carrier::new(&[Family::LINK_STATE]), exchanges: BTreeMap::new() }
    }

    /// The router at the other end of a session, while that carries BGP-LS.
    pub(super) fn router(&self, key: &NeighborKey) -> Option<RouterId> {
        self.exchanges.get(key).map(|(router, _)| *router)
    }

    /// Hands what the neighbors have said to the database. True if there was anything.
    pub(super) fn listen(&mut self, neighbors: &mut Neighbors, database: &mut Database) -> bool {
        let news = self.carrier.poll(neighbors);
        for (key, news) in &news {
            let (neighbor, touched) = match (news, self.exchanges.get_mut(key)) {
                (News::Up, _) => {
                    let router = neighbors.up(key).map(|up| RouterId(up.session.terms.router_id));
                    let exchange = Exchange { starting: true, ..Exchange::default() };
                    self.exchanges.extend(router.map(|router| (key.clone(), (router, exchange))));
                    continue;
                }
                (News::Said(Said::Refresh(_)), Some((_, exchange))) => {
                    exchange.starting = true;
                    continue;
                }
                (News::Said(Said::Update(update)), Some((neighbor, exchange))) => {
                    (*neighbor, exchange.take(update, key))
                }
                (News::Down, _) => {
                    let Some((neighbor, exchange)) = self.exchanges.remove(key) else { continue };
                    (neighbor, exchange.heard.into_keys().collect())
                }
                (News::Said(_), None) => continue,
            };
            // There may be several sessions with one neighbor.
            for router in touched {
                let sessions = self.exchanges.values().filter(|(other, _)| *other == neighbor);
                match sessions.filter_map(|(_, exchange)| exchange.heard.get(&router)).max_by_key(|it| it.sequence) {
                    Some(advert) => database.hear(neighbor, advert.clone()),
                    None => database.forget(neighbor, router),
                }
            }
        }
        !news.is_empty()
    }

    /// Sends each neighbor what it lacks.
    pub(super) fn tell(&mut self, neighbors: &Neighbors, database: &Database, asn: Asn) {
        let adverts = database.adverts();
        for (key, (_, exchange)) in &mut self.exchanges {
            let has_all =
                !exchange.starting && exchange.sent.values().map(Arc::as_ptr).eq(adverts.values().map(Arc::as_ptr));
            if let Some(up) = neighbors.up(key).filter(|_| !has_all) {
                self.carrier
                    .send(neighbors, key, |codec, out| exchange.send(adverts, asn, up.session.local.ip(), codec, out));
            }
        }
    }
}
