//! The configured neighbors: it joins each one's task to its source and its Adj-RIB-Out in the RIB.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use bgp_wire::{ErrorKind, Family, Notification};
use fib_sync::IfIndex;
use rib::{Export, Import, Rib, Source, SourceId};
use tokio::net::TcpStream;
use tracing::{info, warn};

use super::carrier::Said;
use super::underlay::Underlay;
use super::{Engine, EngineHandle};
use crate::api::model::NeighborAction;
use crate::config::{self, NeighborKey};
use crate::net::{Command, NeighborHandle, Output, Session, SessionEvent, SessionId, Tasks};

/// A neighbor that sends no End-of-RIB has sent its table once it has been silent this long.
const QUIET: Duration = Duration::from_secs(3);
/// How many strangers are remembered, so that each is logged once and not at every attempt.
const STRANGERS: usize = 64;

pub(super) struct Established {
    pub(super) session: Session,
    pub(super) source: SourceId,
    /// What waits for a module's [`Carrier`](super::carrier::Carrier).
    pub(super) said: Vec<Said>,
    /// The families whose End-of-RIB has not come yet.
    loading: Vec<Family>,
    last_update: Instant,
    /// The RIB had nothing more for it when last asked.
    drained: bool,
}

impl Established {
    pub(super) fn has_all(&self) -> bool {
        self.drained
    }
}

pub(super) struct Neighbor {
    pub(super) config: Arc<config::Neighbor>,
    pub(super) task: NeighborHandle,
    pub(super) up: Option<Established>,
    /// It was stopped for passing its prefix limit.
    over_limit: bool,
}

pub(super) struct Neighbors {
    pub(super) all: BTreeMap<NeighborKey, Neighbor>,
    /// Export goes round, and resumes after this one.
    last_served: Option<NeighborKey>,
    strangers: VecDeque<IpAddr>,
    tasks: Tasks,
    engine: EngineHandle,
}

/// Whether a module holds the family's routes, and not the RIB.
fn is_foreign(family: &Family) -> bool {
    !rib::FAMILIES.contains(family)
}

impl Neighbor {
    /// Our end of the session may have gained or lost addresses, or the configuration may have changed.
    fn sync_rules(&self, rib: &mut Rib, underlay: &Underlay) {
        let Some(Established { session, source, .. }) = &self.up else { return };
        rib.set_import(*source, self.import(session, underlay));
        let export = Export {
            policy: self.config.export.clone(),
            families: session.terms.families.clone(),
            codec: session.terms.send.clone(),
            paths: self.config.send_paths,
            next_hop_self: self.config.next_hop_self,
            own_next_hops: underlay.own_next_hops(session.local, self.config.is_direct()),
        };
        rib.set_export(*source, &export);
    }

    fn import(&self, session: &Session, underlay: &Underlay) -> Import {
        Import {
            policy: self.config.import.clone(),
            allow_as_sets: self.config.allow_as_sets,
            limit: self.config.limit,
            local_address: Some(session.local.ip()),
            scope: underlay.interface_of(session.local).map(|interface| interface.index.0),
            direct: self.config.is_direct(),
        }
    }

    fn established(&mut self, id: SessionId) -> Option<&mut Established> {
        self.up.as_mut().filter(|up| up.session.id == id)
    }

    /// Withdraws its routes now, without waiting for the task to confirm the end.
    fn end(&mut self, rib: &mut Rib) {
        self.up.take().into_iter().for_each(|up| rib.remove_source(up.source));
    }

    fn stop(&mut self, rib: &mut Rib, notification: Notification, time: Option<Duration>) {
        self.end(rib);
        self.over_limit = notification.kind == ErrorKind::MAX_PREFIXES_REACHED;
        self.task.send(Command::Stop(notification, time));
    }

    fn start(&mut self) {
        self.over_limit = false;
        self.task.send(Command::Start);
    }

    fn establish(&mut self, key: &NeighborKey, session: Session, rib: &mut Rib, underlay: &Underlay) {
        self.end(rib);
        let (relation, asn) = (self.config.relation, self.config.session.peer_asn);
        let source =
            Source { name: key.to_string(), relation, address: key.address, asn, router_id: session.terms.router_id };
        let Some(source) = rib.add_source(source, self.import(&session, underlay)) else {
            return self.task.send(Command::Reset(ErrorKind::OUT_OF_RESOURCES.into()));
        };
        let loading = session.terms.families.iter().copied().filter(|family| !is_foreign(family)).collect();
        self.up = Some(Established {
            session,
            source,
            said: Vec::new(),
            loading,
            last_update: Instant::now(),
            drained: false,
        });
        self.sync_rules(rib, underlay);
    }

