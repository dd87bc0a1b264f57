//! BMP out: keeps one monitoring station up to date.
//!
//! Nothing is queued as messages. A station has a place in a walk of the table and a set of routes that have changed,
//! and whenever its connection has room it is sent their present state. A slow one therefore skips intermediate states
//! and holds up nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use bgp_wire::bmp::{Message, Peer, View};
use bgp_wire::{Attributes, Capability, Codec, Family, NextHop, Nlri, Open, UpdateWriter};
use ipnet::IpNet;
use rib::{Outgoing, Rib, SourceId, Status};
use session::Reason;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use crate::api::services as model;
use crate::config::{self, Config, NeighborKey};
use crate::engine::neighbors::Neighbors;
use crate::engine::{EngineHandle, Event};
use crate::net::{SessionId, Tasks};

const RETRY: Duration = Duration::from_secs(5);
/// The bytes made at a time, of which two lots may be waiting.
const CHUNK: usize = 64 * 1024;
/// A station this far behind, some 150 MB, is dropped, and starts again from a walk of the table.
const MAX_CHANGED: usize = 4_000_000;

/// Whose route to a prefix, and under which path identifier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    From(SourceId, u32),
    Best,
    To(SourceId, u32),
}

/// A session that the station has been told of.
struct Known {
    session: SessionId,
    key: NeighborKey,
    peer: Peer,
    families: Vec<Family>,
    /// For what it sends and what it is sent.
    codecs: [Codec; 2],
}

struct Feed {
    output: mpsc::Sender<Vec<u8>>,
    views: BTreeSet<View>,
    bytes: Vec<u8>,
    known: BTreeMap<SourceId, Known>,
    /// The router itself, as the peer of the Loc-RIB.
    router: Option<Peer>,
    changed: BTreeSet<(IpNet, Subject)>,
    /// While the table is walked: the last prefix sent.
    walk: Option<Option<IpNet>>,
}

pub(super) struct Station {
    config: config::Station,
    feed: Option<Feed>,
    last_error: Option<String>,
    _task: AbortOnDropHandle<()>,
}

impl Station {
    pub(super) fn spawn(config: &config::Station, tasks: &Tasks, engine: &EngineHandle) -> Self {
        let _task = AbortOnDropHandle::new(tasks.runtime.spawn(keep_connected(config.clone(), engine.clone())));
        Self { config: config.clone(), feed: None, last_error: None, _task }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.feed.is_some()
    }

    pub(super) fn describe(&self) -> model::Station {
        model::Station {
            station: self.config.server.0.clone(),
            connected: self.is_connected(),
            up_to_date: self.feed.as_ref().is_some_and(|feed| feed.walk.is_none() && feed.changed.is_empty()),
            last_error: self.last_error.clone(),
        }
    }

    pub(super) fn sent(&mut self, neighbor: SourceId, outgoing: &Outgoing) {
        if let Some(feed) = self.feed.as_mut().filter(|feed| feed.views.contains(&View::PostPolicyOut)) {
            feed.changed.extend(outgoing.destinations().map(|nlri| (nlri.prefix, Subject::To(neighbor, nlri.path_id))));
        }
    }

