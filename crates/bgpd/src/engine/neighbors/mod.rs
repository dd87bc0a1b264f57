//! All neighbors: those in the configuration, and those that come from its ranges.

mod neighbor;
mod operate;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bgp_wire::{ErrorKind, Notification};
use fib_sync::IfIndex;
pub(super) use neighbor::{Established, Neighbor};
use rib::Rib;
use session::{Restarted, State};
use tokio::net::TcpStream;
use tracing::{info, warn};

use super::monitoring::Monitoring;
use super::underlay::Underlay;
use super::{Ending, EngineHandle};
use crate::config::{self, NeighborKey, Range};
use crate::net::{Command, NeighborHandle, SessionEvent, Tasks};

/// How many strangers are remembered, so that each is logged once and not at every attempt.
const STRANGERS: usize = 64;
/// How long a neighbor from a range is still listed without a session, so that one can see why it has none.
const LINGER: Duration = Duration::from_secs(30);

pub(super) struct Neighbors {
    pub(super) all: BTreeMap<NeighborKey, Neighbor>,
    ranges: Vec<Range>,
    restarted: Restarted,
    /// Export goes round, and resumes after this one.
    last_served: Option<NeighborKey>,
    strangers: VecDeque<IpAddr>,
    tasks: Tasks,
    engine: EngineHandle,
}

fn key_of(from: SocketAddr, underlay: &Underlay) -> NeighborKey {
    let scope = if let SocketAddr::V6(from) = from { IfIndex(from.scope_id()) } else { IfIndex(0) };
    NeighborKey { address: from.ip(), interface: underlay.kernel.interface(scope).map(|it| it.name.as_str().into()) }
}

impl Neighbors {
    pub(super) fn new(restarted: Restarted, tasks: Tasks, engine: EngineHandle) -> Self {
        let (all, ranges, strangers) = Default::default();
        Self { all, ranges, restarted, last_served: None, strangers, tasks, engine }
    }

    /// Adds, removes and changes what differs.
    pub(super) fn configure(
        &mut self,
        wanted: &BTreeMap<NeighborKey, config::Neighbor>,
        ranges: &[Range],
        rib: &mut Rib,
    ) {
        self.ranges = ranges.to_vec();
        self.all.retain(|key, neighbor| {
            neighbor.on_demand &= !wanted.contains_key(key);
            if neighbor.on_demand {
                return true;
            }
            let ranged = ranges.iter().find(|range| range.has(key)).filter(|_| !wanted.contains_key(key));
            neighbor.dynamic = ranged.is_some();
            let config = wanted.get(key).or(ranged.map(|range| &range.neighbor));
            match config {
                Some(config) => neighbor.configure(config, rib),
                None => neighbor.stop(rib, ErrorKind::PEER_DECONFIGURED.into(), None),
            }
            config.is_some()
        });
        for (key, config) in wanted {
            if !self.all.contains_key(key) {
                self.add(key.clone(), config.clone());
            }
        }
    }

    fn add(&mut self, key: NeighborKey, config: config::Neighbor) -> &mut Neighbor {
        let config = Arc::new(config);
        let task = NeighborHandle::spawn(key.clone(), config.clone(), &self.tasks, self.engine.clone());
        task.send(Command::Restarted(self.restarted));
        let neighbor = self.all.entry(key).or_insert(Neighbor::new(config, task));
        if neighbor.config.enabled {
            neighbor.start();
        }
        neighbor
    }

    /// Adds a neighbor that is in no configuration, and lasts until it is closed.
    pub(super) fn open(&mut self, key: &NeighborKey, config: config::Neighbor) {
        self.add(key.clone(), config).on_demand = true;
    }

    pub(super) fn close(&mut self, key: &NeighborKey, farewell: Notification, rib: &mut Rib) {
        if let Some((_, mut neighbor)) = self.all.extract_if(key..=key, |_, neighbor| neighbor.on_demand).next() {
            neighbor.stop(rib, farewell, None);
        }
    }