    fn export(&mut self, rib: &mut Rib) -> bool {
        let Some(up) = &mut self.up else { return false };
        up.drained = false;
        let Ok(permit) = up.session.permits.clone().try_acquire_owned() else { return false };
        let outgoing = rib.poll_updates(up.source);
        up.drained = outgoing.is_none();
        if let Some(outgoing) = outgoing.filter(|outgoing| !outgoing.is_empty()) {
            self.task.send(Command::Send(up.session.id, Output::Routes(outgoing), permit));
        }
        !up.drained
    }
}

impl Neighbors {
    pub(super) fn new(tasks: Tasks, engine: EngineHandle) -> Self {
        Self { all: BTreeMap::new(), last_served: None, strangers: VecDeque::new(), tasks, engine }
    }

    /// Adds, removes and changes what differs.
    pub(super) fn configure(&mut self, wanted: &BTreeMap<NeighborKey, config::Neighbor>, rib: &mut Rib) {
        for (_, mut gone) in self.all.extract_if(.., |key, _| !wanted.contains_key(key)) {
            gone.stop(rib, ErrorKind::PEER_DECONFIGURED.into(), None);
        }
        for (key, config) in wanted {
            let config = Arc::new(config.clone());
            let neighbor = self.all.entry(key.clone()).or_insert_with(|| {
                let config = Arc::new(config::Neighbor { enabled: false, ..(*config).clone() });
                let task = NeighborHandle::spawn(key.clone(), config.clone(), &self.tasks, self.engine.clone());
                Neighbor { config, task, up: None, over_limit: false }
            });
            let old = std::mem::replace(&mut neighbor.config, config.clone());
            if old.enabled && !config.enabled {
                neighbor.stop(rib, ErrorKind::ADMINISTRATIVE_SHUTDOWN.into(), None);
            } else if old.is_reset_by(&config) {
                neighbor.end(rib);
            }
            neighbor.task.send(Command::Configure(config.clone()));
            // Whoever changes the limit of a neighbor that it stopped means to let the neighbor in again.
            let limit_lifted = neighbor.over_limit && old.limit != config.limit;
            if config.enabled && (!old.enabled || limit_lifted) {
                neighbor.start();
            }
        }
    }

    pub(super) fn up(&self, key: &NeighborKey) -> Option<&Established> {
        self.all.get(key)?.up.as_ref()
    }

    pub(super) fn sync_rules(&self, rib: &mut Rib, underlay: &Underlay) {
        self.all.values().for_each(|neighbor| neighbor.sync_rules(rib, underlay));
    }

    pub(super) fn accept(&mut self, stream: TcpStream, from: SocketAddr, underlay: &Underlay) {
        let scope = if let SocketAddr::V6(from) = from { IfIndex(from.scope_id()) } else { IfIndex(0) };
        let interface = underlay.kernel.interface(scope).map(|interface| interface.name.as_str().into());
        let key = NeighborKey { address: from.ip(), interface };
        if let Some(neighbor) = self.all.get(&key) {
            neighbor.task.send(Command::Accept(stream));
        } else if !self.strangers.contains(&key.address) {
            info!("refused a connection from {key}, which is not a configured neighbor");
            self.strangers.truncate(STRANGERS - 1);
            self.strangers.push_front(key.address);
        }
    }

    pub(super) fn handle(&mut self, key: &NeighborKey, event: SessionEvent, rib: &mut Rib, underlay: &Underlay) {
        let Some(neighbor) = self.all.get_mut(key) else { return };
        match event {
            SessionEvent::Up(session) => neighbor.establish(key, *session, rib, underlay),
            SessionEvent::Updates(id, updates, _permit) => {
                let Some(up) = neighbor.established(id) else { return };
                up.last_update = Instant::now();
                for update in updates {
                    rib.update(up.source, &update, underlay);
                    up.loading.retain(|&family| Some(family) != update.end_of_rib);
                    up.said.extend(Some(Said::Update(update)).filter(|said| said.concerns(is_foreign)));
                }
            }
            SessionEvent::Refresh(id, family) if is_foreign(&family) => {
                neighbor.established(id).into_iter().for_each(|up| up.said.push(Said::Refresh(family)));
            }
            SessionEvent::Refresh(id, family) => {
                neighbor.established(id).into_iter().for_each(|up| rib.refresh(up.source, family));
            }
            SessionEvent::Down(id) if neighbor.established(id).is_some() => neighbor.end(rib),
            SessionEvent::Down(_) => {}
        }
        self.enforce_limits(rib);
    }

