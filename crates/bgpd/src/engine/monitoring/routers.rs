//! BMP in: the external paths of routers that cannot send them all over BGP, for the egress optimiser to choose among.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use bgp_wire::bmp::{self, View};
use bgp_wire::{Asn, Attributes, Capability, Codec, Family, Message, Open, SegmentKind, mrt};
use bytes::{Bytes, BytesMut};
use rib::{Import, Relation, Rib};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use crate::api::services as model;
use crate::config::BmpIn;
use crate::engine::{Engine, EngineHandle};
use crate::mrt::{Recorded, Step};
use crate::net::Tasks;

const MAX_ROUTERS: usize = 1000;
const MAX_PEERS: usize = 10_000;

struct Router {
    /// Tells its connection from an earlier one.
    port: u16,
    name: String,
    peers: Recorded,
    malformed: u64,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub(super) struct Routers {
    listening: Option<(BmpIn, crate::net::Listener)>,
    connected: BTreeMap<IpAddr, Router>,
}

impl Routers {
    pub(super) fn configure(
        &mut self,
        wanted: Option<&BmpIn>,
        rib: &mut Rib,
        tasks: &Tasks,
        engine: &EngineHandle,
    ) -> Result<()> {
        let old = self.listening.take().filter(|(old, _)| wanted.is_some_and(|new| new.listen == old.listen));
        let same_view = old.as_ref().zip(wanted).filter(|((old, _), new)| old.view == new.view);
        self.connected.retain(|address, router| {
            let stays = same_view.filter(|(_, new)| new.routers.iter().any(|range| range.contains(address)));
            match stays {
                Some((_, new)) => router.peers.set_import(&Import::with_policy(new.import.clone()), rib),
                None => router.peers.clear(rib),
            }
            stays.is_some()
        });
        let Some(wanted) = wanted else { return Ok(()) };
        let listener = match old {
            Some((_, listener)) => listener,
            None => {
                let engine = engine.clone();
                crate::net::Listener::open(wanted.listen, [].into_iter(), tasks, move |stream, from, waiting| {
                    engine.send(crate::engine::Event::Call(Box::new(move |engine| {
                        engine.admit_router(stream, from, waiting)
                    })));
                })
                .with_context(|| format!("cannot listen for BMP on {}", wanted.listen))?
            }
        };
        self.listening = Some((wanted.clone(), listener));
        Ok(())
    }

    pub(super) fn describe(&self, rib: &Rib) -> Vec<model::Router> {
        let describe = |(&address, router): (&IpAddr, &Router)| {
            let counts = router
                .peers
                .sources()
                .flat_map(|source| rib::FAMILIES.map(|family| rib.counts(source, family).received));
            model::Router {
                address,
                name: router.name.clone(),
                peers: router.peers.sources().count(),
                paths: counts.sum(),
                malformed: router.malformed,
            }
        };
        self.connected.iter().map(describe).collect()
    }
}

impl Engine {
    fn admit_router(&mut self, stream: TcpStream, from: SocketAddr, _: crate::net::Waiting) {
        let Routers { listening: Some((config, _)), connected } = &mut self.monitoring.routers else { return };
        if !config.routers.iter().any(|range| range.contains(&from.ip())) {
            return self.neighbors.note_stranger(from.ip(), "is not among the `routers` of [bmp-in]");
        }
        if connected.len() >= MAX_ROUTERS {
            return self.neighbors.note_stranger(from.ip(), "is one router too many for [bmp-in]");
        }
        info!("router {} is connected by BMP", from.ip());
        let reading = Reading {
            view: config.view,
            inside: config.inside.clone(),
            our_as: self.config.settings.public_asn(),
            ..Reading::new(from)
        };
        let _task = AbortOnDropHandle::new(self.tasks.runtime.spawn(reading.run(stream, self.handle.clone())));
        let router = Router {
            port: from.port(),
            name: String::new(),
            peers: Recorded::new(Relation::Monitored),
            malformed: 0,
            _task,
        };
        connected.insert(from.ip(), router).into_iter().for_each(|mut earlier| earlier.peers.clear(&mut self.rib));
    }

    fn router_said(&mut self, from: SocketAddr, steps: Vec<Step>, name: Option<String>, malformed: u64) -> Result<()> {
        let Routers { listening, connected } = &mut self.monitoring.routers;
        let router = connected.get_mut(&from.ip()).filter(|router| router.port == from.port());
        let (router, (config, _)) = router.zip(listening.as_ref()).context("it has been replaced")?;
        (router.name, router.malformed) = (name.unwrap_or(std::mem::take(&mut router.name)), malformed);
        let import = Import::with_policy(config.import.clone());
        steps.into_iter().try_for_each(|step| router.peers.apply(step, &import, &mut self.rib, &self.underlay))?;
        ensure!(router.peers.sources().count() <= MAX_PEERS, "it has more than {MAX_PEERS} peers");
        Ok(())
    }
}

struct Reading {
    from: SocketAddr,
    view: View,
    our_as: Asn,
    /// The ASes whose speakers are our own.
    inside: Vec<Asn>,
    /// By peer, the families in which the router receives path identifiers.
    path_ids: HashMap<IpAddr, Vec<Family>>,
    steps: Vec<Step>,
    name: Option<String>,
    malformed: u64,
}

impl Reading {
    fn new(from: SocketAddr) -> Self {
        Self {
            from,
            view: View::PostPolicyIn,
            our_as: Asn(0),
            inside: Vec::new(),
            path_ids: HashMap::new(),
            steps: Vec::new(),
            name: None,
            malformed: 0,
        }
    }

