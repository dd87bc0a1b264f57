use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use bgp_wire::*;
use ipnet::IpNet;
use rib::policy::{Action, Policy};
use rib::*;

pub(crate) const MARKER: Community = Community(179);
pub(crate) const OUR_AS: Asn = Asn(64512);

/// Next hops are reachable at no cost unless listed.
#[derive(Default)]
pub(crate) struct Igp(pub(crate) HashMap<IpAddr, Option<u32>>);

impl Resolver for Igp {
    fn reach(&self, hop: &Hop) -> Option<Reach> {
        self.0.get(&hop.next_hop.address()).copied().unwrap_or(Some(0)).map(|metric| Reach { metric, prefix_len: 24 })
    }
}

pub(crate) struct Neighbor {
    pub(crate) id: SourceId,
    pub(crate) source: Source,
    pub(crate) import: Import,
    pub(crate) export: Export,
    pub(crate) holds: BTreeMap<(IpNet, u32), (Attributes, IpAddr)>,
    /// Destinations announced or withdrawn so far.
    pub(crate) heard: usize,
    pub(crate) ends_of_rib: usize,
}

pub(crate) struct Router {
    pub(crate) rib: Rib,
    pub(crate) settings: Settings,
    pub(crate) igp: Igp,
    pub(crate) neighbors: BTreeMap<u8, Neighbor>,
    hop_sets: HashMap<HopSetId, Vec<IpAddr>>,
    pub(crate) kernel: BTreeMap<IpNet, Vec<IpAddr>>,
    pub(crate) exits: BTreeMap<IpNet, IpAddr>,
}

pub(crate) fn accept() -> Arc<Policy> {
    Arc::new(Policy::fixed(Action::Accept))
}

pub(crate) fn address(n: u8) -> IpAddr {
    [192, 0, 2, n].into()
}

pub(crate) fn own_address(n: u8) -> IpAddr {
    [198, 51, 100, n].into()
}

pub(crate) fn prefix(n: u32) -> IpNet {
    IpNet::new(std::net::Ipv4Addr::from_bits(0x0a00_0000 + (n << 8)).into(), 24).unwrap()
}

pub(crate) fn path(asns: &[u32]) -> Attributes {
    let mut attributes = Attributes::new(Origin::Igp);
    attributes.prepend(&asns.iter().copied().map(Asn).collect::<Vec<_>>()).unwrap();
    attributes
}

impl Router {
    pub(crate) fn new() -> Self {
        let id = [9, 9, 9, 9].into();
        let settings = Settings {
            asn: OUR_AS,
            router_id: id,
            cluster_id: id,
            always_compare_med: false,
            max_paths: 1,
            marker: Marker::Standard(MARKER),
            confederation: None,
            aggregates: Vec::new(),
        };
        let (igp, neighbors, hop_sets, kernel, exits) = Default::default();
        Self { rib: Rib::new(settings.clone(), true), settings, igp, neighbors, hop_sets, kernel, exits }
    }

    pub(crate) fn up(&mut self, n: u8, relation: Relation, paths: Option<SendPaths>) {
        let asn = if relation.is_internal() { OUR_AS } else { Asn(n.into()) };
        let source = Source { name: n.to_string(), relation, address: address(n), asn, router_id: [1, 1, 1, n].into() };
        let mut codec = Codec::default();
        codec.add_path.extend(paths.map(|_| Family::IPV4_UNICAST));
        let export = Export {
            policy: accept(),
            families: vec![Family::IPV4_UNICAST],
            codec,
            paths: paths.unwrap_or(SendPaths::All),
            next_hop_self: false,
            default_route: false,
            draining: false,
            long_lived: false,
            exterior: Exterior::default(),
            own_next_hops: vec![NextHop::new(own_address(n))],
        };
        let import = Import::with_policy(accept());
        let id = self.rib.add_source(source.clone(), import.clone()).unwrap();
        self.rib.set_export(id, &export);
        self.neighbors
            .insert(n, Neighbor { id, source, import, export, holds: BTreeMap::new(), heard: 0, ends_of_rib: 0 });
    }

    pub(crate) fn down(&mut self, n: u8) {
        self.rib.remove_source(self.neighbors.remove(&n).unwrap().id);
    }