    /// Stops the neighbors that have passed their limit, and says whether there were any.
    pub(super) fn enforce_limits(&mut self, rib: &mut Rib) -> bool {
        let mut any = false;
        while let Some((source, exceeded)) = rib.poll_over_limit() {
            let is_it = |neighbor: &Neighbor| neighbor.up.as_ref().is_some_and(|up| up.source == source);
            let Some((key, neighbor)) = self.all.iter_mut().find(|(_, neighbor)| is_it(neighbor)) else { continue };
            let until = neighbor.config.limit_restart.map_or_else(
                || format!("until `weir neighbor {key} up`"),
                |time| format!("for {}", humantime::format_duration(time)),
            );
            warn!(
                "neighbor {key} sent more than {} {} prefixes, and stays down {until}",
                exceeded.limit, exceeded.family
            );
            neighbor.stop(
                rib,
                Notification::max_prefixes(exceeded.family, exceeded.limit),
                neighbor.config.limit_restart,
            );
            any = true;
        }
        any
    }

    /// Serves the next neighbor in turn that has room and changes waiting. False if a whole round found none.
    pub(super) fn export(&mut self, rib: &mut Rib) -> bool {
        let after = self.last_served.take().map_or(Bound::Unbounded, Bound::Excluded);
        let wraps = after != Bound::Unbounded;
        let mut rest = self.all.range_mut((after, Bound::Unbounded));
        self.last_served = rest.find_map(|(key, neighbor)| neighbor.export(rib).then(|| key.clone()));
        self.last_served.is_some() || wraps
    }

    /// Whether every neighbor that runs has sent what it had at the start; `impatient` leaves out those that are down.
    pub(super) fn have_sent_their_tables(&self, impatient: bool) -> bool {
        self.all.values().all(|neighbor| match &neighbor.up {
            Some(up) => up.loading.is_empty() || up.last_update.elapsed() > QUIET,
            None => impatient || !neighbor.config.enabled,
        })
    }

    /// Finds a neighbor as an operator names it: the interface may be left out where the address is enough.
    pub(super) fn find(&self, name: &NeighborKey) -> Result<(&NeighborKey, &Neighbor)> {
        let named = |key: &NeighborKey| key == name || (key.address == name.address && name.interface.is_none());
        let mut found = self.all.iter().filter(|(key, _)| named(key));
        match (found.next(), found.next()) {
            (Some(only), None) => Ok(only),
            (Some((first, _)), Some(_)) => {
                bail!("several neighbors have this address; add the interface, as in {first}")
            }
            (None, _) => Err(anyhow!(crate::api::NotFound(format!("there is no neighbor {name}")))),
        }
    }

    pub(super) fn shut_down(self) {
        self.all
            .values()
            .for_each(|neighbor| neighbor.task.send(Command::Stop(ErrorKind::ADMINISTRATIVE_SHUTDOWN.into(), None)));
    }
}

impl Engine {
    pub(crate) fn operate(&mut self, name: &NeighborKey, action: NeighborAction, reason: &str) -> Result<()> {
        let most = Notification::MAX_COMMUNICATION_LEN;
        ensure!(reason.len() <= most, "the reason has {} bytes, and BGP carries at most {most}", reason.len());
        let key = self.neighbors.find(name)?.0.clone();
        let Some(neighbor) = self.neighbors.all.get_mut(&key) else { return Ok(()) };
        let told = |kind| Notification::with_communication(kind, reason);
        match action {
            NeighborAction::Up => neighbor.start(),
            NeighborAction::Down => neighbor.stop(&mut self.rib, told(ErrorKind::ADMINISTRATIVE_SHUTDOWN), None),
            NeighborAction::Reset => {
                neighbor.task.send(Command::Reset(told(ErrorKind::ADMINISTRATIVE_RESET)));
                neighbor.end(&mut self.rib);
                if neighbor.over_limit {
                    neighbor.start();
                }
            }
            NeighborAction::Refresh => {
                let Some(up) = &neighbor.up else { bail!("neighbor {key} is not established") };
                up.session.terms.families.iter().for_each(|&family| self.rib.refresh(up.source, family));
                ensure!(
                    up.session.terms.route_refresh,
                    "our routes were sent again, but {key} cannot be asked for its own"
                );
                neighbor.task.send(Command::RequestRefresh);
            }
        }
        Ok(())
    }
}