    async fn run(mut self, stream: TcpStream, engine: EngineHandle) {
        let (from, Err(error)) = (self.from, self.read(stream, &engine).await);
        warn!("router {} is no longer connected by BMP, and its paths are gone: {error:#}", from.ip());
        let forgotten = engine.call(move |engine| {
            let ours = |address: &IpAddr, router: &mut Router| (*address, router.port) == (from.ip(), from.port());
            engine
                .monitoring
                .routers
                .connected
                .extract_if(.., ours)
                .for_each(|(_, mut router)| router.peers.clear(&mut engine.rib));
            Ok(())
        });
        let _ = forgotten.await;
    }

    async fn read(&mut self, mut stream: TcpStream, engine: &EngineHandle) -> Result<std::convert::Infallible> {
        // BMP has no keepalive of its own, and a dead router's paths must not be steered onto.
        socket2::SockRef::from(&stream).set_tcp_keepalive(&crate::net::KEEPALIVE)?;
        let mut input = BytesMut::new();
        loop {
            input.reserve(64 * 1024);
            ensure!(stream.read_buf(&mut input).await? > 0, "it closed the connection");
            while let Some(len) = bmp::Message::frame_len(&input)? {
                self.take(bmp::Message::decode(&input.split_to(len).freeze())?);
            }
            let (from, steps, name, malformed) =
                (self.from, std::mem::take(&mut self.steps), self.name.take(), self.malformed);
            engine.call(move |engine| engine.router_said(from, steps, name, malformed)).await?;
        }
    }

    fn take(&mut self, message: bmp::Message) {
        match message {
            bmp::Message::Initiation { name, .. } => self.name = Some(name),
            bmp::Message::PeerUp { peer, opens: Some(opens), .. } if self.path_ids.len() < MAX_PEERS => {
                let families = rib::FAMILIES
                    .into_iter()
                    .filter(|&family| add_path(&opens[0], family).0 && add_path(&opens[1], family).1);
                self.path_ids.insert(peer.address, families.collect());
            }
            bmp::Message::PeerDown { peer, .. } if !matches!(peer.view, View::LocRib | View::OtherInstance) => {
                self.path_ids.remove(&peer.address);
                self.steps.push(Step::End(recorded(&peer)));
            }
            // What the router has over iBGP is another border's to report, or is our own steering.
            bmp::Message::RouteMonitoring { peer, update }
                if peer.view == self.view && !self.inside.contains(&peer.asn) =>
            {
                self.update(&peer, update)
            }
            _ => {}
        }
    }

    fn update(&mut self, peer: &bmp::Peer, frame: Bytes) {
        let mut codec = Codec::default();
        (codec.four_octet_as, codec.extended_messages) = (peer.four_octet_as, true);
        codec.add_path = self.path_ids.get(&peer.address).cloned().unwrap_or_default();
        let Ok(Message::Update(mut update)) = Message::decode(frame, &codec) else {
            self.malformed += 1;
            return;
        };
        self.malformed += u64::from(!update.faults.is_empty());
        unprepend(&mut update.attributes, self.our_as);
        let carried = |list: &bgp_wire::NlriList| rib::FAMILIES.contains(&list.family()).then(|| list.iter().collect());
        self.steps
            .extend(update.withdrawn.iter().filter_map(|list| Some(Step::Withdraw(recorded(peer), carried(list)?))));
        let announced = update.announced.iter().filter_map(|each| Some((each.next_hop?, carried(&each.nlri)?)));
        self.steps
            .extend(announced.map(|(hop, nlri)| Step::Announce(recorded(peer), update.attributes.clone(), hop, nlri)));
    }
}

fn recorded(peer: &bmp::Peer) -> mrt::Peer {
    mrt::Peer { address: peer.address, asn: peer.asn, router_id: peer.router_id }
}

/// Whether a speaker receives, and whether it sends, several paths.
fn add_path(open: &Open, family: Family) -> (bool, bool) {
    let offers =
        open.capabilities.iter().flat_map(|it| if let Capability::AddPath(offers) = it { &offers[..] } else { &[] });
    offers.filter(|offer| offer.family == family).fold((false, false), |_, offer| (offer.receive, offer.send))
}

/// FRR 8 reports a route as it would send it back to that peer, with its own AS in front.
fn unprepend(attributes: &mut Attributes, our_as: Asn) {
    if attributes.as_path().neighbor() == Some(our_as) {
        let mut segments: Vec<(SegmentKind, Vec<Asn>)> =
            attributes.as_path().segments().map(|it| (it.kind(), it.asns().collect())).collect();
        segments[0].1.remove(0);
        attributes.set_as_path(segments).expect("a shorter path fits where a longer did");
    }
}