    /// The neighbor at an address: a known one, or a new one if a range has room for it.
    fn admit(&mut self, key: &NeighborKey) -> Result<&Neighbor, &'static str> {
        if !self.all.contains_key(key) {
            let range = self.ranges.iter().find(|range| range.has(key)).ok_or("is not a configured neighbor")?;
            if self.all.iter().filter(|(other, it)| it.dynamic && range.has(other)).count() >= range.most as usize {
                return Err("would be one more than its range's max-neighbors");
            }
            self.add(key.clone(), range.neighbor.clone()).dynamic = true;
        }
        Ok(&self.all[key])
    }

    pub(super) fn accept(&mut self, stream: TcpStream, from: SocketAddr, underlay: &Underlay) {
        match self.admit(&key_of(from, underlay)) {
            Ok(neighbor) => neighbor.task.send(Command::Accept(stream)),
            Err(cause) => self.note_stranger(from.ip(), cause),
        }
    }

    /// A router has advertised itself. If that was on an unnumbered link, it becomes a neighbor.
    pub(super) fn discover(&mut self, from: SocketAddr, underlay: &Underlay) {
        let key = key_of(from, underlay);
        let _ = key.interface.is_some().then(|| self.admit(&key));
    }

    pub(super) fn note_stranger(&mut self, address: IpAddr, cause: &str) {
        if !self.strangers.contains(&address) {
            info!("refused a connection from {address}, which {cause}");
            self.strangers.truncate(STRANGERS - 1);
            self.strangers.push_front(address);
        }
    }

    pub(super) fn up(&self, key: &NeighborKey) -> Option<&Established> {
        self.all.get(key)?.up.as_ref()
    }

    pub(super) fn sync_rules(&self, rib: &mut Rib, underlay: &Underlay) {
        self.all.values().for_each(|neighbor| neighbor.sync_rules(rib, underlay));
    }

    pub(super) fn set_restarted(&mut self, restarted: Restarted) {
        self.restarted = restarted;
        self.all.values().for_each(|neighbor| neighbor.task.send(Command::Restarted(restarted)));
    }

    pub(super) fn handle(
        &mut self,
        key: &NeighborKey,
        event: SessionEvent,
        rib: &mut Rib,
        underlay: &Underlay,
        monitoring: &mut Monitoring,
    ) {
        let Some(neighbor) = self.all.get_mut(key) else { return };
        match event {
            SessionEvent::Up(session) => neighbor.came_up(key, *session, rib, underlay),
            SessionEvent::Heard(id, batch, _permit) => neighbor.hear(id, batch, rib, underlay, monitoring),
            SessionEvent::Down(id, reason) => neighbor.went_down(id, reason, rib),
        }
        self.enforce_limits(rib);
    }

    /// Ends what has had its time: stale routes, and neighbors from a range that have no session.
    pub(super) fn tick(&mut self, now: Instant, rib: &mut Rib) {
        self.all.retain(|_, neighbor| {
            neighbor.expire_stale(now, rib);
            // One that is held down must be remembered, or its next connection would let it in.
            let forgettable = |status: crate::net::Status| {
                matches!(status.state, State::Active | State::Connect) && now - status.since > LINGER
            };
            !(neighbor.dynamic
                && neighbor.source().is_none()
                && !neighbor.draining
                && forgettable(neighbor.task.status()))
        });
    }

    /// Stops the neighbors that have passed their limit, and says whether there were any.
    pub(super) fn enforce_limits(&mut self, rib: &mut Rib) -> bool {
        let mut any = false;
        while let Some((source, rib::LimitExceeded { family, limit })) = rib.poll_over_limit() {
            let Some((key, neighbor)) = self.all.iter_mut().find(|(_, it)| it.source() == Some(source)) else {
                continue;
            };
            let until = neighbor.config.limit_restart.map_or_else(
                || format!("until `weir neighbor {key} up`"),
                |time| format!("for {}", humantime::format_duration(time)),
            );
            warn!("neighbor {key} sent more than {limit} {family} prefixes, and stays down {until}");
            neighbor.stop(rib, Notification::max_prefixes(family, limit), neighbor.config.limit_restart);
            any = true;
        }
        any
    }

    /// Serves the next neighbor in turn that has room and changes waiting. False if a whole round found none.
    pub(super) fn export(&mut self, rib: &mut Rib, monitoring: &mut Monitoring) -> bool {
        let after = self.last_served.take().map_or(Bound::Unbounded, Bound::Excluded);
        let wraps = after != Bound::Unbounded;
        let mut rest = self.all.range_mut((after, Bound::Unbounded));
        self.last_served = rest.find_map(|(key, neighbor)| neighbor.export(rib, monitoring).then(|| key.clone()));
        self.last_served.is_some() || wraps
    }

    /// Whether every neighbor that runs has sent what it had at the start; `impatient` leaves out those that are down.
    pub(super) fn have_sent_their_tables(&self, impatient: bool) -> bool {
        self.all
            .values()
            .all(|it| it.up.as_ref().map_or(impatient || !it.config.enabled, Established::has_sent_its_table))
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

    /// A neighbor that is to keep our routes just sees its connection close, which is how it knows (RFC 4724 §4.2).
    pub(super) fn shut_down(self, ending: Ending) {
        for neighbor in self.all.values() {
            if ending == Ending::Clean || !neighbor.up.as_ref().is_some_and(|up| up.keeps_our_routes(&neighbor.config))
            {
                neighbor.task.send(Command::Stop(ErrorKind::ADMINISTRATIVE_SHUTDOWN.into(), None));
            }
        }
    }
}