    pub(super) fn work(
        &mut self,
        changed: &[(IpNet, SourceId, u32)],
        config: &Config,
        rib: &Rib,
        neighbors: &Neighbors,
    ) -> bool {
        self.feed.take_if(|feed| feed.changed.len() > MAX_CHANGED);
        let Some(feed) = &mut self.feed else { return false };
        let received = feed.views.contains(&View::PrePolicyIn) || feed.views.contains(&View::PostPolicyIn);
        for &(prefix, source, path_id) in changed {
            feed.changed.extend(received.then_some((prefix, Subject::From(source, path_id))));
            feed.changed.extend(feed.views.contains(&View::LocRib).then_some((prefix, Subject::Best)));
        }
        let Ok(room) = feed.output.clone().try_reserve_owned() else { return false };
        feed.introduce(config);
        feed.follow_sessions(rib, neighbors);
        feed.fill(rib);
        if !feed.bytes.is_empty() {
            room.send(std::mem::take(&mut feed.bytes));
        }
        feed.walk.is_some() || !feed.changed.is_empty()
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// AS numbers always take four octets, whatever the session uses.
fn monitoring_codec(add_path: &[Family]) -> Codec {
    let mut codec = Codec::default();
    (codec.add_path, codec.extended_messages) = (add_path.to_vec(), true);
    codec
}

fn push(bytes: &mut Vec<u8>, message: &Message) {
    // Only a text or an OPEN can be too long, and those here are short or have been sent before.
    let _ = message.encode(bytes);
}

fn push_update(
    bytes: &mut Vec<u8>,
    peer: Peer,
    codec: &Codec,
    family: Family,
    write: impl FnOnce(&mut UpdateWriter<'_>),
) {
    let mut update = Vec::new();
    write(&mut UpdateWriter::new(codec, family, &mut update));
    if !update.is_empty() {
        push(bytes, &Message::RouteMonitoring { peer: Peer { time: now(), ..peer }, update: update.into() });
    }
}

impl Feed {
    fn introduce(&mut self, config: &Config) {
        if self.router.is_some() {
            return;
        }
        let (asn, router_id) = (config.settings.asn, config.settings.router_id);
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname")
            .map_or(router_id.to_string(), |it| it.trim().to_owned());
        push(
            &mut self.bytes,
            &Message::Initiation { name, description: format!("Weir {}", env!("CARGO_PKG_VERSION")) },
        );
        let local = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let peer = *self.router.insert(Peer {
            view: View::LocRib,
            address: local.ip(),
            asn,
            router_id,
            four_octet_as: true,
            time: now(),
        });
        if self.views.contains(&View::LocRib) {
            // RFC 9069 §5.2: an OPEN is made up to say how the routes are encoded.
            let capabilities =
                rib::FAMILIES.map(Capability::Multiprotocol).into_iter().chain([Capability::FourOctetAs(asn)]);
            let open = Open::new(asn, 0, router_id, capabilities.collect());
            push(
                &mut self.bytes,
                &Message::PeerUp { peer, local, port: 0, opens: Some(Box::new([open.clone(), open])) },
            );
        }
    }

    fn follow_sessions(&mut self, rib: &Rib, neighbors: &Neighbors) {
        let ended = self
            .known
            .extract_if(.., |_, known| neighbors.up(&known.key).is_none_or(|up| up.session.id != known.session));
        for (_, Known { key, peer, .. }) in ended {
            let (cause, mut data) =
                (neighbors.all.get(&key).and_then(|neighbor| neighbor.last_end.as_ref()), Vec::new());
            cause.and_then(Reason::notification).into_iter().for_each(|notification| notification.encode(&mut data));
            // RFC 7854 §4.9.
            let reason = match cause {
                Some(Reason::Sent { .. }) => 1,
                Some(Reason::Received(_)) => 3,
                Some(Reason::Transport(_)) => 4,
                None => 5,
            };
            push(&mut self.bytes, &Message::PeerDown { peer: Peer { time: now(), ..peer }, reason, data: data.into() });
        }
        for (key, up) in neighbors.all.iter().filter_map(|(key, neighbor)| Some((key, neighbor.up.as_ref()?))) {
            self.known.entry(up.source).or_insert_with(|| {
                let (session, terms) = (&up.session, &up.session.terms);
                let (asn, router_id, opens) = (terms.asn, terms.router_id, Some(Box::new(terms.opens.clone())));
                let peer = Peer {
                    view: View::PrePolicyIn,
                    address: key.address,
                    asn,
                    router_id,
                    four_octet_as: true,
                    time: now(),
                };
                push(
                    &mut self.bytes,
                    &Message::PeerUp { peer, local: session.local, port: session.remote.port(), opens },
                );
                // Routes that it had before the station knew of it, as after a graceful restart, come as no change.
                if rib::FAMILIES.iter().any(|&family| rib.counts(up.source, family).received > 0) {
                    self.walk = Some(None);
                }
                let codecs = [&terms.receive, &terms.send].map(|codec| monitoring_codec(&codec.add_path));
                let families = terms.families.iter().copied().filter(|family| rib::FAMILIES.contains(family)).collect();
                Known { session: session.id, key: key.clone(), peer, families, codecs }
            });
        }
    }

    fn fill(&mut self, rib: &Rib) {
        for _ in 0..CHUNK / 64 {
            if self.bytes.len() >= CHUNK {
                break;
            } else if let Some((prefix, subject)) = self.changed.pop_first() {
                self.report(rib, prefix, subject, true);
            } else if let Some(last) = self.walk {
                self.walk = rib.prefixes_after(last).next().map(Some);
                match self.walk.flatten() {
                    Some(prefix) => self.report_all(rib, prefix),
                    None => self.end_of_rib(),
                }
            }
        }
    }

    fn report_all(&mut self, rib: &Rib, prefix: IpNet) {
        let mut subjects: Vec<_> =
            rib.paths(prefix).iter().map(|path| Subject::From(path.source_id, path.path_id)).collect();
        for &neighbor in self.known.keys().filter(|_| self.views.contains(&View::PostPolicyOut)) {
            subjects.extend(
                rib.advertised(neighbor, prefix).iter().map(|sent| Subject::To(neighbor, sent.path_id.unwrap_or(0))),
            );
        }
        subjects.into_iter().chain([Subject::Best]).for_each(|subject| self.report(rib, prefix, subject, false));
    }

    /// Sends a route as it is now in each view; with `withdraw`, also that it is not there.
    fn report(&mut self, rib: &Rib, prefix: IpNet, subject: Subject, withdraw: bool) {
        let mut send = |peer: Peer, codec: &Codec, path_id, route: Option<(&Attributes, Option<NextHop>)>| {
            if self.views.contains(&peer.view) && (withdraw || route.is_some()) {
                let (nlri, unspecified) = ([Nlri::new(prefix, path_id)], IpNet::new_assert(prefix.addr(), 0).network());
                push_update(&mut self.bytes, peer, codec, Family::unicast(prefix.addr()), |writer| {
                    let announce = |(attributes, hop): (_, Option<_>)| {
                        writer.announce(attributes, &hop.unwrap_or(NextHop::new(unspecified)), nlri).ok()
                    };
                    route.and_then(announce).unwrap_or_else(|| writer.withdraw(nlri));
                });
            }
        };
        match subject {
            Subject::From(source, path_id) => {
                let Some(Known { peer, codecs: [codec, _], .. }) = self.known.get(&source) else { return };
                let path = rib.path(prefix, Some((source, path_id)));
                send(*peer, codec, path_id, path.as_ref().map(|path| rib.received(path)));
                let accepted = path.filter(|path| path.status != Status::Rejected).map(|path| path.route());
                send(Peer { view: View::PostPolicyIn, ..*peer }, codec, path_id, accepted);
            }
            Subject::Best => {
                let best = rib.path(prefix, None).map(|path| path.route());
                self.router.into_iter().for_each(|peer| send(peer, &monitoring_codec(&[]), 0, best));
            }
            Subject::To(neighbor, path_id) => {
                let Some(Known { peer, codecs: [_, codec], .. }) = self.known.get(&neighbor) else { return };
                let sent =
                    rib.advertised(neighbor, prefix).into_iter().find(|sent| sent.path_id.unwrap_or(0) == path_id);
                send(
                    Peer { view: View::PostPolicyOut, ..*peer },
                    codec,
                    path_id,
                    sent.as_ref().map(|it| (&it.attributes, it.next_hop)),
                );
            }
        }
    }

    fn end_of_rib(&mut self) {
        for &view in &self.views {
            let neighbors =
                self.known.values().map(|known| (known.peer, &known.families[..])).filter(|_| view != View::LocRib);
            let router = self.router.map(|peer| (peer, &rib::FAMILIES[..])).filter(|_| view == View::LocRib);
            for (peer, families) in neighbors.chain(router) {
                for &family in families {
                    push_update(&mut self.bytes, Peer { view, ..peer }, &Codec::default(), family, |writer| {
                        writer.end_of_rib()
                    });
                }
            }
        }
    }
}

async fn keep_connected(config: config::Station, engine: EngineHandle) {
    loop {
        let Err(error) = deliver(&config, &engine).await;
        let (config, cause) = (config.clone(), Some(format!("{error:#}")));
        let noted = engine.call(move |engine| {
            let station = engine.monitoring.stations.get_mut(&config).context("it is no longer configured")?;
            if station.feed.take().is_some() || station.last_error != cause {
                warn!("BMP station {}: {error:#}", config.server.0);
            }
            station.last_error = cause;
            Ok(())
        });
        let _ = noted.await;
        tokio::time::sleep(RETRY).await;
    }
}

async fn deliver(config: &config::Station, engine: &EngineHandle) -> Result<std::convert::Infallible> {
    let mut stream = tokio::time::timeout(RETRY, TcpStream::connect(&config.server.0)).await.context("no answer")??;
    socket2::SockRef::from(&stream).set_tcp_keepalive(&crate::net::KEEPALIVE)?;
    let ((output, mut chunks), config) = (mpsc::channel(2), config.clone());
    let connected = engine.call(move |engine| {
        info!("connected to BMP station {}", config.server.0);
        let (bytes, known, changed) = Default::default();
        let feed = Feed { output, views: config.views.clone(), bytes, known, router: None, changed, walk: Some(None) };
        engine.monitoring.stations.get_mut(&config).context("it is no longer configured")?.feed = Some(feed);
        Ok(())
    });
    connected.await?;
    let mut ignored = [0; 256];
    loop {
        tokio::select! {
            chunk = chunks.recv() => stream.write_all(&chunk.context("it fell too far behind")?).await?,
            read = stream.read(&mut ignored) => if read? == 0 { bail!("it closed the connection") },
        }
        engine.send(Event::Wake);
    }
}