    pub(crate) fn change(&mut self, n: u8, change: impl FnOnce(&mut Import, &mut Export)) {
        let neighbor = self.neighbors.get_mut(&n).unwrap();
        change(&mut neighbor.import, &mut neighbor.export);
        self.rib.set_import(neighbor.id, neighbor.import.clone());
        self.rib.set_export(neighbor.id, &neighbor.export);
    }

    pub(crate) fn announce(&mut self, n: u8, attributes: &Attributes, prefixes: impl IntoIterator<Item = u32>) {
        let nlri = prefixes.into_iter().map(|each| Nlri::new(prefix(each), 0));
        self.rib.announce(self.neighbors[&n].id, attributes, Some(NextHop::new(address(n))), nlri, &self.igp);
    }

    pub(crate) fn read(&mut self, n: u8) -> bool {
        let neighbor = self.neighbors.get_mut(&n).unwrap();
        let Some(outgoing) = self.rib.poll_updates(neighbor.id) else { return false };
        let (codec, mut bytes) = (&neighbor.export.codec, Vec::new());
        outgoing.encode(codec, &mut bytes);
        assert_eq!(bytes.is_empty(), outgoing.is_empty());
        while let Some(len) = Message::frame_len(&bytes, codec).unwrap() {
            let frame: Vec<u8> = bytes.drain(..len).collect();
            let Ok(Message::Update(update)) = Message::decode(frame.into(), codec) else { panic!("not an UPDATE") };
            neighbor.ends_of_rib += usize::from(update.end_of_rib.is_some());
            for nlri in update.withdrawn.iter().flat_map(NlriList::iter) {
                assert!(neighbor.holds.remove(&(nlri.prefix, nlri.path_id)).is_some(), "withdrew what was never sent");
                neighbor.heard += 1;
            }
            for announced in &update.announced {
                for nlri in announced.nlri.iter() {
                    let route = (update.attributes.clone(), announced.next_hop.unwrap().address());
                    neighbor.holds.insert((nlri.prefix, nlri.path_id), route);
                    neighbor.heard += 1;
                }
            }
        }
        true
    }

    pub(crate) fn install(&mut self) -> bool {
        let Some(changes) = self.rib.poll_forwarding() else { return false };
        for change in changes {
            match change {
                ForwardingChange::NewHopSet(id, hops, _) => {
                    let mut addresses: Vec<_> = hops.iter().map(|hop| hop.next_hop.address()).collect();
                    addresses.sort();
                    assert!(self.hop_sets.insert(id, addresses).is_none());
                }
                ForwardingChange::Exit(prefix, Some(id)) => drop(self.exits.insert(prefix, self.hop_sets[&id][0])),
                ForwardingChange::Exit(prefix, None) => assert!(self.exits.remove(&prefix).is_some()),
                ForwardingChange::SessionLost(_) | ForwardingChange::SessionBack(_) => panic!("nothing is protected"),
                ForwardingChange::DropHopSet(id) => assert!(self.hop_sets.remove(&id).is_some()),
                ForwardingChange::Route(prefix, Some(id)) => {
                    drop(self.kernel.insert(prefix, self.hop_sets[&id].clone()))
                }
                ForwardingChange::Route(prefix, None) => assert!(self.kernel.remove(&prefix).is_some()),
            }
        }
        true
    }

    /// Runs until quiet, with every neighbor reading but the stuck ones.
    pub(crate) fn settle_without(&mut self, stuck: &[u8]) {
        let readers: Vec<u8> = self.neighbors.keys().copied().filter(|n| !stuck.contains(n)).collect();
        while self.rib.work(&self.igp) || self.install() || readers.iter().any(|&n| self.read(n)) {}
    }

    pub(crate) fn settle(&mut self) {
        self.settle_without(&[]);
    }

    /// How many destinations a neighbor hears about because of something.
    pub(crate) fn heard_after(&mut self, n: u8, event: impl FnOnce(&mut Self)) -> usize {
        self.settle();
        let before = self.neighbors[&n].heard;
        event(self);
        self.settle();
        self.neighbors[&n].heard - before
    }
}
